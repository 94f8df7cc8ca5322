//! Puts and touches, up to the point where new records go to the [`log`](super::log).
//!
//! A put does all of its work on one thread. It verifies its pages under no lock, appends them under `log`, and then
//! queues for the fsync, under the lock `synced_appends`. So one put verifies while another appends and a third waits
//! for the fsync.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::sync::Arc;

use blobweave_core::id::Epoch;
use blobweave_core::page;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::memory;
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::index::Entry;
use super::key::Key;
use super::record::{Position, record_bytes};
use super::space::SpaceRequest;
use super::{Engine, State, VALUES_PER_EDIT};

/// The memory for all puts in progress. A put that waits has its pages in memory already, so more are refused.
const MAX_IN_FLIGHT_BYTES: usize = 256 << 20;
const MAX_PUT_THREADS: usize = 128;
/// What a value costs in memory besides its page.
const VALUE_OVERHEAD_BYTES: usize = 128;

#[derive(Debug, Clone)]
pub struct Value {
    pub key: Key,
    /// Encoded, with its checksums.
    pub page: Bytes,
    pub stamp: Epoch,
    /// The value may use space that is set aside for volumes with `reserve`.
    pub reserved: bool,
    /// The value must leave the [margin](crate::grant_margin) free.
    pub leaves_margin: bool,
}

/// A value whose page has passed its checksums. Only such values are written.
pub struct Verified {
    pub(super) value: Value,
    pub(super) raw_bytes: u32,
    pub(super) source: Source,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// A client, another store or the archive.
    Network,
    /// The write-back buffer. The page is to stay in the kernel's cache for as long as that has space.
    Buffer,
    /// The record at this position, which compaction or a scrub replaces with a copy.
    Record(Position),
}

impl Value {
    pub fn verify(self) -> Result<Verified> {
        match page::verify(&self.key.name, &self.page) {
            Ok(header) => Ok(Verified { value: self, raw_bytes: header.raw_length, source: Source::Network }),
            Err(cause) => {
                let cause = Error::from(cause);
                let message = format!("the store refuses page {} as it arrived", self.key.name);
                Err(Error::new(cause.kind(), message).caused_by(cause))
            }
        }
    }

    /// How much of a segment the value takes.
    pub fn record_bytes(&self) -> u64 {
        record_bytes(self.page.len() as u32)
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.page.len() + VALUE_OVERHEAD_BYTES
    }

    pub(super) fn space_request(&self) -> SpaceRequest {
        SpaceRequest { bytes: self.record_bytes(), reserved: self.reserved, leaves_margin: self.leaves_margin }
    }
}

/// Bounds the memory and the threads of the puts in progress.
pub struct PutLimits {
    memory: Arc<Semaphore>,
    memory_bytes: usize,
    threads: Arc<Semaphore>,
}

impl PutLimits {
    pub fn new() -> Self {
        let memory_bytes = memory::share(MAX_IN_FLIGHT_BYTES, 4);
        Self {
            memory: Arc::new(Semaphore::new(memory_bytes)),
            memory_bytes,
            threads: Arc::new(Semaphore::new(MAX_PUT_THREADS)),
        }
    }

    /// Counts the values against the limit until the permit is dropped. It refuses them and does not wait.
    pub fn acquire_memory(&self, values: &[Value]) -> Result<OwnedSemaphorePermit> {
        let bytes = values.iter().map(Value::memory_bytes).sum::<usize>().min(self.memory_bytes);
        self.memory.clone().try_acquire_many_owned(bytes as u32).map_err(|_| {
            Error::new(ErrorKind::Unavailable, "the store's disk is behind with its puts: try again shortly")
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SpaceCheck {
    Required,
    /// The values come from the write-back buffer, which claimed their space when it took them.
    AlreadyClaimed,
}

/// What is left to do for a put after deduplication.
struct Deduplicated {
    new: Vec<Verified>,
    /// Another put has written one of the values, and that record is not durable yet.
    awaits_sync: bool,
}

impl Engine {
    /// Returns once every value is durable and stamped.
    pub async fn put(self: &Arc<Self>, values: Vec<Value>) -> Result<()> {
        let memory = self.put_limits.acquire_memory(&values)?;
        let thread = self.put_limits.threads.clone().acquire_owned().await;
        self.blocking(move |engine| {
            // The permits last as long as the work, which goes on if the caller is dropped.
            let _memory = memory;
            let _thread = thread;
            engine.put_verified(values.into_iter().map(Value::verify).collect::<Result<_>>()?)
        })
        .await
    }

    /// The same as [`Engine::put`], on the caller's thread and outside the limits on puts.
    pub fn put_verified(&self, values: Vec<Verified>) -> Result<()> {
        self.write_values(values, SpaceCheck::Required)
    }

    /// Stamps the values that are durable. Returns each key's entry from before the stamp, or `None` if it is absent.
    ///
    /// Epoch 0 stamps nothing.
    pub fn touch(&self, keys: &[Key], epoch: Epoch) -> Result<Vec<Option<Entry>>> {
        self.prepare_to_stamp(epoch)?;
        let mut entries = Vec::with_capacity(keys.len());
        for batch in keys.chunks(VALUES_PER_EDIT) {
            self.edit_index(&mut self.state.lock().index, |edit| {
                for key in batch {
                    entries.push(edit.stamp(key, epoch)?);
                }
                Ok(())
            })?;
        }
        if epoch > 0 {
            self.written.notify_one();
        }
        Ok(entries)
    }

    /// Waits until a value has been put or stamped, unless one was since the last wait.
    pub async fn written(&self) {
        self.written.notified().await;
    }

    fn prepare_to_stamp(&self, epoch: Epoch) -> Result<()> {
        if epoch > 0 {
            self.database.check_backpressure()?;
        }
        match self.stamps.raise(epoch) {
            Err(error) if error.kind() != ErrorKind::NoSpace => Err(self.fail(error)),
            // A full disk is not fatal: the next attempt writes a new file, so it is no second fsync of the same bytes.
            outcome => outcome,
        }
    }

    pub(super) fn write_values(&self, values: Vec<Verified>, space_check: SpaceCheck) -> Result<()> {
        self.prepare_to_stamp(values.iter().map(|verified| verified.value.stamp).max().unwrap_or(0))?;

        // With the log locked, nobody else can add one of these values between the lookup and the append.
        let log = self.log.lock();
        let Deduplicated { new, awaits_sync } = self.deduplicate(values)?;
        if new.is_empty() && !awaits_sync {
            self.written.notify_one();
            return Ok(());
        }

        let space = self.space.measure()?;
        if self.should_evict(&space) {
            self.request_compaction();
        }
        if space_check == SpaceCheck::Required {
            let requests = new.iter().map(|verified| verified.value.space_request());
            space.check_fits(requests).inspect_err(|_| self.request_compaction())?;
        }
        self.append_and_sync(log, &new, space.segment_bytes)?;
        self.written.notify_one();
        self.space.count_taken(new.iter().map(|verified| verified.value.record_bytes()).sum());
        Ok(())
    }

    /// Stamps the values that have a record already, and returns the others, each once.
    fn deduplicate(&self, values: Vec<Verified>) -> Result<Deduplicated> {
        let State { index, unsynced, .. } = &mut *self.state.lock();
        let mut new = Vec::<Verified>::new();
        let mut slots_in_new = BTreeMap::new();
        let mut awaits_sync = false;
        self.edit_index(index, |edit| {
            for verified in values {
                let Value { key, stamp, .. } = verified.value;
                if edit.stamp(&key, stamp)?.is_some_and(|entry| !entry.is_cold()) {
                    continue;
                }
                if let Some(written) = unsynced.get_mut(&key) {
                    written.put_again(stamp);
                    awaits_sync = true;
                    continue;
                }
                match slots_in_new.entry(key) {
                    Vacant(slot) => {
                        slot.insert(new.len());
                        new.push(verified);
                    }
                    Occupied(slot) => {
                        let first = &mut new[*slot.get()].value;
                        first.stamp = first.stamp.max(stamp);
                    }
                }
            }
            Ok(())
        })?;
        Ok(Deduplicated { new, awaits_sync })
    }
}
