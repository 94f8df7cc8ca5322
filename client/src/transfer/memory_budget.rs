//! Bounding the memory of a tree's transfer, so that many small files are in flight at once, or a few large ones.

use tokio::sync::{Semaphore, SemaphorePermit};

const BUDGET_BYTES: u32 = 48 << 20;

/// The memory that the files in flight share.
pub(super) struct MemoryBudget(Semaphore);

impl MemoryBudget {
    pub(super) fn new() -> Self {
        Self(Semaphore::new(BUDGET_BYTES as usize))
    }

    /// Waits until `bytes` are free, and keeps them until the result is dropped. A larger request takes the whole
    /// budget.
    pub(super) async fn reserve(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        self.0.acquire_many(bytes.min(BUDGET_BYTES.into()) as u32).await.ok()
    }
}
