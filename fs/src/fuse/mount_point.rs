//! Mounts a new FUSE connection on a directory, directly or through `fusermount3`, and unmounts it.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use blobweave_client::{Error, ErrorKind, Result};
use rustix::fs::{AtFlags, CWD, StatxFlags, major, makedev, minor, statx};
use rustix::io::Errno;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, UnmountFlags, fsconfig_create, fsconfig_set_flag,
    fsconfig_set_string, fsmount, fsopen, mount, unmount,
};
use rustix::process::{getegid, geteuid};

use super::Device;
use crate::base::descriptors;

const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";
/// The kernel also reads this much around each fault in a mapping. With the frames at its ends that stays under 256 KiB.
/// A wider window makes streams no faster, since the mount reads ahead itself.
const READ_AHEAD_KIB: &str = "224";

/// Where a mount is. All of its methods block, and none asks the mount itself anything.
#[derive(Debug, Clone)]
pub(crate) struct MountPoint {
    pub(crate) dir: PathBuf,
    /// The mount's device number, which tells it from any other on the same directory. It is 0 for a detached mount.
    pub(crate) device: u64,
}

/// A mount whose first request has yet to be answered.
pub(crate) struct Connected {
    pub(crate) point: MountPoint,
    /// Its open `/dev/fuse`.
    pub(crate) connection: File,
}

impl MountPoint {
    /// `source` is what the mount table shows.
    pub(crate) fn mount(dir: &Path, source: &str, read_only: bool, options: &str) -> Result<Connected> {
        let (dir, file) = open_connection(dir, source)?;
        let refusal = |remedy, error| mount_error(&dir, source, remedy, error);
        let mounted = match mount_directly(&file, &dir, source, read_only, options) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let access = if read_only { "ro" } else { "rw" };
                mount_by_helper(&dir, &format!("{access},noatime,fsname={source},subtype=blobweave,{options}"))
            }
            mounted => mounted.map(|()| file),
        };
        let connection = mounted
            .map_err(|error| refusal(" (that takes root, or fusermount3 and a directory of your own)", error))?;
        let device = device_at(&dir).map_err(|error| refusal("", error))?;
        Ok(Connected { point: Self { dir, device }, connection })
    }

    /// Makes a detached mount, which is in no directory and is only for root. It also gives the mount's root: the mount
    /// lasts for as long as that, or a file in it, is open. `dir` is where the block volume on top of it will be.
    pub(crate) fn mount_detached(dir: &Path, source: &str) -> Result<(Connected, OwnedFd)> {
        let (dir, connection) = open_connection(dir, source)?;
        let root = mount_detached(&connection, source)
            .map_err(|error| mount_error(&dir, source, " (a block volume takes root, and Linux 5.8)", error))?;
        Ok((Connected { point: Self { dir, device: 0 }, connection }, root))
    }

    pub(crate) fn is_detached(&self) -> bool {
        self.device == 0
    }

    /// The kernel reads 128 KiB at a time unless root says otherwise. Call this after `INIT`, which sets the default.
    pub(crate) fn widen_read_ahead(&self) {
        let setting = format!("/sys/class/bdi/{}:{}/read_ahead_kb", major(self.device), minor(self.device));
        if let Err(error) = fs::write(setting, READ_AHEAD_KIB) {
            tracing::debug!("the kernel keeps its default read-ahead on {}: {error}", self.dir.display());
        }
    }

    /// Unmounts lazily: the directory is free at once, and the kernel lets go when the last user of the mount does.
    pub(crate) fn unmount(&self, device: &Device) -> io::Result<()> {
        // The device number of a mount that has ended may be another's by now.
        if device.has_ended() || !device_at(&self.dir).is_ok_and(|device| device == self.device) {
            return Ok(());
        }
        match unmount(&self.dir, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
            Err(Errno::PERM) => run(Command::new(HELPER).args(["-u", "-z", "--"]).arg(&self.dir)),
            Ok(()) | Err(Errno::INVAL) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn mount_error(dir: &Path, source: &str, remedy: &str, error: io::Error) -> Error {
    Error::io(format!("cannot mount {source} on {}{remedy}", dir.display()), error)
}

/// Gives the directory without symlinks, and a new connection.
fn open_connection(dir: &Path, source: &str) -> Result<(PathBuf, File)> {
    check_directory(dir)?;
    let remedy = " without /dev/fuse (load the fuse module, and let this user or container use the device)";
    let file =
        File::options().read(true).write(true).open(DEVICE).map_err(|error| mount_error(dir, source, remedy, error));
    Ok((dir.canonicalize().map_err(|error| mount_error(dir, source, "", error))?, file?))
}

fn mount_detached(file: &File, source: &str) -> io::Result<OwnedFd> {
    let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let descriptor = file.as_raw_fd().to_string();
    let owner = [("user_id", "0"), ("group_id", "0")];
    for (key, value) in [("source", source), ("fd", &descriptor), ("rootmode", "40000")].into_iter().chain(owner) {
        fsconfig_set_string(&context, key, value)?;
    }
    fsconfig_set_flag(&context, "allow_other")?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::MOUNT_ATTR_NOATIME)?)
}

fn device_at(dir: &Path) -> io::Result<u64> {
    let found = statx(CWD, dir, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    Ok(makedev(found.stx_dev_major, found.stx_dev_minor))
}

fn mount_directly(file: &File, dir: &Path, source: &str, read_only: bool, options: &str) -> io::Result<()> {
    let descriptor = file.as_raw_fd();
    let uid = geteuid().as_raw();
    let gid = getegid().as_raw();
    let options = CString::new(format!("fd={descriptor},rootmode=40000,user_id={uid},group_id={gid},{options}"))?;
    let mut flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
    flags.set(MountFlags::RDONLY, read_only);
    Ok(mount(source, dir, "fuse.blobweave", flags, &*options)?)
}

/// The helper mounts, and sends the device over the socket that its environment names.
fn mount_by_helper(dir: &Path, options: &str) -> io::Result<File> {
    let (ours, theirs) = UnixStream::pair()?;
    run(Command::new(HELPER)
        .args(["-o", options, "--"])
        .arg(dir)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs)))?;
    let mut sent = descriptors::receive(&ours)?.descriptors;
    sent.pop().map(File::from).ok_or_else(|| io::Error::other(format!("{HELPER} sent no descriptor")))
}

fn run(command: &mut Command) -> io::Result<()> {
    let output = command.output()?;
    if output.status.success() { Ok(()) } else { Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim())) }
}

fn check_directory(dir: &Path) -> Result<()> {
    let (kind, problem) = match fs::metadata(dir) {
        Ok(found) if found.is_dir() => return Ok(()),
        Ok(_) => (ErrorKind::NotDirectory, "is not a directory: name one"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => (ErrorKind::PathNotFound, "does not exist: create it"),
        Err(error) if error.kind() == io::ErrorKind::NotConnected => {
            (ErrorKind::Invalid, "has a mount whose process is gone: remove that with `umount` or `fusermount3 -u`")
        }
        Err(error) => return Err(Error::io(format!("cannot reach the mount point {}", dir.display()), error)),
    };
    Err(Error::new(kind, format!("the mount point {} {problem}", dir.display())))
}
