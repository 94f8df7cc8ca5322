//! A run of consecutive written bytes that stays in the file's log, and is uploaded from there in the background
//! (`writeMode: staged`).

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blobweave_client::Result;
use blobweave_rpc::runtime;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::ReadSource;
use crate::backend::{Content, Volume};
use crate::base::MemoryBudget;

/// The upload reads this much from the log at a time, or one page if that is more.
const PIECE_BYTES: u64 = 1 << 20;

/// Where written bytes are in a log.
pub(super) struct LoggedData {
    pub(super) data: Arc<File>,
    pub(super) position: u64,
    pub(super) length: u64,
}

/// What the writer tells the upload.
#[derive(Clone, Copy)]
struct RunState {
    length: u64,
    /// Whether the run has stopped growing.
    sealed: bool,
}

pub(super) struct StagedRun {
    /// For an append, where it would land if nobody else appended.
    pub(super) offset: u64,
    pub(super) append: bool,
    data: Arc<File>,
    position: u64,
    state: watch::Sender<RunState>,
    sent_bytes: Arc<AtomicU64>,
    /// The result of the upload task, which is aborted if the run is dropped.
    content: Shared<BoxFuture<'static, Result<Content>>>,
}

impl StagedRun {
    pub(super) fn new(volume: &Volume, budget: &MemoryBudget, offset: u64, append: bool, logged: LoggedData) -> Self {
        let LoggedData { data, position, length } = logged;
        let state = watch::Sender::new(RunState { length, sealed: false });
        let sent_bytes = Arc::<AtomicU64>::default();
        let upload = Upload {
            volume: volume.clone(),
            budget: budget.clone(),
            offset,
            source: ReadSource::Log(data.clone(), position..u64::MAX),
            state: state.subscribe(),
            sent_bytes: sent_bytes.clone(),
        };
        let content = AbortOnDropHandle::new(tokio::spawn(upload.run().in_current_span()))
            .map(runtime::flatten_join)
            .boxed()
            .shared();
        Self { offset, append, data, position, state, sent_bytes, content }
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.state.borrow().length
    }

    /// Returns whether the run has taken the write, which must follow it both in the file and in the log. Any other
    /// write seals the run.
    pub(super) fn try_extend(&mut self, offset: u64, append: bool, logged: &LoggedData) -> bool {
        let RunState { length, sealed } = *self.state.borrow();
        let follows = offset == self.offset + length && logged.position == self.position + length;
        let extends = follows && append == self.append && !sealed;
        let length = if extends { length + logged.length } else { length };
        self.state.send_replace(RunState { length, sealed: !extends });
        extends
    }

    /// The bytes that are not yet uploaded.
    pub(super) fn backlog_bytes(&self) -> u64 {
        // After a failure there is nothing to wait for, and the commit reports it.
        if self.state.is_closed() { 0 } else { self.state.borrow().length - self.sent_bytes.load(Relaxed) }
    }

    /// Seals the run, and waits until all of it is on the stores.
    pub(super) async fn finish(&self) -> Result<Content> {
        self.state.send_modify(|state| state.sealed = true);
        self.content.clone().await
    }

    /// Where to read a range of the file that lies within the run.
    pub(super) fn source(&self, range: Range<u64>) -> ReadSource {
        let within = range.start - self.offset..range.end - self.offset;
        match self.content.peek() {
            Some(Ok(content)) => ReadSource::Content(content.slice(within)),
            _ => ReadSource::Log(self.data.clone(), self.position + within.start..self.position + within.end),
        }
    }
}

struct Upload {
    volume: Volume,
    budget: MemoryBudget,
    offset: u64,
    source: ReadSource,
    state: watch::Receiver<RunState>,
    sent_bytes: Arc<AtomicU64>,
}

impl Upload {
    async fn run(mut self) -> Result<Content> {
        let mut writer = self.volume.writer(self.offset);
        let mut reservation = self.budget.writes.empty_reservation();
        let piece_bytes = PIECE_BYTES.max(self.volume.options().page_bytes as u64);
        loop {
            let sent = self.sent_bytes.load(Relaxed);
            let piece_end = (self.offset + sent + 1).next_multiple_of(piece_bytes) - self.offset;
            let is_ready = |state: &RunState| state.sealed || state.length >= piece_end;
            let end = self.state.wait_for(is_ready).await.map_or(sent, |state| state.length.min(piece_end));
            if end == sent {
                return writer.finish().await;
            }

            let _permit = self.budget.uploads.acquire().await;
            writer.write(self.source.slice(sent..end).read().await?).await?;
            // The writer may keep back up to a page. At the end, or without memory for that page, it must send it now.
            if end < piece_end || !reservation.try_resize(self.volume.options().page_bytes) {
                writer.skip(0).await?;
            }
            self.sent_bytes.store(end, Relaxed);
            self.budget.progress.record();
        }
    }
}
