//! What happens without a call: commits on time, and letting go of memory and of versions.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::{FILES_AT_ONCE, FileSystem};
use crate::error::{Error, Result};
use crate::file::Locked;
use crate::inode::{Inode, Number};

const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

impl FileSystem {
    /// Only an open file has pending changes.
    fn open_inodes(&self) -> Vec<Arc<Inode>> {
        let mut inodes: Vec<_> = self.files.all().iter().map(|open| open.inode.clone()).collect();
        inodes.sort_unstable_by_key(|inode| inode.number.0);
        inodes.dedup_by_key(|inode| inode.number);
        inodes
    }

    /// The files of which the kernel may hold pages that were changed through a mapping.
    pub(crate) fn mappable(&self) -> HashSet<Number> {
        let files = self.files.all();
        files.iter().filter(|open| open.access.can_map()).map(|open| open.inode.number).collect()
    }

    /// Commits all that is pending. One file's failure does not stop the others.
    pub(crate) async fn flush(&self) -> blobweave_client::Result<()> {
        let commit = |inode: Arc<Inode>| async move { self.lock(&inode).await.commit().await };
        let outcomes = stream::iter(self.open_inodes()).map(commit).buffer_unordered(FILES_AT_ONCE).boxed();
        let (outcomes, pipelined) = (outcomes.collect::<Vec<_>>().await, self.committer.pipeline.flush().await);
        // What was written to a file that has since been removed has no place in any version.
        outcomes.into_iter().try_for_each(|outcome| match outcome {
            Err(Error::Cluster(error)) => Err(error),
            _ => Ok(()),
        })?;
        pipelined
    }

    pub(crate) async fn keep_up(&self, ended: &CancellationToken) {
        let interval = self.volume.options().commit_interval;
        let pause = interval.map_or(LONGEST_PAUSE, |interval| (interval / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        // A commit is due if the next round would be too late for it.
        let due_after = interval.map(|interval| interval.saturating_sub(pause));
        while ended.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
            self.table.lock().tidy();
            self.history.lock().let_go_of_idle(&self.committer.journal.records);
            self.files.all().iter().for_each(|open| open.ahead.lock().let_go_if_idle());
            // A failure is logged where it happens, and kept for the file's descriptors.
            let tend = |inode: Arc<Inode>| async move { drop(self.tend(&inode, due_after).await) };
            stream::iter(self.open_inodes()).for_each_concurrent(FILES_AT_ONCE, tend).await;
        }
    }

    async fn tend(&self, inode: &Inode, due_after: Option<Duration>) -> Result<()> {
        let waited = inode.known.lock().local.as_ref().map(|(_, since)| since.elapsed());
        let Some(waited) = waited else {
            Locked::if_free(inode, &self.committer, &self.budget).into_iter().for_each(|mut file| file.end_idle_log());
            return Ok(());
        };
        if due_after.is_some_and(|due| waited >= due) {
            let mut file = self.lock(inode).await;
            if !file.is_behind() {
                file.commit().await?;
            }
        }
        if self.budget.writes.is_tight() { self.lock(inode).await.free_memory().await } else { Ok(()) }
    }
}
