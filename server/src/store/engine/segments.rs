//! The segment files by name, and a cache of their descriptors. Appending to them is the job of [`log`](super::log).

use std::io;
use std::ops::Range;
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
const MAX_OPEN_FILES: usize = 64;

/// Files named `segment-` and 16 hexadecimal digits. Each holds only [records](super::record), one after another.
///
/// Records are only added at the end, and only by the process that created the segment. Zeros may follow them until it
/// is sealed. It has no tombstones: the index forgets a removed value, and compaction later removes the file.
pub struct Segments {
    disk: Arc<dyn Disk>,
    store: StoreId,
    open_files: Mutex<Cache<SegmentId, Arc<dyn File>>>,
}

pub fn file_name(segment: SegmentId) -> String {
    format!("{PREFIX}{:016x}", segment.0)
}

/// Accepts only the exact spelling that [`file_name`] gives.
fn parse_file_name(name: &str) -> Option<SegmentId> {
    let segment = SegmentId(u64::from_str_radix(name.strip_prefix(PREFIX)?, 16).ok()?);
    (file_name(segment) == name).then_some(segment)
}

impl Segments {
    pub fn new(disk: Arc<dyn Disk>, store: StoreId) -> Self {
        Self { disk, store, open_files: Mutex::new(Cache::new(MAX_OPEN_FILES)) }
    }

    /// The segments in the directory, oldest first.
    pub fn list(&self) -> Result<Vec<SegmentId>> {
        let names = self.disk.list().map_err(|error| self.disk.failure("list", "", error))?;
        let mut segments: Vec<_> = names.iter().filter_map(|name| parse_file_name(name)).collect();
        segments.sort_unstable();
        Ok(segments)
    }

    /// Creates an empty segment, whose name is durable only after [`Segments::sync_directory`].
    pub fn create(&self, segment: SegmentId) -> Result<Arc<dyn File>> {
        self.disk.create(&file_name(segment)).map_err(|error| self.failure("create", segment, error))
    }

    pub fn file(&self, segment: SegmentId) -> io::Result<Arc<dyn File>> {
        // The file is opened under the lock, so that `remove` cannot miss a descriptor that would keep the space in
        // use.
        let mut open_files = self.open_files.lock();
        if let Some(file) = open_files.get(&segment) {
            return Ok(file.clone());
        }
        let file = self.disk.open(&file_name(segment))?;
        open_files.insert(segment, file.clone());
        Ok(file)
    }

    pub fn read(&self, segment: SegmentId, offset: u64, length: usize) -> io::Result<Bytes> {
        self.file(segment)?.read_uncached(offset, length)
    }

    /// Has the next read of these bytes go to the disk.
    pub fn drop_cached(&self, segment: SegmentId, range: Range<u64>) {
        if let Ok(file) = self.file(segment) {
            file.drop_cached(range);
        }
    }

    /// The length of the file that has the segment's name, or 0 if there is none. Cached descriptors play no part.
    pub fn length(&self, segment: SegmentId) -> Result<u64> {
        match self.disk.open(&file_name(segment)).and_then(|file| file.length()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
            length => length.map_err(|error| self.failure("read", segment, error)),
        }
    }

    pub fn close_all(&self) {
        // The descriptors are closed after the lock is released.
        let _files = std::mem::replace(&mut *self.open_files.lock(), Cache::new(MAX_OPEN_FILES));
    }

    /// Begins to read the records within a range of offsets.
    pub fn scan(&self, segment: SegmentId, range: Range<u64>) -> Result<Scan> {
        let file = self.file(segment).map_err(|error| self.failure("read", segment, error))?;
        Ok(Scan::new(file, self.disk.describe(&file_name(segment)), self.store, segment, range))
    }

    /// Removes a segment, if it is there. Reads that have the file open go on undisturbed.
    pub fn remove(&self, segment: SegmentId) -> Result<()> {
        let removed = self.disk.remove(&file_name(segment));
        // Closing the last descriptor frees the blocks, which is slow, so it happens after the lock is released.
        let _file = self.open_files.lock().remove(&segment);
        match removed {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failure("remove", segment, error)),
            _ => Ok(()),
        }
    }

    /// Syncs the directory.
    pub fn sync_directory(&self) -> Result<()> {
        self.disk.sync_directory().map_err(|error| self.disk.failure("sync", "", error))
    }

    pub fn failure(&self, verb: &str, segment: SegmentId, error: io::Error) -> Error {
        self.disk.failure(verb, &file_name(segment), error)
    }
}
