//! Bringing the index level with the segments when a store starts.

use std::sync::Arc;

use blobweave_core::format::REBUILD_MARKER;
use blobweave_core::page;
use blobweave_proto::{Error, ErrorKind, Result};

use super::backlog::Backlog;
use super::index::{Entry, Index};
use super::record::{Key, SegmentId, record_bytes};
use super::segments::{self, Segments};
use crate::disk::{Database, Disk};

pub const INDEX: &str = "index";
/// While this file is there, the index is not to be trusted. It may be half removed.
const CONDEMNED: &str = "index.condemned";
const VALUES_PER_WRITE: usize = 4096;

pub fn condemn_index(disk: &dyn Disk) -> Result<()> {
    disk.replace(CONDEMNED, &[REBUILD_MARKER.version])
}

/// The index of all that the segments hold. It may also name values whose segment has since been lost.
pub fn recover(disk: &Arc<dyn Disk>, segments: &Segments) -> Result<Index> {
    // The last process may have died between making or removing a segment and syncing its name.
    segments.sync_names()?;
    let lengths = segments.list()?.into_iter().map(|segment| Ok((segment, segments.length(segment)?)));
    let lengths = lengths.collect::<Result<Vec<_>>>()?;
    let mut index = open_index(disk)?;
    for (segment, length) in lengths {
        if index.segments().get(&segment).is_none_or(|usage| usage.bytes < length) {
            catch_up(&**disk, &mut index, segments, segment, length)?;
        }
    }
    // A segment's number can come again, and must not meet an old row that a power loss brought back.
    index.database().sync()?;
    Ok(index)
}

fn open_index(disk: &Arc<dyn Disk>) -> Result<Index> {
    if disk.read(CONDEMNED)?.is_none() {
        match Backlog::open(disk, INDEX).and_then(Index::load) {
            Err(error) if !matches!(error.kind(), ErrorKind::NewerFormat | ErrorKind::NoSpace) => {
                tracing::warn!("rebuilding {} from the segments: {error:#}", disk.describe(INDEX));
                condemn_index(&**disk)?;
            }
            outcome => return outcome,
        }
    }
    let steps = || {
        disk.remove_database(INDEX)?;
        disk.sync_names()?;
        disk.remove(CONDEMNED)?;
        disk.sync_names()
    };
    steps().map_err(|error| disk.failure("remove", INDEX, error))?;
    Index::load(Backlog::open(disk, INDEX)?)
}

/// Indexes the sound records that the index has not read, and cuts off whatever follows the last of them.
fn catch_up(disk: &dyn Disk, index: &mut Index, segments: &Segments, segment: SegmentId, length: u64) -> Result<()> {
    let failure = |error| segments.failure("recover", segment, error);
    let file = segments.file(segment).map_err(failure)?;
    // After a crash, what can be read may still be only in the kernel's cache.
    file.sync().map_err(failure)?;
    let mut end = index.segments().get(&segment).map_or(0, |usage| usage.bytes);
    let mut scan = segments.scan(segment, end, length)?;
    let mut found = Vec::new();
    while let Some((position, header)) = scan.next_record()? {
        let Ok(page) = page::verify(&header.key.name, scan.page(position, &header)?) else { continue };
        let raw_bytes = page.raw_length;
        let entry = Entry {
            position,
            packed: None,
            stamp: 0,
            stored_bytes: header.stored_bytes,
            raw_bytes,
            reserved: header.reserved,
        };
        found.push((header.key, entry));
        end = position.offset + record_bytes(header.stored_bytes);
        if found.len() == VALUES_PER_WRITE {
            enter(disk, index, std::mem::take(&mut found), segment, end)?;
        }
    }
    if end < length {
        tracing::info!("cutting a torn tail of {} bytes off {}", length - end, disk.describe(&segments::name(segment)));
        file.truncate(end).and_then(|()| file.sync()).map_err(failure)?;
    }
    enter(disk, index, found, segment, end)
}

/// A later record of a value takes the place of an earlier one, which compaction had moved or a read had dropped.
fn enter(disk: &dyn Disk, index: &mut Index, found: Vec<(Key, Entry)>, segment: SegmentId, end: u64) -> Result<()> {
    let entered = index.edit(|edit| {
        for (key, entry) in found {
            let old = edit.get(&key)?;
            edit.replace(key, old, Some(Entry { packed: old.and_then(|old| old.packed), ..entry }));
        }
        edit.advance(segment, end);
        Ok(())
    });
    match entered {
        Err(error) if error.kind() != ErrorKind::NoSpace => {
            condemn_index(disk)?;
            let message = format!("{} is damaged: start the store again to rebuild it", disk.describe(INDEX));
            Err(Error::new(ErrorKind::Corrupt, message).caused_by(error))
        }
        outcome => outcome,
    }
}
