//! The memory that all the mounts of a worker share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Nobody waits for it: a writer that finds none uploads what it holds, and a reader does not read ahead. So one
/// stalled cluster cannot stop the mounts of another.
#[derive(Debug, Clone)]
pub(crate) struct Budget {
    pub(crate) writes: Arc<Allowance>,
    pub(crate) reads: Arc<Allowance>,
}

impl Budget {
    /// A quarter is left for requests in flight, the SDK's window and inodes.
    pub(crate) fn new(bytes: usize) -> Self {
        let allowance = |limit_bytes| Arc::new(Allowance { limit_bytes, used_bytes: AtomicUsize::new(0) });
        Self { writes: allowance(bytes / 2), reads: allowance(bytes / 4) }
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
