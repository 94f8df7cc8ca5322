//! The head of the segment log: appending records, and making many durable with one fsync (group commit).
//!
//! Appends are numbered. Whoever takes `synced_appends` next syncs all appends so far, and only then enters their
//! values in the index. So the index never names a record that a power loss could take.

use std::io::{self, IoSlice};

use blobweave_core::id::Epoch;
use blobweave_proto::{Error, Result};
use parking_lot::MutexGuard;

use super::index::{Edit, Entry};
use super::key::Key;
use super::open_segment::OpenSegment;
use super::put::{Source, Value, Verified};
use super::record::{Header, Position, SegmentId};
use super::{Engine, State};

pub struct Log {
    /// The number of the last append.
    appends: u64,
    /// The segment that takes new records. It is created when a record needs it.
    active: Option<OpenSegment>,
    /// Segments that take no more records, and await their last fsync.
    full: Vec<OpenSegment>,
    next_segment: SegmentId,
}

/// A record that is written, and not durable yet.
pub struct Unsynced {
    entry: Entry,
    /// For a copy of another record, where the original is. The copy is indexed only if the original still is.
    original: Option<Position>,
    /// The number of the append that wrote the record.
    append: u64,
}

impl Log {
    pub fn starting_at(next_segment: SegmentId) -> Self {
        Self { appends: 0, active: None, full: Vec::new(), next_segment }
    }
}

impl Unsynced {
    /// Lets a put of the same value rely on this record.
    pub fn put_again(&mut self, stamp: Epoch) {
        // If the record is a copy of a value that has since been swept, it must be indexed all the same.
        self.original = None;
        self.entry.stamp = self.entry.stamp.max(stamp);
    }
}

impl Engine {
    /// Ends the active segment, so that it can be compacted.
    pub fn seal_active_segment(&self) -> Result<()> {
        let mut log = self.log.lock();
        if let Some(active) = log.active.take() {
            log.full.push(active);
        }
        self.append_and_sync(log, &[], 0)
    }

    /// Appends the records, releases the log, and returns once they and all earlier records are durable and indexed.
    pub(super) fn append_and_sync(
        &self,
        mut log: MutexGuard<'_, Log>,
        records: &[Verified],
        segment_bytes: u64,
    ) -> Result<()> {
        log.appends += 1;
        let number = log.appends;
        let appended = self.append(&mut log, records, segment_bytes);
        drop(log);
        // The sync happens even after a failed append, since the records before the failure were written.
        self.sync_through(number)?;
        appended
    }

    fn append(&self, log: &mut Log, mut records: &[Verified], segment_bytes: u64) -> Result<()> {
        self.check_running()?;
        while !records.is_empty() {
            let mut active = match log.active.take() {
                Some(active) => active,
                None => self.create_segment(log)?,
            };
            let (fitting, rest) = records.split_at(count_fitting(records, active.length, segment_bytes));
            let written = self.write_records(&mut active, fitting, log.appends);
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

    fn create_segment(&self, log: &mut Log) -> Result<OpenSegment> {
        let id = log.next_segment;
        let file = self.segments.create(id)?;
        self.segments.sync_directory().map_err(|error| self.fail(error))?;
        log.next_segment = id.next();
        self.state.lock().unsealed.insert(id);
        Ok(OpenSegment::new(id, file))
    }

    /// Adds records to one segment, in one write. A write that fails is undone.
    fn write_records(&self, segment: &mut OpenSegment, records: &[Verified], append: u64) -> Result<()> {
        let mut headers = Vec::with_capacity(records.len());
        let mut unsynced = Vec::with_capacity(records.len());
        let mut end = segment.length;
        for record in records {
            let Value { key, stamp, reserved, .. } = record.value;
            let position = Position { segment: segment.id, offset: end };
            let stored_bytes = record.value.page.len() as u32;
            headers.push(Header { key, stored_bytes, reserved }.encode(self.id, position));

            let entry = Entry { position, packed: None, stamp, stored_bytes, raw_bytes: record.raw_bytes, reserved };
            let original = match record.source {
                Source::Record(original) => Some(original),
                Source::Network | Source::Buffer => None,
            };
            unsynced.push((key, Unsynced { entry, original, append }));
            end += record.value.record_bytes();
        }

        let parts = headers.iter().zip(records).flat_map(|(header, record)| [&header[..], &record.value.page[..]]);
        let mut parts: Vec<_> = parts.map(IoSlice::new).collect();
        let written = segment.prepare_write(end).and_then(|()| {
            if records.iter().any(|record| record.source == Source::Buffer) {
                segment.file.write_at(segment.length, &mut parts)
            } else {
                segment.file.append_uncached(segment.length, &mut parts)
            }
        });
        if let Err(error) = written {
            let undone = segment.cut_to_last_record();
            undone.map_err(|error| self.fail(self.segments.failure("truncate", segment.id, error)))?;
            return Err(self.segments.failure("write", segment.id, error));
        }

        self.space.add(end - segment.length);
        segment.length = end;
        self.state.lock().unsynced.extend(unsynced);
        Ok(())
    }

    /// Makes every append up to `number` durable, and only then enters its values in the index.
    fn sync_through(&self, number: u64) -> Result<()> {
        // The only place where a running store syncs a segment: of two fsyncs at once, just one might hear of a
        // failure.
        let mut synced_appends = self.synced_appends.lock();
        if *synced_appends >= number {
            return Ok(());
        }
        self.check_running()?;

        let mut log = self.log.lock();
        let appends = log.appends;
        let mut full = std::mem::take(&mut log.full);
        let active = log.active.clone();
        drop(log);
        debug_assert!(appends >= number, "an append is numbered before it is synced");

        for segment in &mut full {
            // Zeros that stay only take space, until the next start cuts them off.
            if let Err(error) = segment.trim() {
                tracing::warn!("{:#}", self.segments.failure("truncate", segment.id, error));
            }
        }
        for segment in full.iter().chain(&active) {
            segment.file.sync().map_err(|error| self.fail_sync(segment, error))?;
        }

        let mut state = self.state.lock();
        let State { index, unsynced, unsealed, .. } = &mut *state;
        self.edit_index(index, |edit| {
            for (key, record) in unsynced.extract_if(.., |_, record| record.append <= appends) {
                self.index_synced_record(edit, key, &record)?;
            }
            for segment in full.iter().chain(&active) {
                edit.set_segment_length(segment.id, segment.length);
            }
            Ok(())
        })?;
        for segment in &full {
            unsealed.remove(&segment.id);
        }
        drop(state);
        *synced_appends = appends;
        drop(synced_appends);

        // The index is synced once for each segment, which bounds what a start has to read.
        if full.is_empty() { Ok(()) } else { self.sync_index() }
    }

    fn index_synced_record(&self, edit: &mut Edit<'_>, key: Key, record: &Unsynced) -> Result<()> {
        let old = edit.get(&key)?;
        if record.original.is_some() && record.original != old.map(|old| old.position) {
            // The original was removed or replaced while it was being copied.
            return Ok(());
        }
        let mut entry = record.entry;
        if let Some(old) = &old {
            entry.stamp = entry.stamp.max(old.stamp);
            if !self.pack_tables.is_in_missing_pack(key.group, old) {
                entry.packed = old.packed;
            }
        }
        edit.replace(key, old, Some(entry));
        if let Some(copy) = edit.get_set_aside(&key)? {
            // The new record may come from a peer or from the archive, with an older stamp.
            edit.stamp(&key, copy.entry.stamp)?;
            edit.forget_set_aside(&key)?;
        }
        Ok(())
    }

    /// Stops the engine after a failed fsync, and cuts the segment back to what is known to be durable.
    fn fail_sync(&self, segment: &OpenSegment, error: io::Error) -> Error {
        let error = self.fail(self.segments.failure("sync", segment.id, error));
        // The kernel may take the lost bytes for clean. The next start would then read them, and believe its own fsync.
        let _log = self.log.lock();
        let durable_bytes = self.state.lock().index.segments().get(&segment.id).map_or(0, |usage| usage.bytes);
        if let Err(error) = segment.file.truncate(durable_bytes) {
            tracing::error!("{:#}", self.segments.failure("truncate", segment.id, error));
        }
        error
    }
}

/// How many of the first records fit in a segment that is `length` long. An empty segment takes one of any size.
fn count_fitting(records: &[Verified], mut length: u64, segment_bytes: u64) -> usize {
    for (count, record) in records.iter().enumerate() {
        let end = length + record.value.record_bytes();
        if length > 0 && end > segment_bytes {
            return count;
        }
        length = end;
    }
    records.len()
}
