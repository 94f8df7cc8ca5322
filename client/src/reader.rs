//! The read path: turning the extents of a blob or a content into bytes.
//!
//! A walk of the tree yields page extents, which are grouped into *runs*. Several runs are fetched ahead concurrently,
//! and delivered in order.

use std::ops::Range;
use std::sync::Arc;

use blobweave_core::extent::{self, Extent, Source};
use blobweave_core::id::ValueRef;
use blobweave_core::tree::Walk;
use blobweave_data::TenantValues;
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::future::try_join_all;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::{Error, ErrorKind, Result};

/// A run ends once it has this many bytes of data, or [`MAX_RUN_EXTENTS`].
const RUN_BYTES: u64 = 1 << 20;
const MAX_RUN_EXTENTS: usize = 256;
/// The read-ahead of one read or stream.
const RUNS_IN_FLIGHT: usize = 24;
/// Ranges of one page that are at most this far apart are fetched as one, since they mostly come in the same frames.
const COALESCE_GAP_BYTES: usize = 4 << 10;
const MAX_READ_BYTES: u64 = 1 << 30;

/// The next part of a range that is being read. There will never be a third kind.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Piece {
    Data(Bytes),
    /// This many zeros, which are stored nowhere.
    Hole(u64),
}

impl Piece {
    /// How many bytes of the range the piece stands for.
    pub fn length(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Hole(length) => *length,
        }
    }
}

/// Reads `size` bytes that `extents` describe.
#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) values: TenantValues,
    /// Sorted, and without overlap. Gaps are holes.
    pub(crate) extents: Arc<[Extent]>,
    pub(crate) size: u64,
}

impl Reader {
    /// The part of a range that lies before the end.
    pub(crate) fn clamp(&self, offset: u64, length: u64) -> Range<u64> {
        offset.min(self.size)..offset.saturating_add(length).min(self.size)
    }

    pub(crate) async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let range = self.clamp(offset, length);
        let length = range.end - range.start;
        if length > MAX_READ_BYTES {
            let message = format!("{length} bytes are over the limit on one read into memory, 1 GiB: stream them");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }

        let mut runs = self.runs(range).map_ok(Run::fetch).try_buffered(RUNS_IN_FLIGHT).boxed();
        let mut bytes: Vec<u8> = Vec::new();
        while let Some(pieces) = runs.try_next().await? {
            for piece in pieces {
                match piece {
                    // A read within one page needs no copy.
                    Piece::Data(data) if data.len() as u64 == length => return Ok(data),
                    Piece::Data(data) => {
                        bytes.reserve_exact(length as usize - bytes.len());
                        bytes.extend_from_slice(&data);
                    }
                    Piece::Hole(zeros) => bytes.resize(bytes.len() + zeros as usize, 0),
                }
            }
        }
        debug_assert_eq!(bytes.len() as u64, length, "the runs cover the whole range");
        Ok(bytes.into())
    }

    /// Each run is fetched by a task of its own, so that checksums and decompression use every core.
    pub(crate) fn stream(&self, offset: u64, length: u64) -> BoxStream<'static, Result<Piece>> {
        let spawn_fetch = |run: Run| {
            let task = AbortOnDropHandle::new(tokio::spawn(run.fetch().in_current_span()));
            async { runtime::flatten_join(task.await) }
        };
        let runs = self.runs(self.clamp(offset, length)).map_ok(spawn_fetch).try_buffered(RUNS_IN_FLIGHT);
        runs.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed()
    }

    fn runs(&self, range: Range<u64>) -> impl Stream<Item = Result<Run>> + Send + use<> {
        let walk = Walk::new(&self.extents, range.clone());
        let cutter = RunCutter { values: self.values.clone(), walk, remaining: range, leftover: None };
        stream::try_unfold(cutter, |mut cutter| async move { Ok(cutter.next().await?.map(|run| (run, cutter))) })
    }
}

/// Cuts a range into runs.
struct RunCutter {
    values: TenantValues,
    walk: Walk,
    remaining: Range<u64>,
    /// What the walk has yielded and no run has taken yet.
    leftover: Option<Extent>,
}

impl RunCutter {
    async fn next(&mut self) -> Result<Option<Run>> {
        let mut extents = Vec::new();
        let mut data_bytes = 0;
        while !self.remaining.is_empty() && data_bytes < RUN_BYTES && extents.len() < MAX_RUN_EXTENTS {
            let page = match self.leftover.take() {
                Some(page) => Some(page),
                None => self.walk.next(&self.values).await?,
            };
            let position = self.remaining.start;
            let next = match page {
                Some(page) if page.start == position => Extent { length: page.length.min(RUN_BYTES), ..page },
                Some(page) => Extent::hole(position..page.start),
                None => Extent::hole(self.remaining.clone()),
            };
            self.leftover = page.and_then(|page| page.clip(next.end()..u64::MAX));
            self.remaining.start = next.end();
            data_bytes += next.data_bytes();
            extent::push_joined(&mut extents, next);
        }
        if extents.is_empty() {
            return Ok(None);
        }
        Ok(Some(Run { values: self.values.clone(), extents }))
    }
}

/// Consecutive pages and holes that are fetched together.
struct Run {
    values: TenantValues,
    extents: Vec<Extent>,
}

impl Run {
    /// Returns one piece for each extent.
    async fn fetch(self) -> Result<Vec<Piece>> {
        let reads = coalesce(self.extents.iter().filter_map(PageRange::of).collect());
        let gets: Vec<_> = reads.iter().map(|read| self.values.read(read.page, read.range.clone())).collect();
        let fetched: Vec<Bytes> = try_join_all(gets).await?.into_iter().map(Bytes::from).collect();

        let piece = |extent: &Extent| {
            let Some(wanted) = PageRange::of(extent) else { return Piece::Hole(extent.length) };
            // The last read that starts at or before the extent covers it.
            let index = reads.partition_point(|read| read.sort_key() <= wanted.sort_key()) - 1;
            let read_start = reads[index].range.start;
            Piece::Data(fetched[index].slice(wanted.range.start - read_start..wanted.range.end - read_start))
        };
        Ok(self.extents.iter().map(piece).collect())
    }
}

/// A range of a page's raw bytes.
struct PageRange {
    page: ValueRef,
    range: Range<usize>,
}

impl PageRange {
    /// The bytes that an extent names, or `None` for a hole.
    fn of(extent: &Extent) -> Option<Self> {
        let Source::Page { value, offset } = extent.source else { return None };
        Some(Self { page: value, range: offset as usize..(offset + extent.length) as usize })
    }

    fn sort_key(&self) -> (ValueRef, usize) {
        (self.page, self.range.start)
    }
}

/// Sorts ranges, and merges those that lie close together in one page.
fn coalesce(mut ranges: Vec<PageRange>) -> Vec<PageRange> {
    ranges.sort_by_key(PageRange::sort_key);
    ranges.dedup_by(|next, kept| {
        let is_close = next.page == kept.page && next.range.start <= kept.range.end + COALESCE_GAP_BYTES;
        if is_close {
            kept.range.end = kept.range.end.max(next.range.end);
        }
        is_close
    });
    ranges
}
