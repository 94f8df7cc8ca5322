//! Values that are acknowledged from RAM, and written behind.
//!
//! A value leaves the buffer only once it is in the index, so whoever looks in the buffer first finds it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId};
use blobweave_proto::v1::{Medium, ValueSize};
use blobweave_proto::{ErrorKind, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Store;
use super::index::{self, Tally};
use super::record::{Key, record_bytes};
use super::space::Promise;
use super::write::{Checked, VALUE_OVERHEAD_BYTES, Value, verify};
use crate::disk::Database;

/// One flush takes about this much, and begins unasked when there is as much.
const FLUSH_BYTES: usize = 8 << 20;
const RETRY: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);

pub struct Buffer {
    size_bytes: usize,
    room: Arc<Semaphore>,
    state: Mutex<State>,
    wake: Notify,
    /// The values up to this number have been written.
    flushed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    values: BTreeMap<Key, Held>,
    /// In the order in which they came, each with its number.
    order: VecDeque<(u64, Key)>,
    bytes: usize,
    last: u64,
    /// Those up to this number are to be written now, and all others at this time.
    wanted: u64,
    due: Option<Instant>,
}

struct Held {
    value: Value,
    raw_bytes: u32,
    /// In RAM and on the disk, for all that came with it.
    _room: Arc<(OwnedSemaphorePermit, Promise)>,
}

impl Buffer {
    pub fn new(size_bytes: usize) -> Self {
        let size_bytes = size_bytes.min(Semaphore::MAX_PERMITS);
        let room = Arc::new(Semaphore::new(size_bytes));
        Self { size_bytes, room, state: Mutex::default(), wake: Notify::new(), flushed: watch::Sender::new(0) }
    }

    pub fn page(&self, key: &Key) -> Option<Bytes> {
        self.state.lock().values.get(key).map(|held| held.value.page.clone())
    }

    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    /// Stamps a value, if it is here.
    pub fn touch(&self, key: &Key, epoch: Epoch) -> Option<ValueSize> {
        let mut state = self.state.lock();
        let Held { value, raw_bytes, .. } = state.values.get_mut(key)?;
        value.stamp = value.stamp.max(epoch);
        Some(ValueSize { stored_bytes: value.page.len() as u32, raw_bytes: *raw_bytes, medium: Medium::Buffer.into() })
    }

    /// Has all that is here now written at once, and gives the last number of it.
    pub fn hurry(&self) -> u64 {
        let mut state = self.state.lock();
        (state.wanted, state.due) = (state.last, None);
        self.wake.notify_one();
        state.last
    }

    /// What is to be written now, or else when to look again.
    fn next(&self) -> Result<Vec<Checked>, Option<Instant>> {
        let state = &mut *self.state.lock();
        if state.due.take_if(|due| *due <= Instant::now()).is_some() {
            state.wanted = state.last;
        }
        let is_wanted = state.order.front().is_some_and(|(number, _)| *number <= state.wanted);
        if !is_wanted && state.bytes < FLUSH_BYTES.min(self.size_bytes / 4).max(1) {
            return Err(state.due);
        }
        let mut bytes = 0;
        let held = state.order.iter().filter_map(|(_, key)| state.values.get(key));
        let batch = held.take_while(|held| {
            let is_within = bytes < FLUSH_BYTES;
            bytes += cost(&held.value);
            is_within
        });
        Ok(batch
            .map(|held| Checked {
                value: held.value.clone(),
                raw_bytes: held.raw_bytes,
                moved_from: None,
                is_hot: true,
            })
            .collect())
    }

    /// Lets go of what was written. A value that has been stamped since stays, and so do those after it.
    fn release(&self, written: &[(Key, Epoch)]) {
        let state = &mut *self.state.lock();
        for (key, stamp) in written {
            let Some(held) = state.values.get(key).filter(|held| held.value.stamp == *stamp) else { break };
            state.bytes -= cost(&held.value);
            state.values.remove(key);
            state.order.pop_front();
        }
        self.flushed.send_replace(state.order.front().map_or(state.last, |(number, _)| number - 1));
    }
}

fn cost(value: &Value) -> usize {
    value.page.len() + VALUE_OVERHEAD_BYTES
}

impl Store {
    /// Returns once every value is in the buffer. It waits for a flush only while that is full.
    pub(super) async fn put_behind(self: &Arc<Self>, values: Vec<Value>, within: Duration) -> Result<()> {
        let (buffer, _intake) = (&self.buffer, self.intake.admit(&values)?);
        let bytes = values.iter().map(cost).sum::<usize>().min(buffer.size_bytes) as u32;
        if buffer.room.available_permits() < bytes as usize {
            buffer.hurry();
        }
        let Ok(memory) = buffer.room.clone().acquire_many_owned(bytes).await else { return Ok(()) };
        let store = self.clone();
        let checked = runtime::compute(move || {
            let records = Vec::from_iter(values.iter().map(|it| (record_bytes(it.page.len() as u32), it.reserved)));
            let promise = store.space.promise(&records).inspect_err(|_| store.compactions.wake())?;
            Ok((values.into_iter().map(verify).collect::<Result<Vec<_>>>()?, Arc::new((memory, promise))))
        });
        let (values, room) = checked.await?;
        let state = &mut *buffer.state.lock();
        for Checked { value, raw_bytes, .. } in values {
            if let Some(held) = state.values.get_mut(&value.key) {
                held.value.stamp = held.value.stamp.max(value.stamp);
                continue;
            }
            (state.last, state.bytes) = (state.last + 1, state.bytes + cost(&value));
            state.order.push_back((state.last, value.key));
            state.values.insert(value.key, Held { value, raw_bytes, _room: room.clone() });
        }
        // The other half is for the disk.
        let due = Instant::now() + within.min(LONGEST_WAIT) / 2;
        state.due = Some(state.due.map_or(due, |earlier| earlier.min(due)));
        buffer.wake.notify_one();
        Ok(())
    }

    /// Members flush at different times, and what is in the buffer is no missing copy.
    pub(super) fn groups_with_buffered(&self) -> Result<BTreeMap<GroupId, Tally>> {
        let buffered = Vec::from_iter(self.buffer.state.lock().values.keys().copied());
        let (mut groups, rows) = {
            let state = self.state.lock();
            (state.index.groups(), self.database.snapshot())
        };
        for key in buffered {
            if index::get(&*rows, &key)?.is_none() {
                let tally = groups.entry(key.group).or_default();
                (tally.values, tally.digest) = (tally.values + 1, tally.digest.wrapping_add(key.print()));
            }
        }
        Ok(groups)
    }

    /// Returns once all that is in the buffer now is on the disk.
    pub(super) async fn flush_buffer(&self) {
        let last = self.buffer.hurry();
        drop(self.buffer.flushed.subscribe().wait_for(|flushed| *flushed >= last).await);
    }

    /// After `stop`, it writes what is left.
    pub(super) async fn flush_behind(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        loop {
            let stopping = stop.is_cancelled();
            if stopping {
                self.buffer.hurry();
            }
            let batch = match self.buffer.next() {
                Ok(batch) => batch,
                Err(_) if stopping => return Ok(()),
                Err(due) => {
                    let due = due.unwrap_or_else(|| Instant::now() + LONGEST_WAIT);
                    stop.run_until_cancelled(tokio::time::timeout_at(due, self.buffer.wake.notified())).await;
                    continue;
                }
            };
            let written: Vec<_> = batch.iter().map(|checked| (checked.value.key, checked.value.stamp)).collect();
            match self.blocking(move |store| store.write_promised(batch)).await {
                Ok(()) => self.buffer.release(&written),
                Err(error) if stopping || error.kind() == ErrorKind::Internal => return Err(error),
                Err(error) => {
                    tracing::debug!("cannot flush now: {error:#}");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }
}
