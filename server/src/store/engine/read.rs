//! Reading one value from the buffer, the cache of small pages or a segment.
//!
//! All bytes from a segment are verified here. Only the store can set a bad copy aside, so it does not leave the check
//! to the client.

use std::io;
use std::ops::Range;

use blobweave_core::format::DecodeError;
use blobweave_core::page;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::memory;
use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use rustix::io::Errno;

use super::Engine;
use super::index::{Entry, SetAside, rows};
use super::key::Key;
use super::record::{HEADER_BYTES, Position, record_bytes};
use super::reread::{READ_ATTEMPTS, reread};

const MAX_CACHE_BYTES: usize = 32 << 20;
/// The expected size of a cached page, from which the cache sizes its tables.
const TYPICAL_CACHED_BYTES: u64 = 4 << 10;
/// What a cached page costs besides its bytes.
const CACHE_OVERHEAD_BYTES: u64 = 192;
/// Pages up to this long are read whole, and cached.
const MAX_CACHED_PAGE_BYTES: u32 = 16 << 10;
/// A longer read keeps the disk busy by itself, and may bypass the kernel's cache.
const MAX_PREFETCH_BYTES: usize = 64 << 10;
/// How many records a read tries when compaction keeps moving the value.
const MAX_ATTEMPTS: usize = 4;
/// No frame of a page covers fewer raw bytes, except the last.
const MIN_FRAME_BYTES: u32 = 4096;
/// What one frame takes in its page's table.
const TABLE_BYTES_PER_FRAME: usize = 4;
/// How a disk or a file system says that it cannot give the bytes back.
const MEDIUM_ERRORS: [Errno; 4] = [Errno::IO, Errno::NODATA, Errno::BADMSG, Errno::UCLEAN];

/// Which part of a value a read wants.
#[derive(Debug, Clone, Copy)]
pub enum Part {
    /// The page as it is stored, with its table of frames.
    Page,
    /// The frames that cover these raw bytes, or all frames if the length is 0.
    Frames { offset: u32, length: u32 },
}

/// The outcome of reading one value.
#[derive(Debug)]
pub enum Lookup {
    Found(Bytes),
    /// The store has no such value.
    Absent,
    /// Only the archive has the value.
    Archived,
    /// The copy is damaged or lost, and is set aside.
    Damaged(Error),
    /// The read failed for a reason that says nothing against the copy, such as a bad range or a lack of descriptors.
    Unreadable(Error),
}

impl Lookup {
    /// Cuts a part out of a page that was verified.
    pub fn part_of(page: &Bytes, part: Part) -> Self {
        cut(page, part).map_or_else(Self::from, Self::Found)
    }

    /// Whether the store lacks the value, or does since it found its copy damaged.
    pub fn is_miss(&self) -> bool {
        matches!(self, Self::Absent | Self::Damaged(_))
    }
}

/// Why one record gave no bytes. The variants mean the same as in [`Lookup`].
pub(super) enum RecordError {
    Damaged(Error),
    Unreadable(Error),
}

impl From<RecordError> for Lookup {
    fn from(error: RecordError) -> Self {
        match error {
            RecordError::Damaged(cause) => Self::Damaged(cause),
            RecordError::Unreadable(cause) => Self::Unreadable(cause),
        }
    }
}

/// What the index has of one value.
struct Located {
    entry: Option<Entry>,
    /// Looked for only if the value has no record in service.
    set_aside: Option<SetAside>,
}

/// Weighs a page in a cache by the memory that it takes.
#[derive(Clone)]
pub struct PageWeight;

impl quick_cache::Weighter<Key, Bytes> for PageWeight {
    fn weight(&self, _: &Key, page: &Bytes) -> u64 {
        page.len() as u64 + CACHE_OVERHEAD_BYTES
    }
}

/// Small pages that were verified.
pub struct PageCache(Mutex<Cache<Key, Bytes, PageWeight>>);

impl PageCache {
    pub fn new() -> Self {
        let bytes = memory::share(MAX_CACHE_BYTES, 32) as u64;
        Self(Mutex::new(Cache::with_weighter((bytes / TYPICAL_CACHED_BYTES) as usize, bytes, PageWeight)))
    }

    pub fn get(&self, key: &Key) -> Option<Bytes> {
        self.0.lock().get(key).cloned()
    }

    pub fn remove(&self, key: &Key) {
        self.0.lock().remove(key);
    }

    fn insert(&self, key: Key, page: Bytes) {
        self.0.lock().insert(key, page);
    }
}

impl Engine {
    /// Reads a value from the buffer or the disk. A damaged record is set aside.
    pub fn read(&self, key: &Key, part: Part) -> Lookup {
        // The buffer comes first, because a value enters the index before it leaves the buffer.
        if let Some(page) = self.buffer.page(key) {
            return Lookup::part_of(&page, part);
        }
        let lookup = self.locate(key).and_then(|located| self.read_following_moves(key, located, part));
        lookup.unwrap_or_else(Lookup::Unreadable)
    }

    /// Reads a value from the disk, given an entry that may be out of date. A damaged record is set aside.
    pub fn read_indexed(&self, key: &Key, entry: Entry, part: Part) -> Lookup {
        let located = Located { entry: Some(entry), set_aside: None };
        self.read_following_moves(key, located, part).unwrap_or_else(Lookup::Unreadable)
    }

    /// Has the disk begin a small read, if its place is known without the page's table.
    pub(super) fn prefetch(&self, key: &Key, entry: &Entry, part: Part) {
        let range = match part {
            Part::Frames { offset, length: length @ 1.. } if entry.stored_bytes > MAX_CACHED_PAGE_BYTES => {
                let raw_range = offset as usize..offset as usize + length as usize;
                page::guess_frames(entry.stored_bytes, entry.raw_bytes, &raw_range)
            }
            _ => self.page_cache.get(key).is_none().then_some(0..entry.stored_bytes as usize),
        };
        if let Some(range) = range.filter(|range| range.len() <= MAX_PREFETCH_BYTES)
            && let Ok(file) = self.segments.file(entry.position.segment)
        {
            let start = entry.position.offset + HEADER_BYTES as u64;
            file.prefetch(start + range.start as u64..start + range.end as u64);
        }
    }

    /// Whether the disk has a record of the value that may once have been whole, in service or set aside.
    pub fn may_have(&self, key: &Key) -> Result<bool> {
        let Located { entry, set_aside } = self.locate(key)?;
        let may_be_whole =
            |copy: SetAside| copy.was_whole() || !copy.entries().all(|entry| self.looks_torn(key, entry));
        Ok(entry.is_some_and(|entry| !entry.is_cold()) || set_aside.is_some_and(may_be_whole))
    }

    /// A torn write gives wrong bytes at every read. A read that fails says nothing about what was written.
    fn looks_torn(&self, key: &Key, entry: &Entry) -> bool {
        let Position { segment, offset } = entry.position;
        (0..READ_ATTEMPTS).all(|_| {
            self.segments.drop_cached(segment, offset..offset + record_bytes(entry.stored_bytes));
            let page = self.read_stored(entry, 0..entry.stored_bytes as usize);
            page.is_ok_and(|page| page::verify(&key.name, &page).is_err())
        })
    }

    /// Reads one snapshot, so that a copy which is being set aside or reinstated is not missed.
    fn locate(&self, key: &Key) -> Result<Located> {
        self.read_index(|snapshot| {
            let entry = rows::get(snapshot, key)?;
            let has_record = entry.is_some_and(|entry| !entry.is_cold());
            Ok(Located { entry, set_aside: if has_record { None } else { rows::get_set_aside(snapshot, key)? } })
        })
    }

    fn read_following_moves(&self, key: &Key, mut located: Located, part: Part) -> Result<Lookup> {
        for _ in 0..MAX_ATTEMPTS {
            let entry = match (located.entry, located.set_aside) {
                (None, None) => return Ok(Lookup::Absent),
                (Some(entry), None) if entry.is_cold() => return Ok(Lookup::Archived),
                (Some(entry), None) => entry,
                (cold, Some(copy)) => {
                    let is_archived = cold.is_some_and(|cold| !self.pack_tables.is_in_missing_pack(key.group, &cold));
                    let lookup = self.read_set_aside(&copy, part)?;
                    return Ok(if lookup.is_miss() && is_archived { Lookup::Archived } else { lookup });
                }
            };
            let cause = match self.read_record(key, &entry, part) {
                Ok(bytes) => return Ok(Lookup::Found(bytes)),
                Err(RecordError::Unreadable(error)) => return Err(error),
                Err(RecordError::Damaged(cause)) => cause,
            };
            // A record also looks damaged when compaction has moved the value and removed the segment.
            if self.set_aside(key, &entry, &cause)? && entry.packed.is_none() {
                return Ok(Lookup::Damaged(cause));
            }
            located = self.locate(key)?;
        }
        Err(Error::new(ErrorKind::Unavailable, "compaction keeps moving it: try again"))
    }

    fn read_record(&self, key: &Key, entry: &Entry, part: Part) -> Result<Bytes, RecordError> {
        if entry.stored_bytes <= MAX_CACHED_PAGE_BYTES {
            return cut(&self.read_through_cache(key, entry)?, part);
        }
        self.read_some_frames(key, entry, part).unwrap_or_else(|| cut(&self.read_page(key, entry)?, part))
    }

    /// Reads a part without the rest of its page. Returns `None` if the part is the whole page.
    pub(super) fn read_some_frames(&self, key: &Key, entry: &Entry, part: Part) -> Option<Result<Bytes, RecordError>> {
        match part {
            Part::Frames { offset, length } if (1..entry.raw_bytes).contains(&length) => {
                Some(reread(|| self.read_frames(key, entry, offset, length)))
            }
            _ => None,
        }
    }

    fn read_through_cache(&self, key: &Key, entry: &Entry) -> Result<Bytes, RecordError> {
        if let Some(page) = self.page_cache.get(key) {
            return Ok(page);
        }
        let page = self.read_page(key, entry)?;
        self.page_cache.insert(*key, page.clone());
        Ok(page)
    }

    /// Reads and verifies only the frames that cover these raw bytes.
    fn read_frames(&self, key: &Key, entry: &Entry, offset: u32, length: u32) -> Result<Bytes, RecordError> {
        check_range(offset, length, entry.raw_bytes)?;
        let raw_range = offset as usize..offset as usize + length as usize;
        // A right guess of where the frames are saves the read of the table, one of two waits for the disk.
        if let Some(guess) = page::guess_frames(entry.stored_bytes, entry.raw_bytes, &raw_range) {
            let frames = self.read_stored(entry, guess)?;
            if page::verify_range(&key.name, &frames, raw_range.clone()).is_ok() {
                return Ok(frames);
            }
        }

        let max_frames = entry.raw_bytes.div_ceil(MIN_FRAME_BYTES) as usize;
        let max_table_end = page::HEADER_BYTES + TABLE_BYTES_PER_FRAME * max_frames;
        let table = self.read_stored(entry, 0..max_table_end.min(entry.stored_bytes as usize))?;
        let located = page::Header::decode(&table).and_then(|header| header.locate(&table, offset, length));
        let frames = self.read_stored(entry, located.map_err(|cause| self.damaged(cause))?)?;
        page::verify_range(&key.name, &frames, raw_range).map_err(|cause| self.damaged(cause))?;
        Ok(frames)
    }

    /// Reads and verifies a whole page, past the cache.
    pub(super) fn read_page(&self, key: &Key, entry: &Entry) -> Result<Bytes, RecordError> {
        reread(|| {
            let page = self.read_stored(entry, 0..entry.stored_bytes as usize)?;
            if let Err(cause) = page::verify(&key.name, &page) {
                let Position { segment, offset } = entry.position;
                self.segments.drop_cached(segment, offset..offset + record_bytes(entry.stored_bytes));
                return Err(self.damaged(cause));
            }
            Ok(page)
        })
    }

    /// Reads a range of the encoded page, and does not verify it.
    fn read_stored(&self, entry: &Entry, range: Range<usize>) -> Result<Bytes, RecordError> {
        if range.end > entry.stored_bytes as usize {
            return Err(self.damaged(DecodeError::Corrupt("a page's table points past its end")));
        }
        let segment = entry.position.segment;
        let offset = entry.position.offset + (HEADER_BYTES + range.start) as u64;
        self.segments.read(segment, offset, range.len()).map_err(|error| {
            // Other failures, such as a lack of descriptors, say nothing against the record.
            let is_lost = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
                || Errno::from_io_error(&error).is_some_and(|errno| MEDIUM_ERRORS.contains(&errno));
            if is_lost {
                self.damaged(error)
            } else {
                RecordError::Unreadable(self.segments.failure("read", segment, error))
            }
        })
    }

    fn damaged(&self, cause: impl std::error::Error + Send + Sync + 'static) -> RecordError {
        let message = format!("the copy on store {} is damaged", self.id);
        RecordError::Damaged(Error::new(ErrorKind::Corrupt, message).caused_by(cause))
    }
}

fn cut(page: &Bytes, part: Part) -> Result<Bytes, RecordError> {
    let damaged = |cause: DecodeError| RecordError::Damaged(cause.into());
    let header = page::Header::decode(page).map_err(damaged)?;
    match part {
        Part::Page => Ok(page.clone()),
        Part::Frames { length: 0, .. } => Ok(page.slice(header.table_end()..)),
        Part::Frames { offset, length } => {
            check_range(offset, length, header.raw_length)?;
            Ok(page.slice(header.locate(page, offset, length).map_err(damaged)?))
        }
    }
}

fn check_range(offset: u32, length: u32, raw_bytes: u32) -> Result<(), RecordError> {
    if offset.checked_add(length).is_some_and(|end| end <= raw_bytes) {
        return Ok(());
    }
    let message = format!("{length} bytes at offset {offset} lie outside a page of {raw_bytes}");
    Err(RecordError::Unreadable(Error::new(ErrorKind::Invalid, message)))
}
