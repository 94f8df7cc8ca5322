//! Makes a file's pending changes anew from its log, after garbage collection has taken their pages (invariant 12).
//!
//! Uploaded pages are protected only while the mount's session lasts. After a partition, their commit is refused and
//! their reads fail. The changes are then applied again, which uploads them again, and the commit keeps its id.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use blobweave_client::{ErrorKind, Revision};

use super::changes::{Payload, unreadable};
use super::pending::PendingChanges;
use super::{Base, LockedFile, ReadSource};
use crate::backend::{Blob, Content, View};
use crate::base::{Error, Result};
use crate::writeback::journal::{FileLog, LogEntry, Replayed};

/// How often a step other than a commit is repeated after it has found pages missing. Each time takes a new partition.
pub(crate) const REDO_ATTEMPTS: Range<u32> = 0..2;
/// Further sources of copies are opened again by their version, if that is still kept.
const MAX_COPY_SOURCES: usize = 1024;

/// What making the pending changes anew takes besides the log.
#[derive(Default)]
pub(super) struct Redo {
    /// A change that the log has refused. It comes before those in the log.
    pub(super) unlogged: Option<(LogEntry, Payload)>,
    /// Some change is neither in the log nor in `unlogged`, so nothing can be made anew.
    pub(super) is_incomplete: bool,
    /// The pending changes are being made anew, and are only the first so many.
    pub(super) is_running: bool,
    /// An orphan's base from before its changes were first folded into it.
    pub(super) unfolded_base: Option<Box<Base>>,
    /// The files that were copied from. Their pages may outlive their version.
    copy_sources: Vec<Blob>,
}

impl Redo {
    pub(super) fn keep_copy_source(&mut self, blob: &Blob) {
        let is_same =
            |kept: &Blob| kept.version() == blob.version() && kept.attributes().inode == blob.attributes().inode;
        if self.copy_sources.len() < MAX_COPY_SOURCES && !self.copy_sources.iter().any(is_same) {
            self.copy_sources.push(blob.clone());
        }
    }
}

/// Whether the error is what pages give that have been collected.
pub(crate) fn may_be_swept(error: &Error) -> bool {
    matches!(error, Error::Cluster(error) if matches!(error.kind(), ErrorKind::StaleEpoch | ErrorKind::Corrupt))
}

/// What a read had been given as its sources.
#[derive(Clone, Copy)]
pub(crate) struct SourcesUsed {
    renewals: u32,
    base: bool,
    uploads: bool,
}

impl SourcesUsed {
    pub(super) fn of(sources: &[ReadSource], renewals: u32) -> Self {
        Self {
            renewals,
            base: sources.iter().any(|source| matches!(source, ReadSource::Blob(..))),
            uploads: sources.iter().any(|source| matches!(source, ReadSource::Content(_))),
        }
    }
}

impl LockedFile<'_> {
    pub(crate) fn describe_sources(&self, sources: &[ReadSource]) -> SourcesUsed {
        SourcesUsed::of(sources, self.file.renewals)
    }

    /// Replaces the sources in which a read has found pages missing. `head` is given if the file follows the newest
    /// version. Returns whether another read can fare better.
    pub(crate) async fn renew_sources(&mut self, used: SourcesUsed, head: Option<&View>) -> Result<bool> {
        // Of the reads that fail together, only the first has work to do.
        if used.renewals != self.file.renewals {
            return Ok(true);
        }
        let head = head.filter(|_| used.base && !self.is_orphan());
        if let Some(head) = head {
            self.open_base(head).await?;
            self.file.renewals = self.file.renewals.wrapping_add(1);
        }
        Ok((used.uploads && self.try_redo().await?) || head.is_some())
    }

    /// Returns false, and changes nothing, if the pending changes cannot be made anew.
    pub(super) async fn try_redo(&mut self) -> Result<bool> {
        let Some(redo) = self.file.pending.take_if(|pending| !pending.redo.is_incomplete).map(|pending| pending.redo)
        else {
            return Ok(false);
        };
        Box::pin(self.redo(redo)).await.map(|()| true)
    }

    /// Nothing may be pending. After a failure the changes are lost.
    pub(super) async fn redo(&mut self, mut redo: Redo) -> Result<()> {
        tracing::info!("pending writes to inode {} of volume {} are uploaded again", self.inode.id, self.volume.name());
        self.file.renewals = self.file.renewals.wrapping_add(1);
        let mut attempts = REDO_ATTEMPTS;
        loop {
            let Err(error) = self.apply_again(redo).await else {
                self.pending_mut().redo.is_running = false;
                self.update_uncommitted_attributes();
                return Ok(());
            };
            // Without pending changes, the loss has been recorded already.
            let Some(pending) = self.file.pending.take() else { return Err(error) };
            if !may_be_swept(&error) || attempts.next().is_none() {
                return self.discard_on_error(Err(error.into_public()));
            }
            redo = pending.redo;
        }
    }

    async fn apply_again(&mut self, mut redo: Redo) -> Result<()> {
        if let Some(base) = redo.unfolded_base.take() {
            self.file.base = Some(base);
        }
        let unlogged = redo.unlogged.clone();
        let mut pending = PendingChanges::new(self.inode.cache.lock().committed.size);
        pending.redo = Redo { is_running: true, ..redo };
        self.file.pending = Some(Box::new(pending));

        if let Some((entry, payload)) = unlogged {
            let payload = self.copy_again(&entry).await?.map_or(payload, Payload::Content);
            self.apply(entry, payload, None).await?;
        }
        let Some(mut log) = self.file.log.as_deref().map(FileLog::reread).transpose().map_err(unreadable)? else {
            return Ok(());
        };
        while let Some(replayed) = log.replay_next().map_err(unreadable)? {
            if self.is_orphan() && self.pending_mut().is_full() {
                self.fold_into_base().await?;
            }
            let payload = self.logged_payload(log.data.clone(), &replayed).await?;
            self.apply(replayed.entry, payload, Some(replayed.position)).await?;
        }
        Ok(())
    }

    /// What applying an entry of the log needs. `data` is the log's data file.
    pub(super) async fn logged_payload(
        &self,
        data: Arc<File>,
        Replayed { entry, position }: &Replayed,
    ) -> blobweave_client::Result<Payload> {
        if let LogEntry::Write { length, .. } = entry
            && !self.is_staged()
        {
            return Ok(Payload::Data(ReadSource::Log(data, *position..position + length).read().await?.into()));
        }
        Ok(self.copy_again(entry).await?.map_or(Payload::None, Payload::Content))
    }

    /// The content of a copy. `None` if the entry is no copy.
    async fn copy_again(&self, entry: &LogEntry) -> blobweave_client::Result<Option<Content>> {
        let LogEntry::Copy { from, version, range, .. } = entry else { return Ok(None) };
        let sources = self.file.pending.as_ref().map_or(&[][..], |pending| &pending.redo.copy_sources);
        let blob = match sources.iter().find(|blob| blob.version() == *version && blob.attributes().inode == *from) {
            Some(blob) => blob.clone(),
            None => self.volume.at(Revision::Number(*version)).await?.open(*from).await?,
        };
        self.volume.copy(&blob, range.clone()).await.map(Some)
    }

    /// Has the mount's lease keep the version of a file that is about to lose its last name, until the file is closed.
    /// No later version has its bytes, and the session's hold does not outlast a partition.
    pub(crate) async fn hold_for_removal(&mut self, blob: &Blob) {
        let is_needed = blob.size() > 0 && blob.attributes().links == 1;
        let Some(lease) = self.committer.current_lease().filter(|_| is_needed) else { return };
        match lease.hold_version(self.inode.id, Some(blob.version())).await {
            Ok(()) => self.file.holds_version = true,
            Err(error) => tracing::debug!("a removed file may not outlast a partition: {error:#}"),
        }
    }

    pub(super) fn end_hold(&self) {
        if let Some(lease) = self.committer.current_lease().filter(|_| self.file.holds_version) {
            let inode = self.inode.id;
            // After a failure, the hold ends with the lease.
            tokio::spawn(async move { drop(lease.hold_version(inode, None).await) });
        }
    }
}
