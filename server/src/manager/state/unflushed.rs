//! What volumes with `durability: memory` have committed and the providers may not have on disk (invariant 4).
//!
//! Each such request leaves a row with the extents that it wrote. The volume points at the first row whose pages are
//! not known to be on disk, and garbage collection removes those before it.

use blobweave_core::id::Version;
use blobweave_core::options::Durability;
use blobweave_proto::v1::{Cause, change};
use blobweave_proto::{Result, v1 as proto};

use super::Step;
use super::editor::Editor;
use super::failure::Outcome;
use super::keys::{self, EMPTY, Table};
use super::record::{FirstUnflushed, Flushed, Recover, Unflushed, Volume};
use crate::rows::Rows;

/// The volumes that have any.
pub fn volumes(rows: &dyn Rows) -> Result<Vec<Volume>> {
    let volume = |row: Result<(bytes::Bytes, _)>| Table::Volume.of(keys::number_in(&row?.0, 0)?).get(rows);
    Table::Flushing.key().scan(rows).filter_map(|row| volume(row).transpose()).collect()
}

impl Volume {
    /// The newest version that needs nothing which may be only in RAM.
    pub fn flushed(&self) -> Version {
        self.first_unflushed.map_or(self.head, |first| self.head.min(first.version.saturating_sub(1)))
    }

    /// Each with the count of its request, oldest first.
    pub fn unflushed<'a>(&self, rows: &'a dyn Rows) -> impl Iterator<Item = Result<(u64, Unflushed)>> + use<'a> {
        let prefix = Table::Unflushed.of(self.id);
        let first = self.first_unflushed.map(|first| prefix.scan_from(rows, &prefix.clone().number(first.count)));
        first.into_iter().flatten().map(|row| {
            let (key, value) = row?;
            Ok((keys::number_in(&key, 1)?, keys::decode(value)?))
        })
    }

    pub fn is_lost(&self, version: Version) -> bool {
        let span = self.spans.iter().rfind(|span| span.first <= version);
        span.is_some_and(|span| (1..=version).contains(&span.lost_from))
    }
}

impl Editor<'_, '_> {
    pub fn note_unflushed(&mut self, changes: &[proto::Change]) -> Result<()> {
        // Most volumes are spared the parsing.
        if self.volume.options.get("durability").is_none_or(|durability| durability == "disk")
            || self.volume.parsed_options()?.durability != Durability::Memory
        {
            return Ok(());
        }
        let mut row = Unflushed { version: self.version, extents: Vec::new() };
        for change in changes {
            if let Some(change::Action::Write(write)) = &change.action {
                row.extents.extend_from_slice(&write.extents);
            }
        }
        if !row.extents.is_empty() {
            let (id, count) = (self.volume.id, self.cluster.count);
            self.txn.put(Table::Unflushed.of(id).number(count), keys::encode(&row));
            if self.volume.first_unflushed.is_none() {
                self.volume.first_unflushed = Some(FirstUnflushed { count, version: self.version });
                self.txn.put(Table::Flushing.of(id), EMPTY);
            }
        }
        Ok(())
    }
}

impl Step<'_, '_> {
    pub fn flushed(&mut self, flushed: Flushed) -> Result<()> {
        for (id, through) in flushed.through {
            let Some(mut volume) = Table::Volume.of(id).get::<Volume>(self.txn)? else { continue };
            let Some(first) = volume.first_unflushed.as_mut().filter(|first| first.count <= through) else { continue };
            first.count = through.saturating_add(1);
            let next = volume.unflushed(self.txn).next().transpose()?;
            volume.first_unflushed = next.map(|(count, row)| FirstUnflushed { count, version: row.version });
            if volume.first_unflushed.is_none() {
                self.txn.delete(Table::Flushing.of(id));
            }
            self.save(volume);
        }
        Ok(())
    }

    pub fn recover(&mut self, Recover { volume: id, to, unflushed }: Recover) -> Outcome<()> {
        let mut volume = Volume::load(self.txn, id)?;
        let (name, head) = (volume.name.clone(), volume.head);
        let message = if unflushed {
            if volume.first_unflushed.is_none() || volume.flushed() != to {
                return Ok(());
            }
            self.forget_after(&mut volume, to)?;
            format!("volume {name} lost data that was only in RAM, and has returned from version {head} to {to}")
        } else {
            volume.offered_version(self.txn, Some(&blobweave_core::place::Revision::Number(to).into()))?;
            format!("volume {name} lost data with its ephemeral pool, and has returned from version {head} to {to}")
        };
        self.announce(message)?;
        // It changes what users see as a request would, so the next recovery point must not be skipped.
        self.cluster.count += 1;
        // What its host believes to be on the device is no longer there.
        let attachment = std::mem::take(&mut volume.attachment);
        if volume.retired {
            self.save(volume);
            return self.delete_volume(id, true);
        }
        self.restore(volume, to, Cause::Recovery)?;
        if attachment == 0 { Ok(()) } else { self.end_lease(id, attachment) }
    }

    /// Makes the versions after `last` as if they had expired, tagged or not.
    fn forget_after(&mut self, volume: &mut Volume, last: Version) -> Result<()> {
        for tag in volume.tags(self.txn).collect::<Result<Vec<_>>>()?.into_iter().filter(|tag| tag.version > last) {
            self.txn.delete(Table::Tag.of(volume.id).bytes(tag.name.as_bytes()));
            self.txn.delete(Table::Tagged.of(volume.id).number(tag.version).bytes(tag.name.as_bytes()));
        }
        let mut end = Version::MAX;
        for span in volume.spans.iter_mut().rev() {
            if end > last + 1 && span.lost_from == 0 {
                span.lost_from = span.first.max(last + 1);
            }
            end = span.first;
        }
        volume.held.retain(|version| *version <= last);
        volume.first_unflushed = None;
        self.txn.delete(Table::Flushing.of(volume.id));
        Ok(())
    }
}
