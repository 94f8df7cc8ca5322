//! Reading a segment's records in order, past any damage.

use std::ops::Range;
use std::sync::Arc;

use blobweave_core::id::StoreId;
use blobweave_proto::{Error, Result};

use super::record::{HEADER_BYTES, Header, Position, SegmentId, record_bytes};
use crate::disk::File;

/// Enough for many small records at a time, and little of a large page that is skipped.
const WINDOW_BYTES: u64 = 64 << 10;

pub struct Scan {
    file: Arc<dyn File>,
    path: String,
    store: StoreId,
    segment: SegmentId,
    unread: Range<u64>,
    window: Vec<u8>,
    window_start: u64,
}

impl Scan {
    pub fn new(file: Arc<dyn File>, path: String, store: StoreId, segment: SegmentId, unread: Range<u64>) -> Self {
        Self { file, path, store, segment, unread, window: Vec::new(), window_start: 0 }
    }

    /// The next record that has a sound header and is all there. Its page is not checked.
    pub fn next_record(&mut self) -> Result<Option<(Position, Header)>> {
        while self.unread.start + HEADER_BYTES as u64 <= self.unread.end {
            let (store, position) = (self.store, Position { segment: self.segment, offset: self.unread.start });
            match Header::decode(self.bytes(position.offset, HEADER_BYTES)?, store, position)? {
                None => self.unread.start += 1,
                Some(header) => {
                    self.unread.start += record_bytes(header.stored_bytes);
                    return Ok((self.unread.start <= self.unread.end).then_some((position, header)));
                }
            }
        }
        Ok(None)
    }

    /// The page of the record that was just found.
    pub fn page(&mut self, position: Position, header: &Header) -> Result<&[u8]> {
        self.bytes(position.offset + HEADER_BYTES as u64, header.stored_bytes as usize)
    }

    fn bytes(&mut self, offset: u64, length: usize) -> Result<&[u8]> {
        if offset < self.window_start || offset + length as u64 > self.window_start + self.window.len() as u64 {
            let wanted = length.max(WINDOW_BYTES.min(self.unread.end - offset) as usize);
            let read = self.file.read_at(offset, wanted);
            self.window = read.map_err(|error| Error::io(format!("cannot read {}", self.path), error))?;
            self.window_start = offset;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..length])
    }
}
