//! The worker: it makes mounts, and resumes those of an earlier worker.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blobweave_client::internal::{InodesExt, KindsExt};
use blobweave_client::{Error, ErrorKind, Result, Revision};
use blobweave_core::features::FeatureLevel;
use blobweave_core::options::WriteMode;
use blobweave_rpc::runtime;
use futures::future::BoxFuture;

use super::delegated_syscall::SyscallDelegator;
use super::description::{self, Description};
use super::link::{KeeperLink, Reopened};
use super::mount::ServedMount;
use super::{Kept, Mount, MountOptions, allow_many_descriptors, metrics};
use crate::backend::{View, sdk};
use crate::base::{MemoryBudget, MountId};
use crate::block::{BlockOptions, clear_dead_device, kind_of};
use crate::fuse::{Connected, Device, MountPoint, RequestLog};
use crate::vfs::FileSystem;
use crate::writeback::Role;
use crate::writeback::journal::{Journal, JournalDir, JournalLimits, JournalSpace, Records};

const DEFAULT_BUDGET_BYTES: usize = 512 << 20;
/// Unlike `/tmp`, it is seldom in memory.
const DEFAULT_JOURNAL_DIR: &str = "/var/tmp";

/// Serves any number of mounts within one memory budget. Its clones share that budget.
#[derive(Debug, Clone)]
pub struct Worker {
    budget: MemoryBudget,
    journal_dir: PathBuf,
    journal_space: JournalSpace,
    keeper: Option<KeeperLink>,
}

/// What a new mount is to show.
struct NewMount {
    volume: blobweave_client::Volume,
    view: View,
    role: Role,
    local_locks: bool,
    label: String,
}

impl Default for Worker {
    /// A worker with a budget of 512 MiB.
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

// The public futures are boxed, so that they are compiled in this crate and not in each caller's.
impl Worker {
    pub fn new(budget_bytes: usize) -> Self {
        let budget = MemoryBudget::new(budget_bytes);
        metrics::observe_budget(&budget);
        Self { budget, journal_dir: DEFAULT_JOURNAL_DIR.into(), journal_space: JournalSpace::default(), keeper: None }
    }

    /// Where pending writes wait on the local disk. It is `/var/tmp` unless set, and must outlive the worker's container.
    #[must_use]
    pub fn journal_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { journal_dir: dir.into(), ..self }
    }

    #[must_use]
    pub fn journal_limits(self, limits: JournalLimits) -> Self {
        Self { journal_space: JournalSpace::new(limits), ..self }
    }

    /// Makes mounts outlive this process, through the [`Keeper`](crate::Keeper) that listens at `socket`, now or
    /// later. It waits while that keeper has another worker, and returns the mounts that the last one left. Resume or
    /// discard each.
    pub fn with_keeper(self, socket: &Path) -> BoxFuture<'_, Result<(Self, Vec<Kept>)>> {
        Box::pin(async move {
            allow_many_descriptors();
            let (link, kept) = KeeperLink::open(socket).await?;
            Ok((Self { keeper: Some(link), ..self }, kept))
        })
    }

    /// Whether a keeper is connected and holds every mount.
    pub fn is_kept(&self) -> bool {
        self.keeper.as_ref().is_some_and(KeeperLink::holds_all_mounts)
    }

    /// Returns once `dir` shows the volume. Calls on it are served on the current Tokio runtime.
    pub fn mount<'a>(
        &'a self,
        volume: blobweave_client::Volume,
        dir: &'a Path,
        options: MountOptions,
    ) -> BoxFuture<'a, Result<Mount>> {
        Box::pin(self.mount_shared(volume, dir.to_owned(), options))
    }

    /// Attaches a block volume. It returns once `dir` shows the file system, or has a link `device` to the raw device.
    /// It fails with `Conflict` while another live host is attached for writing.
    pub fn attach<'a>(
        &'a self,
        volume: blobweave_client::Volume,
        dir: &'a Path,
        options: BlockOptions,
    ) -> BoxFuture<'a, Result<Mount>> {
        Box::pin(self.attach_block(volume, dir.to_owned(), options))
    }

    /// Serves a mount or a block volume that an earlier worker left, with its descriptors, locks, lease and pending
    /// writes. After a failure it can be tried again.
    pub fn resume<'a>(&'a self, volume: blobweave_client::Volume, kept: &'a Kept) -> BoxFuture<'a, Result<Mount>> {
        Box::pin(self.resume_kept(volume, kept))
    }

    /// Gives up a mount that cannot be resumed, with its pending writes. It stays on its directory, and once all
    /// copies of `kept` are dropped every call on it fails with `ENOTCONN`.
    pub fn discard(&self, kept: Kept) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            tracing::error!("the mount of volume {} on {} is given up", kept.volume(), kept.dir().display());
            if let Ok(Reopened { journal: Journal { dir: Some(dir), .. }, .. }) = kept.open(&self.journal_space) {
                drop(dir.remove());
            }
            if let Some(link) = &self.keeper {
                link.forget(kept.description.id).await;
            }
        })
    }

    async fn mount_shared(
        &self,
        volume: blobweave_client::Volume,
        dir: PathBuf,
        options: MountOptions,
    ) -> Result<Mount> {
        let MountOptions { revision, read_only, allow_other, local_locks, selinux_context, label } = options;
        let backend = sdk::volume(volume.clone());
        let (source, view) = match revision {
            Revision::Head => (volume.name().to_owned(), backend.head()),
            revision => (format!("{}@{revision}", volume.name()), backend.at(revision).await?),
        };
        let read_only = read_only || view.version().is_some();
        let role = if read_only { Role::Reader } else { Role::Writer };
        if !read_only {
            volume.check_may_write_as_shared().await?;
        }

        let mut fuse_options = String::from("default_permissions");
        if allow_other {
            fuse_options += ",allow_other";
        }
        if let Some(context) = selinux_context {
            fuse_options += &format!(",{context}");
        }
        let mount = move || Ok((MountPoint::mount(&dir, &source, read_only, &fuse_options)?, ()));
        let (served, description, ()) =
            self.connect(NewMount { volume, view, role, local_locks, label }, mount).await?;
        served.point.widen_read_ahead();
        if let Err(error) = self.keep(&served, &description).await {
            drop(served.detach());
            served.shut_down().await;
            return Err(error);
        }
        served.start()
    }

    async fn attach_block(
        &self,
        volume: blobweave_client::Volume,
        dir: PathBuf,
        options: BlockOptions,
    ) -> Result<Mount> {
        let backend = sdk::volume(volume.clone());
        let (view, role) = if options.read_only || options.revision != Revision::Head {
            // A file system replays its own journal even to be read, so it needs a disk that it can write to.
            let role = if options.fs_type.is_some() { Role::Scratch } else { Role::Reader };
            (backend.at(options.revision.clone()).await?, role)
        } else {
            (backend.head(), Role::Attached)
        };
        let source = volume.name().to_owned();
        let mount = move || clear_dead_device(&dir).and_then(|()| MountPoint::mount_detached(&dir, &source));
        let new = NewMount { volume: volume.clone(), view, role, local_locks: false, label: options.label.clone() };
        let (served, description, root) = self.connect(new, mount).await?;

        let mount = served.start()?;
        let attached = async {
            let disk = Some(mount.0.block.attach(&volume, root, options, &self.journal_dir).await?);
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

    /// Makes a file system, and connects it to the kernel by `mount`, whose second result it passes on. Nothing is
    /// served or kept yet.
    async fn connect<T: Send + 'static>(
        &self,
        NewMount { volume, view, role, local_locks, label }: NewMount,
        mount: impl FnOnce() -> Result<(Connected, T)> + Send + 'static,
    ) -> Result<(ServedMount, Description, T)> {
        let id = MountId(runtime::random());
        let version = view.version();
        let may_extend = volume.feature_level().await? >= FeatureLevel::SECOND;
        let journal = self.create_journal(volume.options().write_mode, id, role)?;
        let fs = FileSystem::new(sdk::volume(volume.clone()), view, journal, role, self.budget.for_mount()).await?;
        let fs = Arc::new(fs);

        let worker = self.clone();
        let new_fs = fs.clone();
        let mount_and_initialize = move || {
            let (Connected { point, connection }, extra) = mount()?;
            let mut device = worker.device(connection);
            // The kernel has queued its first request by the time that mounting returns, so this does not wait.
            let initialized = device
                .initialize(version.is_none() && !local_locks, may_extend && !point.is_detached())
                .and_then(|()| {
                    if worker.keeper.is_some() && !device.can_resend {
                        device.request_log = Some(RequestLog::create(new_fs.committer.journal.dir.as_ref())?);
                    }
                    Ok(())
                });
            match initialized {
                Ok(()) => Ok((point, device, extra)),
                Err(error) => {
                    drop(point.unmount(&device));
                    Err(Error::io(format!("cannot mount on {}", point.dir.display()), error))
                }
            }
        };
        let (point, device, extra) = match runtime::blocking(mount_and_initialize).await {
            Ok(mounted) => mounted,
            Err(error) => {
                fs.committer.shut_down().await;
                return Err(error);
            }
        };

        let description = Description {
            id,
            volume_id: volume.id(),
            version,
            role,
            device: point.device,
            extensions: device.extensions,
            disk: None,
            dir: point.dir.clone(),
            volume: volume.name().to_owned(),
            label,
        };
        Ok((ServedMount::new(id, fs, device, point, None, self.keeper.clone()), description, extra))
    }

    fn device(&self, connection: File) -> Device {
        let keeper_socket = self.keeper.as_ref().map(|keeper| keeper.socket.clone());
        Device::new(connection, Arc::new(SyscallDelegator { keeper_socket }))
    }

    fn create_journal(&self, write_mode: WriteMode, id: MountId, role: Role) -> Result<Journal> {
        let failure = |error| {
            let dir = self.journal_dir.display();
            Error::io(format!("cannot keep a journal in {dir} (name a writable directory on a local disk)"), error)
        };
        let records = if self.keeper.is_some() { Records::create().map_err(failure)? } else { Records::default() };
        let dir = match (role != Role::Reader)
            .then(|| JournalDir::create(&self.journal_dir, id, self.journal_space.clone()))
            .transpose()
        {
            Err(error) if self.keeper.is_none() && write_mode != WriteMode::Staged => {
                tracing::warn!("pending writes are logged in memory, and so committed sooner: {:#}", failure(error));
                None
            }
            dir => dir.map_err(failure)?,
        };
        Ok(Journal { records, dir, is_new: true })
    }

    async fn keep(&self, ServedMount { fs, device, .. }: &ServedMount, description: &Description) -> Result<()> {
        let Some(link) = &self.keeper else { return Ok(()) };
        link.keep(description, &fs.committer.journal, device).await
    }

    async fn resume_kept(&self, volume: blobweave_client::Volume, kept: &Kept) -> Result<Mount> {
        let Description { id, volume_id, version, role, device: device_number, disk, ref dir, .. } = kept.description;
        if volume.id() != volume_id {
            let message = format!("the volume on {} has been deleted: unmount it", dir.display());
            return Err(Error::new(ErrorKind::VolumeNotFound, message));
        }
        // A volume that an earlier release attached has no kind yet. It is in use already, so a refusal ends nothing.
        if let Some(disk) = disk.filter(|_| role == Role::Attached)
            && let Err(error) = volume.use_as(kind_of(disk.fs_type)).await
        {
            tracing::warn!("cannot record the kind of volume {}: {error:#}", volume.name());
        }
        let volume = sdk::volume(volume);
        let view = match version {
            Some(version) => volume.at(Revision::Number(version)).await?,
            None => volume.head(),
        };

        let Reopened { journal, connection, request_log } = kept.open(&self.journal_space)?;
        let request_log = request_log.map(|memory| RequestLog::open(memory, journal.dir.as_ref()));
        let request_log = request_log.transpose().map_err(description::unreadable)?;
        let fs = FileSystem::new(volume, view, journal, role, self.budget.for_mount()).await?;
        fs.resume().await?;
        let device = Device { extensions: kept.description.extensions, request_log, ..self.device(connection) };
        if device.request_log.is_none() {
            device.resend();
        }
        let point = MountPoint { dir: dir.clone(), device: device_number };
        ServedMount::new(id, Arc::new(fs), device, point, disk, self.keeper.clone()).start()
    }
}
