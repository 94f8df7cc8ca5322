//! The memory that all the mounts of a worker share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

const UPLOADS_PER_MOUNT: usize = 8;

/// Nobody waits for it: a writer that finds none uploads what it holds, and a reader does not read ahead. So one
/// stalled cluster cannot stop the mounts of another.
#[derive(Debug, Clone)]
pub(crate) struct Budget {
    pub(crate) writes: Arc<Allowance>,
    pub(crate) reads: Arc<Allowance>,
    pub(crate) inodes: Arc<Allowance>,
    /// Staged pieces that have been read and wait for the cluster. Each mount has its own.
    pub(crate) uploads: Arc<Semaphore>,
    /// Each mount has its own.
    pub(crate) progress: Progress,
}

/// When pending writes last got anywhere.
#[derive(Debug, Clone)]
pub(crate) struct Progress(Arc<Mutex<Instant>>);

impl Progress {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(crate) fn note(&self) {
        *self.0.lock() = Instant::now();
    }

    pub(crate) fn last(&self) -> Instant {
        *self.0.lock()
    }
}

impl Budget {
    /// Half is left for requests in flight, the SDK's window and caches, and what the allocator holds on to.
    pub(crate) fn new(bytes: usize) -> Self {
        let allowance = |limit_bytes| Arc::new(Allowance { limit_bytes, used_bytes: AtomicUsize::new(0) });
        let [writes, reads, inodes] = [bytes / 4, bytes / 8, bytes / 8].map(allowance);
        Self { writes, reads, inodes, uploads: Arc::new(Semaphore::new(0)), progress: Progress::new() }
    }

    pub(crate) fn for_mount(&self) -> Self {
        Self { uploads: Arc::new(Semaphore::new(UPLOADS_PER_MOUNT)), progress: Progress::new(), ..self.clone() }
    }
}

#[derive(Debug)]
pub(crate) struct Allowance {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
}

impl Allowance {
    /// A share of no bytes yet.
    pub(crate) fn share(self: &Arc<Self>) -> Share {
        Share { allowance: self.clone(), bytes: 0 }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    pub(crate) fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    pub(crate) fn is_tight(&self) -> bool {
        self.used_bytes.load(Relaxed) > self.limit_bytes / 4 * 3
    }
}

/// Bytes of an allowance, which go back when it is dropped.
pub(crate) struct Share {
    allowance: Arc<Allowance>,
    bytes: usize,
}

impl Share {
    /// Returns false, and stays as it is, if there is no room.
    pub(crate) fn resize(&mut self, bytes: usize) -> bool {
        let Allowance { limit_bytes, used_bytes } = &*self.allowance;
        let resized = |used: usize| Some(used - self.bytes + bytes).filter(|used| used <= limit_bytes);
        let fits = used_bytes.fetch_update(Relaxed, Relaxed, resized).is_ok();
        if fits {
            self.bytes = bytes;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}
