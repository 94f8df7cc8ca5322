//! Turning extents into bytes.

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

/// A run is fetched as a whole. It ends at this many bytes or extents.
const RUN_BYTES: u64 = 1 << 20;
const RUN_EXTENTS: usize = 256;
const RUNS_IN_FLIGHT: usize = 24;
const CLOSE_BYTES: usize = 4 << 10;
const READ_BYTES: u64 = 1 << 30;

/// The next part of a range that is being read. There will never be a third kind.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Piece {
    Data(Bytes),
    /// This many zeros, which are stored nowhere.
    Hole(u64),
}

impl Piece {
    /// The bytes of the range that it stands for.
    pub fn length(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Hole(length) => *length,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) values: TenantValues,
    /// Sorted.
    pub(crate) extents: Arc<[Extent]>,
    pub(crate) size: u64,
}

/// Cuts a range into runs of pages and holes.
struct Runs {
    walk: Walk,
    rest: Range<u64>,
    /// What did not fit into the last run.
    carried: Option<Extent>,
}

impl Runs {
    async fn next(&mut self, values: &TenantValues) -> Result<Vec<Extent>> {
        let (mut run, mut bytes) = (Vec::new(), 0);
        while !self.rest.is_empty() && bytes < RUN_BYTES && run.len() < RUN_EXTENTS {
            let page = match self.carried.take() {
                Some(page) => Some(page),
                None => self.walk.next(values).await?,
            };
            let position = self.rest.start;
            let next = match page {
                Some(page) if page.start == position => Extent { length: page.length.min(RUN_BYTES), ..page },
                _ => Extent::hole(position..page.map_or(self.rest.end, |page| page.start)),
            };
            self.carried = page.and_then(|page| page.clip(next.end()..u64::MAX));
            self.rest.start = next.end();
            bytes += next.data_bytes();
            extent::push_joined(&mut run, next);
        }
        Ok(run)
    }
}

fn part_of_page(extent: &Extent) -> Option<(ValueRef, Range<usize>)> {
    let Source::Page { value, offset } = extent.source else { return None };
    Some((value, offset as usize..(offset + extent.length) as usize))
}

/// Parts of one page that lie close together are fetched as one, since they come in the same frames.
async fn fetch(values: TenantValues, run: Vec<Extent>) -> Result<Vec<Piece>> {
    let mut parts: Vec<(ValueRef, Range<usize>)> = run.iter().filter_map(part_of_page).collect();
    parts.sort_by_key(|(value, range)| (*value, range.start));
    parts.dedup_by(|(value, range), (earlier_value, earlier)| {
        let close = value == earlier_value && range.start <= earlier.end + CLOSE_BYTES;
        earlier.end = if close { earlier.end.max(range.end) } else { earlier.end };
        close
    });
    let gets = parts.iter().map(|(value, range)| values.read(*value, range.clone()));
    let fetched: Vec<Bytes> = try_join_all(gets.collect::<Vec<_>>()).await?.into_iter().map(Bytes::from).collect();
    let piece = |extent: &Extent| {
        let Some((value, range)) = part_of_page(extent) else { return Piece::Hole(extent.length) };
        let index = parts.partition_point(|(other, part)| (*other, part.start) <= (value, range.start)) - 1;
        let start = parts[index].1.start;
        Piece::Data(fetched[index].slice(range.start - start..range.end - start))
    };
    Ok(run.iter().map(piece).collect())
}

impl Reader {
    /// The part of a range that lies before the end.
    pub(crate) fn clamp(&self, offset: u64, length: u64) -> Range<u64> {
        offset.min(self.size)..offset.saturating_add(length).min(self.size)
    }

    fn runs(&self, range: Range<u64>) -> impl Stream<Item = Result<(TenantValues, Vec<Extent>)>> + Send + use<> {
        let runs = Runs { walk: Walk::new(&self.extents, range.clone()), rest: range, carried: None };
        stream::try_unfold((self.values.clone(), runs), |(values, mut runs)| async move {
            let run = runs.next(&values).await?;
            Ok((!run.is_empty()).then(|| ((values.clone(), run), (values, runs))))
        })
    }

    pub(crate) async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let range = self.clamp(offset, length);
        let length = range.end - range.start;
        if length > READ_BYTES {
            let message = format!("{length} bytes are over the limit on one read into memory, 1 GiB: stream them");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let mut runs = self.runs(range).map_ok(|(values, run)| fetch(values, run)).try_buffered(RUNS_IN_FLIGHT).boxed();
        let mut bytes: Vec<u8> = Vec::new();
        while let Some(pieces) = runs.try_next().await? {
            for piece in pieces {
                match piece {
                    Piece::Data(data) if data.len() as u64 == length => return Ok(data),
                    Piece::Data(data) => {
                        bytes.reserve_exact(length as usize - bytes.len());
                        bytes.extend_from_slice(&data);
                    }
                    Piece::Hole(zeros) => bytes.resize(bytes.len() + zeros as usize, 0),
                }
            }
        }
        Ok(bytes.into())
    }

    /// Each run is a task of its own, so that checking and decompressing use every core.
    pub(crate) fn stream(&self, offset: u64, length: u64) -> BoxStream<'static, Result<Piece>> {
        let start = |(values, run)| {
            let task = AbortOnDropHandle::new(tokio::spawn(fetch(values, run).in_current_span()));
            async { runtime::joined(task.await) }
        };
        let runs = self.runs(self.clamp(offset, length)).map_ok(start).try_buffered(RUNS_IN_FLIGHT);
        runs.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed()
    }
}
