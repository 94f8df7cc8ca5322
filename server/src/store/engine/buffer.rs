//! The write-back buffer: values of volumes with `durability: memory`, which are acknowledged from RAM.
//!
//! A value leaves the buffer only once it is in the index. So a reader who tries the buffer first, and then the index,
//! always finds it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::Epoch;
use blobweave_proto::v1::{Medium, ValueSize};
use blobweave_proto::{ErrorKind, Result};
use blobweave_rpc::retry::Backoff;
use blobweave_rpc::runtime;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Engine;
use super::key::Key;
use super::put::{Source, SpaceCheck, Value, Verified};
use super::space::SpaceClaim;

/// One flush writes about this much. A flush also begins unasked when the buffer holds this much.
const FLUSH_BYTES: usize = 8 << 20;
/// A small buffer is flushed unasked when one part in this many is in use.
const FLUSH_SHARE: usize = 4;
/// Keeps a deadline within what an `Instant` can hold.
const MAX_FLUSH_DELAY: Duration = Duration::from_secs(86_400);

/// Buffered values are numbered from 1, in the order of their arrival.
type Sequence = u64;

pub struct Buffer {
    size_bytes: usize,
    free_memory: Arc<Semaphore>,
    contents: Mutex<Contents>,
    /// Wakes the flusher.
    changed: Notify,
    /// All values up to this one are on the disk.
    flushed_through: watch::Sender<Sequence>,
}

#[derive(Default)]
struct Contents {
    values: BTreeMap<Key, Buffered>,
    /// The keys of `values`, oldest first.
    queue: VecDeque<Queued>,
    bytes: usize,
    newest: Sequence,
    /// The values up to this one are to be written at once.
    flush_through: Sequence,
    /// When all other values are to be written.
    flush_at: Option<Instant>,
}

struct Queued {
    sequence: Sequence,
    key: Key,
}

struct Buffered {
    value: Value,
    raw_bytes: u32,
    _allocation: Arc<Allocation>,
}

/// The RAM and the disk space of one put. They are released when its last value leaves the buffer.
struct Allocation {
    _memory: OwnedSemaphorePermit,
    _disk: SpaceClaim,
}

enum NextFlush {
    Now(Vec<Verified>),
    /// Nothing is to be written before this time, or with `None` before the buffer changes.
    NotBefore(Option<Instant>),
}

/// A value as it was when a flush took it.
struct Flushed {
    key: Key,
    stamp: Epoch,
}

impl Buffer {
    pub fn new(size_bytes: usize) -> Self {
        let size_bytes = size_bytes.min(Semaphore::MAX_PERMITS);
        Self {
            size_bytes,
            free_memory: Arc::new(Semaphore::new(size_bytes)),
            contents: Mutex::default(),
            changed: Notify::new(),
            flushed_through: watch::Sender::new(0),
        }
    }

    pub fn page(&self, key: &Key) -> Option<Bytes> {
        self.contents.lock().values.get(key).map(|buffered| buffered.value.page.clone())
    }

    pub fn keys(&self) -> Vec<Key> {
        self.contents.lock().values.keys().copied().collect()
    }

    fn insert(&self, values: Vec<Verified>, allocation: &Arc<Allocation>, flush_within: Duration) {
        let contents = &mut *self.contents.lock();
        for Verified { value, raw_bytes, .. } in values {
            if let Some(buffered) = contents.values.get_mut(&value.key) {
                buffered.value.stamp = buffered.value.stamp.max(value.stamp);
                continue;
            }
            contents.newest += 1;
            contents.bytes += value.memory_bytes();
            contents.queue.push_back(Queued { sequence: contents.newest, key: value.key });
            contents.values.insert(value.key, Buffered { value, raw_bytes, _allocation: allocation.clone() });
        }
        // The flush begins after half of the time, which leaves the other half for the disk.
        let flush_at = Instant::now() + flush_within.min(MAX_FLUSH_DELAY) / 2;
        contents.flush_at = Some(contents.flush_at.map_or(flush_at, |earlier| earlier.min(flush_at)));
        self.changed.notify_one();
    }

    /// Has the flusher write all values that are here at once. Returns the newest of them.
    fn request_flush(&self) -> Sequence {
        let mut contents = self.contents.lock();
        contents.flush_through = contents.newest;
        contents.flush_at = None;
        self.changed.notify_one();
        contents.newest
    }

    fn next_flush(&self) -> NextFlush {
        let contents = &mut *self.contents.lock();
        if contents.flush_at.is_some_and(|flush_at| flush_at <= Instant::now()) {
            contents.flush_through = contents.newest;
            contents.flush_at = None;
        }
        let is_requested = contents.queue.front().is_some_and(|oldest| oldest.sequence <= contents.flush_through);
        let threshold_bytes = FLUSH_BYTES.min(self.size_bytes / FLUSH_SHARE).max(1);
        if !is_requested && contents.bytes < threshold_bytes {
            return NextFlush::NotBefore(contents.flush_at);
        }

        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        for Buffered { value, raw_bytes, .. } in contents.queue.iter().filter_map(|it| contents.values.get(&it.key)) {
            batch.push(Verified { value: value.clone(), raw_bytes: *raw_bytes, source: Source::Buffer });
            batch_bytes += value.memory_bytes();
            if batch_bytes >= FLUSH_BYTES {
                break;
            }
        }
        NextFlush::Now(batch)
    }

    /// Drops the values that a flush wrote. One that has been stamped since stays, and so do all that follow it.
    fn release(&self, flushed: &[Flushed]) {
        let contents = &mut *self.contents.lock();
        for Flushed { key, stamp } in flushed {
            let Some(buffered) = contents.values.get(key).filter(|it| it.value.stamp == *stamp) else { break };
            contents.bytes -= buffered.value.memory_bytes();
            contents.values.remove(key);
            let oldest = contents.queue.pop_front();
            debug_assert!(oldest.is_some_and(|oldest| oldest.key == *key), "a flush takes the oldest values, in order");
        }
        debug_assert_eq!(contents.queue.len(), contents.values.len());
        self.flushed_through.send_replace(contents.queue.front().map_or(contents.newest, |oldest| oldest.sequence - 1));
    }
}

impl Engine {
    /// Returns once every value is in the buffer. It waits for a flush only while the buffer is full.
    pub async fn put_buffered(self: &Arc<Self>, values: Vec<Value>, flush_within: Duration) -> Result<()> {
        let _in_flight = self.put_limits.acquire_memory(&values)?;
        let buffer = &self.buffer;
        let bytes = values.iter().map(Value::memory_bytes).sum::<usize>().min(buffer.size_bytes) as u32;
        if buffer.free_memory.available_permits() < bytes as usize {
            buffer.request_flush();
        }
        // The semaphore is never closed.
        let Ok(memory) = buffer.free_memory.clone().acquire_many_owned(bytes).await else { return Ok(()) };

        let engine = self.clone();
        let (values, allocation) = runtime::compute(move || {
            let requests: Vec<_> = values.iter().map(Value::space_request).collect();
            let disk = engine.space.claim(&requests).inspect_err(|_| engine.request_compaction())?;
            let values = values.into_iter().map(Value::verify).collect::<Result<Vec<_>>>()?;
            Ok((values, Arc::new(Allocation { _memory: memory, _disk: disk })))
        })
        .await?;
        buffer.insert(values, &allocation, flush_within);
        Ok(())
    }

    /// Stamps a value in the buffer and returns its size, or `None` if it is not there.
    pub fn touch_buffered(&self, key: &Key, epoch: Epoch) -> Option<ValueSize> {
        let mut contents = self.buffer.contents.lock();
        let Buffered { value, raw_bytes, .. } = contents.values.get_mut(key)?;
        value.stamp = value.stamp.max(epoch);
        Some(ValueSize { stored_bytes: value.page.len() as u32, raw_bytes: *raw_bytes, medium: Medium::Buffer.into() })
    }

    pub fn is_buffered(&self, key: &Key) -> bool {
        self.buffer.contents.lock().values.contains_key(key)
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.contents.lock().bytes
    }

    /// Begins to flush all that is in the buffer, and does not wait.
    pub fn request_flush(&self) {
        self.buffer.request_flush();
    }

    /// Returns once all that was in the buffer at the call is on the disk.
    pub async fn flush_buffer(&self) {
        let newest = self.buffer.request_flush();
        drop(self.buffer.flushed_through.subscribe().wait_for(|flushed| *flushed >= newest).await);
    }

    /// Writes buffered values to the disk as they fall due. After `stop` it writes all that is left, and ends.
    ///
    /// Exactly one task must run it.
    pub async fn run_flusher(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let mut backoff = Backoff::start();
        loop {
            let stopping = stop.is_cancelled();
            if stopping {
                self.buffer.request_flush();
            }
            let batch = match self.buffer.next_flush() {
                NextFlush::Now(batch) => batch,
                NextFlush::NotBefore(_) if stopping => return Ok(()),
                NextFlush::NotBefore(flush_at) => {
                    let deadline = flush_at.unwrap_or_else(|| Instant::now() + MAX_FLUSH_DELAY);
                    stop.run_until_cancelled(tokio::time::timeout_at(deadline, self.buffer.changed.notified())).await;
                    continue;
                }
            };

            let flushed: Vec<_> = batch.iter().map(|it| Flushed { key: it.value.key, stamp: it.value.stamp }).collect();
            match self.blocking(move |engine| engine.write_values(batch, SpaceCheck::AlreadyClaimed)).await {
                Ok(()) => {
                    self.buffer.release(&flushed);
                    backoff = Backoff::start();
                }
                Err(error) if stopping || error.kind() == ErrorKind::Internal => return Err(error),
                Err(error) => {
                    tracing::debug!("cannot flush now: {error:#}");
                    backoff.pause().await;
                }
            }
        }
    }
}
