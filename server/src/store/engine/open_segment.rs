//! A segment that takes records, and the zeros that are written ahead of them.
//!
//! An fsync after an append also has to record the file's new length and blocks. After a write over zeros that are on
//! the disk already, it has only the data to write. Zeros are more bytes to write, so only a run of small writes gets
//! them, and never more at once than the run has written. A start cuts them off, as whatever follows the last record.

use std::io::{self, IoSlice};
use std::sync::Arc;

use super::record::SegmentId;
use crate::disk::File;

const MAX_SMALL_WRITE_BYTES: u64 = 32 << 10;
/// How many small writes in a row it takes before zeros are written.
const RUN_WRITES: u32 = 16;
/// Zeros are not counted as stored. They fit into the segment's worth of space that a store keeps free, unless it is tiny.
const MAX_ZEROS_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub(super) struct OpenSegment {
    pub(super) id: SegmentId,
    pub(super) file: Arc<dyn File>,
    /// Where the last record ends.
    pub(super) length: u64,
    /// The file has zeros from `length` to here, if this is greater.
    zeros_end: u64,
    run: Run,
}

/// The small writes since the last large one.
#[derive(Clone, Default)]
struct Run {
    writes: u32,
    bytes: u64,
}

impl OpenSegment {
    pub(super) fn new(id: SegmentId, file: Arc<dyn File>) -> Self {
        Self { id, file, length: 0, zeros_end: 0, run: Run::default() }
    }

    /// Prepares for a write of records from `length` to `end`.
    pub(super) fn prepare_write(&mut self, end: u64) -> io::Result<()> {
        if end - self.length > MAX_SMALL_WRITE_BYTES {
            self.run = Run::default();
            // The largest writes bypass the page cache, and must not meet zeros that wait there to be written.
            return self.trim();
        }
        self.run.writes += 1;
        self.run.bytes += end - self.length;
        if self.run.writes >= RUN_WRITES && end > self.zeros_end {
            let zeros = vec![0; self.run.bytes.min(MAX_ZEROS_BYTES) as usize];
            self.zeros_end = end + zeros.len() as u64;
            // A disk that has no room for the zeros may still have room for the records.
            if self.file.write_at(end, &mut [IoSlice::new(&zeros)]).is_err() {
                self.run = Run::default();
                return self.trim();
            }
        }
        Ok(())
    }

    /// Cuts off the zeros, if there are any.
    pub(super) fn trim(&mut self) -> io::Result<()> {
        if self.zeros_end > self.length { self.cut_to_last_record() } else { Ok(()) }
    }

    /// Cuts off the zeros, and what a failed write has left.
    pub(super) fn cut_to_last_record(&mut self) -> io::Result<()> {
        self.zeros_end = 0;
        self.file.truncate(self.length)
    }
}
