//! Commits a file's pending changes, or hands those of a new small file to the pipeline in place of a commit.

use std::time::Instant;

use blobweave_client::{ErrorKind, SetAttributes, Version};
use blobweave_rpc::retry::Backoff;
use bytes::Bytes;
use jiff::Timestamp;
use tracing::Instrument;

use super::LockedFile;
use super::base::LentBase;
use super::forgotten::Fate;
use super::pending::{PendingChanges, Prepared};
use crate::backend::{Action, Attributes, Commit, Committed};
use crate::base::{Error, Result};
use crate::writeback::journal::Key;

/// The timer does not commit a staged file that has more than this many bytes, plus one page, left to upload.
const MAX_BACKLOG_BYTES: u64 = 8 << 20;
/// How often growing a file is tried while other mounts keep changing it.
const GROW_ATTEMPTS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    Usual,
    /// The commit carries its bytes if they are few. That spares it the wait for the providers, at the leader's cost.
    Sync,
}

/// A commit of pending changes that has taken effect.
struct Applied {
    attributes: Attributes,
    /// The file's version before the commit, and the writes since, if those are known to be all that has changed.
    only_writes: Option<(Version, Vec<(u64, Bytes)>)>,
}

impl LockedFile<'_> {
    /// Whether staged writes are so far ahead of the cluster that a commit would hold up the writer for long.
    pub(crate) fn has_upload_backlog(&self) -> bool {
        let limit = MAX_BACKLOG_BYTES + self.volume.options().page_bytes as u64;
        self.file.pending.as_ref().is_some_and(|pending| pending.backlog_bytes() > limit)
    }

    /// Uploads and commits all pending changes. Pages that have been collected are uploaded again, and a commit
    /// that the cluster has forgotten is repeated if that is safe. After any other failure the changes are lost.
    ///
    /// An orphan's changes stay pending, and so do all changes while the mount defers commits.
    pub(crate) async fn commit(&mut self) -> Result<()> {
        self.commit_with_key(Some(Key::FileCommit(self.inode.number)), Urgency::Usual).await
    }

    /// Like [`Self::commit`], for a program that has asked for durability and waits for it.
    pub(crate) async fn sync(&mut self) -> Result<()> {
        self.commit_with_key(Some(Key::FileCommit(self.inode.number)), Urgency::Sync).await
    }

    pub(super) async fn commit_with_key(&mut self, idempotency_key: Option<Key>, urgency: Urgency) -> Result<()> {
        if self.is_orphan() || self.committer.defers_commits() {
            return Ok(());
        }
        let mut backoff = Backoff::start_for_costly_attempts();
        let mut is_resumed = idempotency_key.is_some_and(|key| self.records().contains(key));
        let (committed, changes_bytes) = loop {
            let Some(mut pending) = self.file.pending.take() else { return Ok(()) };
            let redo = std::mem::take(&mut pending.redo);
            let span = pending.span.clone();
            let changes_bytes = pending.changes_bytes();
            let footprint = pending.footprint();
            self.lend_base(&pending);
            let sent = self.send_pending(pending, idempotency_key, urgency).instrument(span).await;
            self.take_base_back();
            match sent {
                // The key keeps its id, since an earlier worker's commit under that id may have taken effect.
                Err(error) if error.kind() == ErrorKind::StaleEpoch && !redo.is_incomplete => {}
                Err(error) if error.kind() == ErrorKind::Forgotten => {
                    match Box::pin(self.find_fate(&error, footprint, is_resumed)).await {
                        Ok(Fate::Applied(attributes)) => {
                            break (Ok(Applied { attributes, only_writes: None }), changes_bytes);
                        }
                        Ok(Fate::Repeatable) if !redo.is_incomplete => {
                            is_resumed = false;
                            if let Some(key) = idempotency_key {
                                self.records().remove(key);
                            }
                        }
                        Ok(Fate::Repeatable | Fate::Unknown) => break (Err(error), changes_bytes),
                        Err(error) => break (Err(error), changes_bytes),
                    }
                }
                committed => break (committed, changes_bytes),
            }
            Box::pin(self.redo(redo)).await?;
            backoff.pause().await;
        };
        // Nobody can miss the attributes of a file that is gone. Opening a lock file with `O_TRUNC` leaves just those.
        if !changes_bytes && committed.as_ref().is_err_and(|error| error.kind() == ErrorKind::PathNotFound) {
            self.remove_log();
            self.inode.cache.lock().discard_uncommitted();
            return Ok(());
        }
        let Applied { attributes, only_writes } = self.discard_on_error(committed)?;

        self.budget.progress.record();
        self.restart_log();
        let base = self.file.base.take().zip(only_writes).filter(|(base, (previous, _))| base.version == *previous);
        let base = base.and_then(|(base, (_, writes))| base.followed_by(attributes.version, writes, self.budget));
        self.record_own_commit(attributes);
        if let Some(base) = &base {
            self.records().set_base_version(self.inode.number, base.version);
        }
        self.file.base = base;
        Ok(())
    }

    /// Lets reads use the base, if it is current, while the commit of `pending` has the file's lock.
    fn lend_base(&mut self, pending: &PendingChanges) {
        let version = self.inode.cache.lock().committed.version;
        if let Some(base) = self.file.base.take_if(|base| base.version == version) {
            let lent = LentBase {
                base,
                size: pending.base_size(),
                changed: pending.changed_ranges(),
                renewals: self.file.renewals,
            };
            *self.inode.lent_base.lock() = Some(Box::new(lent));
        }
    }

    fn take_base_back(&mut self) {
        if let Some(lent) = self.inode.lent_base.lock().take() {
            self.file.base = Some(lent.base);
        }
    }

    async fn send_pending(
        &self,
        mut pending: Box<PendingChanges>,
        idempotency_key: Option<Key>,
        urgency: Urgency,
    ) -> blobweave_client::Result<Applied> {
        let Prepared { mut commit, small_writes } = pending.prepare_commit(self.volume, self.inode.id).await?;
        commit.is_urgent = urgency == Urgency::Sync;
        let committed = self.send_with_min_size(pending.min_size(), commit, idempotency_key).await?;
        self.committer.fragmentation.count_writes(self.inode.id, small_writes.iter().map(|(offset, _)| *offset));
        let previous_version = committed.previous_version.filter(|_| small_writes.len() == pending.change_count());
        Ok(Applied {
            attributes: committed.last_attributes()?,
            only_writes: previous_version.map(|version| (version, small_writes)),
        })
    }

    /// Commits a change to the file that does not build on the pending ones. Those stay pending.
    pub(crate) async fn commit_separately(&mut self, commit: Commit, idempotency_key: Option<Key>) -> Result<()> {
        let attributes =
            self.send(commit, idempotency_key).await.and_then(Committed::last_attributes).map_err(Error::or_stale)?;
        if self.is_dirty() {
            self.rebase(attributes, Instant::now());
        } else {
            self.record_own_commit(attributes);
        }
        Ok(())
    }

    /// First grows the file to `min_size`. Another mount may have made it longer still, and setting the size would then
    /// cut that off, so the size is set only on the version that we have seen.
    async fn send_with_min_size(
        &self,
        min_size: Option<u64>,
        commit: Commit,
        idempotency_key: Option<Key>,
    ) -> blobweave_client::Result<Committed> {
        let id = self.inode.id;
        let mut attempts = 1..GROW_ATTEMPTS;
        while let Some(size) = min_size {
            let seen = self.committer.drained_view(&self.volume.head()).await.stat(id).await?;
            if seen.size >= size {
                break;
            }
            let mut growing = Commit::of(id, Action::RequireUnchanged(seen.version));
            growing.push(id, Action::truncate(size));
            growing.extend(commit.clone());
            match self.send(growing, idempotency_key).await {
                Err(error) if error.kind() == ErrorKind::Conflict && attempts.next().is_some() => {
                    // The cluster remembers a refusal too, so the next attempt needs an id of its own.
                    if let Some(key) = idempotency_key {
                        self.records().remove(key);
                    }
                }
                outcome => return outcome,
            }
        }
        self.send(commit, idempotency_key).await
    }

    /// Sends a commit, fenced by the file's `flock` and `fcntl` locks: it is refused if one has been lost.
    pub(super) async fn send(
        &self,
        commit: Commit,
        idempotency_key: Option<Key>,
    ) -> blobweave_client::Result<Committed> {
        let mut leases: Vec<_> =
            self.inode.cache.lock().lock_holders.iter().map(|holder| holder.lease.clone()).collect();
        leases.dedup_by_key(|lease| lease.id());
        let mut fenced = Commit::default();
        for lease in leases {
            fenced.require_locks(lease, self.inode.id);
        }
        fenced.extend(commit);
        self.committer.commit(fenced, idempotency_key).await
    }

    pub(super) fn record_own_commit(&mut self, attributes: Attributes) {
        self.file.base = None;
        self.records().remove(Key::BaseVersion(self.inode.number));
        self.inode.cache.lock().record_own_commit(attributes);
    }

    /// Returns whether the pipeline has taken all the pending changes.
    pub(crate) fn try_pipeline_pending(&mut self) -> bool {
        let Some(pending) = self.file.pending.take() else { return false };
        let taken = self.try_pipeline(&pending);
        if taken {
            // After a crash before this line, the same bytes are written twice, which does no harm.
            self.remove_log();
        } else {
            self.file.pending = Some(pending);
        }
        taken
    }

    /// Returns whether the pipeline has taken a change of attributes. Nothing may be pending.
    pub(crate) fn try_pipeline_attributes(&mut self, set: SetAttributes) -> bool {
        let mut pending = PendingChanges::new(self.size());
        pending.set_attributes(set, Timestamp::now());
        self.try_pipeline(&pending)
    }

    fn try_pipeline(&mut self, pending: &PendingChanges) -> bool {
        let Some(change) = pending.as_small_change() else { return false };
        let attributes = {
            let cache = self.inode.cache.lock();
            // A lock's lease has to be checked by the commit, and an orphan's changes are never committed.
            if !cache.lock_holders.is_empty() || cache.orphaned_at.is_some() {
                return false;
            }
            pending.apply_to(&cache.committed)
        };
        let taken = self.committer.pipeline.try_change(self.inode.id, change, attributes.changed);
        if taken {
            self.record_own_commit(attributes);
        }
        taken
    }
}
