//! Mounting, and resuming the mounts of an earlier worker.

use std::path::{Path, PathBuf};

use blobweave_client::{Error, ErrorKind, Result, Revision, View, Volume};
use blobweave_core::options::WriteMode;
use blobweave_rpc::runtime;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::block::{BlockOptions, clear_dead_device};
use crate::budget::Budget;
use crate::committer::Role;
use crate::fuse::{Device, Point};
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
        let budget = Budget::new(budget_bytes);
        crate::metrics::watch(&budget);
        Self { budget, journal_dir: DEFAULT_JOURNAL_DIR.into(), keeper: None }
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

    /// Whether a keeper is connected and holds every mount. Before Linux 6.9 it can hold none.
    pub fn is_kept(&self) -> bool {
        self.keeper.as_ref().is_some_and(Link::is_supplied)
    }

    /// Returns once `dir` shows the volume. Calls on it are served on the current Tokio runtime.
    pub async fn mount(&self, volume: Volume, dir: &Path, options: MountOptions) -> Result<Mount> {
        let MountOptions { revision, read_only, allow_other, label } = options;
        let (source, view) = match revision {
            Revision::Head => (volume.name().to_owned(), volume.head()),
            revision => (format!("{}@{revision}", volume.name()), volume.at(revision).await?),
        };
        let (read_only, dir) = (read_only || view.version().is_some(), dir.to_owned());
        let attach = move || Point::attach(&dir, &source, read_only, allow_other).map(|attached| (attached, ()));
        let role = if read_only { Role::Reader } else { Role::Writer };
        let (served, description, ()) = self.connect(volume, view, role, label, attach).await?;
        served.point.widen_read_ahead();
        if let Err(error) = self.keep(&served, &description).await {
            drop(served.detach());
            served.give_up().await;
            return Err(error);
        }
        served.start()
    }

    /// Attaches a block volume. It returns once `dir` shows the file system, or has a link `device` to the raw device.
    /// It fails with `Conflict` while another live host is attached for writing.
    pub async fn attach(&self, volume: Volume, dir: &Path, options: BlockOptions) -> Result<Mount> {
        let (view, role) = if options.read_only || options.revision != Revision::Head {
            let role = if options.fs_type.is_some() { Role::Scratch } else { Role::Reader };
            (volume.at(options.revision.clone()).await?, role)
        } else {
            (volume.head(), Role::Attached)
        };
        let (dir, source) = (dir.to_owned(), volume.name().to_owned());
        let attach = move || clear_dead_device(&dir).and_then(|()| Point::attach_nowhere(&dir, &source));
        let (served, description, root) = self.connect(volume, view, role, options.label.clone(), attach).await?;
        let mount = served.start()?;
        let attached = async {
            let disk = Some(mount.0.attach_disk(root, options, &self.journal_dir).await?);
            self.keep(&mount.0, &Description { disk, ..description }).await
        };
        match attached.await {
            Ok(()) => Ok(mount),
            Err(error) => {
                drop(mount.unmount().await);
                Err(error)
            }
        }
    }

    /// Makes a file system, and a connection to the kernel by `attach`. Nothing is served or kept yet.
    async fn connect<T: Send + 'static>(
        &self,
        volume: Volume,
        view: View,
        role: Role,
        label: String,
        attach: impl FnOnce() -> Result<((Point, Device), T)> + Send + 'static,
    ) -> Result<(Served, Description, T)> {
        let (id, version) = (runtime::random(), view.version());
        let journal = self.journal(&volume, id, role)?;
        let system = FileSystem::new(volume.clone(), view, journal, role, self.budget.for_mount()).await?;
        let attach_and_greet = move || {
            let ((point, mut device), more) = attach()?;
            // The kernel has queued its first request by the time that mounting returns, so this does not wait.
            match device.greet(version.is_none()) {
                Ok(()) => Ok((point, device, more)),
                Err(error) => {
                    drop(point.detach(&device));
                    Err(Error::io(format!("cannot mount on {}", point.dir.display()), error))
                }
            }
        };
        let (point, device, more) = match runtime::blocking(attach_and_greet).await {
            Ok(attached) => attached,
            Err(error) => {
                system.committer.give_up().await;
                return Err(error);
            }
        };
        let (volume_id, volume, dir) = (volume.id(), volume.name().to_owned(), point.dir.clone());
        let description =
            Description { id, volume_id, version, role, device: point.device, disk: None, dir, volume, label };
        Ok((self.served(system, device, point, id), description, more))
    }

    fn served(&self, system: FileSystem, mut device: Device, point: Point, id: u64) -> Served {
        device.errands = self.keeper.as_ref().map(Link::errands).unwrap_or_default();
        Served::new(system, device, point, self.keeper.clone().map(|link| (link, id)))
    }

    fn journal(&self, volume: &Volume, id: u64, role: Role) -> Result<Journal> {
        let failure = |error| {
            let dir = self.journal_dir.display();
            Error::io(format!("cannot keep a journal in {dir} (name a writable directory on a local disk)"), error)
        };
        let logs = role != Role::Reader && (self.keeper.is_some() || volume.options().write_mode == WriteMode::Staged);
        let records = if self.keeper.is_some() { Records::create().map_err(failure)? } else { Records::default() };
        let folder = logs.then(|| Folder::create(&self.journal_dir, id)).transpose().map_err(failure)?;
        Ok(Journal { records, folder, is_new: true })
    }

    async fn keep(&self, Served { system, device, .. }: &Served, description: &Description) -> Result<()> {
        let Some(link) = &self.keeper else { return Ok(()) };
        link.keep(description, &system.committer.journal, device).await
    }

    /// Serves a mount or a block volume that an earlier worker left, with its descriptors, locks, lease and pending
    /// writes. After a failure it can be tried again.
    pub async fn resume(&self, volume: Volume, kept: &Kept) -> Result<Mount> {
        let Description { id, volume_id, version, role, device: number, disk, ref dir, .. } = kept.description;
        if volume.id() != volume_id {
            let message = format!("the volume on {} has been deleted: unmount it", dir.display());
            return Err(Error::new(ErrorKind::VolumeNotFound, message));
        }
        let view = match version {
            Some(version) => volume.at(version).await?,
            None => volume.head(),
        };
        let (journal, device) = kept.open()?;
        let system = FileSystem::new(volume, view, journal, role, self.budget.for_mount()).await?;
        system.resume().await?;
        device.resend();
        let mut served = self.served(system, device, Point { dir: dir.clone(), device: number }, id);
        served.disk = disk.map(Into::into).unwrap_or_default();
        served.start()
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
