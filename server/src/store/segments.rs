//! The segment files.

use std::io;
use std::sync::Arc;

use blobweave_core::id::StoreId;
use blobweave_proto::{Error, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::unsync::Cache;

use super::record::SegmentId;
use super::scan::Scan;
use crate::disk::{Disk, File};

const PREFIX: &str = "segment-";
const OPEN_FILES: usize = 64;

/// Files named `segment-` and 16 hexadecimal digits. Each is a run of [records](super::record::Header) and no more.
///
/// A segment only grows, and only in the process that made it. Nothing in it says that a value was removed: the
/// index forgets the value, and compaction later removes the file.
pub struct Segments {
    disk: Arc<dyn Disk>,
    store: StoreId,
    open: Mutex<Cache<SegmentId, Arc<dyn File>>>,
}

pub fn name(segment: SegmentId) -> String {
    format!("{PREFIX}{segment:016x}")
}

impl Segments {
    pub fn new(disk: Arc<dyn Disk>, store: StoreId) -> Self {
        Self { disk, store, open: Mutex::new(Cache::new(OPEN_FILES)) }
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<SegmentId>> {
        let names = self.disk.list().map_err(|error| self.disk.failure("list", "", error))?;
        let parse = |text: &String| {
            SegmentId::from_str_radix(text.strip_prefix(PREFIX)?, 16).ok().filter(|segment| name(*segment) == *text)
        };
        let mut segments: Vec<_> = names.iter().filter_map(parse).collect();
        segments.sort_unstable();
        Ok(segments)
    }

    pub fn file(&self, segment: SegmentId) -> io::Result<Arc<dyn File>> {
        // Opened under the lock, so that `remove` cannot miss a descriptor that would keep the space in use.
        let mut open = self.open.lock();
        if let Some(file) = open.get(&segment) {
            return Ok(file.clone());
        }
        let file = self.disk.open(&name(segment))?;
        open.insert(segment, file.clone());
        Ok(file)
    }

    pub fn read(&self, segment: SegmentId, offset: u64, length: usize) -> io::Result<Bytes> {
        self.file(segment)?.read_once(offset, length)
    }

    /// Of the file that has the name now, whatever is open. It is 0 if there is none.
    pub fn length(&self, segment: SegmentId) -> Result<u64> {
        match self.disk.open(&name(segment)).and_then(|file| file.length()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
            length => length.map_err(|error| self.failure("read", segment, error)),
        }
    }

    pub fn close_all(&self) {
        let _files = std::mem::replace(&mut *self.open.lock(), Cache::new(OPEN_FILES));
    }

    /// The records between two offsets.
    pub fn scan(&self, segment: SegmentId, from: u64, to: u64) -> Result<Scan> {
        let file = self.file(segment).map_err(|error| self.failure("read", segment, error))?;
        Ok(Scan::new(file, self.disk.describe(&name(segment)), self.store, segment, from..to))
    }

    /// Reads that have the file open go on undisturbed.
    pub fn remove(&self, segment: SegmentId) -> Result<()> {
        let removed = self.disk.remove(&name(segment));
        // Closing the last descriptor frees the blocks, which is slow, so it happens after the lock is let go.
        let _file = self.open.lock().remove(&segment);
        match removed {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failure("remove", segment, error)),
            _ => Ok(()),
        }
    }

    pub fn sync_names(&self) -> Result<()> {
        self.disk.sync_names().map_err(|error| self.disk.failure("sync", "", error))
    }

    pub fn failure(&self, verb: &str, segment: SegmentId, error: io::Error) -> Error {
        self.disk.failure(verb, &name(segment), error)
    }
}
