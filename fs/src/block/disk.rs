//! A loop device, and the file system on it. All of this blocks, and may wait for the volume's own mount.

use std::fs::{self, File};
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use blobweave_client::{Error, ErrorKind, Result};
use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_remount, unmount};

use super::format::{self, FsType};
use super::{BLOCK_BLOB, ioctl};
use crate::committer::Committer;
use crate::journal::lasting_hash;
use crate::keeper::{Errand, Errands};

const CONTROL: &str = "/dev/loop-control";
const DEVICES: &str = "/dev/loop";
/// In the directory of a raw volume, it leads to the device.
const LINK: &str = "device";
/// Another program can take a free device before we do.
const ATTEMPTS: usize = 100;

/// The device is ours for as long as the mount below it has not ended, since nothing else holds that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Disk {
    pub(crate) number: u32,
    pub(crate) fs_type: Option<FsType>,
}

/// How to set one up.
pub(super) struct Setup<'a> {
    pub(super) dir: &'a Path,
    pub(super) fs_type: Option<FsType>,
    pub(super) read_only: bool,
    pub(super) mount_options: &'a [String],
    /// With this, an ext4 is grown before it is mounted.
    pub(super) grow_through: Option<&'a Committer>,
}

fn while_trying(what: impl std::fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {what}: {error}"))
}

fn open(path: &Path) -> io::Result<File> {
    let what = format!("open {} (that takes root, the loop module, and the host's /dev)", path.display());
    File::options().read(true).write(true).open(path).map_err(while_trying(what))
}

/// Tells the device of a directory from a later one with the same number.
fn mark(dir: &Path) -> [u8; 64] {
    let text = format!("blobweave-{:016x}", lasting_hash(dir.as_os_str().as_bytes()));
    std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0))
}

/// A value may be a secret, and a failure to mount becomes an event in the pod's namespace.
fn without_values(options: &str) -> String {
    Vec::from_iter(options.split(',').filter_map(|option| option.split_inclusive('=').next())).join(",")
}

impl Setup<'_> {
    /// `root` is that of the volume's mount.
    pub(super) fn attach(&self, root: BorrowedFd<'_>) -> io::Result<Disk> {
        // A file system replays its journal even to be read, so only a raw device is itself read-only.
        let access = if self.read_only && self.fs_type.is_none() { OFlags::RDONLY } else { OFlags::RDWR };
        let blob = File::from(openat(root, BLOCK_BLOB, access | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?);
        let (disk, device) = self.take_device(&blob)?;
        let shown = match self.fs_type {
            Some(fs_type) => self.mount(disk, &device, fs_type),
            None => symlink(disk.path(), self.dir.join(LINK)).map_err(while_trying(format!("make the link {LINK}"))),
        };
        shown.map(|()| disk).inspect_err(|_| drop(ioctl::clear_loop(&device)))
    }

    fn take_device(&self, blob: &File) -> io::Result<(Disk, File)> {
        let (control, mut attempts) = (open(Path::new(CONTROL))?, 1..ATTEMPTS);
        loop {
            let disk = Disk { number: ioctl::free_loop(&control)?, fs_type: self.fs_type };
            let device = open(&disk.path())?;
            match ioctl::configure_loop(&device, blob, mark(self.dir), self.fs_type.is_some()) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && attempts.next().is_some() => {}
                Err(error) => return Err(while_trying("set up a loop device (that takes Linux 5.8)")(error)),
                Ok(()) => return Ok((disk, device)),
            }
        }
    }

    fn mount(&self, disk: Disk, device: &File, fs_type: FsType) -> io::Result<()> {
        if let Some(committer) = self.grow_through {
            let remedy = "check the ext4 before growing it (attach it as a raw device, and run e2fsck)";
            format::run(Command::new("e2fsck").args(["-f", "-p"]).arg(disk.path()), 1).map_err(while_trying(remedy))?;
            // Half of this would leave a broken file system, so it is one commit or none.
            committer.defer(true);
            format::run(Command::new("resize2fs").arg(disk.path()), 0)?;
            committer.defer(false);
            device.sync_all().map_err(while_trying("commit the grown ext4"))?;
        }
        let (mut flags, mut options) = (MountFlags::NOSUID | MountFlags::NODEV, fs_type.mount_options().to_owned());
        for option in self.mount_options.iter().flat_map(|options| options.split(',')) {
            // These are the mount's, and the file system would refuse them.
            match option {
                "noexec" => flags |= MountFlags::NOEXEC,
                "relatime" => flags |= MountFlags::RELATIME,
                "nosuid" | "nodev" | "noatime" | "nodiratime" => {}
                _ => options = format!("{options},{option}"),
            }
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

    /// Its file system's root, unless it has none or someone has unmounted that.
    fn root(self, dir: &Path) -> io::Result<Option<File>> {
        let Some(root) = self.fs_type.map(|_| File::open(dir)).transpose()? else { return Ok(None) };
        Ok((root.metadata()?.dev() == fs::metadata(self.path())?.rdev()).then_some(root))
    }

    /// Gives its file system's root a group, and adds to its mode.
    pub(super) fn set_group(self, dir: &Path, group: u32, bits: u32, errands: &Errands) -> io::Result<()> {
        let Some(root) = self.root(dir)? else { return Ok(()) };
        let found = root.metadata()?;
        if (found.gid(), found.mode() & bits) == (group, bits) {
            return Ok(());
        }
        errands.run(Errand::SetGroup { group, mode: found.mode() & 0o7777 | bits }, root)
    }

    /// Pushes down all that the kernel holds.
    pub(super) fn sync(self, dir: &Path, errands: &Errands) -> io::Result<()> {
        match self.root(dir)? {
            Some(root) => errands.run(Errand::SyncFileSystem, root),
            None => errands.run(Errand::SyncDevice, File::open(self.path())?),
        }
    }

    pub(super) fn grow_device(self, errands: &Errands) -> io::Result<()> {
        errands.run(Errand::GrowDevice, open(&self.path())?)
    }

    pub(super) fn grow_file_system(self, dir: &Path, bytes: u64, errands: &Errands) -> io::Result<()> {
        let errand = match self.fs_type {
            Some(FsType::Ext4) => Errand::GrowExt4 { bytes },
            Some(FsType::Xfs) => Errand::GrowXfs { bytes },
            None => return Ok(()),
        };
        errands.run(errand, self.root(dir)?.ok_or_else(|| io::Error::other("it is no longer mounted"))?)
    }

    /// The device goes when its last user does.
    pub(super) fn detach(self, dir: &Path, has_ended: bool) -> io::Result<()> {
        if self.fs_type.is_none() {
            if !has_ended {
                ioctl::clear_loop(File::open(self.path())?)?;
            }
            return remove_link(dir);
        }
        // An xfs that has shut down fails every call.
        let is_mounted = || self.root(dir).map_or_else(|error| is(&error, Errno::IO), |root| root.is_some());
        if !has_ended && is_mounted() {
            // Another mount namespace may keep it alive for long. This leaves it clean even so, unless a file is open
            // for writing.
            let _ = mount_remount(dir, MountFlags::RDONLY, "");
            unmount(dir, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW)?;
        }
        Ok(())
    }
}

fn is(error: &io::Error, errno: Errno) -> bool {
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
    // It may be gone, or another's by now.
    if let Ok(device) = File::open(&path) {
        match ioctl::loop_mark(&device) {
            Err(error) if is(&error, Errno::NOTCONN) || is(&error, Errno::CONNABORTED) => {
                ioctl::clear_loop(&device).map_err(failure)?
            }
            Ok(found) if found == mark(&dir.canonicalize().map_err(failure)?) => {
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
