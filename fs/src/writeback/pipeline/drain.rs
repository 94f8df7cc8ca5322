//! Commits the pipeline's queue in batches, and deals with a batch that the cluster refuses.

use std::time::{Duration, Instant};

use blobweave_client::{Error, ErrorKind, InodeId, Result};
use blobweave_rpc::retry::Backoff;
use futures::future::try_join_all;
use tracing::Instrument;

use super::Pipeline;
use super::item::Item;
use crate::backend::{Commit, Lease};
use crate::writeback::journal::Key;

/// For how long a batch waits for free space. The space was there when its changes were acknowledged.
const NO_SPACE_TIMEOUT: Duration = Duration::from_secs(60);
/// Space comes back slowly, and each attempt uploads the batch again, so this polls at a fixed, slow rate.
const NO_SPACE_POLL: Duration = Duration::from_millis(500);
const MAX_LOST_FILES: usize = 16_384;

impl Pipeline {
    /// Returns once every item that is in the queue now has been committed or lost.
    pub(crate) async fn drain(&self) {
        let goal = {
            let queue = &self.state.lock().queue;
            (queue.len() > 0).then_some(queue.completed + queue.len())
        };
        if let Some(goal) = goal {
            // Boxed, so that it does not make every request's future large.
            Box::pin(self.send_until(goal).instrument(tracing::debug_span!("pipeline"))).await;
        }
    }

    /// Commits batches until `goal` items in all have left the queue.
    async fn send_until(&self, goal: u64) {
        let _sending = self.sending.lock().await;
        // The wait for space begins with the first refusal, which may come after a long partition.
        let mut first_refused = None;
        let mut max_items = usize::MAX;
        let mut backoff = Backoff::start_for_costly_attempts();
        loop {
            let (items, lease) = {
                let state = &mut *self.state.lock();
                if state.queue.completed >= goal {
                    return;
                }
                (state.queue.begin_batch(max_items), state.lease.clone())
            };
            let sent = match (self.send(&items, lease.as_ref()).await, &items[..]) {
                (Err(error), _)
                    if error.kind() == ErrorKind::NoSpace
                        && first_refused.get_or_insert_with(Instant::now).elapsed() < NO_SPACE_TIMEOUT =>
                {
                    self.state.lock().queue.cancel_batch();
                    tokio::time::sleep(NO_SPACE_POLL).await;
                    continue;
                }
                // The pages were collected during a partition. The batch is uploaded again, and keeps its id.
                (Err(error), _) if error.kind() == ErrorKind::StaleEpoch => {
                    backoff.pause().await;
                    continue;
                }
                // One bad change must not take the others with it, so the rest are sent one by one.
                (Err(error), [_, _, ..]) if error.kind() != ErrorKind::NoSpace => {
                    self.state.lock().queue.cancel_batch();
                    max_items = 1;
                    continue;
                }
                // The file no longer has the name, which is all that the removal was for.
                (Err(error), [item]) if item.removes && error.kind() == ErrorKind::Conflict => Ok(()),
                (Err(error), [item]) if error.kind() == ErrorKind::AlreadyExists => {
                    let renamed = item.with_conflict_name();
                    let ours = String::from_utf8_lossy(&renamed.name).into_owned();
                    let volume = self.volume.name();
                    tracing::warn!(
                        "another host took a name in volume {volume} while this one was away: ours is {ours:?}"
                    );
                    self.journal.records.remove(Key::BatchCommit);
                    self.send(&[renamed], lease.as_ref()).await
                }
                (sent, _) => sent,
            };
            if let Err(error) = sent {
                self.record_loss(&items, error);
            }
            self.state.lock().queue.complete_batch();
        }
    }

    /// Commits a batch. If the cluster has forgotten the batch's id, the files that it creates tell whether it has taken
    /// effect. A batch that creates none only writes to fixed offsets and removes given inodes, and can be repeated.
    async fn send(&self, items: &[Item], lease: Option<&Lease>) -> Result<()> {
        let mut backoff = Backoff::start_for_costly_attempts();
        loop {
            match self.send_once(items, lease).await {
                Err(error) if error.kind() == ErrorKind::Forgotten => {}
                sent => return sent,
            }
            if self.has_any_created(items, lease).await? {
                return Ok(());
            }
            self.journal.records.remove(Key::BatchCommit);
            backoff.pause().await;
        }
    }

    async fn has_any_created(&self, items: &[Item], lease: Option<&Lease>) -> Result<bool> {
        let head = self.volume.head().on_behalf_of(lease.cloned());
        for item in items {
            if item.creates() {
                match head.stat(item.inode()).await {
                    Err(error) if error.kind() == ErrorKind::PathNotFound => {}
                    found => return found.map(|_| true),
                }
            }
        }
        Ok(false)
    }

    async fn send_once(&self, items: &[Item], lease: Option<&Lease>) -> Result<()> {
        let uploads = try_join_all(items.iter().map(|item| item.to_commit(&self.volume)).collect::<Vec<_>>());
        let send = async {
            let mut batch = Commit::default();
            for commit in uploads.await? {
                batch.extend(commit);
            }
            self.journal.identify(&mut batch, Some(Key::BatchCommit), lease.cloned(), &self.volume);
            self.commit(batch).await
        };
        let sent = send.await;
        // A refusal shows that what the mount knows of the volume may be wrong.
        if sent.is_err()
            && let Some(delegation) = &mut self.state.lock().delegation
        {
            delegation.revoke();
        }
        sent.map(drop)
    }

    fn record_loss(&self, items: &[Item], error: Error) {
        let state = &mut *self.state.lock();
        for inode in items.iter().map(Item::inode) {
            tracing::error!("a change to inode {inode} of volume {} is lost: {error:#}", self.volume.name());
            if state.lost.len() < MAX_LOST_FILES {
                state.lost.insert(inode, error.clone());
            }
        }
        self.journal.records.set_pipeline_loss();
        state.has_unreported_loss = true;
    }

    /// Drains the pipeline, and fails once if a change to this file was lost.
    pub(crate) async fn sync_file(&self, inode: InodeId) -> Result<()> {
        self.drain().await;
        self.state.lock().lost.remove(&inode).map_or(Ok(()), Err)
    }

    /// Drains the pipeline, and fails if any change was lost since a directory was last synced.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.drain().await;
        if !self.state.lock().has_unreported_loss {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Internal,
            "new files or removals were lost after their calls had returned: see the mount's log",
        ))
    }

    /// Like [`Self::flush`], but for a program, which is told of a loss only once.
    pub(crate) async fn sync_directory(&self) -> Result<()> {
        self.flush().await.inspect_err(|_| {
            self.state.lock().has_unreported_loss = false;
            self.journal.records.remove(Key::PipelineLoss);
        })
    }
}
