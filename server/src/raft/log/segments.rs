//! The log on disk, as a sequence of [`Segment`]s: recovery, rolling over, truncation and purging.
//!
//! Every function here blocks.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use blobweave_proto::Result;

use super::segment::{Segment, file_name, parse_file_name};
use crate::disk::Disk;
use crate::raft::record;
use crate::raft::types::Entry;

pub struct Segments {
    disk: Arc<dyn Disk>,
    /// A segment of this size takes no further write.
    segment_bytes: u64,
    /// Oldest first. Each segment begins where the one before it ends.
    segments: VecDeque<Segment>,
}

/// The first index of each segment in the directory, ascending.
fn list_segments(disk: &dyn Disk) -> Result<Vec<u64>> {
    let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
    let mut first_indexes: Vec<u64> = names.iter().filter_map(|name| parse_file_name(name)).collect();
    first_indexes.sort_unstable();
    Ok(first_indexes)
}

impl Segments {
    /// Finds and verifies the entries from index `start` on. The disk is not changed before [`Self::repair`].
    pub fn scan(disk: Arc<dyn Disk>, start: u64, segment_bytes: u64) -> Result<Self> {
        let listed = list_segments(&*disk)?;
        // An interrupted purge may have left any of the segments before the one that holds `start`.
        let purged = listed.partition_point(|first_index| *first_index <= start).saturating_sub(1);
        let needed = &listed[purged..];

        let mut segments = VecDeque::<Segment>::new();
        for &first_index in needed {
            let is_contiguous = match segments.back() {
                Some(previous) => previous.end_index() == first_index,
                None => first_index <= start,
            };
            if !is_contiguous {
                return Err(record::damaged(&*disk, &file_name(first_index), "the log entries before it are missing"));
            }
            let is_last = needed.last() == Some(&first_index);
            segments.push_back(Segment::scan(&*disk, first_index, is_last)?);
        }
        segments.retain(|segment| segment.end_index() > start);
        Ok(Self { disk, segment_bytes, segments })
    }

    /// Removes what a crash left behind: purged segments and a torn write. It also syncs what remains, which may so far
    /// be only in the page cache.
    pub fn repair(&mut self) -> Result<()> {
        self.sync_directory()?;
        for first_index in list_segments(&*self.disk)? {
            if !self.segments.iter().any(|segment| segment.first_index == first_index) {
                self.remove_file(first_index)?;
            }
        }
        self.sync_directory()?;
        self.write_to_last(|last| {
            last.truncate(last.used_bytes)?;
            last.seal()
        })
    }

    /// The index after the last entry, or `None` if there is no segment.
    pub fn end_index(&self) -> Option<u64> {
        self.segments.back().map(Segment::end_index)
    }

    /// Appends entries that follow the last one, and syncs them.
    pub fn append(&mut self, entries: &[Entry]) -> Result<()> {
        let Some(first_index) = entries.first().map(|entry| entry.log_id.index) else { return Ok(()) };
        // A segment that holds only seals is kept, because its successor would have the same name.
        let is_full = |last: &Segment| last.used_bytes >= self.segment_bytes && last.first_index < first_index;
        if self.segments.back().is_none_or(is_full) {
            self.write_to_last(|last| last.truncate(last.used_bytes))?;
            let segment = Segment::create(&*self.disk, first_index)?;
            self.sync_directory()?;
            self.segments.push_back(segment);
        }
        self.write_to_last(|last| last.append(entries))
    }

    /// Reads the first entries of `range`, about `limit_bytes` of them. The result is empty only if no segment holds
    /// the first entry.
    pub fn read(&self, range: Range<u64>, limit_bytes: u64) -> Result<Vec<Entry>> {
        let holds_start = |segment: &&Segment| (segment.first_index..segment.end_index()).contains(&range.start);
        match self.segments.iter().find(holds_start) {
            Some(segment) => segment.read(&*self.disk, range, limit_bytes),
            None => Ok(Vec::new()),
        }
    }

    /// Drops the entries from `index` on. The newest segment goes first, so that a crash leaves no gap.
    pub fn truncate(&mut self, index: u64) -> Result<()> {
        while let Some(last) = self.segments.pop_back_if(|last| last.first_index >= index) {
            self.remove_file(last.first_index)?;
            self.sync_directory()?;
        }
        self.write_to_last(|last| {
            last.truncate(last.offset_of(index))?;
            last.seal()
        })
    }

    /// Removes the segments that hold only entries before `start`.
    pub fn purge(&mut self, start: u64) -> Result<()> {
        while let Some(oldest) = self.segments.pop_front_if(|oldest| oldest.end_index() <= start) {
            self.remove_file(oldest.first_index)?;
        }
        Ok(())
    }

    /// The index at which the log must start for its segments to fit in `bytes`, or `None` if they fit already.
    pub fn start_to_fit(&self, bytes: u64) -> Option<u64> {
        let mut total = 0;
        for segment in self.segments.iter().rev() {
            total += segment.used_bytes;
            if total > bytes {
                return Some(segment.end_index());
            }
        }
        None
    }

    /// Runs `write` on the last segment, if there is one, and names the file in any error.
    fn write_to_last(&mut self, write: impl FnOnce(&mut Segment) -> io::Result<()>) -> Result<()> {
        let Some(last) = self.segments.back_mut() else { return Ok(()) };
        write(last).map_err(|error| self.disk.failure("write", &file_name(last.first_index), error))
    }

    fn remove_file(&self, first_index: u64) -> Result<()> {
        let name = file_name(first_index);
        self.disk.remove(&name).map_err(|error| self.disk.failure("remove", &name, error))
    }

    fn sync_directory(&self) -> Result<()> {
        self.disk.sync_directory().map_err(|error| self.disk.failure("sync", "", error))
    }
}
