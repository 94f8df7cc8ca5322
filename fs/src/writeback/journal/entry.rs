//! The entries of a file's log, and their stored layout: a kind, and a body that is padded to 64 bytes in all.

use std::ops::Range;

use blobweave_client::{InodeId, SetAttributes, Version};
use blobweave_proto::convert::{nanoseconds, timestamp};
use jiff::Timestamp;
use zerocopy::little_endian::{I64, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::RECORD_BYTES;
use crate::base::CallId;
use crate::base::fixed::{padded, read_prefix};

/// One change to a file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum LogEntry {
    /// Without an offset it appends.
    Write {
        offset: Option<u64>,
        length: u64,
        call: CallId,
        time: Timestamp,
    },
    Punch(Range<u64>),
    SetAttributes(SetAttributes),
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

const WRITE: u64 = 1;
const APPEND: u64 = 2;
const PUNCH: u64 = 3;
const COPY: u64 = 4;
const SET_ATTRIBUTES: u64 = 5;
const GROW: u64 = 6;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct StoredEntry {
    kind: U64,
    body: [u8; RECORD_BYTES - size_of::<U64>()],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct WriteBody {
    length: U64,
    call: U64,
    /// 0 for an append.
    offset: U64,
    time: I64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredRange {
    start: U64,
    end: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct CopyBody {
    offset: U64,
    from: U64,
    version: U64,
    range: StoredRange,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SetAttributesBody {
    /// Bit `n` says whether the `n`th field after this one is set.
    present: U64,
    size: U64,
    mode: U64,
    uid: U64,
    gid: U64,
    accessed: I64,
    modified: I64,
}

impl StoredEntry {
    fn new(kind: u64, body: impl IntoBytes + Immutable) -> Self {
        Self { kind: kind.into(), body: padded(&body) }
    }
}

impl StoredRange {
    fn new(range: &Range<u64>) -> Self {
        Self { start: range.start.into(), end: range.end.into() }
    }

    /// `None` if it ends before it starts.
    fn decode(&self) -> Option<Range<u64>> {
        (self.start <= self.end).then(|| self.start.get()..self.end.get())
    }
}

impl SetAttributesBody {
    fn new(set: &SetAttributes) -> Self {
        let are_set = [
            set.size.is_some(),
            set.mode.is_some(),
            set.uid.is_some(),
            set.gid.is_some(),
            set.accessed.is_some(),
            set.modified.is_some(),
        ];
        let present: u64 = are_set.into_iter().enumerate().map(|(bit, is_set)| u64::from(is_set) << bit).sum();
        Self {
            present: present.into(),
            size: set.size.unwrap_or(0).into(),
            mode: set.mode.map_or(0, u64::from).into(),
            uid: set.uid.map_or(0, u64::from).into(),
            gid: set.gid.map_or(0, u64::from).into(),
            accessed: set.accessed.map_or(0, nanoseconds).into(),
            modified: set.modified.map_or(0, nanoseconds).into(),
        }
    }

    fn decode(&self) -> SetAttributes {
        let is_set = |bit: u32| self.present.get() >> bit & 1 != 0;
        let mut set = SetAttributes::default();
        set.size = is_set(0).then_some(self.size.get());
        set.mode = is_set(1).then_some(self.mode.get() as u32);
        set.uid = is_set(2).then_some(self.uid.get() as u32);
        set.gid = is_set(3).then_some(self.gid.get() as u32);
        set.accessed = is_set(4).then(|| timestamp(self.accessed.get()));
        set.modified = is_set(5).then(|| timestamp(self.modified.get()));
        set
    }
}

impl LogEntry {
    pub(super) fn encode(&self) -> StoredEntry {
        match *self {
            Self::Write { offset, length, call, time } => {
                let body = WriteBody {
                    length: length.into(),
                    call: call.0.into(),
                    offset: offset.unwrap_or(0).into(),
                    time: nanoseconds(time).into(),
                };
                StoredEntry::new(if offset.is_some() { WRITE } else { APPEND }, body)
            }
            Self::Punch(ref range) => StoredEntry::new(PUNCH, StoredRange::new(range)),
            Self::Copy { offset, from, version, ref range } => {
                let range = StoredRange::new(range);
                let body = CopyBody { offset: offset.into(), from: from.0.into(), version: version.into(), range };
                StoredEntry::new(COPY, body)
            }
            Self::SetAttributes(ref set) => StoredEntry::new(SET_ATTRIBUTES, SetAttributesBody::new(set)),
            Self::Grow(size) => StoredEntry::new(GROW, U64::new(size)),
        }
    }

    /// `None` if the entry is corrupt.
    pub(super) fn decode(StoredEntry { kind, body }: &StoredEntry) -> Option<Self> {
        Some(match kind.get() {
            kind @ (WRITE | APPEND) => {
                let write: WriteBody = read_prefix(body);
                Self::Write {
                    offset: (kind == WRITE).then_some(write.offset.get()),
                    length: write.length.get(),
                    call: CallId(write.call.get()),
                    time: timestamp(write.time.get()),
                }
            }
            PUNCH => Self::Punch(read_prefix::<StoredRange>(body).decode()?),
            COPY => {
                let CopyBody { offset, from, version, range } = read_prefix(body);
                let from = InodeId(from.get());
                Self::Copy { offset: offset.get(), from, version: version.get(), range: range.decode()? }
            }
            SET_ATTRIBUTES => Self::SetAttributes(read_prefix::<SetAttributesBody>(body).decode()),
            GROW => Self::Grow(read_prefix::<U64>(body).get()),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fixed::golden;

    #[test]
    fn entries_have_their_released_bytes_and_read_back_as_written() {
        let mut some = SetAttributes::default();
        some.size = Some(0);
        some.gid = Some(7);
        some.modified = Some(timestamp(-5));
        let mut others = SetAttributes::default();
        others.mode = Some(0o640);
        others.uid = Some(8);
        others.accessed = Some(timestamp(9));
        let entries: [(LogEntry, &[u64]); 7] = [
            (LogEntry::Write { offset: Some(0), length: 3, call: CallId(8), time: timestamp(1) }, &[1, 3, 8, 0, 1]),
            (LogEntry::Write { offset: None, length: 4, call: CallId(10), time: timestamp(2) }, &[2, 4, 10, 0, 2]),
            (LogEntry::Punch(5..9), &[3, 5, 9]),
            (LogEntry::Copy { offset: 1, from: InodeId(2), version: 3, range: 4..5 }, &[4, 1, 2, 3, 4, 5]),
            (LogEntry::SetAttributes(some), &[5, 0b10_1001, 0, 0, 0, 7, 0, -5_i64 as u64]),
            (LogEntry::SetAttributes(others), &[5, 0b01_0110, 0, 0o640, 8, 0, 9, 0]),
            (LogEntry::Grow(6), &[6, 6]),
        ];
        for (entry, words) in entries {
            assert_eq!(entry.encode().as_bytes(), golden(words));
            assert_eq!(LogEntry::decode(&read_prefix(&golden(words))), Some(entry));
        }
    }

    #[test]
    fn a_corrupt_entry_is_refused() {
        for words in [&[0][..], &[7], &[3, 9, 5], &[4, 1, 2, 3, 5, 4]] {
            assert_eq!(LogEntry::decode(&read_prefix(&golden(words))), None);
        }
    }
}
