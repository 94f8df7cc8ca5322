//! How much of their disk the logs of one worker's mounts may take. A log that may not grow is committed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A tenth of the disk is always left to other programs, but no more than this.
const MAX_SPARED_BYTES: u64 = 1 << 30;
/// The [`JournalLimits`] do not hold for a log of up to this size. On a disk that others have filled past them, every
/// write would otherwise wait for a commit.
const EXEMPT_LOG_BYTES: u64 = 4 << 20;

/// The default has neither limit.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct JournalLimits {
    /// For all logs together.
    pub max_bytes: Option<u64>,
    /// How much of the disk stays free.
    pub free_percent: u8,
}

/// Its clones share one count.
#[derive(Debug, Clone, Default)]
pub(crate) struct JournalSpace {
    limits: JournalLimits,
    used_bytes: Arc<AtomicU64>,
}

/// The size of a disk, and what is left of it.
#[derive(Clone, Copy)]
pub(super) struct DiskBytes {
    pub(super) total: u64,
    pub(super) free: u64,
}

impl JournalSpace {
    pub(crate) fn new(limits: JournalLimits) -> Self {
        Self { limits, used_bytes: Arc::default() }
    }

    /// Whether a log of `log_bytes` may grow.
    pub(super) fn check(&self, disk: DiskBytes, log_bytes: u64) -> io::Result<()> {
        let JournalLimits { max_bytes, free_percent } = self.limits;
        let is_over_limit = disk.free < disk.total / 100 * u64::from(free_percent)
            || max_bytes.is_some_and(|max_bytes| self.used_bytes.load(Relaxed) >= max_bytes);
        if disk.free < MAX_SPARED_BYTES.min(disk.total / 10) || (is_over_limit && log_bytes > EXEMPT_LOG_BYTES) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    pub(super) fn charge(&self) -> Charge {
        Charge { used_bytes: self.used_bytes.clone(), bytes: 0 }
    }
}

/// One log's part of the count, until it is dropped.
pub(super) struct Charge {
    used_bytes: Arc<AtomicU64>,
    bytes: u64,
}

impl Charge {
    pub(super) fn set(&mut self, bytes: u64) {
        self.used_bytes.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    #[test]
    fn a_long_log_keeps_to_both_limits_and_a_short_one_only_spares_the_last_of_the_disk() {
        let space = JournalSpace::new(JournalLimits { max_bytes: Some(5 * GIB), free_percent: 20 });
        let may_grow = |free, log_bytes| space.check(DiskBytes { total: 100 * GIB, free }, log_bytes).is_ok();
        assert!(may_grow(21 * GIB, GIB) && !may_grow(19 * GIB, GIB));
        assert!(may_grow(2 * GIB, EXEMPT_LOG_BYTES) && !may_grow(GIB / 2, 0));

        let mut charges = [space.charge(), space.charge()];
        charges.iter_mut().for_each(|charge| charge.set(3 * GIB));
        assert!(!may_grow(50 * GIB, GIB) && may_grow(50 * GIB, EXEMPT_LOG_BYTES));
        charges[0].set(GIB);
        assert!(may_grow(50 * GIB, GIB));
        drop(charges);
        assert_eq!(space.used_bytes.load(Relaxed), 0);
    }
}
