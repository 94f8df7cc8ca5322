//! The file system over the memory backend, with no kernel and no servers. [`TestMount`] plays the kernel's part.

mod data;
mod forgotten;
mod locks;
mod names;
mod pipeline;
mod resume;
mod small_operations;
mod stale_names;
mod swept;
mod times;
mod unnamed;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blobweave_client::{ErrorKind, SetAttributes, VolumeOptions};
use rustix::io::Errno;
use tempfile::TempDir;

use super::{Access, FileSystem, Name, Process, Write};
use crate::backend::memory::{Fault, MemoryVolume};
use crate::backend::{Attributes, Volume};
use crate::base::{CallId, HandleId, InodeNumber, MemoryBudget, MountId, Owner, Result};
use crate::writeback::journal::{Journal, JournalDir, Records};
use crate::writeback::{NewFile, Role};

const PROCESS: Process = Process(1);
const BUDGET_BYTES: usize = 64 << 20;

/// A mount with a whole journal, as under a keeper.
pub(crate) struct TestMount {
    pub(crate) fs: Arc<FileSystem>,
    pub(crate) volume: MemoryVolume,
    journal_root: TempDir,
}

pub(crate) fn volume(options: &[(&str, &str)]) -> MemoryVolume {
    MemoryVolume::new(VolumeOptions::default().with(options.iter().copied().chain([("pageSize", "4Ki")])).unwrap())
}

fn next_call() -> CallId {
    static LAST: AtomicU64 = AtomicU64::new(0);
    CallId(LAST.fetch_add(1, Relaxed))
}

fn name(name: &str) -> Name {
    Name::new(InodeNumber::ROOT, name.as_bytes())
}

fn read_write() -> Access {
    Access { read: true, write: true, ..Access::default() }
}

fn write_call(offset: Option<u64>, data: &[u8], call: CallId) -> Write {
    Write { offset, data: data.to_vec(), writer: Some(PROCESS), call, sync: false, drop_privileges: false }
}

/// The errno that a program would get.
fn errno<T>(result: Result<T>) -> Option<Errno> {
    result.err().map(Errno::from)
}

async fn file_system(volume: &MemoryVolume, journal: Journal, role: Role, budget_bytes: usize) -> Arc<FileSystem> {
    let volume: Volume = Arc::new(volume.clone());
    let budget = MemoryBudget::new(budget_bytes).for_mount();
    Arc::new(FileSystem::new(volume.clone(), volume.head(), journal, role, budget).await.unwrap())
}

impl TestMount {
    pub(crate) async fn new(volume: &MemoryVolume) -> Self {
        Self::with(volume, Role::Writer, BUDGET_BYTES).await
    }

    async fn with(volume: &MemoryVolume, role: Role, budget_bytes: usize) -> Self {
        let journal_root = tempfile::tempdir().unwrap();
        let dir = Some(JournalDir::create(journal_root.path(), MountId(1), Default::default()).unwrap());
        let journal = Journal { records: Records::create().unwrap(), dir, is_new: true };
        Self { fs: file_system(volume, journal, role, budget_bytes).await, volume: volume.clone(), journal_root }
    }

    /// Drops the file system without a flush, and resumes another from the descriptors that a keeper would hold.
    async fn replace_worker(&mut self) {
        let old = &self.fs.committer.journal;
        let records = Records::load(old.records.file().unwrap().try_clone().unwrap()).unwrap();
        let dir = JournalDir::resume(
            old.dir.as_ref().unwrap().as_fd().try_clone_to_owned().unwrap(),
            MountId(1),
            Default::default(),
        );
        let journal = Journal { records, dir: Some(dir), is_new: false };
        self.fs = file_system(&self.volume, journal, self.fs.committer.role, BUDGET_BYTES).await;
        self.fs.resume().await.unwrap();
    }

    fn inject(&self, fault: Fault) {
        self.volume.state().commit_faults.push_back(fault);
    }

    fn refuse_next_commit(&self, kind: ErrorKind) {
        self.inject(Fault::Refuse(kind));
    }

    fn head(&self) -> u64 {
        self.volume.state().head()
    }

    async fn number(&self, file: &str) -> InodeNumber {
        self.fs.lookup(name(file)).await.unwrap().stat.number
    }

    async fn attributes(&self, file: &str) -> Attributes {
        self.fs.lookup(name(file)).await.unwrap().stat.attributes
    }

    async fn mkdir(&self, directory: &str) -> InodeNumber {
        let new = NewFile { is_directory: true, ..NewFile::regular(0o755, Owner::default()) };
        let (_, entry) = self.fs.create(name(directory), new, next_call()).await.unwrap();
        entry.stat.number
    }

    async fn create(&self, file: &str) -> HandleId {
        let (_, opened) =
            self.fs.create_and_open(name(file), 0o644, Owner::default(), read_write(), next_call()).await.unwrap();
        opened.handle
    }

    async fn open(&self, file: &str) -> HandleId {
        self.fs.open(self.number(file).await, read_write(), next_call()).await.unwrap().handle
    }

    async fn write(&self, handle: HandleId, offset: Option<u64>, data: &[u8]) {
        let call = next_call();
        self.fs.write(handle, write_call(offset, data, call)).await.unwrap();
        self.fs.committer.journal.forget_call(call);
    }

    async fn read(&self, handle: HandleId) -> Vec<u8> {
        self.fs.read(handle, 0, 1 << 20).await.unwrap().into()
    }

    async fn truncate(&self, number: InodeNumber, size: u64) {
        let mut set = SetAttributes::default();
        set.size = Some(size);
        self.fs.set_attributes(number, set, true, false).await.unwrap();
    }

    async fn close(&self, handle: HandleId) {
        self.fs.close(handle, PROCESS).await.unwrap();
        self.fs.release(handle).await.unwrap();
    }

    async fn put(&self, file: &str, data: &[u8]) {
        let handle = self.create(file).await;
        self.write(handle, Some(0), data).await;
        self.close(handle).await;
    }
}
