//! Mounting, and resuming the mounts of an earlier worker.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use blobweave_client::wire::runtime;
use blobweave_client::{Error, ErrorKind, Result, Revision, Volume};
use blobweave_core::options::WriteMode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use crate::budget::Budget;
use crate::flush::{FlushHook, Flusher};
use crate::fuse::Point;
use crate::journal::{Description, Folder, Journal, Records};
use crate::keeper::{Kept, Link};
use crate::mount::{Mount, MountOptions, Served};
use crate::system::FileSystem;

const DEFAULT_BUDGET_BYTES: usize = 512 << 20;
/// Unlike `/tmp`, it is seldom in memory.
const DEFAULT_JOURNAL_DIR: &str = "/var/tmp";

/// Serves any number of mounts within one memory budget. Its clones share that budget.
#[derive(Debug, Clone)]
pub struct Worker {
    budget: Budget,
    journal_dir: PathBuf,
    keeper: Option<Link>,
}

impl Default for Worker {
    /// With 512 MiB.
    fn default() -> Self {
        Self::new(DEFAULT_BUDGET_BYTES)
    }
}

/// Tells the kernel that this process writes back other processes' memory, so that its own allocations never wait for
/// that. Threads inherit it, so call it before starting any. It takes Linux 5.6 and `CAP_SYS_RESOURCE`.
pub fn guard_against_reclaim() {
    if let Err(error) = rustix::process::configure_io_flusher_behavior(true) {
        tracing::debug!("mounts are not guarded against deadlock when memory is short: {error}");
    }
}

/// Each file with pending writes takes two, and each kept mount three.
pub(crate) fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

impl Worker {
    pub fn new(budget_bytes: usize) -> Self {
        Self { budget: Budget::new(budget_bytes), journal_dir: DEFAULT_JOURNAL_DIR.into(), keeper: None }
    }

    /// Where writes wait on the local disk: staged ones, and with a keeper all. It is `/var/tmp` unless set, and must
    /// outlive the worker's container.
    #[must_use]
    pub fn journal_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { journal_dir: dir.into(), ..self }
    }

    /// Makes mounts outlive this process, through the [`Keeper`](crate::Keeper) that listens at `socket`, now or
    /// later. It waits while that keeper has another worker, and returns the mounts that the last one left. Resume or
    /// discard each.
    pub async fn with_keeper(self, socket: &Path) -> Result<(Self, Vec<Kept>)> {
        allow_many_descriptors();
        let (link, kept) = Link::open(socket).await?;
        Ok((Self { keeper: Some(link), ..self }, kept))
    }

    /// Returns once `dir` shows the volume. Calls on it are served on the current Tokio runtime.
    pub async fn mount(&self, volume: Volume, dir: &Path, options: MountOptions) -> Result<Mount> {
        let MountOptions { revision, read_only, allow_other, attach, before_flush, label } = options;
        let (source, view) = match revision {
            Revision::Head => (volume.name().to_owned(), volume.head()),
            revision => (format!("{}@{revision}", volume.name()), volume.at(revision).await?),
        };
        let (id, version) = (runtime::random(), view.version());
        let read_only = read_only || version.is_some();
        let journal = self.journal(&volume, id, read_only)?;
        let system = FileSystem::new(volume.clone(), view, journal, read_only, attach, self.budget.for_mount());
        let (system, dir) = (Arc::new(system.await?), dir.to_owned());
        let (point, device) =
            match runtime::blocking(move || Point::attach(&dir, &source, read_only, allow_other)).await {
                Ok(attached) => attached,
                Err(error) => {
                    system.committer.give_up().await;
                    return Err(error);
                }
            };
        let (volume_id, volume, dir) = (volume.id(), volume.name().to_owned(), point.dir.clone());
        let description =
            Description { id, volume_id, version, read_only, attach, device: point.device, dir, volume, label };
        let (flusher, kept) =
            (Flusher { system, device, hook: before_flush }, self.keeper.clone().map(|link| (link, id)));
        let served = Served { flusher, point, kept, ended: CancellationToken::new() };
        if let Err(error) = self.introduce(&served, &description).await {
            drop(served.detach());
            served.give_up().await;
            return Err(error);
        }
        served.start()
    }

    fn journal(&self, volume: &Volume, id: u64, read_only: bool) -> Result<Journal> {
        let failure = |error| {
            let dir = self.journal_dir.display();
            Error::io(format!("cannot keep a journal in {dir} (name a writable directory on a local disk)"), error)
        };
        let logs = !read_only && (self.keeper.is_some() || volume.options().write_mode == WriteMode::Staged);
        let records = if self.keeper.is_some() { Records::create().map_err(failure)? } else { Records::default() };
        let folder = logs.then(|| Folder::create(&self.journal_dir, id)).transpose().map_err(failure)?;
        Ok(Journal { records, folder })
    }

    /// Greets the kernel, and gives the mount to the keeper.
    async fn introduce(&self, served: &Served, description: &Description) -> Result<()> {
        let (Flusher { system, device, .. }, dir) = (&served.flusher, description.dir.display());
        // The kernel has queued its first request by the time that mounting returns, so this does not wait.
        let greeted = device.greet(!system.is_fixed());
        let can_resend = greeted.map_err(|error| Error::io(format!("cannot mount on {dir}"), error))?;
        served.point.widen_read_ahead();
        match &self.keeper {
            Some(link) if can_resend => link.keep(description, &system.committer.journal, device).await?,
            Some(_) => tracing::warn!("the mount on {dir} ends if this process dies: surviving takes Linux 6.9"),
            None => {}
        }
        Ok(())
    }

    /// Serves a mount that an earlier worker left, with its descriptors, locks, lease and pending writes. After a
    /// failure it can be tried again.
    pub async fn resume(&self, volume: Volume, kept: &Kept, before_flush: Option<FlushHook>) -> Result<Mount> {
        let Description { id, volume_id, version, read_only, attach, device: number, ref dir, .. } = kept.description;
        if volume.id() != volume_id {
            let message = format!("the volume on {} has been deleted: unmount it", dir.display());
            return Err(Error::new(ErrorKind::VolumeNotFound, message));
        }
        let view = match version {
            Some(version) => volume.at(version).await?,
            None => volume.head(),
        };
        let (journal, device) = kept.open()?;
        let system =
            Arc::new(FileSystem::new(volume, view, journal, read_only, attach, self.budget.for_mount()).await?);
        system.resume().await?;
        device.resend();
        let (flusher, point) =
            (Flusher { system, device, hook: before_flush }, Point { dir: dir.clone(), device: number });
        Served { flusher, point, kept: self.keeper.clone().map(|link| (link, id)), ended: CancellationToken::new() }
            .start()
    }

    /// Gives up a mount that cannot be resumed, with its pending writes. It stays on its directory, and once all
    /// copies of `kept` are dropped every call on it fails with `ENOTCONN`.
    pub async fn discard(&self, kept: Kept) {
        tracing::error!("the mount of volume {} on {} is given up", kept.volume(), kept.dir().display());
        if let Ok((Journal { folder: Some(folder), .. }, _)) = kept.open() {
            drop(folder.remove());
        }
        if let Some(link) = &self.keeper {
            link.forget(kept.description.id).await;
        }
    }
}
