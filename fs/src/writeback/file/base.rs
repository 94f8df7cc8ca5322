//! The committed bytes of an open file, which its pending changes are laid over.
//!
//! A database commits small writes all the time, and reads meanwhile. So such a commit keeps the base, with the commit's
//! writes on top, and no read has to ask the cluster for the new layout. Nor does a read wait for a commit that leaves its
//! range alone.

use std::ops::Range;

use blobweave_client::Version;
use bytes::Bytes;

use super::ReadSource;
use super::overlay::{Overlay, overlap};
use super::redo::SourcesUsed;
use crate::base::{MemoryBudget, Reservation};
use crate::writeback::InodeState;

/// Past either of these the base is dropped, and the next read opens the newest version.
const MAX_OWN_WRITES: usize = 256;
const MAX_OWN_BYTES: usize = 2 << 20;

pub(super) struct Base {
    /// The inode's version that the bytes belong to.
    pub(super) version: Version,
    /// The file as it was opened.
    source: ReadSource,
    own: Option<OwnWrites>,
}

/// What this mount has committed since it opened the base, in order. Nobody else has changed the file meanwhile.
struct OwnWrites {
    writes: Vec<(u64, Bytes)>,
    reservation: Reservation,
}

impl Base {
    pub(super) fn new(version: Version, source: ReadSource) -> Box<Self> {
        Box::new(Self { version, source, own: None })
    }

    pub(super) fn has_own_writes(&self) -> bool {
        self.own.is_some()
    }

    /// Adds the writes of the commit that has made `version`. `None` if they take too much memory.
    pub(super) fn followed_by(
        mut self: Box<Self>,
        version: Version,
        writes: Vec<(u64, Bytes)>,
        budget: &MemoryBudget,
    ) -> Option<Box<Self>> {
        let own = self
            .own
            .get_or_insert_with(|| OwnWrites { writes: Vec::new(), reservation: budget.reads.empty_reservation() });
        own.writes.extend(writes);
        let bytes = own.writes.iter().map(|(_, data)| data.len()).sum();
        let is_small = own.writes.len() <= MAX_OWN_WRITES && bytes <= MAX_OWN_BYTES;
        // Read-ahead has more use for the last of the pool.
        let fits = is_small && !budget.reads.is_nearly_full() && own.reservation.try_resize(bytes);
        self.version = version;
        fits.then_some(self)
    }

    /// Fills what is left of `overlay` before `size`, which is the committed size of the file.
    pub(super) fn fill(&self, overlay: &mut Overlay, size: u64) {
        for (offset, data) in self.own.iter().flat_map(|own| own.writes.iter().rev()) {
            for part in overlay.take(&(*offset..size.min(offset + data.len() as u64))) {
                let bytes = data.slice((part.start - offset) as usize..(part.end - offset) as usize);
                overlay.put(part.start, ReadSource::Memory(bytes));
            }
        }
        for part in overlay.take(&(0..size.min(self.source.length()))) {
            overlay.put(part.start, self.source.slice(part));
        }
    }
}

/// The base of a file while a commit has the file's lock.
pub(crate) struct LentBase {
    pub(super) base: Box<Base>,
    pub(super) size: u64,
    /// The ranges that the commit changes.
    pub(super) changed: Vec<Range<u64>>,
    pub(super) renewals: u32,
}

impl InodeState {
    /// Where to read a range without the file's lock, if a commit is in flight that leaves the range as it is.
    pub(crate) fn sources_beside_commit(&self, range: &Range<u64>) -> Option<(Vec<ReadSource>, SourcesUsed)> {
        let lent = self.lent_base.lock();
        let LentBase { base, size, changed, renewals } = lent.as_deref()?;
        if range.end > *size || changed.iter().any(|changed| overlap(changed, range).is_some()) {
            return None;
        }
        let mut overlay = Overlay::new(range.clone());
        base.fill(&mut overlay, *size);
        let sources = overlay.into_sources();
        let used = SourcesUsed::of(&sources, *renewals);
        Some((sources, used))
    }
}
