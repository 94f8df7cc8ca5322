//! Bytes that are on the stores and not yet in any version.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::extent::{self, Extent, Source};
use blobweave_core::id::{Epoch, ValueRef};
use blobweave_core::limits::{self, EXTENTS_PER_WRITE};
use blobweave_core::tree::{NODE_EXTENTS, Node, NodeSource, Walk};
use bytes::Bytes;
use futures::future::try_join_all;

use crate::reader::Reader;
use crate::session::Hold;
use crate::stores::Values;
use crate::{Blob, Error, ErrorKind, Result, Volume};

/// Values stamped in one go.
const TOUCH_BATCH: usize = 1024;

/// What a [`Writer`](crate::Writer) has stored, ready for [`Commit::write`](crate::Commit::write).
///
/// It is small however many bytes it stands for, and can be committed any number of times, to any volume of its
/// tenant. Garbage collection leaves its pages alone for as long as it is kept, so drop it once it is committed.
#[derive(Clone)]
pub struct Content {
    pub(crate) reader: Reader,
    /// The oldest that any of its values is stamped with.
    pub(crate) epoch: Epoch,
    _hold: Arc<Hold>,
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

    /// Stamps all its values with `epoch`, so that a commit need not put them again.
    pub(crate) async fn touch(&self, epoch: Epoch) -> Result<()> {
        let values = &self.reader.values;
        let mut pending = self.reader.extents.to_vec();
        while !pending.is_empty() {
            let batch = pending.split_off(pending.len().saturating_sub(TOUCH_BATCH));
            touch_all(values, &batch, epoch).await?;
            for extent in batch {
                if let Some(list) = extent.indirection() {
                    for node in values.fetch(&[list]).await? {
                        pending.extend(node.expand(&extent)?);
                    }
                }
            }
        }
        Ok(())
    }
}

async fn touch_all(values: &Values, extents: &[Extent], epoch: Epoch) -> Result<()> {
    let value = |extent: &Extent| match extent.source {
        Source::Page { value, .. } | Source::List { value, .. } => Some(value),
        Source::Hole | Source::Node { .. } => None,
    };
    let named: Vec<ValueRef> = extents.iter().filter_map(value).collect();
    try_join_all(named.into_iter().map(|value| values.touch(value, epoch)).collect::<Vec<_>>()).await.map(drop)
}

/// Gathers a write's extents in order. Whenever a level is full it is stored as a list, one extent of the next level.
pub(crate) struct ContentBuilder {
    values: Values,
    pub(crate) epoch: Epoch,
    hold: Arc<Hold>,
    levels: Vec<Vec<Extent>>,
}

impl ContentBuilder {
    pub(crate) fn new(volume: &Volume) -> Self {
        let (epoch, hold) = volume.client().0.session.hold_epoch();
        Self { values: volume.values().clone(), epoch, hold: Arc::new(hold), levels: vec![Vec::new()] }
    }

    pub(crate) async fn push(&mut self, extent: Extent) -> Result<()> {
        extent::push_joined(&mut self.levels[0], extent);
        let mut level = 0;
        while self.levels[level].len() == NODE_EXTENTS {
            self.seal(level).await?;
            level += 1;
        }
        Ok(())
    }

    async fn seal(&mut self, level: usize) -> Result<()> {
        let extents = std::mem::take(&mut self.levels[level]);
        let list = match extents[..] {
            [] => return Ok(()),
            [only] => only,
            [first, .., last] => {
                let data_bytes = extents.iter().map(Extent::data_bytes).sum();
                let extents =
                    extents.iter().map(|extent| Extent { start: extent.start - first.start, ..*extent }).collect();
                let value = self.values.put_list(Node { extents }, self.epoch).await?;
                Extent {
                    start: first.start,
                    length: last.end() - first.start,
                    source: Source::List { value, offset: 0, data_bytes },
                }
            }
        };
        self.levels.resize(self.levels.len().max(level + 2), Vec::new());
        self.levels[level + 1].push(list);
        Ok(())
    }

    pub(crate) async fn finish(mut self, length: u64) -> Result<Content> {
        let mut level = 0;
        while self.levels.iter().map(Vec::len).sum::<usize>() > EXTENTS_PER_WRITE {
            self.seal(level).await?;
            level += 1;
        }
        let extents = self.levels.into_iter().rev().flatten().collect();
        Ok(Content {
            reader: Reader { values: self.values, extents, size: length },
            epoch: self.epoch,
            _hold: self.hold,
        })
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
            touch_all(self.values(), &pages, builder.epoch).await?;
            for page in pages {
                builder.push(page).await?;
            }
        }
    }

    /// Contents, one after another, as one.
    pub async fn concat(&self, parts: &[Content]) -> Result<Content> {
        let (mut builder, mut length) = (ContentBuilder::new(self), 0);
        let oldest = parts.iter().min_by_key(|part| part.epoch);
        for part in parts {
            self.check_tenant(&part.reader.values)?;
            let start = length;
            length = limits::range_end(start, part.length())?;
            // Lists within lists would grow deeper with every call, so only pages are taken over.
            let mut walk = Walk::new(&part.reader.extents, 0..part.length());
            while let Some(page) = walk.next(self.values()).await? {
                builder.push(Extent { start: start + page.start, ..page }).await?;
            }
        }
        let content = builder.finish(length).await?;
        Ok(match oldest {
            Some(oldest) if oldest.epoch < content.epoch => Content { reader: content.reader, ..oldest.clone() },
            _ => content,
        })
    }

    pub(crate) fn check_tenant(&self, source: &Values) -> Result<()> {
        if source.tenant == self.values().tenant && Arc::ptr_eq(&source.stores, &self.values().stores) {
            return Ok(());
        }
        let message =
            format!("volume {} cannot share data of another tenant or client: read it and write it", self.name());
        Err(Error::new(ErrorKind::Invalid, message))
    }
}
