//! Recovery at the start: the index reads the records that it lacks, or is rebuilt from all segments.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_core::format::REBUILD_MARKER;
use blobweave_core::page;
use blobweave_proto::{Error, ErrorKind, Result};

use super::index::{Entry, Index, IndexDatabase};
use super::key::Key;
use super::record::{HEADER_BYTES, SegmentId, record_bytes};
use super::reread::reread;
use super::scan::Record;
use super::segments::{self, Segments};
use crate::disk::{Database, Disk};

/// The name of the index's database.
pub const INDEX: &str = "index";
/// While this file exists, the index is not to be trusted, and may be half removed. The file holds only its version.
const REBUILD_MARKER_FILE: &str = "index.condemned";
const VALUES_PER_WRITE: usize = 4096;

/// A record that the index has not read.
struct Found {
    key: Key,
    entry: Entry,
    /// Its page was read, and passed its checksums.
    is_sound: bool,
}

/// Has the next start discard the index and rebuild it.
pub fn request_rebuild(disk: &dyn Disk) -> Result<()> {
    disk.replace(REBUILD_MARKER_FILE, &[REBUILD_MARKER.version])
}

/// Returns an index of all that the segments hold. It may also name values whose segment has been lost.
pub fn recover(disk: &Arc<dyn Disk>, segments: &Segments) -> Result<Index> {
    // The last process may have died between creating or removing a segment and syncing the directory.
    segments.sync_directory()?;
    let mut lengths = BTreeMap::new();
    for segment in segments.list()? {
        lengths.insert(segment, segments.length(segment)?);
    }

    let mut index = open_index(disk)?;
    for (segment, length) in lengths {
        if index.segments().get(&segment).is_none_or(|usage| usage.bytes < length) {
            replay_segment(&**disk, &mut index, segments, segment, length)?;
        }
    }
    // A segment's number can be used again, and must not meet an old row that a power loss brought back.
    index.database().sync()?;
    Ok(index)
}

/// Opens the index, or an empty one in place of one that is damaged or marked for a rebuild.
fn open_index(disk: &Arc<dyn Disk>) -> Result<Index> {
    if disk.read(REBUILD_MARKER_FILE)?.is_none() {
        match reread(|| IndexDatabase::open(disk, INDEX).and_then(Index::load)) {
            Err(error) if !matches!(error.kind(), ErrorKind::NewerFormat | ErrorKind::NoSpace) => {
                tracing::warn!("rebuilding {} from the segments: {error:#}", disk.describe(INDEX));
                request_rebuild(&**disk)?;
            }
            outcome => return outcome,
        }
    }
    let remove_index = || {
        disk.remove_database(INDEX)?;
        disk.sync_directory()?;
        disk.remove(REBUILD_MARKER_FILE)?;
        disk.sync_directory()
    };
    remove_index().map_err(|error| disk.failure("remove", INDEX, error))?;
    Index::load(IndexDatabase::open(disk, INDEX)?)
}

/// Indexes the records that the index has not read, and cuts off whatever follows the last complete one.
///
/// A torn write cannot be told from an acknowledged one that the disk fails to give back, so both are set aside.
fn replay_segment(
    disk: &dyn Disk,
    index: &mut Index,
    segments: &Segments,
    segment: SegmentId,
    length: u64,
) -> Result<()> {
    let failure = |error| segments.failure("recover", segment, error);
    let file = segments.file(segment).map_err(failure)?;
    // After a crash, what can be read may still be only in the kernel's cache.
    file.sync().map_err(failure)?;

    let mut valid_end = index.segments().get(&segment).map_or(0, |usage| usage.bytes);
    let mut scan = segments.scan(segment, valid_end..length)?;
    let mut found = Vec::new();
    while let Some(record) = scan.next_record()? {
        let raw_bytes = scan.verify_page(&record).ok();
        let Record { position, header } = record;
        let entry = Entry {
            position,
            packed: None,
            stamp: 0,
            stored_bytes: header.stored_bytes,
            raw_bytes: raw_bytes.unwrap_or(0),
            reserved: header.reserved,
        };
        found.push(Found { key: header.key, entry, is_sound: raw_bytes.is_some() });
        valid_end = position.offset + record_bytes(header.stored_bytes);
        if found.len() == VALUES_PER_WRITE {
            index_records(disk, index, segments, std::mem::take(&mut found), segment, valid_end)?;
        }
    }

    if valid_end < length {
        let path = disk.describe(&segments::file_name(segment));
        tracing::info!("cutting off the {} bytes that follow the last whole record of {path}", length - valid_end);
        file.truncate(valid_end).map_err(failure)?;
        file.sync().map_err(failure)?;
    }
    index_records(disk, index, segments, found, segment, valid_end)
}

fn is_readable(segments: &Segments, key: &Key, entry: &Entry) -> bool {
    let page_offset = entry.position.offset + HEADER_BYTES as u64;
    let page = segments.read(entry.position.segment, page_offset, entry.stored_bytes as usize);
    page.is_ok_and(|page| page::verify(&key.name, &page).is_ok())
}

/// A record is given up only for another of its value that has just been verified. A value has several when compaction
/// has moved it, or when a put has replaced a damaged one. So if none can be read, all are set aside.
fn index_records(
    disk: &dyn Disk,
    index: &mut Index,
    segments: &Segments,
    found: Vec<Found>,
    segment: SegmentId,
    end: u64,
) -> Result<()> {
    let indexed = index.edit(|edit| {
        for Found { key, entry, is_sound } in found {
            let old = edit.get(&key)?;
            if is_sound {
                edit.replace(key, old, Some(Entry { packed: old.and_then(|old| old.packed), ..entry }));
                edit.forget_set_aside(&key)?;
                continue;
            }
            if let Some(earlier) = old.filter(|old| !old.is_cold()) {
                if is_readable(segments, &key, &earlier) {
                    continue;
                }
                edit.replace(key, old, earlier.without_record());
                edit.set_aside(key, earlier, false)?;
            }
            edit.set_aside(key, entry, true)?;
        }
        edit.set_segment_length(segment, end);
        Ok(())
    });
    match indexed {
        Err(error) if error.kind() != ErrorKind::NoSpace => {
            request_rebuild(disk)?;
            let message = format!("{} is damaged: start the store again to rebuild it", disk.describe(INDEX));
            Err(Error::new(ErrorKind::Corrupt, message).caused_by(error))
        }
        outcome => outcome,
    }
}
