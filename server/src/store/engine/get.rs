//! A get of many values: one snapshot of the index, a bound on the memory of replies, and then a [`read`] of each.
//!
//! [`read`]: super::read

use std::sync::Arc;

use blobweave_core::limits::{STORE_MESSAGE_BYTES, VALUES_PER_CALL};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::memory;
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Engine;
use super::index::{Entry, rows};
use super::key::Key;
use super::read::{Lookup, Part};

/// What all replies together may hold between being read and being encoded.
const MAX_REPLY_MEMORY_BYTES: usize = 256 << 20;
/// A get of up to this many values that are all in RAM is answered without a hop to another thread.
const MAX_INLINE_READS: usize = 256;
/// A larger reply counts against [`MAX_REPLY_MEMORY_BYTES`], wherever its values are.
const MAX_INLINE_BYTES: usize = 8 << 20;
/// The space in a reply for one result's framing, or for why it failed.
const RESULT_OVERHEAD_BYTES: usize = 384;
/// The frames that cover a range exceed it by about this much at most.
const FRAME_SLACK_BYTES: usize = 128 << 10;

#[derive(Debug, Clone, Copy)]
pub struct ReadRequest {
    pub key: Key,
    pub part: Part,
}

pub struct ReplyMemory {
    free: Arc<Semaphore>,
    bytes: usize,
    max_inline_bytes: usize,
}

impl ReplyMemory {
    pub fn new() -> Self {
        let bytes = memory::share(MAX_REPLY_MEMORY_BYTES, 16);
        // Replies that do not count are bounded only by their number, so under a limit they are very small.
        Self { free: Arc::new(Semaphore::new(bytes)), bytes, max_inline_bytes: memory::share(MAX_INLINE_BYTES, 4096) }
    }
}

/// Bytes that count against the [`ReplyMemory`] until they are dropped.
struct ReplyBytes {
    bytes: Bytes,
    _permit: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for ReplyBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The reads of a get, with their index entries.
struct Plan {
    reads: Vec<PlannedRead>,
    /// An estimate, for the [`ReplyMemory`].
    reply_bytes: u32,
}

struct PlannedRead {
    request: ReadRequest,
    entry: Option<Entry>,
}

enum FirstAttempt {
    Done(Vec<Lookup>),
    AwaitsMemory(Plan),
}

impl Lookup {
    pub fn found_bytes(&self) -> usize {
        if let Self::Found(bytes) = self { bytes.len() } else { 0 }
    }

    /// The outcome of a read for which the reply has no room.
    pub fn over_reply_limit() -> Self {
        let message = format!("the reply would be over the limit of {STORE_MESSAGE_BYTES} bytes: ask for less at once");
        Self::Unreadable(Error::new(ErrorKind::TooLarge, message))
    }
}

impl Engine {
    /// How many bytes of values fit in a reply with this many results.
    pub fn reply_room(results: usize) -> usize {
        STORE_MESSAGE_BYTES.saturating_sub(results * RESULT_OVERHEAD_BYTES)
    }

    /// Returns an outcome for each request, in order. Together they fit in one message.
    pub async fn get(self: &Arc<Self>, requests: Vec<ReadRequest>) -> Result<Vec<Lookup>> {
        let count = requests.len();
        if count > VALUES_PER_CALL {
            let message = format!("a get of {count} ranges is over the limit of {VALUES_PER_CALL}: split it");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        if count <= MAX_INLINE_READS
            && let Some(lookups) =
                requests.iter().map(|request| self.read_from_memory(request)).collect::<Option<Vec<_>>>()
            && lookups.iter().map(Lookup::found_bytes).sum::<usize>() <= self.reply_memory.max_inline_bytes
        {
            return Ok(lookups);
        }

        // Usually there is memory, and one hop to another thread does the whole get.
        let first_attempt = self.blocking(move |engine| {
            let plan = engine.plan_reads(requests)?;
            Ok(match engine.reply_memory.free.clone().try_acquire_many_owned(plan.reply_bytes) {
                Ok(permit) => FirstAttempt::Done(engine.run_reads(plan, permit)),
                Err(_) => FirstAttempt::AwaitsMemory(plan),
            })
        });
        match first_attempt.await? {
            FirstAttempt::Done(lookups) => Ok(lookups),
            FirstAttempt::AwaitsMemory(plan) => {
                let permit = self.reply_memory.free.clone().acquire_many_owned(plan.reply_bytes).await;
                let permit =
                    permit.map_err(|error| Error::new(ErrorKind::Internal, "a get lost its turn").caused_by(error))?;
                self.blocking(move |engine| Ok(engine.run_reads(plan, permit))).await
            }
        }
    }

    /// Returns `None` unless the value is in the write-back buffer or in the cache.
    fn read_from_memory(&self, ReadRequest { key, part }: &ReadRequest) -> Option<Lookup> {
        let page = self.buffer.page(key).or_else(|| self.page_cache.get(key))?;
        Some(Lookup::part_of(&page, *part))
    }

    fn plan_reads(&self, requests: Vec<ReadRequest>) -> Result<Plan> {
        let reads: Vec<PlannedRead> = self.read_index(|snapshot| {
            let plan = |request: ReadRequest| Ok(PlannedRead { request, entry: rows::get(snapshot, &request.key)? });
            requests.into_iter().map(plan).collect()
        })?;
        let sizes = reads.iter().map(|read| {
            let buffered_bytes = || self.buffer.page(&read.request.key).map_or(0, |page| page.len());
            let stored_bytes = read.entry.map_or_else(buffered_bytes, |entry| entry.stored_bytes as usize);
            match read.request.part {
                Part::Frames { length: length @ 1.., .. } => stored_bytes.min(length as usize + FRAME_SLACK_BYTES),
                _ => stored_bytes,
            }
        });
        Ok(Plan {
            reply_bytes: sizes.sum::<usize>().min(STORE_MESSAGE_BYTES).min(self.reply_memory.bytes) as u32,
            reads,
        })
    }

    fn run_reads(&self, plan: Plan, permit: OwnedSemaphorePermit) -> Vec<Lookup> {
        let permit = Arc::new(permit);
        let count = plan.reads.len();
        let mut remaining_bytes = Self::reply_room(count);
        let mut lookups = Vec::with_capacity(count);
        // The disk then works on all ranges at once, while this thread waits for one after another.
        for PlannedRead { request, entry } in plan.reads.iter().skip(1) {
            if let Some(entry) = entry.filter(|entry| !entry.is_cold()) {
                self.prefetch(&request.key, &entry, request.part);
            }
        }
        for PlannedRead { request: ReadRequest { key, part }, entry } in plan.reads {
            let lookup = match entry {
                Some(entry) if !entry.is_cold() => self.read_indexed(&key, entry, part),
                // The value may be in the buffer, or may have left it since the snapshot.
                _ => self.read(&key, part),
            };
            let Lookup::Found(bytes) = lookup else {
                lookups.push(lookup);
                continue;
            };
            self.note_read(key);
            if bytes.len() > remaining_bytes {
                break;
            }
            remaining_bytes -= bytes.len();
            lookups.push(Lookup::Found(Bytes::from_owner(ReplyBytes { bytes, _permit: permit.clone() })));
        }

        // The first read that does not fit fails, and so do all after it.
        lookups.resize_with(count, Lookup::over_reply_limit);
        lookups
    }
}
