//! Reading ahead of a descriptor that reads in sequence.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Blob, Result, Version};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio_util::task::AbortOnDropHandle;

use super::source::joined;
use crate::budget::{Allowance, Share};

const FETCH_BYTES: u64 = 1 << 20;
/// A sequence this long starts it. The window is twice the sequence, up to its limit.
const START_BYTES: u64 = 128 << 10;
const WINDOW_BYTES: u64 = 16 << 20;
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Fetch {
    range: Range<u64>,
    /// `None` if it failed. The read that needs the bytes then tries for itself, and reports why.
    bytes: Shared<BoxFuture<'static, Option<Bytes>>>,
    _share: Arc<Share>,
}

#[derive(Default)]
pub(crate) struct ReadAhead {
    version: Version,
    /// The bytes read in sequence so far.
    sequence: Range<u64>,
    /// Without gaps.
    fetches: VecDeque<Fetch>,
    used: Option<Instant>,
}

impl ReadAhead {
    /// Notes the read at once. The future brings its bytes.
    pub(crate) fn read(
        &mut self,
        blob: Arc<Blob>,
        range: Range<u64>,
        allowance: &Arc<Allowance>,
    ) -> impl Future<Output = Result<Bytes>> + use<> {
        // The kernel skips what it has cached, and its requests can overtake each other.
        let tolerance = if self.fetches.is_empty() { 0 } else { 2 * FETCH_BYTES };
        let version = blob.attributes().version;
        let follows = version == self.version && range.start.abs_diff(self.sequence.end) <= tolerance;
        if !follows {
            *self = Self { version, sequence: range.clone(), ..Self::default() };
        }
        self.sequence.end = self.sequence.end.max(range.end);
        self.used = Some(Instant::now());
        let overlaps = |fetch: &&Fetch| fetch.range.start < range.end && range.start < fetch.range.end;
        let useful = self.fetches.iter().filter(overlaps).cloned().collect();
        self.fetches.retain(|fetch| fetch.range.end > range.end);
        if follows {
            self.fill(&blob, allowance);
        }
        gather(blob, range, useful)
    }

    fn fill(&mut self, blob: &Arc<Blob>, allowance: &Arc<Allowance>) {
        let length = self.sequence.end - self.sequence.start;
        let until = blob.size().min(self.sequence.end + WINDOW_BYTES.min(2 * length));
        let mut start = self.fetches.back().map_or(self.sequence.end, |last| last.range.end);
        while length >= START_BYTES && start < until {
            let end = blob.size().min((start + 1).next_multiple_of(FETCH_BYTES));
            let mut share = allowance.share();
            if !share.resize((end - start) as usize) {
                return;
            }
            let blob = blob.clone();
            let task = AbortOnDropHandle::new(tokio::spawn(async move { blob.read(start, end - start).await.ok() }));
            let bytes = task.map(|ended| ended.ok().flatten()).boxed().shared();
            self.fetches.push_back(Fetch { range: start..end, bytes, _share: Arc::new(share) });
            start = end;
        }
    }

    pub(crate) fn let_go_if_idle(&mut self) {
        if self.used.is_some_and(|used| used.elapsed() > IDLE_AFTER) {
            *self = Self::default();
        }
    }
}

async fn gather(blob: Arc<Blob>, range: Range<u64>, fetches: Vec<Fetch>) -> Result<Bytes> {
    let (mut parts, mut position) = (Vec::new(), range.start);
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
    Ok(joined(parts))
}
