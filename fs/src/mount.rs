//! A mount that is being served, and its end.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::wire::runtime;
use blobweave_client::{Error, Result, Revision};
use tokio_util::sync::CancellationToken;

use crate::flush::{FlushHook, Flusher};
use crate::fuse::{self, Point};
use crate::keeper::Link;

/// How long an unmount waits for programs that still use the mount, before it refuses their writes.
const GRACE: Duration = Duration::from_secs(2);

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
    /// For the next worker, as [`Kept::label`](crate::Kept::label): whatever it needs to find the volume. Up to 8 KiB.
    pub label: String,
}

/// A mounted volume. Dropping it detaches the mount, without waiting for pending writes.
pub struct Mount(Arc<Served>);

pub(crate) struct Served {
    pub(crate) flusher: Flusher,
    pub(crate) point: Point,
    /// The keeper, and the mount's id with it.
    pub(crate) kept: Option<(Link, u64)>,
    /// The kernel has let go, and what was pending then has been committed.
    pub(crate) ended: CancellationToken,
}

impl fmt::Debug for Mount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Mount").field("dir", &self.0.point.dir).finish_non_exhaustive()
    }
}

impl Served {
    pub(crate) fn start(self) -> Result<Mount> {
        let (served, disconnected) = (Arc::new(self), CancellationToken::new());
        let Flusher { system, device, .. } = served.flusher.clone();
        let started = fuse::serve(system.clone(), device, disconnected.clone());
        let mount = Mount(served.clone());
        tokio::spawn(async move {
            let _ending = served.ended.clone().drop_guard();
            tokio::spawn(served.flusher.clone().answer_requests(disconnected.clone()));
            system.keep_up(&disconnected).await;
            // A failure is logged where it happens, and no descriptor is left to tell.
            drop(system.flush().await);
            served.give_up().await;
        });
        started.map(|()| mount).map_err(|error| Error::io("cannot start a thread for a mount", error))
    }

    pub(crate) async fn give_up(&self) {
        self.flusher.system.committer.give_up().await;
        if let Some((link, id)) = &self.kept {
            link.forget(*id).await;
        }
    }

    /// Blocks.
    pub(crate) fn detach(&self) -> Result<()> {
        let refusal = |error| Error::io(format!("cannot unmount {}", self.point.dir.display()), error);
        self.point.detach(&self.flusher.device).map_err(refusal)
    }
}

impl Mount {
    /// Commits all that was written before the call, synced or not.
    pub async fn flush(&self) -> Result<()> {
        self.0.flusher.flush().await
    }

    /// Whether another host has taken over its attachment, as far as this one has heard.
    pub fn is_fenced(&self) -> bool {
        self.0.flusher.system.committer.check_not_fenced().is_err()
    }

    /// Frees the directory, and returns once all that was written is durable. Programs that still use the mount can
    /// go on reading.
    pub async fn unmount(self) -> Result<()> {
        let (served, flusher) = (self.0.clone(), &self.0.flusher);
        let committed = flusher.flush_without_hook().await;
        let detached = runtime::blocking(move || served.detach()).await;
        drop(tokio::time::timeout(GRACE, self.ended()).await);
        flusher.system.make_read_only();
        let committed = flusher.flush_without_hook().await.and(committed);
        self.0.give_up().await;
        committed.and(detached)
    }

    /// Leaves the mount to the next worker, with all that is pending. End the process next, by
    /// [`std::process::exit`]: a runtime that shuts down would fail the calls that it cuts short.
    pub async fn leave(self) {
        self.0.flusher.device.stop_purges().await;
        std::mem::forget(self);
    }

    /// Waits until someone else has unmounted it, and what was pending is committed.
    pub async fn ended(&self) {
        self.0.ended.cancelled().await;
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = self.0.detach() {
            tracing::warn!("{error:#}");
        }
    }
}
