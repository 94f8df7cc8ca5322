//! Gets, and the cache of small values.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use blobweave_core::format::DecodeError;
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_core::page;
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Store;
use super::index::{self, Entry};
use super::record::{HEADER_BYTES, Key};

const CACHE_BYTES: u64 = 32 << 20;
/// Values up to this long are read whole, and cached.
const SMALL_BYTES: u32 = 16 << 10;
/// What all replies hold between being read and being encoded.
const REPLIES_BYTES: usize = 256 << 20;
const RANGES_PER_CALL: usize = 32_768;
/// Room in a reply for one result's framing, or for why it failed.
const RESULT_BYTES: usize = 384;
/// The frames that cover a range exceed it by about this much at most.
const SLACK_BYTES: usize = 128 << 10;
/// How often a read follows a value that compaction moves under it.
const ATTEMPTS: usize = 4;

/// What is wanted of a value.
#[derive(Debug, Clone, Copy)]
pub enum Part {
    /// The page as it is stored, with its table.
    Page,
    /// The frames that cover these raw bytes, or all frames if the length is 0.
    Frames { offset: u32, length: u32 },
}

#[derive(Clone)]
pub struct PageWeight;

impl quick_cache::Weighter<Key, Bytes> for PageWeight {
    fn weight(&self, _: &Key, page: &Bytes) -> u64 {
        page.len() as u64 + 192
    }
}

pub struct Reads {
    /// Verified pages.
    cache: Mutex<Cache<Key, Bytes, PageWeight>>,
    replies: Arc<Semaphore>,
}

impl Reads {
    pub fn new() -> Self {
        let cache = Cache::with_weighter((CACHE_BYTES >> 12) as usize, CACHE_BYTES, PageWeight);
        Self { cache: Mutex::new(cache), replies: Arc::new(Semaphore::new(REPLIES_BYTES)) }
    }

    pub fn evict(&self, key: &Key) {
        self.cache.lock().remove(key);
    }

    fn cached(&self, key: &Key) -> Option<Bytes> {
        self.cache.lock().get(key).cloned()
    }
}

/// Bytes that count against [`REPLIES_BYTES`] until they are dropped.
struct Counted {
    bytes: Bytes,
    _permit: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The values of a get, looked up.
struct Plan {
    wanted: Vec<(Key, Part, Option<Entry>)>,
    reply_bytes: u32,
}

enum Progress {
    Done(Vec<Result<Bytes>>),
    AwaitsMemory(Plan),
}

impl Store {
    /// For each part, its bytes or why this store cannot give them. Together they fit in one message.
    ///
    /// `Busy` says that only the archive has the value.
    pub(super) async fn get(self: &Arc<Self>, wanted: Vec<(Key, Part)>) -> Result<Vec<Result<Bytes>>> {
        if wanted.len() > RANGES_PER_CALL {
            let message = format!("a get of {} ranges is over the limit of {RANGES_PER_CALL}: split it", wanted.len());
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        // A few values from the cache need no other thread.
        if wanted.len() <= 256 {
            let cached = wanted.iter().map(|(key, part)| self.in_memory(key).map(|page| cut(&page, *part)));
            if let Some(results) = cached.collect() {
                return Ok(results);
            }
        }
        let attempt = move |store: &Self| {
            let plan = store.plan(wanted)?;
            Ok(match store.reads.replies.clone().try_acquire_many_owned(plan.reply_bytes) {
                Ok(permit) => Progress::Done(store.carry_out(plan, permit)),
                Err(_) => Progress::AwaitsMemory(plan),
            })
        };
        match self.blocking(attempt).await? {
            Progress::Done(results) => Ok(results),
            Progress::AwaitsMemory(plan) => {
                let permit = self.reads.replies.clone().acquire_many_owned(plan.reply_bytes).await;
                let permit =
                    permit.map_err(|error| Error::new(ErrorKind::Internal, "a get lost its turn").caused_by(error))?;
                self.blocking(move |store| Ok(store.carry_out(plan, permit))).await
            }
        }
    }

    fn in_memory(&self, key: &Key) -> Option<Bytes> {
        self.buffer.page(key).or_else(|| self.reads.cached(key))
    }

    fn plan(&self, wanted: Vec<(Key, Part)>) -> Result<Plan> {
        let wanted: Vec<_> =
            self.view(|rows| wanted.into_iter().map(|(key, part)| Ok((key, part, index::get(rows, &key)?))).collect())?;
        let sizes = wanted.iter().map(|(_, part, entry)| {
            let stored_bytes = entry.map_or(0, |entry| entry.stored_bytes as usize);
            match part {
                Part::Frames { length: length @ 1.., .. } => stored_bytes.min(*length as usize + SLACK_BYTES),
                _ => stored_bytes,
            }
        });
        Ok(Plan { reply_bytes: sizes.sum::<usize>().min(STORE_MESSAGE_BYTES) as u32, wanted })
    }

    fn carry_out(&self, plan: Plan, permit: OwnedSemaphorePermit) -> Vec<Result<Bytes>> {
        let permit = Arc::new(permit);
        let mut room = Some(STORE_MESSAGE_BYTES - plan.wanted.len() * RESULT_BYTES);
        let overflow = || {
            let message =
                format!("the reply would be over the limit of {STORE_MESSAGE_BYTES} bytes: ask for less at once");
            Error::new(ErrorKind::TooLarge, message)
        };
        let results = plan.wanted.into_iter().map(|(key, part, entry)| {
            let left = room.ok_or_else(overflow)?;
            let bytes = match entry.filter(|entry| !entry.is_cold()) {
                Some(entry) => self.read(&key, Some(entry), part)?,
                None => self.read_anew(&key, part)?,
            };
            self.note_read(key);
            room = left.checked_sub(bytes.len());
            room.map(|_| Bytes::from_owner(Counted { bytes, _permit: permit.clone() })).ok_or_else(overflow)
        });
        results.collect()
    }

    /// Looks in the buffer before the index, which a value enters before it leaves that.
    pub(super) fn read_anew(&self, key: &Key, part: Part) -> Result<Bytes> {
        match self.buffer.page(key) {
            Some(page) => cut(&page, part),
            None => self.read(key, self.view(|rows| index::get(rows, key))?, part),
        }
    }

    pub(super) fn read(&self, key: &Key, mut entry: Option<Entry>, part: Part) -> Result<Bytes> {
        for _ in 0..ATTEMPTS {
            let Some(found) = entry else {
                return Err(Error::new(ErrorKind::Corrupt, format!("store {} lacks it", self.id)));
            };
            if found.is_cold() {
                return Err(Error::new(ErrorKind::Busy, "it is in the archive"));
            }
            let error = match self.read_entry(key, &found, part) {
                Err(error) if error.kind() == ErrorKind::Corrupt => error,
                outcome => return outcome,
            };
            if self.drop_unreadable(key, &found, &error)? && found.packed.is_none() {
                return Err(error);
            }
            entry = self.view(|rows| index::get(rows, key))?;
        }
        Err(Error::new(ErrorKind::Unavailable, "compaction keeps moving it: try again"))
    }

    /// An error of the kind `Corrupt` means that the record is damaged or gone.
    fn read_entry(&self, key: &Key, entry: &Entry, part: Part) -> Result<Bytes> {
        match part {
            _ if entry.stored_bytes <= SMALL_BYTES => cut(&self.read_small(key, entry)?, part),
            Part::Frames { offset, length } if (1..entry.raw_bytes).contains(&length) => {
                self.read_frames(key, entry, offset, length)
            }
            _ => cut(&self.read_page(key, entry)?, part),
        }
    }

    fn read_small(&self, key: &Key, entry: &Entry) -> Result<Bytes> {
        if let Some(page) = self.reads.cached(key) {
            return Ok(page);
        }
        let page = self.read_page(key, entry)?;
        self.reads.cache.lock().insert(*key, page.clone());
        Ok(page)
    }

    /// Just the frames that cover these raw bytes, verified.
    fn read_frames(&self, key: &Key, entry: &Entry, offset: u32, length: u32) -> Result<Bytes> {
        check_range(offset, length, entry.raw_bytes)?;
        let range = offset as usize..offset as usize + length as usize;
        // A right guess saves one of two waits for the disk.
        if let Some(guess) = page::guess_frames(entry.stored_bytes, entry.raw_bytes, &range) {
            let frames = self.read_stored(entry, guess)?;
            if page::verify_range(&key.name, &frames, range.clone()).is_ok() {
                return Ok(frames);
            }
        }
        // No frame is shorter than 4 KiB, so this much has the whole table.
        let longest_table = page::HEADER_BYTES + 4 * entry.raw_bytes.div_ceil(4096) as usize;
        let table = self.read_stored(entry, 0..longest_table.min(entry.stored_bytes as usize))?;
        let frames = page::Header::decode(&table).and_then(|header| header.locate(&table, offset, length));
        let frames = self.read_stored(entry, frames.map_err(|cause| self.damaged(cause))?)?;
        page::verify_range(&key.name, &frames, range).map_err(|cause| self.damaged(cause))?;
        Ok(frames)
    }

    /// A whole page, verified. Only the store can drop a bad copy, so it does not leave the finding to the client.
    pub(super) fn read_page(&self, key: &Key, entry: &Entry) -> Result<Bytes> {
        let page = self.read_stored(entry, 0..entry.stored_bytes as usize)?;
        page::verify(&key.name, &page).map_err(|cause| self.damaged(cause))?;
        Ok(page)
    }

    fn read_stored(&self, entry: &Entry, range: Range<usize>) -> Result<Bytes> {
        if range.end > entry.stored_bytes as usize {
            return Err(self.damaged(DecodeError::Corrupt("a page's table points past its end")));
        }
        let offset = entry.position.offset + (HEADER_BYTES + range.start) as u64;
        self.segments.read(entry.position.segment, offset, range.len()).map_err(|error| {
            // Other failures, such as a lack of descriptors, say nothing against the record.
            let lost = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
                || rustix::io::Errno::from_io_error(&error) == Some(rustix::io::Errno::IO);
            if lost { self.damaged(error) } else { self.segments.failure("read", entry.position.segment, error) }
        })
    }

    fn damaged(&self, cause: impl std::error::Error + Send + Sync + 'static) -> Error {
        Error::new(ErrorKind::Corrupt, format!("the copy on store {} is damaged", self.id)).caused_by(cause)
    }

    /// Forgets a record so that repair fetches it again, or leaves it to the archive, unless it has moved.
    pub(super) fn drop_unreadable(&self, key: &Key, entry: &Entry, cause: &Error) -> Result<bool> {
        let dropped = self.edit(&mut self.state.lock().index, |edit| {
            let current = edit.get(key)?.filter(|current| current.position == entry.position);
            Ok(current.inspect(|entry| edit.replace(*key, current, entry.cooled())).is_some())
        })?;
        if dropped {
            self.scrubs.damaged.fetch_add(1, Relaxed);
            self.reads.evict(key);
            tracing::warn!(
                "dropped {} of group {} from segment {:x}: {cause:#}",
                key.name,
                key.group,
                entry.position.segment
            );
        }
        Ok(dropped)
    }
}

/// A part of a page that was verified.
pub fn cut(page: &Bytes, part: Part) -> Result<Bytes> {
    let header = page::Header::decode(page)?;
    match part {
        Part::Page => Ok(page.clone()),
        Part::Frames { length: 0, .. } => Ok(page.slice(header.table_end()..)),
        Part::Frames { offset, length } => {
            check_range(offset, length, header.raw_length)?;
            Ok(page.slice(header.locate(page, offset, length)?))
        }
    }
}

fn check_range(offset: u32, length: u32, raw_bytes: u32) -> Result<()> {
    if offset.checked_add(length).is_some_and(|end| end <= raw_bytes) {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Invalid, format!("{length} bytes at offset {offset} lie outside a page of {raw_bytes}")))
}
