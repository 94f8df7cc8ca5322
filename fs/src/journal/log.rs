//! One file's pending changes: `N.steps` has eight words for each, and `N.data` the written bytes, end to end.
//!
//! Bytes go in before their step, so a step that is there is whole.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use blobweave_client::{InodeId, SetAttributes, Version};
use blobweave_proto::convert::{nanoseconds, timestamp};
use jiff::Timestamp;
use rustix::fs::OFlags;

use super::{Call, Folder, WORDS_BYTES, Words, decode, encode, padded};
use crate::inode::Number;

/// The disk's room is looked at whenever a log has grown by this much.
const CHECK_BYTES: u64 = 1 << 20;

/// One change to a file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Step {
    /// Without an offset it appends.
    Write {
        offset: Option<u64>,
        length: u64,
        call: Call,
        time: Timestamp,
    },
    Punch(Range<u64>),
    Set(SetAttributes),
    /// Makes the file at least this long.
    Grow(u64),
    /// Shares a range of a committed file.
    Copy {
        offset: u64,
        from: InodeId,
        version: Version,
        range: Range<u64>,
    },
}

impl Step {
    fn words(&self) -> Words {
        match self {
            Self::Write { offset, length, call, time } => padded(&[
                1 + u64::from(offset.is_none()),
                *length,
                call.0,
                offset.unwrap_or(0),
                nanoseconds(*time) as u64,
            ]),
            Self::Punch(range) => padded(&[3, range.start, range.end]),
            Self::Grow(size) => padded(&[6, *size]),
            Self::Copy { offset, from, version, range } => {
                padded(&[4, *offset, from.0, *version, range.start, range.end])
            }
            Self::Set(set) => {
                let [mode, uid, gid] = [set.mode, set.uid, set.gid].map(|field| field.map(u64::from));
                let [accessed, modified] = [set.accessed, set.modified].map(|time| Some(nanoseconds(time?) as u64));
                let mut words: Words = padded(&[5]);
                for (at, field) in [set.size, mode, uid, gid, accessed, modified].into_iter().enumerate() {
                    words[1] |= u64::from(field.is_some()) << at;
                    words[2 + at] = field.unwrap_or_default();
                }
                words
            }
        }
    }

    fn of(words: Words) -> Option<Self> {
        Some(match words {
            [kind @ (1 | 2), length, call, offset, time, ..] => Self::Write {
                offset: (kind == 1).then_some(offset),
                length,
                call: Call(call),
                time: timestamp(time as i64),
            },
            [3, start, end, ..] if start <= end => Self::Punch(start..end),
            [4, offset, from, version, start, end, ..] if start <= end => {
                Self::Copy { offset, from: InodeId(from), version, range: start..end }
            }
            [5, given, fields @ ..] => {
                let field = |at: usize| (given >> at & 1 != 0).then_some(fields[at]);
                let mut set = SetAttributes::default();
                set.size = field(0);
                [set.mode, set.uid, set.gid] = [1, 2, 3].map(|at| Some(field(at)? as u32));
                [set.accessed, set.modified] = [4, 5].map(|at| Some(timestamp(field(at)? as i64)));
                Self::Set(set)
            }
            [6, size, ..] => Self::Grow(size),
            _ => return None,
        })
    }
}

pub(crate) struct Log {
    steps: File,
    pub(crate) data: Arc<File>,
    steps_bytes: u64,
    data_bytes: u64,
    /// What the last restart left of the data.
    stale_bytes: u64,
}

fn names(number: Number) -> [String; 2] {
    ["steps", "data"].map(|part| format!("{}.{part}", number.0))
}

impl Log {
    pub(crate) fn create(folder: &Folder, number: Number) -> io::Result<Self> {
        folder.check_room()?;
        Self::open(folder, number, OFlags::CREATE | OFlags::TRUNC)
    }

    /// The log that an earlier worker left, if it did. It is at its start: see [`Log::replay`].
    pub(crate) fn find(folder: &Folder, number: Number) -> io::Result<Option<Self>> {
        match Self::open(folder, number, OFlags::empty()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn open(folder: &Folder, number: Number, flags: OFlags) -> io::Result<Self> {
        let [steps, data] = names(number).map(|name| folder.open(&name, flags));
        Ok(Self { steps: steps?, data: Arc::new(data?), steps_bytes: 0, data_bytes: 0, stale_bytes: 0 })
    }

    pub(crate) fn remove(folder: &Folder, number: Number) {
        names(number).iter().for_each(|name| folder.unlink(name));
    }

    /// Empties it. As much data as it had stays to be written over, which is cheaper than new room in the kernel's cache.
    pub(crate) fn restart(&mut self) -> io::Result<()> {
        self.steps.set_len(0)?;
        if self.data_bytes < self.stale_bytes {
            self.data.set_len(self.data_bytes)?;
        }
        (self.stale_bytes, self.steps_bytes, self.data_bytes) = (self.data_bytes, 0, 0);
        Ok(())
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.steps_bytes + self.data_bytes
    }

    /// Returns where the data is. After an error the log is as it was.
    pub(crate) fn push(&mut self, folder: &Folder, step: &Step, data: &[u8]) -> io::Result<u64> {
        if self.bytes() % CHECK_BYTES + (data.len() + WORDS_BYTES) as u64 >= CHECK_BYTES {
            folder.check_room()?;
        }
        self.data.write_all_at(data, self.data_bytes)?;
        self.steps.write_all_at(&encode(step.words()), self.steps_bytes)?;
        Ok(self.advance(data.len() as u64))
    }

    /// The next step that an earlier worker left, and where its data is.
    pub(crate) fn replay(&mut self) -> io::Result<Option<(Step, u64)>> {
        let mut bytes = [0; WORDS_BYTES];
        match self.steps.read_exact_at(&mut bytes, self.steps_bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read?,
        }
        let step = Step::of(decode(&bytes)).ok_or(io::ErrorKind::InvalidData)?;
        let length = if let Step::Write { length, .. } = step { length } else { 0 };
        if length > self.data.metadata()?.len().saturating_sub(self.data_bytes) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Some((step, self.advance(length))))
    }

    fn advance(&mut self, data_bytes: u64) -> u64 {
        self.steps_bytes += WORDS_BYTES as u64;
        self.data_bytes += data_bytes;
        self.data_bytes - data_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[allow(clippy::unwrap_used)]
    fn a_restarted_log_replays_only_new_steps_and_keeps_only_the_room_that_it_used() {
        let root = tempfile::tempdir().unwrap();
        let (folder, number) = (Folder::create(root.path(), 1).unwrap(), Number(2));
        let write = |length| Step::Write { offset: None, length, call: Call(length), time: timestamp(0) };
        let mut log = Log::create(&folder, number).unwrap();
        log.push(&folder, &write(5), b"first").unwrap();
        log.push(&folder, &write(6), b"second").unwrap();
        log.restart().unwrap();
        log.push(&folder, &write(3), b"new").unwrap();
        let mut found = Log::find(&folder, number).unwrap().unwrap();
        assert_eq!([found.replay().unwrap(), found.replay().unwrap()], [Some((write(3), 0)), None]);
        log.restart().unwrap();
        assert_eq!(log.data.metadata().unwrap().len(), 3);
        assert!(!folder.remove().unwrap());
    }

    #[test]
    fn steps_read_back_as_written() {
        let mut set = SetAttributes::default();
        (set.size, set.gid, set.modified) = (Some(0), Some(7), Some(timestamp(-5)));
        let steps = [
            Step::Write { offset: Some(0), length: 3, call: Call(8), time: timestamp(1) },
            Step::Write { offset: None, length: 4, call: Call(10), time: timestamp(2) },
            Step::Punch(5..9),
            Step::Set(set),
            Step::Grow(6),
            Step::Copy { offset: 1, from: InodeId(2), version: 3, range: 4..5 },
        ];
        for step in steps {
            assert_eq!(Step::of(decode(&encode(step.words()))), Some(step));
        }
    }
}
