//! Committing what is in the pipeline, and what to do when that is refused.

use std::time::{Duration, Instant};

use blobweave_client::internal::{CommitExt, Lease};
use blobweave_client::{Commit, Error, ErrorKind, InodeId, Result};
use futures::future::try_join_all;
use tracing::Instrument;

use super::Pipeline;
use super::item::Item;
use crate::journal::Key;

/// For how long a change waits for room that was there when it was answered for.
const ROOM_PATIENCE: Duration = Duration::from_secs(60);
const ROOM_PAUSE: Duration = Duration::from_millis(500);
const MOST_LOST: usize = 16_384;

impl Pipeline {
    /// Returns once all that was in the pipeline has left it.
    pub(crate) async fn settle(&self) {
        let goal = {
            let queue = &self.state.lock().queue;
            (queue.len() > 0).then_some(queue.done + queue.len())
        };
        if let Some(goal) = goal {
            // Boxed, so that it does not make every request's future large.
            Box::pin(self.send_until(goal).instrument(tracing::debug_span!("pipeline"))).await;
        }
    }

    async fn send_until(&self, goal: u64) {
        let (_sending, began, mut most) = (self.sending.lock().await, Instant::now(), usize::MAX);
        loop {
            let (items, lease) = {
                let state = &mut *self.state.lock();
                if state.queue.done >= goal {
                    return;
                }
                (state.queue.batch(most), state.lease.clone())
            };
            let sent = match (self.send(&items, lease.as_ref()).await, &items[..]) {
                (Err(error), _) if error.kind() == ErrorKind::NoSpace && began.elapsed() < ROOM_PATIENCE => {
                    self.state.lock().queue.keep_batch();
                    tokio::time::sleep(ROOM_PAUSE).await;
                    continue;
                }
                // One bad change must not take the others with it.
                (Err(error), [_, _, ..]) if error.kind() != ErrorKind::NoSpace => {
                    self.state.lock().queue.keep_batch();
                    most = 1;
                    continue;
                }
                (Err(error), [item]) if error.kind() == ErrorKind::AlreadyExists => {
                    let renamed = item.in_conflict();
                    let (ours, volume) = (String::from_utf8_lossy(&renamed.name).into_owned(), self.volume.name());
                    tracing::warn!(
                        "another host took a name in volume {volume} while this one was away: ours is {ours:?}"
                    );
                    self.journal.records.remove(Key::Batch);
                    self.send(&[renamed], lease.as_ref()).await
                }
                (sent, _) => sent,
            };
            if let Err(error) = sent {
                self.lose(&items, error);
            }
            self.state.lock().queue.drop_batch();
        }
    }

    async fn send(&self, items: &[Item], lease: Option<&Lease>) -> Result<()> {
        let commits = try_join_all(items.iter().map(|item| item.commit(&self.volume)).collect::<Vec<_>>());
        let sent = async {
            let commit = commits.await?.into_iter().fold(Commit::new(), Commit::then);
            let id = self.journal.commit_id(Key::Batch, self.volume.client());
            self.commit(id.into_iter().fold(commit, Commit::with_id), lease).await
        };
        sent.await.map(drop).inspect_err(|_| self.confirm(false, Instant::now()))
    }

    fn lose(&self, items: &[Item], error: Error) {
        let state = &mut *self.state.lock();
        for Item { inode, .. } in items {
            tracing::error!("a change to inode {inode} of volume {} is lost: {error:#}", self.volume.name());
            if state.lost.len() < MOST_LOST {
                state.lost.insert(InodeId(*inode), error.clone());
            }
        }
        self.journal.records.put(Key::Lost, []);
        state.has_lost = true;
    }

    /// Settles, and fails once if a change to this file was lost.
    pub(crate) async fn sync(&self, inode: InodeId) -> Result<()> {
        self.settle().await;
        self.state.lock().lost.remove(&inode).map_or(Ok(()), Err)
    }

    /// Settles, and fails if any change was lost since a directory was last synced.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.settle().await;
        if !self.state.lock().has_lost {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Internal, "new files were lost after their calls had returned: see the mount's log"))
    }

    /// The same, for a program, which is told once.
    pub(crate) async fn sync_directory(&self) -> Result<()> {
        self.flush().await.inspect_err(|_| {
            self.state.lock().has_lost = false;
            self.journal.records.remove(Key::Lost);
        })
    }
}
