//! A mount without a kernel: its caller makes the calls that the kernel would. The deterministic simulation uses it.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::{fmt, io};

use blobweave_client::internal::LockMode;
use blobweave_client::{InodeId, Result, SetAttributes, Volume, VolumeOptions};
use bytes::Bytes;
use futures::future::BoxFuture;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Access, FileSystem, LockRequest, Name, Process, Write};
use crate::backend::Rewrite;
use crate::backend::sdk;
use crate::base::{self, CallId, Error, HandleId, InodeNumber, MemoryBudget, MountId, Owner, Thread};
use crate::writeback::Role;
use crate::writeback::journal::{Journal, JournalDir, LockOwner, Records};

const PROCESS: Process = Process(1);

/// What a keeper and the kernel would hold of a mount, so that another [`DirectMount`] can resume it.
pub struct DirectJournal {
    id: MountId,
    records: Records,
    dir: JournalDir,
    /// Whether a mount has started on this journal.
    is_used: AtomicBool,
    call: Arc<AtomicU64>,
}

/// A writable mount, for the files in a volume's root directory. It serves one call at a time, and its futures must run
/// to their end.
pub struct DirectMount {
    fs: Arc<FileSystem>,
    /// The id of the call in progress. A call that is repeated after a resume has the same id, as from the kernel.
    call: Arc<AtomicU64>,
    _background_work: DropGuard,
}

/// A file that is open for reading and writing.
#[derive(Debug, Clone)]
pub struct DirectFile {
    number: InodeNumber,
    handle: HandleId,
}

impl fmt::Debug for DirectMount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("DirectMount").field("volume", &self.fs.volume.name()).finish_non_exhaustive()
    }
}

impl fmt::Debug for DirectJournal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("DirectJournal").field("id", &self.id).finish_non_exhaustive()
    }
}

impl DirectJournal {
    /// The logs go into a new directory under `root`.
    pub fn create(root: &Path) -> io::Result<Self> {
        let id = MountId(blobweave_rpc::runtime::random());
        let dir = JournalDir::create(root, id, Default::default())?;
        Ok(Self { id, records: Records::create()?, dir, is_used: AtomicBool::new(false), call: Arc::default() })
    }

    fn open(&self) -> io::Result<Journal> {
        let records = Records::load(self.records.file().ok_or(io::ErrorKind::NotFound)?.try_clone()?)?;
        let dir = JournalDir::resume(self.dir.as_fd().try_clone_to_owned()?, self.id, Default::default());
        Ok(Journal { records, dir: Some(dir), is_new: !self.is_used.swap(true, Relaxed) })
    }
}

fn public<'a, T>(call: impl Future<Output = base::Result<T>> + Send + 'a) -> BoxFuture<'a, Result<T>> {
    Box::pin(async move { call.await.map_err(Error::into_public) })
}

fn flock(file: &DirectFile, mode: LockMode) -> LockRequest {
    let lock_owner = LockOwner { id: file.handle.0, whole_file: true };
    LockRequest { handle: file.handle, lock_owner, range: 0..u64::MAX, mode, pid: 0 }
}

impl DirectMount {
    /// Resumes the mount that has had `kept`, if any has. Without `kept` the mount has no keeper.
    pub fn start(
        volume: Volume,
        budget_bytes: usize,
        kept: Option<Arc<DirectJournal>>,
    ) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let volume = sdk::volume(volume);
            let journal = match &kept {
                Some(kept) => {
                    kept.open().map_err(|error| blobweave_client::Error::io("cannot open the journal", error))?
                }
                None => Journal { records: Records::default(), dir: None, is_new: true },
            };
            let budget = MemoryBudget::new(budget_bytes).for_mount();
            let fs = Arc::new(FileSystem::new(volume.clone(), volume.head(), journal, Role::Writer, budget).await?);
            if !fs.committer.journal.is_new {
                fs.resume().await?;
            }

            let call = kept.map(|kept| kept.call.clone()).unwrap_or_default();
            let ended = CancellationToken::new();
            let mount = Self { fs: fs.clone(), call, _background_work: ended.clone().drop_guard() };
            tokio::spawn(async move {
                tokio::join!(fs.run_background_work(&ended), fs.answer_flush_requests(&ended, || fs.flush()));
            });
            Ok(mount)
        })
    }

    pub fn options(&self) -> &VolumeOptions {
        self.fs.volume.options()
    }

    fn call(&self) -> CallId {
        CallId(self.call.load(Relaxed))
    }

    /// Must follow each call, as the reply to the kernel would.
    pub fn call_returned(&self) {
        self.fs.committer.journal.forget_call(CallId(self.call.fetch_add(1, Relaxed)));
    }

    /// Opens a file, and creates it if it is missing.
    pub fn open(&self, name: &str) -> BoxFuture<'_, Result<DirectFile>> {
        let name = Name::new(InodeNumber::ROOT, name.as_bytes());
        let access = Access { read: true, write: true, ..Access::default() };
        public(async move {
            let call = self.call();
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
        let call = self.call();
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

    /// Rewrites the first `length` bytes of a file, if that saves any extent. Returns whether it has.
    pub fn rewrite(&self, file: &DirectFile, length: u64) -> BoxFuture<'_, Result<bool>> {
        let ranges = Vec::from_iter(std::iter::once(0..length));
        let rewrite = Rewrite { inode: InodeId(file.number.0), ranges, min_saved_extents: 1 };
        Box::pin(async move { Ok(self.fs.rewrite(rewrite).await? > 0) })
    }

    /// Looks a file up, and removes it. Returns whether the removal went into the pipeline.
    pub fn remove(&self, name: &str) -> BoxFuture<'_, Result<bool>> {
        let name = Name::new(InodeNumber::ROOT, name.as_bytes());
        public(async move {
            // The kernel repeats no lookup for a new worker, so a file that is gone already is for the removal to judge.
            let entry = match self.fs.lookup(name.clone()).await {
                Err(Error::NotFound) => None,
                found => Some(found?),
            };
            self.fs.remove_by(name, false, Thread::default(), self.call()).await?;
            if let Some(entry) = entry {
                self.fs.forget(entry.stat.number, 1);
            }
            Ok(self.fs.records().pipelined_inode(self.call()).is_some())
        })
    }

    pub fn fsync_directory(&self) -> BoxFuture<'_, Result<()>> {
        public(self.fs.fsync_directory())
    }

    /// An exclusive `flock` that does not wait. Returns whether it was granted.
    pub fn try_lock(&self, file: &DirectFile) -> BoxFuture<'_, Result<bool>> {
        let request = flock(file, LockMode::Exclusive);
        public(async move { self.fs.try_lock(&request).await })
    }

    pub fn unlock(&self, file: &DirectFile) -> BoxFuture<'_, Result<()>> {
        let request = flock(file, LockMode::Unlocked);
        public(async move { self.fs.try_lock(&request).await.map(drop) })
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
