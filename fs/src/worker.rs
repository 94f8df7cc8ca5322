//! Mounting and unmounting.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::wire::runtime;
use blobweave_client::{Error, Result, Revision, Volume};
use tokio_util::sync::CancellationToken;

use crate::budget::Budget;
use crate::flush::{FlushHook, Flusher};
use crate::fuse::{Connection, KernelCache};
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
    /// Makes this the volume's only writer. Mounting fails with `Conflict` while another live host is attached, and
    /// once another host has taken over, every write fails.
    pub attach: bool,
    /// Runs before each flush that a tag, a clone or [`Mount::flush`] asks for.
    pub before_flush: Option<FlushHook>,
}

/// A mounted volume. Dropping it detaches the mount, without waiting for pending writes.
pub struct Mount {
    flusher: Flusher,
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
        let MountOptions { revision, read_only, allow_other, attach, before_flush } = options;
        let source = match &revision {
            Revision::Head => volume.name().to_owned(),
            revision => format!("{}@{revision}", volume.name()),
        };
        let system = Arc::new(FileSystem::new(volume, revision, read_only, attach, self.budget.clone()).await?);
        let (dir, disconnected, ended) = (dir.to_owned(), CancellationToken::new(), CancellationToken::new());
        let flusher = Flusher { system: system.clone(), cache: KernelCache::default(), hook: before_flush };
        let connection = {
            let (Flusher { system, cache, .. }, dir, disconnected) =
                (flusher.clone(), dir.clone(), disconnected.clone());
            runtime::blocking(move || Connection::open(system, &dir, source, allow_other, cache, disconnected)).await
        };
        if connection.is_err() {
            system.committer.release().await;
        }
        let (connection, ending) = (connection?, ended.clone().drop_guard());
        tokio::spawn(flusher.clone().answer_requests());
        tokio::spawn(async move {
            let _ending = ending;
            system.keep_up(&disconnected).await;
            // A failure is logged where it happens, and no descriptor is left to tell.
            drop(system.flush().await);
            system.committer.release().await;
        });
        Ok(Mount { flusher, dir, connection, ended })
    }
}

impl Mount {
    /// Commits all that was written before the call, synced or not.
    pub async fn flush(&self) -> Result<()> {
        self.flusher.flush().await
    }

    /// Whether another host has taken over its attachment, as far as this one has heard.
    pub fn is_fenced(&self) -> bool {
        self.flusher.system.committer.check_not_fenced().is_err()
    }

    /// Frees the directory, and returns once all that was written is durable. Programs that still use the mount can
    /// go on reading.
    pub async fn unmount(self) -> Result<()> {
        let Self { flusher, dir, mut connection, ended } = self;
        let committed = flusher.flush_without_hook().await;
        let refusal = move |error| Error::io(format!("cannot unmount {}", dir.display()), error);
        let detached = runtime::blocking(move || connection.detach().map_err(refusal)).await;
        drop(tokio::time::timeout(GRACE, ended.cancelled()).await);
        flusher.system.make_read_only();
        let committed = flusher.flush_without_hook().await.and(committed);
        flusher.system.committer.release().await;
        committed.and(detached)
    }

    /// Waits until someone else has unmounted it, and what was pending is committed.
    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }
}
