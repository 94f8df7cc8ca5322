//! The log's files. Everything here blocks.

use std::collections::VecDeque;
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

const PREFIX: &str = "log-";
/// Zeros written ahead of the log's end. A sync that need not record a new length takes about half as long.
const AHEAD_BYTES: usize = 256 << 10;

/// The entries, in files named `log-` and the index of their first entry in 20 digits.
///
/// A file is a row of records (see [`Position`]): the entries of one write, then a *seal*, and so on. A seal is an
/// empty record, written only once all before it is synced. So a bad record with a seal behind it was once sound and
/// is refused as damage, while one with none is part of a write that was never acknowledged, and is cut off. Only the
/// last file can end that way, or in zeros: the others were trimmed and synced before the next was made.
pub struct Segments {
    disk: Arc<dyn Disk>,
    segment_bytes: u64,
    files: VecDeque<Segment>,
}

struct Segment {
    first: u64,
    file: Arc<dyn File>,
    /// Where each entry begins.
    offsets: Vec<u64>,
    /// Where the records end.
    used: u64,
    /// Where the zeros after them end.
    length: u64,
}

fn name(first: u64) -> String {
    format!("{PREFIX}{first:020}")
}

impl Segment {
    /// Reads a file through, and changes nothing.
    fn scan(disk: &dyn Disk, first: u64, last: bool) -> Result<Self> {
        let name = name(first);
        let failure = |error| disk.failure("read", &name, error);
        let file = disk.open(&name).map_err(failure)?;
        let length = file.length().map_err(failure)?;
        let bytes = file.read_at(0, length as usize).map_err(failure)?;
        let body = |at: usize| Position { file: first, offset: at as u64 }.body(&bytes[at..]);
        let is_seal = |at: usize| bytes[at] != 0 && bytes[at + 1..].starts_with(&[0; 4]) && body(at).is_ok();
        let (mut offsets, mut at) = (Vec::new(), 0);
        while at < bytes.len() {
            match body(at) {
                Ok(body) => {
                    offsets.extend((!body.is_empty()).then_some(at as u64));
                    at += HEADER_BYTES + body.len();
                }
                Err(DecodeError::Corrupt(_)) if last && !(at..bytes.len()).any(is_seal) => break,
                Err(DecodeError::Corrupt(cause)) => {
                    return Err(record::damaged(disk, &name, &format!("at byte {at}, {cause}")));
                }
                Err(newer) => return Err(record::unreadable(disk, &name, newer)),
            }
        }
        if bytes[at..].iter().any(|byte| *byte != 0) {
            tracing::warn!("{} ends in an unfinished write at byte {at}, which is dropped", disk.describe(&name));
        }
        Ok(Self { first, file, offsets, used: at as u64, length })
    }

    fn end(&self) -> u64 {
        self.first.saturating_add(self.offsets.len() as u64)
    }

    fn offset(&self, index: u64) -> u64 {
        self.offsets.get((index - self.first) as usize).copied().unwrap_or(self.used)
    }

    fn write(&mut self, entries: &[Entry]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for entry in entries {
            let offset = self.used + bytes.len() as u64;
            self.offsets.push(offset);
            Position { file: self.first, offset }.put(&mut bytes, &proto::Entry::from(entry));
        }
        let used = self.used + bytes.len() as u64;
        if used + HEADER_BYTES as u64 > self.length {
            bytes.resize(bytes.len() + AHEAD_BYTES, 0);
            self.length = used + AHEAD_BYTES as u64;
        }
        self.file.write_at(self.used, &mut [IoSlice::new(&bytes)])?;
        self.used = used;
        self.file.sync()?;
        self.seal()
    }

    /// The seal needs no sync of its own: nothing is lost with it.
    fn seal(&mut self) -> io::Result<()> {
        let mut bytes = Vec::new();
        Position { file: self.first, offset: self.used }.put(&mut bytes, &());
        self.file.write_at(self.used, &mut [IoSlice::new(&bytes)])?;
        self.used += bytes.len() as u64;
        self.length = self.length.max(self.used);
        Ok(())
    }

    /// Durably drops all from `offset` on.
    fn cut(&mut self, offset: u64) -> io::Result<()> {
        self.offsets.truncate(self.offsets.partition_point(|entry| *entry < offset));
        (self.used, self.length) = (offset, offset);
        self.file.truncate(offset)?;
        self.file.sync()
    }
}

impl Segments {
    /// Finds the entries from `start` on. Nothing is changed until [`Self::repair`].
    pub fn scan(disk: Arc<dyn Disk>, start: u64, segment_bytes: u64) -> Result<Self> {
        let firsts = Self::list(&*disk)?;
        // A purge that was cut short may have left any of the files before this one.
        let needed = &firsts[firsts.partition_point(|first| *first <= start).saturating_sub(1)..];
        let mut files = VecDeque::<Segment>::new();
        for first in needed {
            let follows = files.back().map_or(*first <= start, |before| before.end() == *first);
            if !follows {
                return Err(record::damaged(&*disk, &name(*first), "the log entries before it are missing"));
            }
            files.push_back(Segment::scan(&*disk, *first, needed.last() == Some(first))?);
        }
        files.retain(|segment| segment.end() > start);
        Ok(Self { disk, segment_bytes, files })
    }

    fn list(disk: &dyn Disk) -> Result<Vec<u64>> {
        let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
        let mut firsts: Vec<u64> = names.iter().filter_map(|name| name.strip_prefix(PREFIX)?.parse().ok()).collect();
        firsts.sort_unstable();
        Ok(firsts)
    }

    /// Clears away what a crash left. It syncs the rest, which may so far be only in the kernel's memory.
    pub fn repair(&mut self) -> Result<()> {
        self.sync_names()?;
        for first in Self::list(&*self.disk)? {
            if !self.files.iter().any(|segment| segment.first == first) {
                self.remove(first)?;
            }
        }
        self.sync_names()?;
        self.on_last(|last| last.cut(last.used).and_then(|()| last.seal()))
    }

    /// The index after the last entry, if there is a file.
    pub fn end(&self) -> Option<u64> {
        self.files.back().map(Segment::end)
    }

    /// Adds entries that follow the last, and syncs them.
    pub fn append(&mut self, entries: &[Entry]) -> Result<()> {
        let Some(first) = entries.first().map(|entry| entry.log_id.index) else { return Ok(()) };
        if self.files.back().is_none_or(|last| last.used >= self.segment_bytes && last.first < first) {
            self.on_last(|last| last.cut(last.used))?;
            let file =
                self.disk.create(&name(first)).map_err(|error| self.disk.failure("make", &name(first), error))?;
            self.sync_names()?;
            self.files.push_back(Segment { first, file, offsets: Vec::new(), used: 0, length: 0 });
        }
        self.on_last(|last| last.write(entries))
    }

    /// The first entries of `range`: about `limit_bytes` of them, and none only if the first is not here.
    pub fn read(&self, range: Range<u64>, limit_bytes: u64) -> Result<Vec<Entry>> {
        let Some(segment) = self.files.iter().find(|segment| (segment.first..segment.end()).contains(&range.start))
        else {
            return Ok(Vec::new());
        };
        let (name, from) = (name(segment.first), segment.offset(range.start));
        let within = segment.offsets.partition_point(|offset| *offset <= from + limit_bytes);
        let end = range.end.min(segment.first + within as u64);
        let bytes = segment.file.read_at(from, (segment.offset(end) - from) as usize);
        let bytes = Bytes::from(bytes.map_err(|error| self.disk.failure("read", &name, error))?);
        let entry = |index| {
            let offset = segment.offset(index);
            let body = Position { file: segment.first, offset }.body(&bytes[(offset - from) as usize..])?;
            let entry = record::message::<proto::Entry>(bytes.slice_ref(body))?.into_raft()?;
            (entry.log_id.index == index).then_some(entry).ok_or(DecodeError::Corrupt("an entry is out of place"))
        };
        let entries = (range.start..end).map(entry).collect::<Result<_, _>>();
        entries.map_err(|error| record::unreadable(&*self.disk, &name, error))
    }

    /// Drops the entries from `index` on. It works backward, so that a crash leaves no hole.
    pub fn truncate(&mut self, index: u64) -> Result<()> {
        while let Some(last) = self.files.pop_back_if(|last| last.first >= index) {
            self.remove(last.first)?;
            self.sync_names()?;
        }
        self.on_last(|last| last.cut(last.offset(index)).and_then(|()| last.seal()))
    }

    /// Removes the files that hold nothing from `start` on.
    pub fn purge(&mut self, start: u64) -> Result<()> {
        while let Some(oldest) = self.files.pop_front_if(|oldest| oldest.end() <= start) {
            self.remove(oldest.first)?;
        }
        Ok(())
    }

    /// Where the log must begin for its files to take no more than `bytes`, if they now take more.
    pub fn start_within(&self, bytes: u64) -> Option<u64> {
        let mut total = 0;
        let first_too_many = self.files.iter().rev().find(|segment| {
            total += segment.used;
            total > bytes
        });
        first_too_many.map(Segment::end)
    }

    fn on_last(&mut self, step: impl FnOnce(&mut Segment) -> io::Result<()>) -> Result<()> {
        let Some(last) = self.files.back_mut() else { return Ok(()) };
        step(last).map_err(|error| self.disk.failure("write", &name(last.first), error))
    }

    fn remove(&self, first: u64) -> Result<()> {
        self.disk.remove(&name(first)).map_err(|error| self.disk.failure("remove", &name(first), error))
    }

    fn sync_names(&self) -> Result<()> {
        self.disk.sync_names().map_err(|error| self.disk.failure("sync", "", error))
    }
}
