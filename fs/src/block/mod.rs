//! Block volumes: a loop device over one blob. `docs/block.md` is their contract.
//!
//! The blob is served by a FUSE mount that is in no directory. Only the loop device holds that mount, so the two end
//! together.

mod disk;
mod fs_type;
mod group;
mod image;
pub(crate) mod ioctl;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use blobweave_client::internal::KindsExt;
use blobweave_client::{Error, ErrorKind, Result, Revision, VolumeKind};
use rustix::thread::{CapabilitySet, capabilities};
use tokio::sync::Mutex;

pub(crate) use self::disk::Disk;
use self::disk::Setup;
pub use self::disk::clear_dead_device;
pub use self::fs_type::FsType;
pub(crate) use self::group::give_tree_to_group;
pub use self::group::{directory_has_group, mode_for_group};
use self::image::Image;
use crate::base::{SelinuxContext, run_isolated};
use crate::fuse::Device;
use crate::vfs::FileSystem;

/// The name of a block volume's one blob.
pub const BLOCK_BLOB: &str = "disk";
/// The volume options that suit a block volume, where they differ from the usual ones.
pub const BLOCK_DEFAULTS: [(&str, &str); 2] = [("pageSize", "64Ki"), ("keepFor", "5m")];

/// What a block volume is attached as.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BlockOptions {
    /// Any revision but the newest is read-only.
    pub revision: Revision,
    /// Shows one version for good, on any number of hosts.
    pub read_only: bool,
    /// `None` gives the raw device.
    pub fs_type: Option<FsType>,
    /// The file system's own options, such as `data=journal`.
    pub mount_options: Vec<String>,
    pub selinux_context: Option<SelinuxContext>,
    /// As [`MountOptions::label`](crate::MountOptions::label).
    pub label: String,
}

/// The layers that a block volume puts on a FUSE mount. For a shared volume, no disk is ever attached.
pub(crate) struct BlockStack {
    fs: Arc<FileSystem>,
    device: Device,
    /// Where the disk is mounted or linked.
    dir: PathBuf,
    disk: OnceLock<Disk>,
    /// The size that all of the layers are known to have.
    grown_bytes: Mutex<Option<u64>>,
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// The kind of a volume that is attached for writing, with this file system or raw.
pub(crate) fn kind_of(fs_type: Option<FsType>) -> VolumeKind {
    if fs_type.is_some() { VolumeKind::Formatted } else { VolumeKind::Raw }
}

/// Without this capability the kernel does not grow a mounted ext4.
fn may_grow_ext4() -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_RESOURCE))
}

impl BlockStack {
    /// `disk` is the one that an earlier worker attached.
    pub(crate) fn new(fs: Arc<FileSystem>, device: Device, dir: PathBuf, disk: Option<Disk>) -> Self {
        Self { fs, device, dir, disk: disk.map(OnceLock::from).unwrap_or_default(), grown_bytes: Mutex::default() }
    }

    pub(crate) fn disk(&self) -> Option<Disk> {
        self.disk.get().copied()
    }

    fn failure(&self, what: &str) -> impl FnOnce(io::Error) -> Error + use<> {
        let action = format!("cannot {what} volume {} on {}", self.fs.volume.name(), self.dir.display());
        |error| Error::io(action, error)
    }

    /// Runs work that may wait in the kernel for this very mount.
    async fn isolated(self: &Arc<Self>, work: impl FnOnce(&Self) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let stack = self.clone();
        blocking(move || run_isolated(None, || work(&stack))?).await
    }

    /// `root` is the root of the FUSE mount. Call this before the keeper has the mount: if the worker is killed
    /// meanwhile, the kernel then fails the calls that wait for it.
    ///
    /// No kernel sees a byte of the disk until the kind of `volume` is known to allow that.
    pub(crate) async fn attach(
        self: &Arc<Self>,
        volume: &blobweave_client::Volume,
        root: OwnedFd,
        options: BlockOptions,
        scratch_dir: &Path,
    ) -> Result<Disk> {
        let BlockOptions { fs_type, mount_options, selinux_context, .. } = options;
        let read_only = self.fs.is_fixed();
        let image = if read_only {
            let image = Image::open(&self.fs.volume, &self.fs.view, fs_type).await?;
            if fs_type.is_some() {
                volume.check_kernel_may_mount(self.fs.view.version().unwrap_or_default()).await?;
            }
            image
        } else {
            Image::prepare(&self.fs.committer, fs_type, scratch_dir, volume.use_as(kind_of(fs_type))).await?
        };

        let grows = fs_type.is_some() && !read_only;
        let grows_before_mount = grows && image.ext4_can_grow(image.bytes) && !may_grow_ext4();
        let stack = self.clone();
        let attach = move || {
            let grow_through = grows_before_mount.then_some(&stack.fs.committer);
            let setup = Setup {
                dir: &stack.dir,
                fs_type,
                read_only,
                mount_options: &mount_options,
                selinux_context,
                grow_through,
            };
            let disk = run_isolated(Some(root.as_fd()), || setup.attach(root.as_fd()))??;
            Ok(*stack.disk.get_or_init(|| disk))
        };
        let disk = blocking(attach).await.map_err(self.failure("attach"))?;
        if grows && let Err(error) = self.grow(disk).await {
            tracing::warn!("{error:#}");
        }
        Ok(disk)
    }

    /// Has the kernel write all that it has cached of the disk to the FUSE mount.
    pub(crate) async fn sync(self: &Arc<Self>) -> Result<()> {
        let Some(&disk) = self.disk.get().filter(|_| !self.fs.is_fixed() && !self.device.has_ended()) else {
            return Ok(());
        };
        let synced = self.isolated(move |stack| disk.sync(&stack.dir, &*stack.device.syscalls)).await;
        self.fs.committer.check_not_fenced()?;
        synced.map_err(self.failure("write all that is cached to"))
    }

    pub(crate) async fn give_to_group(self: &Arc<Self>, disk: Disk, group: u32, trusts_root: bool) -> Result<()> {
        let give = move |stack: &Self| disk.give_to_group(&stack.dir, group, trusts_root, &*stack.device.syscalls);
        self.isolated(give).await.map_err(self.failure("set the group of"))
    }

    /// Grows the blob, the device and the file system, in turn, and returns their size. Each step is idempotent.
    pub(crate) async fn grow(self: &Arc<Self>, disk: Disk) -> Result<u64> {
        let fs = &self.fs;
        let mut grown = self.grown_bytes.lock().await;
        let wanted = if fs.is_fixed() { None } else { image::wanted_bytes(&fs.volume).await? };
        if let Some(bytes) = grown.filter(|grown| Some(*grown) >= wanted) {
            return Ok(bytes);
        }
        let image = Image::open(&fs.volume, &fs.view, None).await?;
        let bytes = image.bytes.max(wanted.unwrap_or(0));
        if fs.is_fixed() || self.device.has_ended() {
            return Ok(image.bytes);
        }

        fs.extend(image.number, bytes).await.map_err(|error| error.into_public())?;
        self.device.extend(image.number, bytes).map_err(self.failure("grow"))?;
        self.isolated(move |stack| disk.grow_device(&*stack.device.syscalls)).await.map_err(self.failure("grow"))?;
        let grow = move |stack: &Self| disk.grow_file_system(&stack.dir, bytes, &*stack.device.syscalls);
        match self.isolated(grow).await {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) && disk.fs_type == Some(FsType::Ext4) => {
                if image.ext4_can_grow(bytes) {
                    let message = format!(
                        "the ext4 of volume {} grows when it is next attached: growing it while it is mounted takes \
                         CAP_SYS_RESOURCE and a file system without errors",
                        fs.volume.name()
                    );
                    return Err(Error::new(ErrorKind::Invalid, message));
                }
            }
            outcome => outcome.map_err(self.failure("grow the file system of"))?,
        }
        Ok(*grown.insert(bytes))
    }

    /// Blocks. Call it only once: the device's number may be another's afterwards.
    pub(crate) fn detach(&self, disk: Disk) -> io::Result<()> {
        let has_ended = self.device.has_ended();
        run_isolated(None, || disk.detach(&self.dir, has_ended))?
    }
}
