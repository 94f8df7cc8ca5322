//! Wrappers for a disk, its files and its databases, which release ballast before each write.

use std::io::{self, IoSlice};
use std::sync::Arc;

use blobweave_proto::Result;

use super::{BALLAST_FILE, FreeSpace};
use crate::disk::{Database, Disk, File};
use crate::rows::{Changes, Rows};

/// A write to the database is taken to need this many times the bytes of its rows, for the framing of small rows.
const ROW_OVERHEAD_FACTOR: u64 = 2;

pub struct Guarded<T: ?Sized> {
    space: Arc<FreeSpace>,
    inner: Arc<T>,
}

impl<T: ?Sized> Guarded<T> {
    pub fn new(space: &Arc<FreeSpace>, inner: Arc<T>) -> Arc<Self> {
        Arc::new(Self { space: space.clone(), inner })
    }

    fn release_ballast_for(&self, bytes: u64) -> Result<()> {
        self.space.release_ballast_for(bytes).map_err(|error| self.space.disk.failure("write", BALLAST_FILE, error))
    }
}

impl Disk for Guarded<dyn Disk> {
    fn describe(&self, name: &str) -> String {
        self.inner.describe(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.inner.list()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Guarded::new(&self.space, self.inner.open(name)?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Guarded::new(&self.space, self.space.write_with_space(0, || self.inner.create(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.inner.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.inner.remove(name)
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.inner.sync_directory()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.inner.free_bytes()
    }

    fn database(&self, name: &str) -> Result<Arc<dyn Database>> {
        // Opening replays the journal, and may write out everything that the database had in memory.
        self.release_ballast_for(self.space.full_ballast_bytes() / 2)?;
        Ok(Guarded::new(&self.space, self.inner.database(name)?))
    }

    fn remove_database(&self, name: &str) -> io::Result<()> {
        self.inner.remove_database(name)
    }
}

impl File for Guarded<dyn File> {
    fn length(&self) -> io::Result<u64> {
        self.inner.length()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.inner.read_at(offset, length)
    }

    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| part.len() as u64).sum();
        self.space.write_with_space(bytes, || self.inner.write_at(offset, &mut parts.to_vec()))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.inner.truncate(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }
}

impl Database for Guarded<dyn Database> {
    fn snapshot(&self) -> Arc<dyn Rows> {
        self.inner.snapshot()
    }

    fn write(&self, changes: Changes) -> Result<()> {
        let bytes: usize =
            changes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len())).sum();
        self.release_ballast_for(ROW_OVERHEAD_FACTOR * bytes as u64)?;
        self.inner.write(changes)
    }

    fn sync(&self) -> Result<()> {
        self.release_ballast_for(0)?;
        self.inner.sync()
    }
}
