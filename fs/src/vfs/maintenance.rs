//! The work that no call asks for: timed commits, the cluster's requests to flush, rewriting fragmented files, and
//! freeing memory and versions.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::{CONCURRENT_FILES, FileSystem, Inode};
use crate::backend::Rewrite;
use crate::base::{Error, InodeNumber, Result};
use crate::writeback::LockedFile;

const SHORTEST_TICK: Duration = Duration::from_millis(10);
const LONGEST_TICK: Duration = Duration::from_secs(1);

impl FileSystem {
    /// Only an open file has pending changes.
    fn open_inodes(&self) -> Vec<Arc<Inode>> {
        let mut inodes: Vec<_> = self.files.all().iter().map(|open| open.inode.clone()).collect();
        inodes.sort_unstable_by_key(|inode| inode.number);
        inodes.dedup_by_key(|inode| inode.number);
        inodes
    }

    /// The files of which the kernel may hold pages that were changed through a mapping.
    pub(crate) fn mappable_files(&self) -> HashSet<InodeNumber> {
        let files = self.files.all();
        files.iter().filter(|open| open.access.can_map()).map(|open| open.inode.number).collect()
    }

    /// Commits all that is pending. One file's failure does not stop the others.
    pub(crate) async fn flush(&self) -> blobweave_client::Result<()> {
        let commit = |inode: Arc<Inode>| async move { self.lock(&inode).await.commit().await };
        let outcomes = stream::iter(self.open_inodes()).map(commit).buffer_unordered(CONCURRENT_FILES).boxed();
        let outcomes: Vec<_> = outcomes.collect().await;
        let pipelined = self.committer.pipeline.flush().await;
        for outcome in outcomes {
            // Other errors say that the file has since been removed. Its writes have no place in any version.
            if let Err(Error::Cluster(error)) = outcome {
                return Err(error);
            }
        }
        pipelined
    }

    /// Runs `flush` for every recall of the write delegation, and for every tag and clone of the newest version. It
    /// also replaces a lease that is revoked.
    pub(crate) async fn answer_flush_requests<F>(&self, ended: &CancellationToken, flush: impl Fn() -> F)
    where
        F: Future<Output = blobweave_client::Result<()>>,
    {
        let committer = &self.committer;
        while let Some(Some(lease)) = ended.run_until_cancelled(committer.wait_for_lease()).await {
            while let Some(Some(_request)) = ended.run_until_cancelled(lease.next_flush_request()).await {
                if let Err(error) = committer.pipeline.recall(flush()).await {
                    tracing::warn!("a snapshot lacks writes that have failed: {error:#}");
                }
            }
            if let Some(Err(error)) = ended.run_until_cancelled(committer.replace_lease(&lease)).await {
                return tracing::warn!("a mount is left without a lease: {error:#}");
            }
        }
    }

    /// Runs the timer, the pipeline and the rewrites until `ended` is cancelled.
    pub(crate) async fn run_background_work(&self, ended: &CancellationToken) {
        let rewrites = ended.run_until_cancelled(self.run_rewrites());
        tokio::join!(self.run_timer(ended), self.committer.pipeline.run(ended), rewrites);
    }

    /// Each rewrite is followed by a rest as long as it took, up to a tick, which leaves most of the time to programs.
    async fn run_rewrites(&self) {
        loop {
            let began = Instant::now();
            let mut rest = LONGEST_TICK;
            if let Some(rewrite) = self.committer.fragmentation.take_due(began) {
                match Box::pin(self.rewrite(rewrite)).await {
                    Ok(_) => rest = rest.min(began.elapsed()),
                    Err(error) => tracing::debug!("a part of a file stays fragmented: {error:#}"),
                }
            }
            tokio::time::sleep(rest).await;
        }
    }

    /// The counts of small writes end with the mount, so it first rewrites what it can within `limit`.
    pub(crate) async fn rewrite_at_end(&self, limit: Duration) {
        let rewrites = async {
            while let Some(rewrite) = self.committer.fragmentation.take_due_at_end()
                && Box::pin(self.rewrite(rewrite)).await.is_ok()
            {}
        };
        if tokio::time::timeout(limit, rewrites).await.is_err() {
            tracing::debug!("parts of files stay fragmented, since the mount ends");
        }
    }

    /// Returns how many ranges it has rewritten.
    pub(super) async fn rewrite(&self, rewrite: Rewrite) -> blobweave_client::Result<usize> {
        let number = InodeNumber(rewrite.inode.0);
        let rewritten = self.volume.rewrite(rewrite, self.committer.current_lease().as_ref()).await?;
        let inode = self.table.lock().get(number).filter(|_| rewritten > 0);
        if let Some(inode) = inode {
            self.lock(&inode).await.renew_base(&self.view).await;
        }
        Ok(rewritten)
    }

    async fn run_timer(&self, ended: &CancellationToken) {
        let interval = self.volume.options().commit_interval;
        let tick = interval.map_or(LONGEST_TICK, |interval| (interval / 4).clamp(SHORTEST_TICK, LONGEST_TICK));
        // A commit is due if the next tick would be too late for it.
        let due_after = interval.map(|interval| interval.saturating_sub(tick));
        while ended.run_until_cancelled(tokio::time::sleep(tick)).await.is_some() {
            self.table.lock().trim();
            self.opening_lookups.lock().release_expired();
            self.past_versions.lock().release_idle(self.records());
            for open in self.files.all() {
                open.read_ahead.lock().release_if_idle();
            }
            // A failure is logged where it happens, and kept for the file's descriptors.
            let write_back = |inode: Arc<Inode>| async move { drop(self.write_back_if_due(&inode, due_after).await) };
            stream::iter(self.open_inodes()).for_each_concurrent(CONCURRENT_FILES, write_back).await;
        }
    }

    /// Commits a file whose changes have been pending for `due_after`, and uploads its writes if memory is short.
    async fn write_back_if_due(&self, inode: &Inode, due_after: Option<Duration>) -> Result<()> {
        let waited = inode.cache.lock().uncommitted.as_ref().map(|uncommitted| uncommitted.since.elapsed());
        let Some(waited) = waited else {
            if let Some(mut file) = LockedFile::try_lock(inode, &self.committer, &self.budget) {
                file.remove_empty_log();
            }
            return Ok(());
        };
        if due_after.is_some_and(|due| waited >= due) {
            let mut file = self.lock(inode).await;
            if !file.has_upload_backlog() {
                file.commit().await?;
            }
        }
        if self.budget.writes.is_nearly_full() { self.lock(inode).await.free_memory().await } else { Ok(()) }
    }
}
