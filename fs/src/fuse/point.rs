//! Attaching a connection to a directory, and detaching it.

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
use crate::keeper::descriptors;

const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";
const READ_AHEAD_KIB: &str = "4096";

/// Where a mount is. All of its methods block, and none asks the mount itself anything.
#[derive(Debug, Clone)]
pub(crate) struct Point {
    pub(crate) dir: PathBuf,
    /// Tells the mount from any other on the same directory. It is 0 for a mount that is in none.
    pub(crate) device: u64,
}

impl Point {
    /// `source` is what the mount table shows.
    pub(crate) fn attach(dir: &Path, source: &str, read_only: bool, allow_other: bool) -> Result<(Self, Device)> {
        let (dir, file) = prepare(dir, source)?;
        let refusal = |remedy, error| refusal(&dir, source, remedy, error);
        let options = format!("default_permissions{}", if allow_other { ",allow_other" } else { "" });
        let attached = match attach_directly(&file, &dir, source, read_only, &options) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let access = if read_only { "ro" } else { "rw" };
                attach_by_helper(&dir, &format!("{access},noatime,fsname={source},subtype=blobweave,{options}"))
            }
            attached => attached.map(|()| file),
        };
        let file = attached
            .map_err(|error| refusal(" (that takes root, or fusermount3 and a directory of your own)", error))?;
        let device = device_at(&dir).map_err(|error| refusal("", error))?;
        Ok((Self { dir, device }, Device::new(file)))
    }

    /// A mount for root that is in no directory. It lasts for as long as its root, which this gives too, or a file in it
    /// is open. `dir` is only whom it is for.
    pub(crate) fn attach_nowhere(dir: &Path, source: &str) -> Result<((Self, Device), OwnedFd)> {
        let (dir, file) = prepare(dir, source)?;
        let root = attach_nowhere(&file, source)
            .map_err(|error| refusal(&dir, source, " (a block volume takes root, and Linux 5.8)", error))?;
        Ok(((Self { dir, device: 0 }, Device::new(file)), root))
    }

    /// The kernel reads 128 KiB at a time unless root says otherwise, once the mount is greeted.
    pub(crate) fn widen_read_ahead(&self) {
        let setting = format!("/sys/class/bdi/{}:{}/read_ahead_kb", major(self.device), minor(self.device));
        if let Err(error) = fs::write(setting, READ_AHEAD_KIB) {
            tracing::debug!("the kernel keeps its default read-ahead on {}: {error}", self.dir.display());
        }
    }

    /// The directory is free at once, and the kernel lets go when the last user of the mount does.
    pub(crate) fn detach(&self, device: &Device) -> io::Result<()> {
        // The number of a mount that has ended may be another's by now.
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

fn refusal(dir: &Path, source: &str, remedy: &str, error: io::Error) -> Error {
    Error::io(format!("cannot mount {source} on {}{remedy}", dir.display()), error)
}

/// The directory without symlinks, and a new connection.
fn prepare(dir: &Path, source: &str) -> Result<(PathBuf, File)> {
    check(dir)?;
    let remedy = " without /dev/fuse (load the fuse module, and let this user or container use the device)";
    let file = File::options().read(true).write(true).open(DEVICE).map_err(|error| refusal(dir, source, remedy, error));
    Ok((dir.canonicalize().map_err(|error| refusal(dir, source, "", error))?, file?))
}

fn attach_nowhere(file: &File, source: &str) -> io::Result<OwnedFd> {
    let (context, descriptor) = (fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?, file.as_raw_fd().to_string());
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

fn attach_directly(file: &File, dir: &Path, source: &str, read_only: bool, options: &str) -> io::Result<()> {
    let (descriptor, uid, gid) = (file.as_raw_fd(), geteuid().as_raw(), getegid().as_raw());
    let options = CString::new(format!("fd={descriptor},rootmode=40000,user_id={uid},group_id={gid},{options}"))?;
    let mut flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
    flags.set(MountFlags::RDONLY, read_only);
    Ok(mount(source, dir, "fuse.blobweave", flags, &*options)?)
}

/// The helper mounts, and sends the device over the socket that its environment names.
fn attach_by_helper(dir: &Path, options: &str) -> io::Result<File> {
    let (ours, theirs) = UnixStream::pair()?;
    run(Command::new(HELPER)
        .args(["-o", options, "--"])
        .arg(dir)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs)))?;
    let (_, mut sent) = descriptors::receive(&ours)?;
    sent.pop().map(File::from).ok_or_else(|| io::Error::other(format!("{HELPER} sent no descriptor")))
}

fn run(command: &mut Command) -> io::Result<()> {
    let output = command.output()?;
    if output.status.success() { Ok(()) } else { Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim())) }
}

fn check(dir: &Path) -> Result<()> {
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
