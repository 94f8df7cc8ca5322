//! The syscalls that block in the kernel until one of our own mounts answers.
//!
//! A worker that is killed inside such a syscall cannot exit before its successor serves the mount, and a container is
//! not restarted before it has exited. So `fuse` and `block` only describe these syscalls, and `handover` delegates
//! them to the keeper.

use std::io;
use std::os::fd::BorrowedFd;

use bytes::Bytes;

use super::InodeNumber;

/// A syscall on one descriptor. Every one is idempotent, so it can be repeated if the keeper dies before it replies.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Syscall {
    /// On a FUSE connection: invalidates a range of the kernel's page cache.
    Invalidate {
        number: InodeNumber,
        offset: u64,
        length: u64,
    },
    /// On a FUSE connection: has the kernel forget a name. It waits for the calls that are under way in the directory.
    InvalidateName {
        parent: InodeNumber,
        name: Bytes,
    },
    /// On a loop device.
    SyncDevice,
    /// On a loop device.
    GrowDevice,
    /// On a directory of a block volume's file system, like those after it.
    SyncFileSystem,
    GrowExt4 {
        bytes: u64,
    },
    GrowXfs {
        bytes: u64,
    },
    /// Only a worker of the first release asks for this.
    SetGroup {
        group: u32,
        mode: u32,
    },
    GiveTreeToGroup {
        group: u32,
    },
}

pub(crate) trait SyscallRunner: Send + Sync {
    /// Blocks until the syscall has been made, by this process or by another.
    fn run(&self, syscall: Syscall, descriptor: BorrowedFd<'_>) -> io::Result<()>;
}
