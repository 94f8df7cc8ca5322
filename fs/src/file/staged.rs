//! Consecutive bytes that are in a file's log, and are uploaded from there in the background.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blobweave_client::{Content, Result, Volume};
use blobweave_rpc::runtime;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::source::Source;
use crate::budget::Budget;

const PIECE_BYTES: u64 = 1 << 20;

/// Where written bytes are in a log.
pub(super) struct Logged {
    pub(super) data: Arc<File>,
    pub(super) position: u64,
    pub(super) length: u64,
}

#[derive(Clone, Copy)]
struct Reach {
    length: u64,
    /// It grows no more.
    sealed: bool,
}

pub(super) struct Staged {
    /// For an append, where it would land if nobody else appended.
    pub(super) offset: u64,
    pub(super) append: bool,
    data: Arc<File>,
    position: u64,
    reach: watch::Sender<Reach>,
    sent_bytes: Arc<AtomicU64>,
    content: Shared<BoxFuture<'static, Result<Content>>>,
}

impl Staged {
    pub(super) fn new(volume: &Volume, budget: &Budget, offset: u64, append: bool, logged: Logged) -> Self {
        let Logged { data, position, length } = logged;
        let (reach, sent_bytes) = (watch::Sender::new(Reach { length, sealed: false }), Arc::<AtomicU64>::default());
        let upload = Upload {
            volume: volume.clone(),
            budget: budget.clone(),
            offset,
            source: Source::Log(data.clone(), position..u64::MAX),
            reach: reach.subscribe(),
            sent_bytes: sent_bytes.clone(),
        };
        let content =
            AbortOnDropHandle::new(tokio::spawn(upload.run().in_current_span())).map(runtime::joined).boxed().shared();
        Self { offset, append, data, position, reach, sent_bytes, content }
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.reach.borrow().length
    }

    /// Takes a write that follows it both in the file and in the log. Any other is its end.
    pub(super) fn extend(&mut self, offset: u64, append: bool, logged: &Logged) -> bool {
        let Reach { length, sealed } = *self.reach.borrow();
        let follows = (offset, append, logged.position) == (self.offset + length, self.append, self.position + length);
        let takes = follows && !sealed;
        self.reach.send_replace(Reach { length: length + if takes { logged.length } else { 0 }, sealed: !takes });
        takes
    }

    /// The bytes that have not yet left the disk.
    pub(super) fn backlog_bytes(&self) -> u64 {
        // After a failure there is nothing to wait for, and the commit reports it.
        if self.reach.is_closed() { 0 } else { self.reach.borrow().length - self.sent_bytes.load(Relaxed) }
    }

    pub(super) async fn store(&self) -> Result<Content> {
        self.reach.send_modify(|reach| reach.sealed = true);
        self.content.clone().await
    }

    pub(super) fn source(&self, range: Range<u64>) -> Source {
        let within = range.start - self.offset..range.end - self.offset;
        match self.content.peek() {
            Some(Ok(content)) => Source::Content(content.slice(within)),
            _ => Source::Log(self.data.clone(), self.position + within.start..self.position + within.end),
        }
    }
}

struct Upload {
    volume: Volume,
    budget: Budget,
    offset: u64,
    source: Source,
    reach: watch::Receiver<Reach>,
    sent_bytes: Arc<AtomicU64>,
}

impl Upload {
    async fn run(mut self) -> Result<Content> {
        let (mut writer, mut share) = (self.volume.writer(self.offset), self.budget.writes.share());
        let piece_bytes = PIECE_BYTES.max(self.volume.options().page_bytes as u64);
        loop {
            let sent = self.sent_bytes.load(Relaxed);
            let wanted = (self.offset + sent + 1).next_multiple_of(piece_bytes) - self.offset;
            let reach = self.reach.wait_for(|reach| reach.sealed || reach.length >= wanted).await.map(|reach| *reach);
            let end = reach.map_or(sent, |reach| reach.length.min(wanted));
            if end == sent {
                return writer.finish().await;
            }
            let _turn = self.budget.uploads.acquire().await;
            writer.write(self.source.slice(sent..end).read().await?).await?;
            // The writer may keep back up to a page. At the end, or without room for that, it has to send it now.
            if end < wanted || !share.resize(self.volume.options().page_bytes) {
                writer.skip(0).await?;
            }
            self.sent_bytes.store(end, Relaxed);
            self.budget.progress.note();
        }
    }
}
