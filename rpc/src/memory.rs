//! How a server divides its memory limit among its buffers and caches. `docs/operations.md` lists the shares.

use std::sync::OnceLock;

static LIMIT: OnceLock<usize> = OnceLock::new();

/// Gives the process's limit in bytes, before a server starts. Without this call, memory is taken to be ample.
pub fn set_limit(bytes: usize) {
    LIMIT.get_or_init(|| bytes);
}

pub fn limit() -> Option<usize> {
    LIMIT.get().copied()
}

/// The size of one buffer or cache: `max_bytes`, but no more than the limit divided by `divisor`.
pub fn share(max_bytes: usize, divisor: usize) -> usize {
    limit().map_or(max_bytes, |limit| max_bytes.min(limit / divisor))
}
