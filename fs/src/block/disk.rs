//! A loop device, and the file system on it. Every function here blocks, and may wait for the volume's own mount.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use blobweave_client::{Error, ErrorKind, Result};
use rustix::fs::{CWD, FileType, Mode, OFlags, makedev, mknodat, openat};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_remount, unmount};

use super::fs_type::{self, FsType};
use super::{BLOCK_BLOB, directory_has_group, ioctl};
use crate::base::{SelinuxContext, Syscall, SyscallRunner, stable_hash};
use crate::writeback::Committer;

const CONTROL: &str = "/dev/loop-control";
const DEVICES: &str = "/dev/loop";
/// The symlink that leads to the device, in the directory of a raw volume.
const LINK: &str = "device";
/// Another program can take a free device before we do.
const ATTEMPTS: usize = 100;
/// The exit code of `e2fsck` after it has corrected errors.
const E2FSCK_REPAIRED: i32 = 1;

/// A loop device. It is ours for as long as the FUSE mount below it has not ended, since nothing else holds that mount.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Disk {
    /// The `N` of `/dev/loopN`.
    pub(crate) number: u32,
    /// `None` for a raw device.
    pub(crate) fs_type: Option<FsType>,
}

/// How to set up a [`Disk`].
pub(super) struct Setup<'a> {
    pub(super) dir: &'a Path,
    pub(super) fs_type: Option<FsType>,
    pub(super) read_only: bool,
    pub(super) mount_options: &'a [String],
    pub(super) selinux_context: Option<SelinuxContext>,
    /// If this is set, an ext4 is grown before it is mounted.
    pub(super) grow_through: Option<&'a Committer>,
}

fn while_trying(what: impl std::fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {what}: {error}"))
}

fn open(path: &Path) -> io::Result<File> {
    let what = format!("open {} (that takes root, the loop module, and the host's /dev)", path.display());
    File::options().read(true).write(true).open(path).map_err(while_trying(what))
}

/// The name that we give a directory's loop device, which tells it from a later device with the same number.
fn device_label(dir: &Path) -> [u8; 64] {
    let text = format!("blobweave-{:016x}", stable_hash(dir.as_os_str().as_bytes()));
    std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0))
}

/// An option's value may be a secret, and a failure to mount becomes an event in the pod's namespace.
fn without_values(options: &str) -> String {
    Vec::from_iter(options.split(',').filter_map(|option| option.split_inclusive('=').next())).join(",")
}

impl Setup<'_> {
    /// `root` is the root of the volume's FUSE mount.
    pub(super) fn attach(&self, root: BorrowedFd<'_>) -> io::Result<Disk> {
        // A file system replays its journal even to be read, so only a raw device is itself read-only.
        let access = if self.read_only && self.fs_type.is_none() { OFlags::RDONLY } else { OFlags::RDWR };
        let blob = File::from(openat(root, BLOCK_BLOB, access | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?);
        let (disk, device) = self.configure_free_device(&blob)?;
        let shown = match self.fs_type {
            Some(fs_type) => self.mount(disk, &device, fs_type),
            None => symlink(disk.path(), self.dir.join(LINK)).map_err(while_trying(format!("make the link {LINK}"))),
        };
        shown.map(|()| disk).inspect_err(|_| drop(ioctl::clear_loop(&device)))
    }

    fn configure_free_device(&self, blob: &File) -> io::Result<(Disk, File)> {
        let control = open(Path::new(CONTROL))?;
        let mut attempts = 1..ATTEMPTS;
        loop {
            let disk = Disk { number: ioctl::free_loop(&control)?, fs_type: self.fs_type };
            disk.create_node_if_missing().map_err(while_trying(format!("create {}", disk.path().display())))?;
            let device = open(&disk.path())?;
            match ioctl::configure_loop(&device, blob, device_label(self.dir), self.fs_type.is_some()) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && attempts.next().is_some() => {}
                Err(error) => return Err(while_trying("set up a loop device (that takes Linux 5.8)")(error)),
                // A hardened kernel mounts no device that is open for writing.
                Ok(()) => {
                    let read_only = File::open(disk.path()).inspect_err(|_| drop(ioctl::clear_loop(&device)))?;
                    return Ok((disk, read_only));
                }
            }
        }
    }

    fn mount(&self, disk: Disk, device: &File, fs_type: FsType) -> io::Result<()> {
        if let Some(committer) = self.grow_through {
            let remedy = "check the ext4 before growing it (attach it as a raw device, and run e2fsck)";
            fs_type::run(Command::new("e2fsck").args(["-f", "-p"]).arg(disk.path()), E2FSCK_REPAIRED)
                .map_err(while_trying(remedy))?;
            // Half a resize would leave a broken file system, so it is one commit or none.
            committer.defer_commits(true);
            fs_type::run(Command::new("resize2fs").arg(disk.path()), 0)?;
            committer.defer_commits(false);
            device.sync_all().map_err(while_trying("commit the grown ext4"))?;
        }

        let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
        let mut options = fs_type.mount_options().to_owned();
        for option in self.mount_options.iter().flat_map(|options| options.split(',')) {
            // These are flags of the mount, and the file system would refuse them as options.
            match option {
                "noexec" => flags |= MountFlags::NOEXEC,
                "relatime" => flags |= MountFlags::RELATIME,
                "nosuid" | "nodev" | "noatime" | "nodiratime" => {}
                _ => options = format!("{options},{option}"),
            }
        }
        if let Some(context) = &self.selinux_context {
            options = format!("{options},{context}");
        }
        flags.set(MountFlags::NOATIME, !flags.contains(MountFlags::RELATIME));
        flags.set(MountFlags::RDONLY, self.read_only);
        let what = format!("mount {fs_type} with the options {} (dmesg says why)", without_values(&options));
        mount(disk.path(), self.dir, fs_type.to_string(), flags, &*std::ffi::CString::new(options)?)
            .map_err(|errno| while_trying(what)(errno.into()))
    }
}

impl Disk {
    pub(crate) fn path(self) -> PathBuf {
        format!("{DEVICES}{}", self.number).into()
    }

    /// A container's `/dev`, as on a node of kind, has only the devices that existed when the container began.
    fn create_node_if_missing(self) -> io::Result<()> {
        if self.path().exists() {
            return Ok(());
        }
        let numbers = fs::read_to_string(format!("/sys/block/loop{}/dev", self.number))?;
        let parse = |(major, minor): (&str, &str)| Some(makedev(major.parse().ok()?, minor.parse().ok()?));
        let device = numbers.trim().split_once(':').and_then(parse).ok_or(io::ErrorKind::InvalidData)?;
        match mknodat(CWD, self.path(), FileType::BlockDevice, Mode::RUSR | Mode::WUSR, device) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The root of the disk's file system, unless the disk is raw or someone has unmounted it.
    fn root(self, dir: &Path) -> io::Result<Option<File>> {
        let Some(root) = self.fs_type.map(|_| File::open(dir)).transpose()? else { return Ok(None) };
        Ok((root.metadata()?.dev() == fs::metadata(self.path())?.rdev()).then_some(root))
    }

    pub(super) fn give_to_group(
        self,
        dir: &Path,
        group: u32,
        trusts_root: bool,
        syscalls: &dyn SyscallRunner,
    ) -> io::Result<()> {
        let Some(root) = self.root(dir)? else { return Ok(()) };
        let found = root.metadata()?;
        if trusts_root && directory_has_group(found.gid(), found.mode(), group) {
            return Ok(());
        }
        syscalls.run(Syscall::GiveTreeToGroup { group }, root.as_fd())
    }

    /// Has the kernel write back all that it has cached of the disk.
    pub(super) fn sync(self, dir: &Path, syscalls: &dyn SyscallRunner) -> io::Result<()> {
        match self.root(dir)? {
            Some(root) => syscalls.run(Syscall::SyncFileSystem, root.as_fd()),
            None => syscalls.run(Syscall::SyncDevice, File::open(self.path())?.as_fd()),
        }
    }

    pub(super) fn grow_device(self, syscalls: &dyn SyscallRunner) -> io::Result<()> {
        syscalls.run(Syscall::GrowDevice, File::open(self.path())?.as_fd())
    }

    pub(super) fn grow_file_system(self, dir: &Path, bytes: u64, syscalls: &dyn SyscallRunner) -> io::Result<()> {
        let syscall = match self.fs_type {
            Some(FsType::Ext4) => Syscall::GrowExt4 { bytes },
            Some(FsType::Xfs) => Syscall::GrowXfs { bytes },
            None => return Ok(()),
        };
        let root = self.root(dir)?.ok_or_else(|| io::Error::other("it is no longer mounted"))?;
        syscalls.run(syscall, root.as_fd())
    }

    /// The device goes when its last user does. `has_ended` says that the FUSE mount has, so the device is not ours.
    pub(super) fn detach(self, dir: &Path, has_ended: bool) -> io::Result<()> {
        if self.fs_type.is_none() {
            if !has_ended {
                ioctl::clear_loop(File::open(self.path())?)?;
            }
            return remove_link(dir);
        }
        // An xfs that has shut down fails every call.
        let is_mounted = || self.root(dir).map_or_else(|error| has_errno(&error, Errno::IO), |root| root.is_some());
        if !has_ended && is_mounted() {
            // Another mount namespace may keep the file system alive for long. The remount leaves it clean even so,
            // unless a file is open for writing.
            let _ = mount_remount(dir, MountFlags::RDONLY, "");
            unmount(dir, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW)?;
        }
        Ok(())
    }
}

fn has_errno(error: &io::Error, errno: Errno) -> bool {
    Errno::from_io_error(error) == Some(errno)
}

fn remove_link(dir: &Path) -> io::Result<()> {
    match fs::remove_file(dir.join(LINK)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// Blocks. Frees what a raw block volume left in `dir` when its worker and its keeper were both lost: the loop device,
/// and the link to it. It fails with `AlreadyExists` if the device is still served.
pub fn clear_dead_device(dir: &Path) -> Result<()> {
    let linked = fs::read_link(dir.join(LINK)).ok();
    let number = linked.as_ref().and_then(|path| path.to_str()?.strip_prefix(DEVICES)?.parse().ok());
    let Some(path) = number.map(|number| Disk { number, fs_type: None }.path()) else { return Ok(()) };
    let failure = |error| Error::io(format!("cannot free the device in {}", dir.display()), error);
    // The device may be gone, or another's by now.
    if let Ok(device) = File::open(&path) {
        match ioctl::loop_label(&device) {
            Err(error) if has_errno(&error, Errno::NOTCONN) || has_errno(&error, Errno::CONNABORTED) => {
                ioctl::clear_loop(&device).map_err(failure)?
            }
            Ok(found) if found == device_label(&dir.canonicalize().map_err(failure)?) => {
                let message = format!("{} is attached in {}: detach it first", path.display(), dir.display());
                return Err(Error::new(ErrorKind::AlreadyExists, message));
            }
            _ => {}
        }
    }
    remove_link(dir).map_err(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_options_are_shown_without_their_values() {
        assert_eq!(without_values("discard,password=top=secret,data=journal"), "discard,password=,data=");
    }
}
