//! Many small files at once, or a few large ones.

use tokio::sync::{Semaphore, SemaphorePermit};

const TOTAL_BYTES: u32 = 48 << 20;

/// The memory that the files of one tree share while they are on their way.
pub(super) struct Allowance(Semaphore);

impl Allowance {
    pub(super) fn new() -> Self {
        Self(Semaphore::new(TOTAL_BYTES as usize))
    }

    /// Waits for room. A file that needs more than there is goes alone.
    pub(super) async fn take(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        self.0.acquire_many(bytes.min(TOTAL_BYTES.into()) as u32).await.ok()
    }
}
