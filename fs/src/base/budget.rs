//! The memory budget that all the mounts of a worker share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

const UPLOADS_PER_MOUNT: usize = 8;
/// Each mount may have one part in this many of each pool but that for inodes, whatever the other mounts hold.
const GUARANTEED_FRACTION: usize = 32;

/// Nobody waits for memory: a writer that gets none uploads what it holds, and a reader does not read ahead. So one
/// stalled volume cannot stop the mounts of another. It cannot take all their memory either.
#[derive(Debug, Clone)]
pub(crate) struct MemoryBudget {
    pub(crate) writes: Arc<MemoryPool>,
    pub(crate) reads: Arc<MemoryPool>,
    pub(crate) inodes: Arc<MemoryPool>,
    /// What mounts of one version remember of the managers' answers.
    pub(crate) answers: Arc<MemoryPool>,
    /// Limits the staged pieces that have been read from the disk and wait for the cluster. Each mount has its own.
    pub(crate) uploads: Arc<Semaphore>,
    /// Each mount has its own.
    pub(crate) progress: Progress,
}

/// When a mount last uploaded or committed pending writes. It tells a slow cluster from one that is away.
#[derive(Debug, Clone)]
pub(crate) struct Progress(Arc<Mutex<Instant>>);

impl Progress {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(crate) fn record(&self) {
        *self.0.lock() = Instant::now();
    }

    pub(crate) fn last(&self) -> Instant {
        *self.0.lock()
    }
}

impl MemoryBudget {
    /// The rest of `bytes` is left for requests in flight, the SDK's window and caches, and what the allocator retains.
    pub(crate) fn new(bytes: usize) -> Self {
        Self {
            writes: MemoryPool::new(bytes / 4),
            reads: MemoryPool::new(bytes / 8),
            inodes: MemoryPool::new(bytes / 8),
            answers: MemoryPool::new(bytes / 8),
            uploads: Arc::new(Semaphore::new(0)),
            progress: Progress::new(),
        }
    }

    /// The same pools, with a guaranteed part, upload permits and a progress clock for one mount.
    pub(crate) fn for_mount(&self) -> Self {
        Self {
            writes: self.writes.with_guarantee(),
            reads: self.reads.with_guarantee(),
            inodes: self.inodes.clone(),
            answers: self.answers.with_guarantee(),
            uploads: Arc::new(Semaphore::new(UPLOADS_PER_MOUNT)),
            progress: Progress::new(),
        }
    }
}

/// The part of the budget that is for one purpose.
#[derive(Debug)]
pub(crate) struct MemoryPool {
    limit_bytes: usize,
    /// What all mounts hold together.
    used_bytes: Arc<AtomicUsize>,
    /// What is held through this handle of the pool.
    own_bytes: AtomicUsize,
    /// While `own_bytes` stays within this, the limit does not apply.
    guaranteed_bytes: usize,
}

impl MemoryPool {
    fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit_bytes, used_bytes: Arc::default(), own_bytes: AtomicUsize::new(0), guaranteed_bytes: 0 })
    }

    fn with_guarantee(&self) -> Arc<Self> {
        Arc::new(Self {
            limit_bytes: self.limit_bytes,
            used_bytes: self.used_bytes.clone(),
            own_bytes: AtomicUsize::new(0),
            guaranteed_bytes: self.limit_bytes / GUARANTEED_FRACTION,
        })
    }

    pub(crate) fn empty_reservation(self: &Arc<Self>) -> Reservation {
        Reservation { pool: self.clone(), bytes: 0 }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    pub(crate) fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.used_bytes.load(Relaxed) > self.limit_bytes / 4 * 3
    }
}

/// Bytes of a pool, which go back when the reservation is dropped.
pub(crate) struct Reservation {
    pool: Arc<MemoryPool>,
    bytes: usize,
}

impl Reservation {
    /// Returns false, and keeps its size, if the pool has too little left.
    pub(crate) fn try_resize(&mut self, bytes: usize) -> bool {
        let MemoryPool { limit_bytes, used_bytes, own_bytes, guaranteed_bytes } = &*self.pool;
        let is_exempt = bytes <= self.bytes || own_bytes.load(Relaxed) - self.bytes + bytes <= *guaranteed_bytes;
        let resized = |used: usize| Some(used - self.bytes + bytes).filter(|used| is_exempt || used <= limit_bytes);
        let fits = used_bytes.fetch_update(Relaxed, Relaxed, resized).is_ok();
        if fits {
            own_bytes.fetch_add(bytes, Relaxed);
            own_bytes.fetch_sub(self.bytes, Relaxed);
            self.bytes = bytes;
        }
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.try_resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_has_its_guaranteed_part_of_a_pool_that_another_has_filled() {
        let budget = MemoryBudget::new(4 * 3200);
        let mut stalled = budget.for_mount().writes.empty_reservation();
        let mut healthy = budget.for_mount().writes.empty_reservation();
        assert!(stalled.try_resize(3200) && !stalled.try_resize(3201));
        assert!(healthy.try_resize(100) && !healthy.try_resize(101));
        assert!(stalled.try_resize(3199));
        drop((stalled, healthy));
        assert_eq!(budget.writes.used_bytes(), 0);
    }
}
