//! Who holds locks on a file through this mount. The locks themselves are with the version managers.

use std::ops::Range;

use blobweave_client::internal::{Lease, Lock, LockMode, VolumeExt};
use blobweave_client::{InodeId, Volume};
use blobweave_core::id::LeaseId;

use crate::inode::Number;
use crate::journal::{Key, Records};
use crate::system::HandleId;

/// A process or an open file, as the kernel names it. Its `flock` and its `fcntl` locks never meet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Locker {
    pub(crate) owner: u64,
    pub(crate) whole_file: bool,
}

impl Locker {
    pub(crate) fn lock(self, inode: InodeId, range: Range<u64>, mode: LockMode) -> Lock {
        if self.whole_file {
            Lock::whole_file(inode, self.owner, mode)
        } else {
            Lock::range(inode, self.owner, range, mode)
        }
    }

    pub(crate) fn key(self, number: Number) -> Key {
        Key::Holder { number, owner: self.owner, whole_file: self.whole_file }
    }
}

#[derive(Clone)]
pub(crate) struct Holder {
    pub(crate) locker: Locker,
    /// Its locks end with this, at the latest.
    pub(crate) handle: HandleId,
    /// The one that it first locked under. If that ends, the file's commits fail until the holder lets go.
    pub(crate) lease: Lease,
    /// Whether any of its locks has been.
    pub(crate) exclusive: bool,
    /// What it has locked, in no order. The journal keeps only their bounds.
    pub(crate) ranges: Vec<Range<u64>>,
}

impl Holder {
    pub(crate) fn save(&self, number: Number, records: &Records) {
        let Self { locker, handle, lease, exclusive, ranges } = self;
        let start = ranges.iter().map(|range| range.start).min().unwrap_or(0);
        let end = ranges.iter().map(|range| range.end).max().unwrap_or(0);
        records.put(locker.key(number), [handle.0, lease.id().0, u64::from(*exclusive), start, end]);
    }

    /// `current` is the mount's lease.
    pub(crate) fn load(locker: Locker, value: [u64; 5], current: &Lease, volume: &Volume) -> Self {
        let [handle, lease, exclusive, start, end] = value;
        let lease = if lease == current.id().0 { current.clone() } else { volume.resume_lease(LeaseId(lease)) };
        Self {
            locker,
            handle: HandleId(handle),
            lease,
            exclusive: exclusive != 0,
            ranges: Vec::from_iter(Some(start..end)),
        }
    }

    pub(crate) fn add(&mut self, mut range: Range<u64>) {
        self.ranges.retain(|held| {
            let apart = held.end < range.start || range.end < held.start;
            if !apart {
                range = held.start.min(range.start)..held.end.max(range.end);
            }
            apart
        });
        self.ranges.push(range);
    }

    /// What is left when a range is unlocked.
    pub(crate) fn without(mut self, range: &Range<u64>) -> Option<Self> {
        let sides = |held: Range<u64>| [held.start..held.end.min(range.start), held.start.max(range.end)..held.end];
        self.ranges = self.ranges.into_iter().flat_map(sides).filter(|left| !left.is_empty()).collect();
        (!self.ranges.is_empty()).then_some(self)
    }
}
