//! Backpressure on writes: bounds the memory of the write requests that have been read and not yet served.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::executor::block_on;
use rustix::io::Errno;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::writeback::journal::JournalDir;

/// How many bytes of write requests one mount holds in memory at a time.
const INCOMING_BYTES: usize = 16 << 20;
/// Further requests wait in the kernel for this long. Then they are spilled to the disk, so that the requests behind
/// them are read.
const SPILL_AFTER: Duration = Duration::from_secs(1);

pub(super) struct IncomingWrites {
    memory: Arc<Semaphore>,
    /// Whether the last write got no memory. The next then does not wait before it is spilled.
    is_stalled: AtomicBool,
}

pub(super) enum WriteData {
    InMemory { data: Vec<u8>, permit: Option<OwnedSemaphorePermit> },
    Spilled { file: File, length: u32 },
}

impl IncomingWrites {
    pub(super) fn new() -> Self {
        Self { memory: Arc::new(Semaphore::new(INCOMING_BYTES)), is_stalled: AtomicBool::new(false) }
    }

    /// Blocks the thread that reads requests, until the data has memory or is on the disk.
    pub(super) fn reserve_or_spill(&self, data: Vec<u8>, dir: Option<&JournalDir>) -> WriteData {
        let length = data.len() as u32;
        let acquire = async || self.memory.clone().acquire_many_owned(length).await.ok();
        let mut permit = self.memory.clone().try_acquire_many_owned(length).ok();
        if permit.is_none() && !self.is_stalled.load(Relaxed) {
            permit = block_on(tokio::time::timeout(SPILL_AFTER, acquire())).ok().flatten();
        }
        self.is_stalled.store(permit.is_none(), Relaxed);
        if permit.is_some() {
            return WriteData::InMemory { data, permit };
        }
        match dir.and_then(|dir| dir.spill(&data).ok()) {
            Some(file) => WriteData::Spilled { file, length },
            None => WriteData::InMemory { data, permit: block_on(acquire()) },
        }
    }

    /// Gives the bytes, and the permit for their memory.
    pub(super) async fn load(&self, data: WriteData) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), Errno> {
        match data {
            WriteData::InMemory { data, permit } => Ok((data, permit)),
            WriteData::Spilled { file, length } => {
                let permit = self.memory.clone().acquire_many_owned(length).await.ok();
                let mut data = vec![0; length as usize];
                file.read_exact_at(&mut data, 0).map(|()| (data, permit)).map_err(|error| {
                    tracing::warn!("a write fails with EIO, since it cannot be read back from the journal: {error}");
                    Errno::IO
                })
            }
        }
    }
}
