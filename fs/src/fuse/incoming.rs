//! The bytes of the write requests that have been read and not yet served.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::executor::block_on;
use rustix::io::Errno;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::journal::Folder;

/// What one mount holds in memory at a time.
const INCOMING_BYTES: usize = 16 << 20;
/// Further requests wait in the kernel for this long. Then they go to the disk, so that those behind them are read.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Incoming {
    room: Arc<Semaphore>,
    is_stalled: AtomicBool,
}

pub(super) enum Data {
    InMemory(Vec<u8>, Option<OwnedSemaphorePermit>),
    OnDisk(File, u32),
}

impl Incoming {
    pub(super) fn new() -> Self {
        Self { room: Arc::new(Semaphore::new(INCOMING_BYTES)), is_stalled: AtomicBool::new(false) }
    }

    /// Blocks.
    pub(super) fn admit(&self, data: Vec<u8>, folder: Option<&Folder>) -> Data {
        let length = data.len() as u32;
        let wait = async || self.room.clone().acquire_many_owned(length).await.ok();
        let mut room = self.room.clone().try_acquire_many_owned(length).ok();
        if room.is_none() && !self.is_stalled.load(Relaxed) {
            room = block_on(tokio::time::timeout(PATIENCE, wait())).ok().flatten();
        }
        self.is_stalled.store(room.is_none(), Relaxed);
        if room.is_some() {
            return Data::InMemory(data, room);
        }
        match folder.and_then(|folder| folder.set_aside(&data).ok()) {
            Some(file) => Data::OnDisk(file, length),
            None => Data::InMemory(data, block_on(wait())),
        }
    }

    /// The bytes, and their room in memory.
    pub(super) async fn fetch(&self, data: Data) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), Errno> {
        match data {
            Data::InMemory(data, room) => Ok((data, room)),
            Data::OnDisk(file, length) => {
                let room = self.room.clone().acquire_many_owned(length).await.ok();
                let mut data = vec![0; length as usize];
                file.read_exact_at(&mut data, 0).map(|()| (data, room)).map_err(|error| {
                    tracing::warn!("a write fails with EIO, since it cannot be read back from the journal: {error}");
                    Errno::IO
                })
            }
        }
    }
}
