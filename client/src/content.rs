//! Bytes that are on the stores and not yet in any version.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::extent::{self, Extent, Source};
use blobweave_core::id::Epoch;
use blobweave_core::limits::{self, EXTENTS_PER_WRITE};
use blobweave_core::tree::{NODE_EXTENTS, Node, Walk};
use blobweave_data::TenantValues;
use bytes::Bytes;

use crate::reader::Reader;
use crate::session::Hold;
use crate::stamps::{Stamped, TOUCH_BATCH, touch_all};
use crate::{Blob, Error, ErrorKind, Result, Volume};

/// What a [`Writer`](crate::Writer) has stored, ready for [`Commit::write`](crate::Commit::write).
///
/// It is small however many bytes it stands for, and can be committed any number of times, to any volume of its
/// tenant. Garbage collection leaves its pages alone for as long as it is kept, so drop it once it is committed.
#[derive(Clone)]
pub struct Content {
    pub(crate) reader: Reader,
    pub(crate) stamped: Arc<Stamped>,
}

impl fmt::Debug for Content {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Content").field("length", &self.length()).finish_non_exhaustive()
    }
}

impl Content {
    pub fn length(&self) -> u64 {
        self.reader.size
    }

    /// A part of it, at no cost.
    #[must_use]
    pub fn slice(&self, range: Range<u64>) -> Self {
        let range = self.reader.clamp(range.start, range.end.saturating_sub(range.start));
        let extents = extent::within(&self.reader.extents, range.clone());
        let extents = extents.map(|extent| Extent { start: extent.start - range.start, ..extent }).collect();
        Self {
            reader: Reader { values: self.reader.values.clone(), extents, size: range.end - range.start },
            ..self.clone()
        }
    }

    /// Reads it back from the stores.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        self.reader.read(offset, length).await
    }
}

/// Gathers a write's extents in order. Whenever a level is full it is stored as a list, one extent of the next level.
pub(crate) struct ContentBuilder {
    volume: Volume,
    levels: Vec<Level>,
}

#[derive(Default, Clone)]
struct Level {
    extents: Vec<Extent>,
    /// What keeps their values.
    parts: Vec<Arc<Stamped>>,
}

impl ContentBuilder {
    pub(crate) fn new(volume: &Volume) -> Self {
        Self { volume: volume.clone(), levels: vec![Level::default()] }
    }

    pub(crate) async fn push_all(&mut self, part: Arc<Stamped>) -> Result<()> {
        for extent in part.extents.iter() {
            self.push(*extent, &part).await?;
        }
        Ok(())
    }

    async fn push(&mut self, extent: Extent, part: &Arc<Stamped>) -> Result<()> {
        let Level { extents, parts } = &mut self.levels[0];
        extent::push_joined(extents, extent);
        parts.extend(parts.last().is_none_or(|last| !Arc::ptr_eq(last, part)).then(|| part.clone()));
        let mut level = 0;
        while self.levels[level].extents.len() == NODE_EXTENTS {
            self.seal(level).await?;
            level += 1;
        }
        Ok(())
    }

    async fn seal(&mut self, level: usize) -> Result<()> {
        let Level { extents, parts } = std::mem::take(&mut self.levels[level]);
        let (values, held) = (self.volume.values(), self.volume.hold_epoch());
        let list = match extents[..] {
            [] => return Ok(()),
            [only] => only,
            [first, .., last] => {
                let data_bytes = extents.iter().map(Extent::data_bytes).sum();
                let extents =
                    extents.iter().map(|extent| Extent { start: extent.start - first.start, ..*extent }).collect();
                let value = values.put_list(Node { extents }, held.0).await?;
                Extent {
                    start: first.start,
                    length: last.end() - first.start,
                    source: Source::List { value, offset: 0, data_bytes },
                }
            }
        };
        self.levels.resize(self.levels.len().max(level + 2), Level::default());
        self.levels[level + 1].extents.push(list);
        self.levels[level + 1].parts.push(Stamped::new(values, [list].into(), Stamped::oldest(&parts, held)));
        Ok(())
    }

    pub(crate) async fn finish(mut self, length: u64) -> Result<Content> {
        let mut level = 0;
        while self.levels.iter().map(|level| level.extents.len()).sum::<usize>() > EXTENTS_PER_WRITE {
            self.seal(level).await?;
            level += 1;
        }
        let extents: Arc<[Extent]> = self.levels.iter().rev().flat_map(|level| &level.extents).copied().collect();
        let parts: Vec<Arc<Stamped>> = self.levels.into_iter().flat_map(|level| level.parts).collect();
        let values = self.volume.values().clone();
        let stamped = Stamped::new(&values, extents.clone(), Stamped::oldest(&parts, self.volume.hold_epoch()));
        Ok(Content { reader: Reader { values, extents, size: length }, stamped })
    }
}

impl Volume {
    /// A range of a blob as content, so that it can be written elsewhere without moving its data.
    pub async fn copy(&self, source: &Blob, offset: u64, length: u64) -> Result<Content> {
        self.check_tenant(&source.reader.values)?;
        let range = source.reader.clamp(offset, length);
        let mut walk = Walk::new(&source.reader.extents, range.clone());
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
            let held = self.hold_epoch();
            touch_all(self.values(), &pages, held.0).await?;
            builder.push_all(Stamped::new(self.values(), pages.into(), held)).await?;
        }
    }

    /// Contents, one after another, as one.
    pub async fn concat(&self, parts: &[Content]) -> Result<Content> {
        let (mut builder, mut length) = (ContentBuilder::new(self), 0);
        for part in parts {
            self.check_tenant(&part.reader.values)?;
            let start = length;
            length = limits::range_end(start, part.length())?;
            // Lists within lists would grow deeper with every call, so only pages are taken over.
            let mut walk = Walk::new(&part.reader.extents, 0..part.length());
            while let Some(page) = walk.next(self.values()).await? {
                builder.push(Extent { start: start + page.start, ..page }, &part.stamped).await?;
            }
        }
        builder.finish(length).await
    }

    pub(crate) fn hold_epoch(&self) -> (Epoch, Hold) {
        self.client().0.session.hold_epoch()
    }

    pub(crate) fn check_tenant(&self, source: &TenantValues) -> Result<()> {
        let (own, name) = (self.values(), self.name());
        let pool = |values: &TenantValues| values.buffering.as_ref().map(|buffering| buffering.pool.clone());
        let message = if source.tenant != own.tenant || !Arc::ptr_eq(&source.stores, &own.stores) {
            format!("volume {name} cannot share data of another tenant or client: read it and write it")
        } else if source.buffering.is_some() && pool(source) != pool(own) {
            format!("volume {name} cannot share data that was written with less durability: read it and write it")
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Invalid, message))
    }
}
