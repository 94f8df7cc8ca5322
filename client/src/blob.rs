//! An open blob: one file at one version, ready to be read.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::id::Version;
use blobweave_core::tree::{self, DiffSide, Layout, Walk};
use blobweave_data::TenantValues;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;

use crate::reader::Reader;
use crate::session::Hold;
use crate::{Attributes, Piece, Result};

/// A file as it was when [`View::open`](crate::View::open) found it. Garbage collection spares its bytes for as long as
/// the handle exists.
///
/// Reads go straight to the stores, and never to a version manager.
#[derive(Clone)]
pub struct Blob {
    pub(crate) reader: Reader,
    version: Version,
    attributes: Attributes,
    #[cfg(feature = "unstable-internal")]
    pub(crate) tail_extents: usize,
    hold: Arc<Hold>,
}

impl fmt::Debug for Blob {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Blob")
            .field("version", &self.version)
            .field("attributes", &self.attributes)
            .finish_non_exhaustive()
    }
}

impl Blob {
    pub(crate) fn new(
        values: TenantValues,
        version: Version,
        attributes: Attributes,
        layout: &Layout,
        hold: Arc<Hold>,
    ) -> Self {
        let reader = Reader { values, extents: layout.flatten().into(), size: attributes.size };
        Self {
            reader,
            version,
            attributes,
            #[cfg(feature = "unstable-internal")]
            tail_extents: layout.tail.len(),
            hold,
        }
    }

    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    pub fn size(&self) -> u64 {
        self.attributes.size
    }

    /// The version of the volume that the blob was opened at.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Reads `length` bytes, or fewer at the end of the blob. One read returns at most 1 GiB.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        self.reader.read(offset, length).await
    }

    /// Reads a range piece by piece, with parallel read-ahead and in bounded memory.
    pub fn stream(&self, offset: u64, length: u64) -> BoxStream<'static, Result<Piece>> {
        // The closure owns the hold, so the version is kept for as long as the stream exists.
        let hold = self.hold.clone();
        (self.reader.stream(offset, length))
            .inspect(move |_| {
                let _kept = &hold;
            })
            .boxed()
    }

    /// The first position from `offset` on that is not in a hole, if there is one.
    pub async fn next_data(&self, offset: u64) -> Result<Option<u64>> {
        let mut walk = Walk::new(&self.reader.extents, self.reader.clamp(offset, u64::MAX));
        Ok(walk.next(&self.reader.values).await?.map(|page| page.start))
    }

    /// The first position from `offset` on that is in a hole, or else the blob's end.
    pub async fn next_hole(&self, offset: u64) -> Result<u64> {
        let rest = self.reader.clamp(offset, u64::MAX);
        let mut position = rest.start;
        let mut walk = Walk::new(&self.reader.extents, rest);
        while let Some(page) = walk.next(&self.reader.values).await?.filter(|page| page.start == position) {
            position = page.end();
        }
        Ok(position)
    }

    /// The ranges in which `other` differs, found without reading data and without entering shared subtrees.
    ///
    /// Pages are compared by name, so a page that was rewritten counts as a whole, however little of it differs.
    pub async fn diff(&self, other: &Self) -> Result<Vec<Range<u64>>> {
        let old = DiffSide { source: &self.reader.values, extents: &self.reader.extents };
        let new = DiffSide { source: &other.reader.values, extents: &other.reader.extents };
        let mut ranges = tree::diff(old, new).await?;

        // All bytes past the end of the shorter blob differ, even if they are holes.
        let mut excess = self.size().min(other.size())..self.size().max(other.size());
        if !excess.is_empty() {
            while let Some(last) = ranges.pop_if(|last| last.end >= excess.start) {
                excess.start = excess.start.min(last.start);
            }
            ranges.push(excess);
        }
        Ok(ranges)
    }
}
