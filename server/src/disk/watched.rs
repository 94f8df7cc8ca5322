//! Wrappers for a disk, its files and its databases, which show every operation to a [`DiskMonitor`].

// A method that is not forwarded would fall back on the trait's default, and bypass the real disk's version.
#![deny(clippy::missing_trait_methods)]

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use blobweave_proto::Result;
use bytes::Bytes;

use super::{Database, Disk, DiskMonitor, File};
use crate::rows::{Changes, Row, Rows, Scan};

struct Watched<T: ?Sized> {
    monitor: Arc<DiskMonitor>,
    inner: Arc<T>,
}

impl DiskMonitor {
    /// The same disk, with all of its operations watched.
    pub fn watch(self: &Arc<Self>, disk: Arc<dyn Disk>) -> Arc<dyn Disk> {
        Arc::new(Watched { monitor: self.clone(), inner: disk })
    }
}

impl<T: ?Sized> Watched<T> {
    fn watch<R>(&self, operation: impl FnOnce(&T) -> R) -> R {
        let _in_flight = self.monitor.begin();
        operation(&self.inner)
    }

    fn wrap<U: ?Sized>(&self, inner: Arc<U>) -> Arc<Watched<U>> {
        Arc::new(Watched { monitor: self.monitor.clone(), inner })
    }
}

/// Opening and removing a database are not watched. Each is many operations, and may take long on a good disk.
impl Disk for Watched<dyn Disk> {
    fn describe(&self, name: &str) -> String {
        self.inner.describe(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.watch(|disk| disk.list())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.wrap(self.watch(|disk| disk.open(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.wrap(self.watch(|disk| disk.create(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.watch(|disk| disk.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.watch(|disk| disk.remove(name))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.watch(|disk| disk.sync_directory())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.watch(|disk| disk.free_bytes())
    }

    fn size_bytes(&self) -> io::Result<u64> {
        self.watch(|disk| disk.size_bytes())
    }

    fn allocate(&self, name: &str, bytes: u64) -> io::Result<()> {
        self.watch(|disk| disk.allocate(name, bytes))
    }

    fn database(&self, name: &str) -> Result<Arc<dyn Database>> {
        Ok(self.wrap(self.inner.database(name)?))
    }

    fn remove_database(&self, name: &str) -> io::Result<()> {
        self.inner.remove_database(name)
    }
}

impl File for Watched<dyn File> {
    fn length(&self) -> io::Result<u64> {
        self.watch(|file| file.length())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.watch(|file| file.read_at(offset, length))
    }

    fn read_uncached(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.watch(|file| file.read_uncached(offset, length))
    }

    fn prefetch(&self, range: Range<u64>) {
        self.watch(|file| file.prefetch(range));
    }

    fn drop_cached(&self, range: Range<u64>) {
        self.watch(|file| file.drop_cached(range));
    }

    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.watch(|file| file.write_at(offset, parts))
    }

    fn append_uncached(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.watch(|file| file.append_uncached(offset, parts))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.watch(|file| file.truncate(length))
    }

    fn punch_hole(&self, range: Range<u64>) -> io::Result<()> {
        self.watch(|file| file.punch_hole(range))
    }

    fn sync(&self) -> io::Result<()> {
        self.watch(|file| file.sync())
    }
}

impl Database for Watched<dyn Database> {
    fn snapshot(&self) -> Arc<dyn Rows> {
        self.wrap(self.inner.snapshot())
    }

    fn write(&self, changes: Changes) -> Result<()> {
        self.watch(|database| database.write(changes))
    }

    fn sync(&self) -> Result<()> {
        self.watch(|database| database.sync())
    }
}

impl Rows for Watched<dyn Rows> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.watch(|rows| rows.get(key))
    }

    fn seek(&self, range: Range<&[u8]>, from: &[u8]) -> Result<Option<Row>> {
        self.watch(|rows| rows.seek(range, from))
    }

    /// Each step is an operation of its own, so a long scan is no long wait.
    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        let _opening = self.monitor.begin();
        let mut scan = self.inner.scan(from, to);
        Box::new(std::iter::from_fn(move || {
            let _in_flight = self.monitor.begin();
            scan.next()
        }))
    }
}
