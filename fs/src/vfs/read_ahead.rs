//! Read-ahead for a descriptor that reads committed bytes in sequence.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Result, Version};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio_util::task::AbortOnDropHandle;

use crate::backend::Blob;
use crate::base::{MemoryPool, Reservation};
use crate::writeback::concat;

const FETCH_BYTES: u64 = 1 << 20;
/// Read-ahead starts after this many bytes in sequence. Its window is twice the sequence, up to [`WINDOW_BYTES`].
const START_BYTES: u64 = 128 << 10;
const WINDOW_BYTES: u64 = 16 << 20;
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Fetch {
    range: Range<u64>,
    /// `None` if the fetch failed. The read that needs the bytes then tries for itself, and reports why.
    bytes: Shared<BoxFuture<'static, Option<Bytes>>>,
    _reservation: Arc<Reservation>,
}

#[derive(Default)]
pub(super) struct ReadAhead {
    version: Version,
    /// The bytes read in sequence so far.
    sequence: Range<u64>,
    /// In order, and without gaps.
    fetches: VecDeque<Fetch>,
    last_used: Option<Instant>,
}

impl ReadAhead {
    /// Records the read before it returns, so that the caller can release its lock. The future brings the bytes.
    pub(super) fn read(
        &mut self,
        blob: Blob,
        range: Range<u64>,
        pool: &Arc<MemoryPool>,
    ) -> impl Future<Output = Result<Bytes>> + use<> {
        // The kernel skips what it has cached, and its requests can overtake each other.
        let tolerance = if self.fetches.is_empty() { 0 } else { 2 * FETCH_BYTES };
        let version = blob.attributes().version;
        let follows = version == self.version && range.start.abs_diff(self.sequence.end) <= tolerance;
        if !follows {
            *self = Self { version, sequence: range.clone(), ..Self::default() };
        }
        self.sequence.end = self.sequence.end.max(range.end);
        self.last_used = Some(Instant::now());

        let overlaps = |fetch: &&Fetch| fetch.range.start < range.end && range.start < fetch.range.end;
        let useful = self.fetches.iter().filter(overlaps).cloned().collect();
        self.fetches.retain(|fetch| fetch.range.end > range.end);
        if follows {
            self.fill_window(&blob, pool);
        }
        read_through(blob, range, useful)
    }

    fn fill_window(&mut self, blob: &Blob, pool: &Arc<MemoryPool>) {
        let length = self.sequence.end - self.sequence.start;
        let until = blob.size().min(self.sequence.end + WINDOW_BYTES.min(2 * length));
        let mut start = self.fetches.back().map_or(self.sequence.end, |last| last.range.end);
        while length >= START_BYTES && start < until {
            let end = blob.size().min((start + 1).next_multiple_of(FETCH_BYTES));
            let mut reservation = pool.empty_reservation();
            if !reservation.try_resize((end - start) as usize) {
                return;
            }
            let blob = blob.clone();
            let task = AbortOnDropHandle::new(tokio::spawn(async move { blob.read(start, end - start).await.ok() }));
            let bytes = task.map(|ended| ended.ok().flatten()).boxed().shared();
            self.fetches.push_back(Fetch { range: start..end, bytes, _reservation: Arc::new(reservation) });
            start = end;
        }
    }

    pub(super) fn release_if_idle(&mut self) {
        if self.last_used.is_some_and(|last_used| last_used.elapsed() > IDLE_AFTER) {
            *self = Self::default();
        }
    }
}

/// Takes the start of a range from the fetches, as far as they reach, and reads the rest from the blob.
async fn read_through(blob: Blob, range: Range<u64>, fetches: Vec<Fetch>) -> Result<Bytes> {
    let mut parts = Vec::new();
    let mut position = range.start;
    for fetch in fetches {
        let Range { start, end } = fetch.range;
        if start > position {
            break;
        }
        let Some(bytes) = fetch.bytes.await else { break };
        let end = end.min(range.end);
        parts.push(bytes.slice((position - start) as usize..(end - start) as usize));
        position = end;
    }
    if position < range.end {
        parts.push(blob.read(position, range.end - position).await?);
    }
    Ok(concat(parts))
}
