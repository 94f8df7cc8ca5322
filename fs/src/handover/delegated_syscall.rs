//! Delegates to the keeper the syscalls that block until a mount answers. [`Syscall`] says why.
//!
//! Each syscall has a connection of its own: a descriptor and a request of 64 bytes go one way, and an errno comes
//! back. A name, if the syscall has one, follows the request.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use blobweave_core::limits::NAME_BYTES;
use rustix::io::Errno;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::protocol::{VERSION, check_same_user, role};
use crate::base::{InodeNumber, Syscall, SyscallRunner, descriptors, run_isolated};
use crate::block::{give_tree_to_group, ioctl};
use crate::fuse;

const INVALIDATE: u64 = 1;
const SYNC_DEVICE: u64 = 2;
const GROW_DEVICE: u64 = 3;
const SYNC_FILE_SYSTEM: u64 = 4;
const GROW_EXT4: u64 = 5;
const GROW_XFS: u64 = 6;
const SET_GROUP: u64 = 7;
const INVALIDATE_NAME: u64 = 8;
const GIVE_TREE_TO_GROUP: u64 = 9;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Request {
    kind: U64,
    /// The fields of the [`Syscall`], in order, and then zeros.
    args: [U64; 7],
}

impl Request {
    fn new(kind: u64, values: &[u64]) -> Self {
        let mut request = Self { kind: kind.into(), ..Self::new_zeroed() };
        for (arg, value) in request.args.iter_mut().zip(values) {
            arg.set(*value);
        }
        request
    }

    fn encode(syscall: &Syscall) -> Self {
        match *syscall {
            Syscall::InvalidateName { parent, ref name } => Self::new(INVALIDATE_NAME, &[parent.0, name.len() as u64]),
            Syscall::Invalidate { number, offset, length } => Self::new(INVALIDATE, &[number.0, offset, length]),
            Syscall::SyncDevice => Self::new(SYNC_DEVICE, &[]),
            Syscall::GrowDevice => Self::new(GROW_DEVICE, &[]),
            Syscall::SyncFileSystem => Self::new(SYNC_FILE_SYSTEM, &[]),
            Syscall::GrowExt4 { bytes } => Self::new(GROW_EXT4, &[bytes]),
            Syscall::GrowXfs { bytes } => Self::new(GROW_XFS, &[bytes]),
            Syscall::SetGroup { group, mode } => Self::new(SET_GROUP, &[group.into(), mode.into()]),
            Syscall::GiveTreeToGroup { group } => Self::new(GIVE_TREE_TO_GROUP, &[group.into()]),
        }
    }

    /// `None` for a syscall that this release does not know. `rest` is what follows the request.
    fn decode(&self, rest: impl Read) -> Option<Syscall> {
        let [first, second, third, ..] = self.args.map(U64::get);
        Some(match self.kind.get() {
            INVALIDATE => Syscall::Invalidate { number: InodeNumber(first), offset: second, length: third },
            INVALIDATE_NAME => {
                let mut name = Vec::new();
                let length = rest.take(second.min(NAME_BYTES as u64)).read_to_end(&mut name).ok()?;
                (length as u64 == second)
                    .then(|| Syscall::InvalidateName { parent: InodeNumber(first), name: name.into() })?
            }
            SYNC_DEVICE => Syscall::SyncDevice,
            GROW_DEVICE => Syscall::GrowDevice,
            SYNC_FILE_SYSTEM => Syscall::SyncFileSystem,
            GROW_EXT4 => Syscall::GrowExt4 { bytes: first },
            GROW_XFS => Syscall::GrowXfs { bytes: first },
            SET_GROUP => Syscall::SetGroup { group: first.try_into().ok()?, mode: second.try_into().ok()? },
            GIVE_TREE_TO_GROUP => Syscall::GiveTreeToGroup { group: first.try_into().ok()? },
            _ => return None,
        })
    }
}

/// Makes the syscall in this process.
fn perform(syscall: Syscall, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    match syscall {
        Syscall::Invalidate { number, offset, length } => fuse::invalidate(descriptor, number, offset, length),
        Syscall::InvalidateName { parent, name } => fuse::invalidate_name(descriptor, parent, &name),
        Syscall::SyncDevice => Ok(rustix::fs::fsync(descriptor)?),
        Syscall::GrowDevice => ioctl::grow_loop(descriptor),
        Syscall::SyncFileSystem => Ok(rustix::fs::syncfs(descriptor)?),
        Syscall::GrowExt4 { bytes } => ioctl::grow_ext4(descriptor, bytes),
        Syscall::GrowXfs { bytes } => ioctl::grow_xfs(descriptor, bytes),
        Syscall::GiveTreeToGroup { group } => give_tree_to_group(descriptor, group),
        Syscall::SetGroup { group, mode } => {
            std::os::unix::fs::fchown(descriptor, None, Some(group))?;
            Ok(rustix::fs::fchmod(descriptor, rustix::fs::Mode::from_raw_mode(mode))?)
        }
    }
}

/// The worker's side.
pub(super) struct SyscallDelegator {
    /// `None` if the worker has no keeper.
    pub(super) keeper_socket: Option<Arc<Path>>,
}

impl SyscallRunner for SyscallDelegator {
    /// The worker makes the syscall itself if the keeper is away, is too old to know it, or lacks the privilege.
    fn run(&self, syscall: Syscall, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        match self.keeper_socket.as_deref().and_then(|socket| delegate(socket, &syscall, descriptor).ok()) {
            None | Some(libc::ENOSYS | libc::EPERM) => perform(syscall, descriptor),
            Some(0) => Ok(()),
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

/// Returns the errno of the keeper's syscall, or 0.
fn delegate(socket: &Path, syscall: &Syscall, descriptor: BorrowedFd<'_>) -> io::Result<i32> {
    let mut keeper = UnixStream::connect(socket)?;
    let mut errno = [0; 4];
    check_same_user(&keeper)?;
    keeper.write_all(&[VERSION, role::DELEGATED_SYSCALL])?;
    descriptors::send(&keeper, 0, &[descriptor])?;
    let name = if let Syscall::InvalidateName { name, .. } = syscall { &name[..] } else { &[] };
    keeper.write_all(&[Request::encode(syscall).as_bytes(), name].concat())?;
    keeper.read_exact(&mut errno).map(|()| i32::from_le_bytes(errno))
}

/// Blocks. The keeper's side, once the caller has named its role.
pub(super) fn serve(mut worker: UnixStream) -> io::Result<()> {
    worker.set_nonblocking(false)?;
    let sent = descriptors::receive(&worker)?.descriptors;
    let mut request = Request::new_zeroed();
    worker.read_exact(request.as_mut_bytes())?;

    let outcome = match (request.decode(&worker), &sent[..]) {
        (Some(syscall), [descriptor]) => {
            run_isolated(Some(descriptor.as_fd()), || perform(syscall, descriptor.as_fd()))?
        }
        _ => Err(Errno::NOSYS.into()),
    };
    // Closed before the reply, or our copy could keep the device busy when the worker goes on to detach it.
    drop(sent);
    let errno = outcome.map_or_else(|error| error.raw_os_error().unwrap_or(libc::EIO), |()| 0);
    worker.write_all(&errno.to_le_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fixed::{golden, read_prefix};

    #[test]
    fn requests_have_their_released_bytes() {
        let syscalls: [(Syscall, &[u64]); 8] = [
            (Syscall::Invalidate { number: InodeNumber(8), offset: 9, length: 10 }, &[1, 8, 9, 10]),
            (Syscall::SyncDevice, &[2]),
            (Syscall::GrowDevice, &[3]),
            (Syscall::SyncFileSystem, &[4]),
            (Syscall::GrowExt4 { bytes: 11 }, &[5, 11]),
            (Syscall::GrowXfs { bytes: 12 }, &[6, 12]),
            (Syscall::SetGroup { group: 13, mode: 14 }, &[7, 13, 14]),
            (Syscall::GiveTreeToGroup { group: 15 }, &[9, 15]),
        ];
        for (syscall, words) in syscalls {
            assert_eq!(Request::encode(&syscall).as_bytes(), golden(words));
            assert_eq!(read_prefix::<Request>(&golden(words)).decode(io::empty()), Some(syscall));
        }
        let with_name = Syscall::InvalidateName { parent: InodeNumber(15), name: "lock".into() };
        assert_eq!(Request::encode(&with_name).decode(&b"loc"[..]), None);
        assert_eq!(Request::encode(&with_name).decode(&b"lock"[..]), Some(with_name));
    }

    #[test]
    fn a_syscall_of_a_later_release_gets_enosys() {
        let (mut worker, keeper) = UnixStream::pair().unwrap();
        descriptors::send(&worker, 0, &[tempfile::tempfile().unwrap()]).unwrap();
        worker.write_all(&golden(&[99])).unwrap();
        serve(keeper).unwrap();
        let mut errno = Vec::new();
        worker.read_to_end(&mut errno).unwrap();
        assert_eq!(errno, libc::ENOSYS.to_le_bytes());
    }
}
