//! A mount without a kernel: its caller makes the calls that the kernel would. The deterministic simulation uses it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blobweave_client::{Result, SetAttributes, Volume};
use bytes::Bytes;
use futures::future::BoxFuture;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Access, FileSystem, Name, Process, Write};
use crate::backend::sdk;
use crate::base::{self, CallId, Error, HandleId, InodeNumber, MemoryBudget, Owner};
use crate::writeback::Role;
use crate::writeback::journal::{Journal, Records};

const PROCESS: Process = Process(1);

/// A writable mount with no keeper, for the files in a volume's root directory. Its futures must run to their end.
pub struct DirectMount {
    fs: Arc<FileSystem>,
    last_call: AtomicU64,
    _background_work: DropGuard,
}

/// A file that is open for reading and writing.
#[derive(Debug)]
pub struct DirectFile {
    number: InodeNumber,
    handle: HandleId,
}

impl fmt::Debug for DirectMount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("DirectMount").field("volume", &self.fs.volume.name()).finish_non_exhaustive()
    }
}

fn public<'a, T>(call: impl Future<Output = base::Result<T>> + Send + 'a) -> BoxFuture<'a, Result<T>> {
    Box::pin(async move { call.await.map_err(Error::into_public) })
}

impl DirectMount {
    pub fn start(volume: Volume, budget_bytes: usize) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let volume = sdk::volume(volume);
            let journal = Journal { records: Records::default(), dir: None, is_new: true };
            let budget = MemoryBudget::new(budget_bytes).for_mount();
            let fs = Arc::new(FileSystem::new(volume.clone(), volume.head(), journal, Role::Writer, budget).await?);

            let ended = CancellationToken::new();
            let mount =
                Self { fs: fs.clone(), last_call: AtomicU64::new(0), _background_work: ended.clone().drop_guard() };
            tokio::spawn(async move {
                tokio::join!(fs.run_background_work(&ended), fs.answer_flush_requests(&ended, || fs.flush()));
            });
            Ok(mount)
        })
    }

    fn next_call(&self) -> CallId {
        CallId(self.last_call.fetch_add(1, Relaxed))
    }

    /// Opens a file, and creates it if it is missing.
    pub fn open(&self, name: &str) -> BoxFuture<'_, Result<DirectFile>> {
        let name = Name::new(InodeNumber::ROOT, name.as_bytes());
        let access = Access { read: true, write: true, ..Access::default() };
        public(async move {
            let call = self.next_call();
            let (entry, opened) = match self.fs.lookup(name.clone()).await {
                Ok(entry) => {
                    let opened = self.fs.open(entry.stat.number, access, call).await?;
                    (entry, opened)
                }
                Err(Error::NotFound) => self.fs.create_and_open(name, 0o644, Owner::default(), access, call).await?,
                Err(error) => return Err(error),
            };
            Ok(DirectFile { number: entry.stat.number, handle: opened.handle })
        })
    }

    pub fn read(&self, file: &DirectFile, offset: u64, length: u32) -> BoxFuture<'_, Result<Bytes>> {
        public(self.fs.read(file.handle, offset, length))
    }

    /// Without an offset it appends.
    pub fn write(&self, file: &DirectFile, offset: Option<u64>, data: Vec<u8>) -> BoxFuture<'_, Result<()>> {
        let handle = file.handle;
        let call = self.next_call();
        let write = Write { offset, data, writer: Some(PROCESS), call, sync: false, drop_privileges: false };
        public(async move { self.fs.write(handle, write).await.map(drop) })
    }

    pub fn truncate(&self, file: &DirectFile, size: u64) -> BoxFuture<'_, Result<()>> {
        let number = file.number;
        let mut set = SetAttributes::default();
        set.size = Some(size);
        public(async move { self.fs.set_attributes(number, set, true, false).await.map(drop) })
    }

    pub fn fsync(&self, file: &DirectFile) -> BoxFuture<'_, Result<()>> {
        public(self.fs.fsync(file.handle))
    }

    pub fn fsync_directory(&self) -> BoxFuture<'_, Result<()>> {
        public(self.fs.fsync_directory())
    }

    /// What `close(2)` waits for. [`Self::release`] must follow.
    pub fn close(&self, file: &DirectFile) -> BoxFuture<'_, Result<()>> {
        public(self.fs.close(file.handle, PROCESS))
    }

    /// What the kernel sends after the last `close(2)` has returned.
    pub fn release(&self, file: DirectFile) -> BoxFuture<'_, Result<()>> {
        public(async move {
            let released = self.fs.release(file.handle).await;
            self.fs.forget(file.number, 1);
            released
        })
    }

    /// Commits all that is pending, and releases the mount's lease.
    pub fn unmount(self) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let flushed = self.fs.flush().await;
            self.fs.committer.shut_down().await;
            flushed
        })
    }
}
