//! Calls that wait in the kernel until a mount answers, which the keeper makes for the worker.
//!
//! A worker that was killed in one could not end before its successor served the mount, and a container is not
//! restarted before it has ended. An errand has a connection of its own: a descriptor and eight words go one way, and
//! an errno comes back.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use super::descriptors;
use super::peer::{ERRAND, FORMAT, check_user};
use crate::apart::apart;
use crate::block::ioctl;
use crate::fuse;
use crate::inode::Number;
use crate::journal::{WORDS_BYTES, Words, decode, encode, padded};

/// Each can be done twice.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Errand {
    /// On a mount's connection.
    Purge {
        number: Number,
        offset: u64,
        length: u64,
    },
    /// On a loop device.
    SyncDevice,
    GrowDevice,
    /// On a directory of the file system.
    SyncFileSystem,
    GrowExt4 {
        bytes: u64,
    },
    GrowXfs {
        bytes: u64,
    },
    SetGroup {
        group: u32,
        mode: u32,
    },
}

impl Errand {
    fn words(self) -> Words {
        match self {
            Self::Purge { number, offset, length } => padded(&[1, number.0, offset, length]),
            Self::SyncDevice => padded(&[2]),
            Self::GrowDevice => padded(&[3]),
            Self::SyncFileSystem => padded(&[4]),
            Self::GrowExt4 { bytes } => padded(&[5, bytes]),
            Self::GrowXfs { bytes } => padded(&[6, bytes]),
            Self::SetGroup { group, mode } => padded(&[7, group.into(), mode.into()]),
        }
    }

    fn of([kind, first, offset, length, ..]: Words) -> Option<Self> {
        Some(match kind {
            1 => Self::Purge { number: Number(first), offset, length },
            2 => Self::SyncDevice,
            3 => Self::GrowDevice,
            4 => Self::SyncFileSystem,
            5 => Self::GrowExt4 { bytes: first },
            6 => Self::GrowXfs { bytes: first },
            7 => Self::SetGroup { group: first.try_into().ok()?, mode: offset.try_into().ok()? },
            _ => return None,
        })
    }

    fn perform(self, on: BorrowedFd<'_>) -> io::Result<()> {
        match self {
            Self::Purge { number, offset, length } => fuse::purge(on, number, offset, length),
            Self::SyncDevice => Ok(rustix::fs::fsync(on)?),
            Self::GrowDevice => ioctl::grow_loop(on),
            Self::SyncFileSystem => Ok(rustix::fs::syncfs(on)?),
            Self::GrowExt4 { bytes } => ioctl::grow_ext4(on, bytes),
            Self::GrowXfs { bytes } => ioctl::grow_xfs(on, bytes),
            Self::SetGroup { group, mode } => {
                std::os::unix::fs::fchown(on, None, Some(group))?;
                Ok(rustix::fs::fchmod(on, rustix::fs::Mode::from_raw_mode(mode))?)
            }
        }
    }
}

/// The keeper's socket, if the worker has a keeper.
#[derive(Debug, Clone, Default)]
pub(crate) struct Errands(pub(super) Option<Arc<Path>>);

impl Errands {
    /// Blocks. The worker does it itself if the keeper is away, is too old for it, or lacks the privilege.
    pub(crate) fn run(&self, errand: Errand, on: impl AsFd) -> io::Result<()> {
        match self.0.as_deref().and_then(|socket| ask(socket, errand, on.as_fd()).ok()) {
            None | Some(libc::ENOSYS | libc::EPERM) => errand.perform(on.as_fd()),
            Some(0) => Ok(()),
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

fn ask(socket: &Path, errand: Errand, on: BorrowedFd<'_>) -> io::Result<i32> {
    let (mut keeper, mut errno) = (UnixStream::connect(socket)?, [0; 4]);
    check_user(&keeper)?;
    keeper.write_all(&[FORMAT, ERRAND])?;
    descriptors::send(&keeper, 0, &[on])?;
    keeper.write_all(&encode(errand.words()))?;
    keeper.read_exact(&mut errno).map(|()| i32::from_le_bytes(errno))
}

/// Blocks. The keeper's side, once the caller has named its role.
pub(super) fn serve(mut worker: UnixStream) -> io::Result<()> {
    worker.set_nonblocking(false)?;
    let ((_, sent), mut words) = (descriptors::receive(&worker)?, [0; WORDS_BYTES]);
    worker.read_exact(&mut words)?;
    let outcome = match (Errand::of(decode(&words)), &sent[..]) {
        (Some(errand), [on]) => apart(Some(on.as_fd()), || errand.perform(on.as_fd()))?,
        _ => Err(Errno::NOSYS.into()),
    };
    // First, or a copy could keep the device busy when the worker goes on to detach it.
    drop(sent);
    let errno = outcome.map_or_else(|error| error.raw_os_error().unwrap_or(libc::EIO), |()| 0);
    worker.write_all(&errno.to_le_bytes())
}
