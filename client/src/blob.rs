//! An open blob: one file at one version, ready to be read.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::extent::Extent;
use blobweave_core::id::Version;
use blobweave_core::tree::{self, DiffSide, Layout, Walk};
use blobweave_data::TenantValues;
use blobweave_proto::convert::required;
use blobweave_proto::v1::StatReply;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use crate::reader::Reader;
use crate::session::Hold;
use crate::{Attributes, Error, ErrorKind, Piece, Result, Volume};

/// A file as it was when [`View::open`](crate::View::open) found it. Garbage collection spares its bytes for as long as
/// the handle exists.
///
/// Reads go straight to the stores. They ask a version manager only if the file's tree has been replaced by a newer one
/// with the same bytes, and has been collected.
#[derive(Clone)]
pub struct Blob {
    volume: Volume,
    /// The volume's, with the blob's pages that were only on the version managers when it was opened.
    values: TenantValues,
    /// Shared by the clones.
    extents: Arc<Mutex<Arc<[Extent]>>>,
    version: Version,
    attributes: Attributes,
    pub(crate) tail_extents: usize,
    _hold: Arc<Hold>,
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
    /// `reply` is that to a `Stat` which asked for the layout, and `hold` keeps its version.
    pub(crate) fn new(volume: Volume, attributes: Attributes, reply: StatReply, hold: Arc<Hold>) -> Result<Self> {
        let layout = Layout::try_from(&required(reply.layout, "layout")?)?;
        Ok(Self {
            values: volume.values().clone().with_carried(reply.carried)?,
            volume,
            extents: Arc::new(Mutex::new(layout.flatten().into())),
            version: reply.version,
            attributes,
            tail_extents: layout.tail.len(),
            _hold: hold,
        })
    }

    pub(crate) fn reader(&self) -> Reader {
        Reader { values: self.values.clone(), extents: self.extents.lock().clone(), size: self.size() }
    }

    /// Runs `work`, and again if it has failed for want of nodes that a weave has replaced.
    pub(crate) async fn with_reader<T, F: Future<Output = Result<T>>>(&self, work: impl Fn(Reader) -> F) -> Result<T> {
        loop {
            let reader = self.reader();
            let used = reader.extents.clone();
            match work(reader).await {
                Err(error) => Box::pin(self.follow_weave(&used, error)).await?,
                done => return done,
            }
        }
    }

    /// A weave gives a version a new tree, and a hold on the version keeps only that one. Takes up the new tree if that
    /// explains `error`, and otherwise returns the error.
    async fn follow_weave(&self, used: &[Extent], error: Error) -> Result<()> {
        if error.kind() != ErrorKind::Corrupt || self.tail_extents == 0 {
            return Err(error);
        }
        let layout = self.volume.layout_at(self.version, self.attributes.inode).await;
        let woven = layout.ok().map(|layout| layout.flatten()).filter(|extents| extents[..] != *used).ok_or(error)?;
        *self.extents.lock() = woven.into();
        Ok(())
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
        self.with_reader(|reader| async move { reader.read(offset, length).await }).await
    }

    /// Reads a range piece by piece, with parallel read-ahead and in bounded memory.
    pub fn stream(&self, offset: u64, length: u64) -> BoxStream<'static, Result<Piece>> {
        let reader = self.reader();
        let pieces = reader.stream(offset, length);
        // The stream owns a handle, so the version is kept for as long as the stream exists.
        let state = BlobStream { blob: self.clone(), rest: reader.clamp(offset, length), used: reader.extents, pieces };
        stream::try_unfold(state, BlobStream::next).boxed()
    }

    /// The first position from `offset` on that is not in a hole, if there is one.
    pub async fn next_data(&self, offset: u64) -> Result<Option<u64>> {
        let find = |reader: Reader| async move {
            let mut walk = Walk::new(&reader.extents, reader.clamp(offset, u64::MAX));
            Ok(walk.next(&reader.values).await?.map(|page| page.start))
        };
        self.with_reader(find).await
    }

    /// The first position from `offset` on that is in a hole, or else the blob's end.
    pub async fn next_hole(&self, offset: u64) -> Result<u64> {
        let find = |reader: Reader| async move {
            let rest = reader.clamp(offset, u64::MAX);
            let mut position = rest.start;
            let mut walk = Walk::new(&reader.extents, rest);
            while let Some(page) = walk.next(&reader.values).await?.filter(|page| page.start == position) {
                position = page.end();
            }
            Ok(position)
        };
        self.with_reader(find).await
    }

    /// The ranges in which `other` differs, found without reading data and without entering shared subtrees.
    ///
    /// Pages are compared by name, so a page that was rewritten counts as a whole, however little of it differs.
    pub async fn diff(&self, other: &Self) -> Result<Vec<Range<u64>>> {
        let compare = |old: Reader| other.with_reader(move |new| changed_ranges(old.clone(), new));
        let mut ranges = self.with_reader(compare).await?;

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

async fn changed_ranges(old: Reader, new: Reader) -> Result<Vec<Range<u64>>> {
    let old = DiffSide { source: &old.values, extents: &old.extents };
    let new = DiffSide { source: &new.values, extents: &new.extents };
    tree::diff(old, new).await
}

/// A stream of a blob that goes on from where it is after [`Blob::follow_weave`].
struct BlobStream {
    blob: Blob,
    rest: Range<u64>,
    /// What `pieces` reads.
    used: Arc<[Extent]>,
    pieces: BoxStream<'static, Result<Piece>>,
}

impl BlobStream {
    async fn next(mut self) -> Result<Option<(Piece, Self)>> {
        loop {
            match self.pieces.try_next().await {
                Ok(None) => return Ok(None),
                Ok(Some(piece)) => {
                    self.rest.start += piece.length();
                    return Ok(Some((piece, self)));
                }
                Err(error) => Box::pin(self.blob.follow_weave(&self.used, error)).await?,
            }
            let reader = self.blob.reader();
            self.pieces = reader.stream(self.rest.start, self.rest.end - self.rest.start);
            self.used = reader.extents;
        }
    }
}
