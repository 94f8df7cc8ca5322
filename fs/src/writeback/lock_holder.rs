//! Who holds locks on a file through this mount. The locks themselves are with the version managers.
//!
//! Write-back needs the holders, because each commit to a locked file requires the leases of its locks.

use std::ops::Range;

use super::journal::{LockOwner, LockRecord, Records};
use crate::backend::{Lease, Volume};
use crate::base::{HandleId, InodeNumber};

#[derive(Clone)]
pub(crate) struct LockHolder {
    pub(crate) lock_owner: LockOwner,
    /// The holder's locks end when this handle is released, at the latest.
    pub(crate) handle: HandleId,
    /// The lease that the holder first locked under. If it ends, the file's commits fail until the holder unlocks.
    pub(crate) lease: Lease,
    /// Whether any of the holder's locks has ever been exclusive.
    pub(crate) exclusive: bool,
    /// The locked ranges, in no order. The journal keeps only their bounds.
    pub(crate) ranges: Vec<Range<u64>>,
}

impl LockHolder {
    pub(crate) fn save(&self, number: InodeNumber, records: &Records) {
        let bounds_start = self.ranges.iter().map(|range| range.start).min().unwrap_or(0);
        let bounds_end = self.ranges.iter().map(|range| range.end).max().unwrap_or(0);
        let record = LockRecord {
            handle: self.handle,
            lease: self.lease.id(),
            exclusive: self.exclusive,
            bounds: bounds_start..bounds_end,
        };
        records.set_lock(number, self.lock_owner, record);
    }

    /// Rebuilds a holder that an earlier worker saved.
    pub(crate) fn load(lock_owner: LockOwner, record: LockRecord, mount_lease: &Lease, volume: &Volume) -> Self {
        let LockRecord { handle, lease, exclusive, bounds } = record;
        let lease = if lease == mount_lease.id() { mount_lease.clone() } else { volume.resume_lease(lease) };
        Self { lock_owner, handle, lease, exclusive, ranges: vec![bounds] }
    }

    /// Adds a range, and merges it with those that it overlaps or touches.
    pub(crate) fn add(&mut self, mut range: Range<u64>) {
        self.ranges.retain(|held| {
            let is_disjoint = held.end < range.start || range.end < held.start;
            if !is_disjoint {
                range = held.start.min(range.start)..held.end.max(range.end);
            }
            is_disjoint
        });
        self.ranges.push(range);
    }

    /// The holder after it has unlocked a range, or `None` if that leaves it no lock.
    pub(crate) fn without(mut self, range: &Range<u64>) -> Option<Self> {
        let sides = |held: Range<u64>| [held.start..held.end.min(range.start), held.start.max(range.end)..held.end];
        self.ranges = self.ranges.into_iter().flat_map(sides).filter(|left| !left.is_empty()).collect();
        (!self.ranges.is_empty()).then_some(self)
    }
}
