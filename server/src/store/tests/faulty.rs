//! A real directory whose files fail or stall when a test says so.

use std::io::{self, IoSlice};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use blobweave_proto::Result;
use tokio::sync::Mutex;

use crate::data_dir::{DataDir, Role};
use crate::disk::{Database, Disk, File, LocalDisk};
use crate::store::Store;

#[derive(Default)]
pub struct Faults {
    pub fail_sync: AtomicBool,
    /// Writes go through, and then report a full disk.
    pub fail_write: AtomicBool,
    /// Syncs wait while this is held.
    pub gate: Mutex<()>,
    /// Syncs begun.
    pub syncs: AtomicU64,
    /// The disk's free space, unless 0.
    pub free_bytes: AtomicU64,
}

struct Faulty<T>(T, Arc<Faults>);

pub fn open_faulty(path: &Path) -> (Arc<Store>, Arc<Faults>) {
    let faults = Arc::<Faults>::default();
    let disk = Arc::new(Faulty(LocalDisk::open(path).unwrap(), faults.clone()));
    (Arc::new(Store::open(DataDir::on(disk, Role::Provider).unwrap(), None).unwrap()), faults)
}

impl Disk for Faulty<LocalDisk> {
    fn describe(&self, name: &str) -> String {
        self.0.describe(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.0.open(name)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.0.create(name)?;
        Ok(if name.starts_with("segment-") { Arc::new(Faulty(file, self.1.clone())) } else { file })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn sync_names(&self) -> io::Result<()> {
        self.0.sync_names()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Some(self.1.free_bytes.load(SeqCst)).filter(|bytes| *bytes > 0).map_or_else(|| self.0.free_bytes(), Ok)
    }

    fn database(&self, name: &str) -> Result<Arc<dyn Database>> {
        self.0.database(name)
    }

    fn remove_database(&self, name: &str) -> io::Result<()> {
        self.0.remove_database(name)
    }
}

impl File for Faulty<Arc<dyn File>> {
    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.0.read_at(offset, length)
    }

    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.0.write_at(offset, parts)?;
        if self.1.fail_write.load(SeqCst) { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.0.truncate(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.syncs.fetch_add(1, SeqCst);
        drop(self.1.gate.blocking_lock());
        if self.1.fail_sync.load(SeqCst) { Err(io::Error::other("the disk failed")) } else { self.0.sync() }
    }
}
