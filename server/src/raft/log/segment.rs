//! One file of the log. Every function here blocks.
//!
//! A segment is named `log-` followed by the index of its first entry in 20 digits. It is a sequence of
//! [records](crate::raft::record): the entries of one write, then a *seal*, then the entries of the next write, and so
//! on. A seal is an empty record, and is written only after everything before it is synced.
//!
//! Seals let recovery tell damage from a torn write. A bad record with a seal somewhere after it was once valid, so it
//! is refused as damage. A bad record with no seal after it belongs to a write that was never acknowledged, and is cut
//! off. Only the last segment can end in a torn write or in zeros, because each segment is trimmed and synced before
//! the next is created.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::format::DecodeError;
use blobweave_proto::Result;
use bytes::Bytes;

use crate::disk::{Disk, File};
use crate::raft::proto;
use crate::raft::record::{self, HEADER_BYTES, Position};
use crate::raft::types::Entry;

const NAME_PREFIX: &str = "log-";
/// How many zeros are written past the last record. A sync that does not change the file's length takes about half as
/// long as one that does.
const PREALLOCATED_BYTES: usize = 256 << 10;

pub struct Segment {
    pub first_index: u64,
    file: Arc<dyn File>,
    /// Where in the file each entry begins.
    offsets: Vec<u64>,
    /// Where the last record ends.
    pub used_bytes: u64,
    /// Where the preallocated zeros end.
    file_bytes: u64,
}

pub fn file_name(first_index: u64) -> String {
    format!("{NAME_PREFIX}{first_index:020}")
}

/// The first index of the segment with this name, or `None` for any other file.
pub fn parse_file_name(name: &str) -> Option<u64> {
    name.strip_prefix(NAME_PREFIX)?.parse().ok()
}

impl Segment {
    /// Creates an empty segment. The caller syncs the directory.
    pub fn create(disk: &dyn Disk, first_index: u64) -> Result<Self> {
        let name = file_name(first_index);
        let file = disk.create(&name).map_err(|error| disk.failure("make", &name, error))?;
        Ok(Self { first_index, file, offsets: Vec::new(), used_bytes: 0, file_bytes: 0 })
    }

    /// Verifies every record of a segment, and notes where the entries are. The file is not changed.
    pub fn scan(disk: &dyn Disk, first_index: u64, is_last: bool) -> Result<Self> {
        let name = file_name(first_index);
        let failure = |error| disk.failure("read", &name, error);
        let file = disk.open(&name).map_err(failure)?;
        let file_bytes = file.length().map_err(failure)?;
        let bytes = file.read_at(0, file_bytes as usize).map_err(failure)?;

        let position = |offset: usize| Position { segment: first_index, offset: offset as u64 };
        let is_seal = |offset: usize| position(offset).holds_empty_record(&bytes[offset..]);
        let mut offsets = Vec::new();
        let mut offset = 0;
        while offset < bytes.len() {
            match position(offset).read(&bytes[offset..]) {
                Ok(body) => {
                    if !body.is_empty() {
                        offsets.push(offset as u64);
                    }
                    offset += HEADER_BYTES + body.len();
                }
                Err(DecodeError::Corrupt(_)) if is_last && !(offset..bytes.len()).any(is_seal) => break,
                Err(DecodeError::Corrupt(cause)) => {
                    return Err(record::damaged(disk, &name, &format!("at byte {offset}, {cause}")));
                }
                Err(newer) => return Err(record::unreadable(disk, &name, newer)),
            }
        }

        if bytes[offset..].iter().any(|byte| *byte != 0) {
            tracing::warn!("{} ends in an unfinished write at byte {offset}, which is dropped", disk.describe(&name));
        }
        Ok(Self { first_index, file, offsets, used_bytes: offset as u64, file_bytes })
    }

    /// The index after the segment's last entry.
    pub fn end_index(&self) -> u64 {
        // The first index comes from a file name, so it may be anything.
        self.first_index.saturating_add(self.offsets.len() as u64)
    }

    /// Where an entry begins. For an index past the last entry, where the records end.
    pub fn offset_of(&self, index: u64) -> u64 {
        self.offsets.get((index - self.first_index) as usize).copied().unwrap_or(self.used_bytes)
    }

    fn position(&self, offset: u64) -> Position {
        Position { segment: self.first_index, offset }
    }

    /// Reads the first entries of `range`, about `limit_bytes` of them. The range must start in this segment.
    pub fn read(&self, disk: &dyn Disk, range: Range<u64>, limit_bytes: u64) -> Result<Vec<Entry>> {
        debug_assert!((self.first_index..self.end_index()).contains(&range.start));
        let name = file_name(self.first_index);
        let start_offset = self.offset_of(range.start);
        let entries_within_limit = self.offsets.partition_point(|offset| *offset <= start_offset + limit_bytes);
        let end_index = range.end.min(self.first_index + entries_within_limit as u64);

        let length = (self.offset_of(end_index) - start_offset) as usize;
        let bytes = self.file.read_at(start_offset, length).map_err(|error| disk.failure("read", &name, error))?;
        let bytes = Bytes::from(bytes);

        let decode = |index| {
            let offset = self.offset_of(index);
            let body = self.position(offset).read(&bytes[(offset - start_offset) as usize..])?;
            let entry = record::decode_body::<proto::Entry>(bytes.slice_ref(body))?.into_raft()?;
            if entry.log_id.index != index {
                return Err(DecodeError::Corrupt("an entry is out of place"));
            }
            Ok(entry)
        };
        let entries: Result<_, _> = (range.start..end_index).map(decode).collect();
        entries.map_err(|error| record::unreadable(disk, &name, error))
    }

    /// Writes entries after the last record, syncs them and seals them.
    pub fn append(&mut self, entries: &[Entry]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for entry in entries {
            let offset = self.used_bytes + bytes.len() as u64;
            self.offsets.push(offset);
            self.position(offset).write(&mut bytes, &proto::Entry::from(entry));
        }

        let used_bytes = self.used_bytes + bytes.len() as u64;
        let seal_fits = used_bytes + HEADER_BYTES as u64 <= self.file_bytes;
        if !seal_fits {
            bytes.resize(bytes.len() + PREALLOCATED_BYTES, 0);
            self.file_bytes = used_bytes + PREALLOCATED_BYTES as u64;
        }

        self.file.write_at(self.used_bytes, &mut [IoSlice::new(&bytes)])?;
        self.used_bytes = used_bytes;
        self.file.sync()?;
        self.seal()
    }

    /// Appends a seal. A seal needs no sync of its own, because no entry is lost with it.
    pub fn seal(&mut self) -> io::Result<()> {
        let mut bytes = Vec::new();
        self.position(self.used_bytes).write(&mut bytes, &());
        self.file.write_at(self.used_bytes, &mut [IoSlice::new(&bytes)])?;
        self.used_bytes += bytes.len() as u64;
        self.file_bytes = self.file_bytes.max(self.used_bytes);
        Ok(())
    }

    /// Durably drops everything from `offset` on.
    pub fn truncate(&mut self, offset: u64) -> io::Result<()> {
        debug_assert!(offset <= self.used_bytes);
        self.offsets.truncate(self.offsets.partition_point(|entry| *entry < offset));
        self.used_bytes = offset;
        self.file_bytes = offset;
        self.file.truncate(offset)?;
        self.file.sync()
    }
}
