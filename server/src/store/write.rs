//! Puts and touches: appending records, and making many durable with one fsync.
//!
//! A put does all of its work on one thread. It verifies its pages under no lock, appends them under `log`, and then
//! queues for `committed`. So verifying, appending and the fsync of earlier puts overlap, and whoever gets
//! `committed` next syncs for all who have appended by then.

use std::collections::BTreeMap;
use std::io::IoSlice;
use std::sync::Arc;

use blobweave_core::id::Epoch;
use blobweave_core::page;
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::MutexGuard;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::index::Entry;
use super::record::{Header, Key, Position, SegmentId, record_bytes};
use super::space::Room;
use super::{State, Store, segments};
use crate::disk::File;

/// The pages of puts in progress. A put that waits has its pages in memory already, so more are turned away.
const INTAKE_BYTES: usize = 256 << 20;
/// What a value costs in memory besides its page.
pub const VALUE_OVERHEAD_BYTES: usize = 128;
const THREADS: usize = 128;
/// Values that a touch stamps before it lets others have the lock.
const TOUCH_STEP: usize = 1024;

#[derive(Debug, Clone)]
pub struct Value {
    pub key: Key,
    pub page: Bytes,
    pub stamp: Epoch,
    pub reserved: bool,
}

/// A value whose page was verified.
pub struct Checked {
    pub value: Value,
    pub raw_bytes: u32,
    /// For a copy that compaction makes, where the original is.
    pub moved_from: Option<Position>,
    /// It comes from the buffer, and is to stay in memory for as long as the kernel has room.
    pub is_hot: bool,
}

impl Checked {
    fn record_bytes(&self) -> u64 {
        record_bytes(self.value.page.len() as u32)
    }
}

pub struct Unsynced {
    entry: Entry,
    moved_from: Option<Position>,
    /// The number of the append that wrote it.
    append: u64,
}

pub struct Intake {
    bytes: Arc<Semaphore>,
    threads: Arc<Semaphore>,
}

impl Intake {
    pub fn new() -> Self {
        Self { bytes: Arc::new(Semaphore::new(INTAKE_BYTES)), threads: Arc::new(Semaphore::new(THREADS)) }
    }

    pub fn admit(&self, values: &[Value]) -> Result<OwnedSemaphorePermit> {
        let bytes: usize = values.iter().map(|value| value.page.len() + VALUE_OVERHEAD_BYTES).sum();
        let behind =
            |_| Error::new(ErrorKind::Unavailable, "the store's disk is behind with its puts: try again shortly");
        self.bytes.clone().try_acquire_many_owned(bytes.min(INTAKE_BYTES) as u32).map_err(behind)
    }
}

/// The end of the segments.
pub struct Log {
    appends: u64,
    active: Option<Writing>,
    /// Segments that take no more records, and await their last fsync.
    full: Vec<Writing>,
    next: SegmentId,
}

#[derive(Clone)]
struct Writing {
    segment: SegmentId,
    file: Arc<dyn File>,
    length: u64,
}

impl Log {
    pub fn starting_at(next: SegmentId) -> Self {
        Self { appends: 0, active: None, full: Vec::new(), next }
    }
}

impl Store {
    /// Returns once every value is durable and stamped.
    pub(super) async fn put(self: &Arc<Self>, values: Vec<Value>) -> Result<()> {
        let permits = (self.intake.admit(&values)?, self.intake.threads.clone().acquire_owned().await);
        self.blocking(move |store| {
            let _permits = permits;
            store.write(values.into_iter().map(verify).collect::<Result<_>>()?)
        })
        .await
    }

    /// Stamps those of the values that are durable, and gives their entries.
    pub(super) fn touch(&self, keys: &[Key], epoch: Epoch) -> Result<Vec<Option<Entry>>> {
        self.prepare_to_stamp(epoch)?;
        let mut entries = Vec::with_capacity(keys.len());
        for step in keys.chunks(TOUCH_STEP) {
            self.edit(&mut self.state.lock().index, |edit| {
                step.iter().try_for_each(|key| edit.stamp(key, epoch).map(|entry| entries.push(entry)))
            })?;
        }
        Ok(entries)
    }

    fn prepare_to_stamp(&self, epoch: Epoch) -> Result<()> {
        if epoch > 0 {
            self.database.admit()?;
        }
        // The next attempt writes a new file, so it is no second fsync of the same bytes.
        self.stamps
            .raise(epoch)
            .map_err(|error| if error.kind() == ErrorKind::NoSpace { error } else { self.fail(error) })
    }

    pub(super) fn write(&self, values: Vec<Checked>) -> Result<()> {
        self.write_if(values, |room, new| room.admit(new.iter().map(|it| (it.record_bytes(), it.value.reserved))))
    }

    /// For values whose room has been kept.
    pub(super) fn write_promised(&self, values: Vec<Checked>) -> Result<()> {
        self.write_if(values, |_, _| Ok(()))
    }

    fn write_if(&self, values: Vec<Checked>, admit: impl FnOnce(&Room, &[Checked]) -> Result<()>) -> Result<()> {
        self.prepare_to_stamp(values.iter().map(|checked| checked.value.stamp).max().unwrap_or(0))?;
        // With the log held, nobody else can add one of these values between the look and the append.
        let log = self.log.lock();
        let (new, must_wait) = self.stamp_known(values)?;
        if new.is_empty() && !must_wait {
            return Ok(());
        }
        let room = self.space.room()?;
        if self.should_evict(&room) {
            self.compactions.wake();
        }
        admit(&room, &new).inspect_err(|_| self.compactions.wake())?;
        self.append_durably(log, &new, room.segment_bytes)
    }

    /// Stamps the values that are written already. Gives the others, and whether any of the former is not durable yet.
    fn stamp_known(&self, values: Vec<Checked>) -> Result<(Vec<Checked>, bool)> {
        let State { index, unsynced, .. } = &mut *self.state.lock();
        let (mut new, mut places, mut must_wait) = (Vec::<Checked>::new(), BTreeMap::new(), false);
        self.edit(index, |edit| {
            for checked in values {
                let Value { key, stamp, .. } = checked.value;
                if edit.stamp(&key, stamp)?.is_some_and(|entry| !entry.is_cold()) {
                    continue;
                }
                if let Some(written) = unsynced.get_mut(&key) {
                    // If it was compaction's copy of a value that has since been swept, it now stands on its own.
                    written.moved_from = None;
                    written.entry.stamp = written.entry.stamp.max(stamp);
                    must_wait = true;
                    continue;
                }
                let place = *places.entry(key).or_insert(new.len());
                match new.get_mut(place) {
                    Some(twin) => twin.value.stamp = twin.value.stamp.max(stamp),
                    None => new.push(checked),
                }
            }
            Ok(())
        })?;
        Ok((new, must_wait))
    }

    /// Writes compaction's copies, for which space was kept back. Each counts only if its original is still there.
    pub(super) fn rewrite(&self, mut copies: Vec<Checked>) -> Result<()> {
        let log = self.log.lock();
        let state = self.state.lock();
        copies.retain(|copy| !state.unsynced.contains_key(&copy.value.key));
        drop(state);
        self.append_durably(log, &copies, self.space.room()?.segment_bytes)
    }

    /// Ends the active segment, so that it can be compacted.
    pub(super) fn seal(&self) -> Result<()> {
        let mut log = self.log.lock();
        let active = log.active.take();
        log.full.extend(active);
        self.append_durably(log, &[], 0)
    }

    fn append_durably(&self, mut log: MutexGuard<'_, Log>, records: &[Checked], segment_bytes: u64) -> Result<()> {
        log.appends += 1;
        let (number, appended) = (log.appends, self.append(&mut log, records, segment_bytes));
        drop(log);
        // Even after a failure, since the records before it were written.
        self.commit(number).and(appended)
    }

    fn append(&self, log: &mut Log, mut records: &[Checked], segment_bytes: u64) -> Result<()> {
        self.check_sound()?;
        while !records.is_empty() {
            let mut active = match log.active.take() {
                Some(active) => active,
                None => self.begin_segment(log)?,
            };
            let mut end = active.length;
            let fits = |record: &&Checked| {
                let first = end == 0;
                end += record.record_bytes();
                first || end <= segment_bytes
            };
            let (run, rest) = records.split_at(records.iter().take_while(fits).count());
            let written = self.append_run(&mut active, run, log.appends);
            if rest.is_empty() {
                log.active = Some(active);
            } else {
                log.full.push(active);
            }
            written?;
            records = rest;
        }
        Ok(())
    }

    fn begin_segment(&self, log: &mut Log) -> Result<Writing> {
        let segment = log.next;
        let created = self.dir.disk.create(&segments::name(segment));
        let file = created.map_err(|error| self.segments.failure("create", segment, error))?;
        self.segments.sync_names().map_err(|error| self.fail(error))?;
        log.next = segment.saturating_add(1);
        self.state.lock().unsealed.insert(segment);
        Ok(Writing { segment, file, length: 0 })
    }

    /// Adds records to one segment, in one write.
    fn append_run(&self, active: &mut Writing, run: &[Checked], append: u64) -> Result<()> {
        let (segment, mut end) = (active.segment, active.length);
        let (mut headers, mut unsynced) = (Vec::with_capacity(run.len()), Vec::with_capacity(run.len()));
        for record in run {
            let Value { key, stamp, reserved, .. } = record.value;
            let (position, stored_bytes) = (Position { segment, offset: end }, record.value.page.len() as u32);
            headers.push(Header { key, stored_bytes, reserved }.encode(self.id, position));
            let entry = Entry { position, packed: None, stamp, stored_bytes, raw_bytes: record.raw_bytes, reserved };
            unsynced.push((key, Unsynced { entry, moved_from: record.moved_from, append }));
            end += record.record_bytes();
        }
        let parts = headers.iter().zip(run).flat_map(|(header, record)| [&header[..], &record.value.page[..]]);
        let write = if run.iter().any(|record| record.is_hot) { File::write_at } else { File::write_once };
        if let Err(error) = write(&*active.file, active.length, &mut parts.map(IoSlice::new).collect::<Vec<_>>()) {
            let undone = active.file.truncate(active.length);
            undone.map_err(|error| self.fail(self.segments.failure("truncate", segment, error)))?;
            return Err(self.segments.failure("write", segment, error));
        }
        self.space.add(end - active.length);
        active.length = end;
        self.state.lock().unsynced.extend(unsynced);
        Ok(())
    }

    /// Makes every append up to this one durable, and only then enters its values in the index.
    fn commit(&self, number: u64) -> Result<()> {
        // The only place where a segment is synced: of two fsyncs at once, just one might hear of a failure.
        let mut committed = self.committed.lock();
        if *committed >= number {
            return Ok(());
        }
        self.check_sound()?;
        let (appends, full, active) = {
            let mut log = self.log.lock();
            (log.appends, std::mem::take(&mut log.full), log.active.clone())
        };
        for writing in full.iter().chain(&active) {
            writing.file.sync().map_err(|error| self.abandon(writing, error))?;
        }
        let mut state = self.state.lock();
        let State { index, unsynced, unsealed } = &mut *state;
        self.edit(index, |edit| {
            for (key, written) in unsynced.extract_if(.., |_, written| written.append <= appends) {
                let old = edit.get(&key)?;
                if written.moved_from.is_none_or(|original| old.is_some_and(|old| old.position == original)) {
                    let stamp = written.entry.stamp.max(old.map_or(0, |old| old.stamp));
                    let packed = old.filter(|old| !self.cold.is_missing(key.group, old)).and_then(|old| old.packed);
                    edit.replace(key, old, Some(Entry { stamp, packed, ..written.entry }));
                }
            }
            full.iter().chain(&active).for_each(|writing| edit.advance(writing.segment, writing.length));
            Ok(())
        })?;
        unsealed.retain(|segment| full.iter().all(|writing| writing.segment != *segment));
        drop(state);
        *committed = appends;
        drop(committed);
        // Once for each segment, which bounds what a start has to read.
        if full.is_empty() { Ok(()) } else { self.sync_index() }
    }

    /// Stops the store after a failed fsync.
    fn abandon(&self, writing: &Writing, error: std::io::Error) -> Error {
        let error = self.fail(self.segments.failure("sync", writing.segment, error));
        // The kernel may now take the lost bytes for clean, and the next start would read them and believe its fsync.
        let _log = self.log.lock();
        let durable = self.state.lock().index.segments().get(&writing.segment).map_or(0, |usage| usage.bytes);
        if let Err(error) = writing.file.truncate(durable) {
            tracing::error!("{:#}", self.segments.failure("truncate", writing.segment, error));
        }
        error
    }
}

pub fn verify(value: Value) -> Result<Checked> {
    match page::verify(&value.key.name, &value.page) {
        Ok(header) => Ok(Checked { value, raw_bytes: header.raw_length, moved_from: None, is_hot: false }),
        Err(cause) => {
            let cause = Error::from(cause);
            Err(Error::new(cause.kind(), format!("the store refuses page {} as it arrived", value.key.name))
                .caused_by(cause))
        }
    }
}
