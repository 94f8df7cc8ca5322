//! Mounting and unmounting.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs};

use blobweave_client::wire::runtime;
use blobweave_client::{Error, Result, Revision, Volume};
use tokio_util::sync::CancellationToken;

use crate::budget::Budget;
use crate::fuse::Connection;
use crate::system::FileSystem;

const DEFAULT_BUDGET_BYTES: usize = 512 << 20;
/// How long an unmount waits for programs that still use the mount, before it refuses their writes.
const GRACE: Duration = Duration::from_secs(2);

/// Serves any number of mounts within one memory budget. Its clones share that budget.
#[derive(Debug, Clone)]
pub struct Worker {
    budget: Budget,
}

/// What a mount shows, and to whom.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Any but the newest is read-only.
    pub revision: Revision,
    pub read_only: bool,
    /// Lets in users other than the one who mounts.
    pub allow_other: bool,
}

/// A mounted volume. Dropping it detaches the mount, without waiting for pending writes.
pub struct Mount {
    system: Arc<FileSystem>,
    dir: PathBuf,
    connection: Connection,
    /// The kernel has let go, and what was pending then has been committed.
    ended: CancellationToken,
}

impl fmt::Debug for Mount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Mount").field("dir", &self.dir).finish_non_exhaustive()
    }
}

impl Default for Worker {
    /// With 512 MiB.
    fn default() -> Self {
        Self::new(DEFAULT_BUDGET_BYTES)
    }
}

impl Worker {
    pub fn new(budget_bytes: usize) -> Self {
        Self { budget: Budget::new(budget_bytes) }
    }

    /// Returns once `dir` shows the volume. Calls on it are served on the current Tokio runtime.
    pub async fn mount(&self, volume: Volume, dir: &Path, options: MountOptions) -> Result<Mount> {
        let MountOptions { revision, read_only, allow_other } = options;
        let source = match &revision {
            Revision::Head => volume.name().to_owned(),
            revision => format!("{}@{revision}", volume.name()),
        };
        let system = Arc::new(FileSystem::new(volume, revision, read_only, self.budget.clone()).await?);
        let (dir, disconnected, ended) = (dir.to_owned(), CancellationToken::new(), CancellationToken::new());
        let connection = {
            let (system, dir, disconnected) = (system.clone(), dir.clone(), disconnected.clone());
            runtime::blocking(move || Connection::open(system, &dir, source, allow_other, disconnected)).await?
        };
        let (kept, ending) = (system.clone(), ended.clone().drop_guard());
        tokio::spawn(async move {
            let _ending = ending;
            kept.keep_up(&disconnected).await;
            // A failure is logged where it happens, and no descriptor is left to tell.
            drop(kept.flush().await);
        });
        Ok(Mount { system, dir, connection, ended })
    }
}

impl Mount {
    /// Commits all that was written before the call, synced or not.
    pub async fn flush(&self) -> Result<()> {
        if !self.ended.is_cancelled() && !self.system.is_read_only() {
            // What was written through a mapping is still with the kernel.
            let dir = self.dir.clone();
            let sync = move || Ok(fs::File::open(dir).and_then(|dir| Ok(rustix::fs::syncfs(dir)?)));
            if let Err(error) = runtime::blocking(sync).await? {
                tracing::debug!("cannot have the kernel write back {}: {error}", self.dir.display());
            }
        }
        commit(&self.system).await
    }

    /// Frees the directory, and returns once all that was written is durable. Programs that still use the mount can
    /// go on reading.
    pub async fn unmount(self) -> Result<()> {
        let Self { system, dir, mut connection, ended } = self;
        let committed = commit(&system).await;
        let refusal = move |error| Error::io(format!("cannot unmount {}", dir.display()), error);
        let detached = runtime::blocking(move || connection.detach().map_err(refusal)).await;
        drop(tokio::time::timeout(GRACE, ended.cancelled()).await);
        system.make_read_only();
        commit(&system).await.and(committed).and(detached)
    }

    /// Waits until someone else has unmounted it, and what was pending is committed.
    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }
}

/// In a task of its own, so that a caller who gives up does not cut a commit short.
async fn commit(system: &Arc<FileSystem>) -> Result<()> {
    let system = system.clone();
    runtime::joined(tokio::spawn(async move { system.flush().await }).await)
}
