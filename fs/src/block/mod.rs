//! Block volumes: a loop device over one blob. `docs/block.md` is their contract.
//!
//! The blob is served by a mount that is in no directory. Only the loop device holds it, so the two end together.

mod disk;
mod format;
mod image;
pub(crate) mod ioctl;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use blobweave_client::{Error, ErrorKind, Result, Revision};
use rustix::thread::{CapabilitySet, capabilities};

pub(crate) use self::disk::Disk;
use self::disk::Setup;
pub use self::disk::clear_dead_device;
use self::format::Found;
pub use self::format::FsType;
use self::image::Image;
use crate::apart::apart;
use crate::mount::Served;

/// The name of a block volume's one blob.
pub const BLOCK_BLOB: &str = "disk";
/// The volume options that suit a block volume, where they differ from the usual ones.
pub const BLOCK_DEFAULTS: [(&str, &str); 2] = [("pageSize", "64Ki"), ("keepFor", "5m")];
/// An ext4 leaves out a last group that has no room beside its own tables.
const EXT4_SLACK_BYTES: u64 = 16 << 20;

/// What a block volume is attached as.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BlockOptions {
    /// Any but the newest is read-only.
    pub revision: Revision,
    /// Shows one version for good, on any number of hosts.
    pub read_only: bool,
    /// `None` gives the raw device.
    pub fs_type: Option<FsType>,
    /// The file system's own, such as `data=journal`.
    pub mount_options: Vec<String>,
    /// As [`MountOptions::label`](crate::MountOptions::label).
    pub label: String,
}

impl Image {
    fn ext4_lags(&self, bytes: u64) -> bool {
        matches!(self.found, Found::Ext4 { bytes: held } if held.saturating_add(EXT4_SLACK_BYTES) <= bytes)
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// Without this the kernel does not grow a mounted ext4.
fn may_grow_ext4() -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_RESOURCE))
}

impl Served {
    fn failure(&self, what: &str) -> impl FnOnce(io::Error) -> Error {
        let action = format!("cannot {what} volume {} on {}", self.system.volume.name(), self.point.dir.display());
        |error| Error::io(action, error)
    }

    async fn on_disk(self: &Arc<Self>, work: impl FnOnce(&Self) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let served = self.clone();
        blocking(move || apart(None, || work(&served))?).await
    }

    /// To be done before the keeper has the mount, whose `root` this is. If the worker is killed meanwhile, the kernel
    /// then fails the calls that wait for it.
    pub(crate) async fn attach_disk(
        self: &Arc<Self>,
        root: OwnedFd,
        options: BlockOptions,
        scratch_dir: &Path,
    ) -> Result<Disk> {
        let (BlockOptions { fs_type, mount_options, .. }, system) = (options, &self.system);
        let read_only = system.is_fixed();
        let image = match read_only {
            true => Image::open(&system.volume, &system.view, fs_type).await?,
            false => Image::prepare(&system.committer, fs_type, scratch_dir).await?,
        };
        let (grows, served) = (fs_type.is_some() && !read_only, self.clone());
        let grows_first = grows && image.ext4_lags(image.bytes) && !may_grow_ext4();
        let attach = move || {
            let grow_through = grows_first.then_some(&served.system.committer);
            let setup =
                Setup { dir: &served.point.dir, fs_type, read_only, mount_options: &mount_options, grow_through };
            let disk = apart(Some(root.as_fd()), || setup.attach(root.as_fd()))??;
            Ok(*served.disk.get_or_init(|| disk))
        };
        let disk = blocking(attach).await.map_err(self.failure("attach"))?;
        if grows && let Err(error) = self.grow_disk(disk).await {
            tracing::warn!("{error:#}");
        }
        Ok(disk)
    }

    pub(crate) async fn sync_disk(self: &Arc<Self>) -> Result<()> {
        let Some(&disk) = self.disk.get().filter(|_| !self.system.is_fixed() && !self.device.has_ended()) else {
            return Ok(());
        };
        let synced = self.on_disk(move |served| disk.sync(&served.point.dir, &served.device.errands)).await;
        self.system.committer.check_not_fenced()?;
        synced.map_err(self.failure("write all that is cached to"))
    }

    pub(crate) async fn set_group(self: &Arc<Self>, disk: Disk, group: u32, bits: u32) -> Result<()> {
        let set = move |served: &Self| disk.set_group(&served.point.dir, group, bits, &served.device.errands);
        self.on_disk(set).await.map_err(self.failure("set the group of"))
    }

    /// The blob, the device and the file system, in turn. Each step can be done again.
    pub(crate) async fn grow_disk(self: &Arc<Self>, disk: Disk) -> Result<u64> {
        let (system, mut grown) = (&self.system, self.grown_bytes.lock().await);
        let wanted = if system.is_fixed() { None } else { image::wanted_bytes(&system.volume).await? };
        if let Some(bytes) = grown.filter(|grown| Some(*grown) >= wanted) {
            return Ok(bytes);
        }
        let image = Image::open(&system.volume, &system.view, None).await?;
        let bytes = image.bytes.max(wanted.unwrap_or(0));
        if system.is_fixed() || self.device.has_ended() {
            return Ok(image.bytes);
        }
        system.extend(image.number, bytes).await.map_err(|error| error.into_public())?;
        self.device.extend(image.number, bytes).map_err(self.failure("grow"))?;
        self.on_disk(move |served| disk.grow_device(&served.device.errands)).await.map_err(self.failure("grow"))?;
        let grow = move |served: &Self| disk.grow_file_system(&served.point.dir, bytes, &served.device.errands);
        match self.on_disk(grow).await {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) && disk.fs_type == Some(FsType::Ext4) => {
                if image.ext4_lags(bytes) {
                    let message = format!(
                        "the ext4 of volume {} grows when it is next attached: growing it while it is mounted takes \
                         CAP_SYS_RESOURCE and a file system without errors",
                        system.volume.name()
                    );
                    return Err(Error::new(ErrorKind::Invalid, message));
                }
            }
            outcome => outcome.map_err(self.failure("grow the file system of"))?,
        }
        Ok(*grown.insert(bytes))
    }

    /// Blocks, and is to be done once: the device's number may be another's afterwards.
    pub(crate) fn detach_disk(&self, disk: Disk) -> io::Result<()> {
        let has_ended = self.device.has_ended();
        apart(None, || disk.detach(&self.point.dir, has_ended))?
    }
}
