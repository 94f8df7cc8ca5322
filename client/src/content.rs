//! Content: bytes that are on the stores and not yet in any version. It is what a writer hands to a commit.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::extent::{self, Extent, Source};
use blobweave_core::limits::{self, EXTENTS_PER_WRITE};
use blobweave_core::tree::{NODE_EXTENTS, Node, Walk};
use blobweave_data::{Sharing, TOUCH_BATCH, TenantValues};
use bytes::Bytes;

use crate::reader::Reader;
use crate::uncommitted::Uncommitted;
use crate::{Blob, Error, ErrorKind, Result, Volume};

/// What a [`Writer`](crate::Writer) has stored, ready for [`Commit::write`](crate::Commit::write).
///
/// A content is small however many bytes it stands for. It can be committed any number of times, to any volume of its
/// tenant. Garbage collection spares its pages for as long as it exists, so drop it once it is committed.
#[derive(Clone)]
pub struct Content {
    /// Its extents count from the start of the content.
    pub(crate) reader: Reader,
    pub(crate) uncommitted: Arc<Uncommitted>,
}

impl fmt::Debug for Content {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Content").field("length", &self.length()).finish_non_exhaustive()
    }
}

impl Content {
    /// The number of bytes, including holes.
    pub fn length(&self) -> u64 {
        self.reader.size
    }

    /// A part of the content. No data is copied.
    #[must_use]
    pub fn slice(&self, range: Range<u64>) -> Self {
        let range = self.reader.clamp(range.start, range.end.saturating_sub(range.start));
        let extents = extent::within(&self.reader.extents, range.clone());
        let extents = extents.map(|extent| Extent { start: extent.start - range.start, ..extent }).collect();
        let reader = Reader { values: self.reader.values.clone(), extents, size: range.end - range.start };
        Self { reader, uncommitted: self.uncommitted.clone() }
    }

    /// Reads the content back from the stores.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        self.reader.read(offset, length).await
    }
}

/// Collects the extents of a write, in order, and reduces them to few enough for a commit.
///
/// Page extents enter at level 0. A full level is stored on the metadata shards as a *list*, and becomes one extent of
/// the level above. Higher levels therefore hold earlier bytes.
pub(crate) struct ContentBuilder {
    volume: Volume,
    levels: Vec<Level>,
}

#[derive(Default)]
struct Level {
    extents: Vec<Extent>,
    /// What protects the values of `extents` from garbage collection.
    owners: Vec<Arc<Uncommitted>>,
}

impl ContentBuilder {
    pub(crate) fn new(volume: &Volume) -> Self {
        Self { volume: volume.clone(), levels: vec![Level::default()] }
    }

    pub(crate) async fn push_all(&mut self, batch: Arc<Uncommitted>) -> Result<()> {
        for extent in batch.extents() {
            self.push(*extent, &batch).await?;
        }
        Ok(())
    }

    async fn push(&mut self, extent: Extent, owner: &Arc<Uncommitted>) -> Result<()> {
        let Level { extents, owners } = &mut self.levels[0];
        debug_assert!(extents.last().is_none_or(|last| last.end() <= extent.start), "extents come in order");
        extent::push_joined(extents, extent);
        if owners.last().is_none_or(|last| !Arc::ptr_eq(last, owner)) {
            owners.push(owner.clone());
        }

        let mut level = 0;
        while self.levels[level].extents.len() == NODE_EXTENTS {
            self.promote(level).await?;
            level += 1;
        }
        Ok(())
    }

    /// Empties a level into one extent of the level above.
    async fn promote(&mut self, level: usize) -> Result<()> {
        let Level { extents, owners } = std::mem::take(&mut self.levels[level]);
        let values = self.volume.values();
        let hold_current_epoch = || self.volume.hold_current_epoch();
        let (promoted, held) = match extents[..] {
            [] => return Ok(()),
            [only] => (only, hold_current_epoch()),
            [first, .., last] => {
                let data_bytes = extents.iter().map(Extent::data_bytes).sum();
                let from_zero = extents.iter().map(|extent| Extent { start: extent.start - first.start, ..*extent });
                let list = Node { extents: from_zero.collect() };
                let (value, held) = values.put_list(list, hold_current_epoch).await?;
                let source = Source::List { value, offset: 0, data_bytes };
                (Extent { start: first.start, length: last.end() - first.start, source }, held)
            }
        };

        // The new extent reaches all the values of the level, so one owner replaces theirs.
        let owner = Uncommitted::new(values, [promoted].into(), Uncommitted::hold_oldest_epoch(&owners, held));
        if self.levels.len() == level + 1 {
            self.levels.push(Level::default());
        }
        self.levels[level + 1].extents.push(promoted);
        self.levels[level + 1].owners.push(owner);
        Ok(())
    }

    /// Returns a content of `length` bytes with at most [`EXTENTS_PER_WRITE`] extents.
    pub(crate) async fn finish(mut self, length: u64) -> Result<Content> {
        let mut level = 0;
        while self.levels.iter().map(|level| level.extents.len()).sum::<usize>() > EXTENTS_PER_WRITE {
            self.promote(level).await?;
            level += 1;
        }

        let extents: Arc<[Extent]> = self.levels.iter().rev().flat_map(|level| &level.extents).copied().collect();
        let owners = self.levels.iter().flat_map(|level| &level.owners);
        let oldest = Uncommitted::hold_oldest_epoch(owners, self.volume.hold_current_epoch());
        let values = self.volume.values().clone();
        let uncommitted = Uncommitted::new(&values, extents.clone(), oldest);
        Ok(Content { reader: Reader { values, extents, size: length }, uncommitted })
    }
}

impl Volume {
    /// A range of a blob as content, so that it can be written elsewhere without moving its data.
    pub async fn copy(&self, source: &Blob, offset: u64, length: u64) -> Result<Content> {
        source.with_reader(|reader| self.copy_extents(reader, offset, length)).await
    }

    async fn copy_extents(&self, source: Reader, offset: u64, length: u64) -> Result<Content> {
        self.check_can_share(&source.values)?;
        source.values.land_own(self.hold_current_epoch().epoch).await?;
        let range = source.clamp(offset, length);
        let mut walk = Walk::new(&source.extents, range.clone());
        let mut builder = ContentBuilder::new(self);
        loop {
            let mut pages = Vec::new();
            while pages.len() < TOUCH_BATCH
                && let Some(page) = walk.next(self.values()).await?
            {
                pages.push(Extent { start: page.start - range.start, ..page });
            }
            if pages.is_empty() {
                return builder.finish(range.end - range.start).await;
            }
            // The source's version may expire before the copy is committed, so the pages need stamps of their own.
            let current = self.hold_current_epoch();
            self.values().touch_extents(&pages, current.epoch).await?;
            builder.push_all(Uncommitted::new(self.values(), pages.into(), current)).await?;
        }
    }

    /// Joins contents, one after another, without moving their data.
    pub async fn concat(&self, parts: &[Content]) -> Result<Content> {
        let mut builder = ContentBuilder::new(self);
        let mut length = 0;
        for part in parts {
            self.check_can_share(&part.reader.values)?;
            let start = length;
            length = limits::range_end(start, part.length())?;
            // Lists within lists would grow deeper with every call, so only pages are taken over.
            let mut walk = Walk::new(&part.reader.extents, 0..part.length());
            while let Some(page) = walk.next(self.values()).await? {
                builder.push(Extent { start: start + page.start, ..page }, &part.uncommitted).await?;
            }
        }
        builder.finish(length).await
    }

    /// Checks that this volume may point at values that were written or opened through `source`.
    pub(crate) fn check_can_share(&self, source: &TenantValues) -> Result<()> {
        let data = match self.values().sharing_from(source) {
            Sharing::Allowed => return Ok(()),
            Sharing::OtherTenantOrClient => "data of another tenant or client",
            Sharing::LessDurable => "data that was written with less durability",
        };
        Err(Error::new(ErrorKind::Invalid, format!("volume {} cannot share {data}: read it and write it", self.name())))
    }
}
