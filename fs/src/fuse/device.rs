//! A mount's connection to the kernel: an open `/dev/fuse`. Requests, replies and notifications all pass through it.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, capability, op};
use super::request::Request;
use super::request_log::RequestLog;
use crate::base::{InodeNumber, Syscall, SyscallRunner};
use crate::vfs::Name;

const MAX_WRITE_BYTES: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 64;
const MAJOR: u32 = 7;
const MINOR: u32 = 40;
/// The protocol of Linux 4.20, the first to take requests of 1 MiB.
const OLDEST_MINOR: u32 = 28;

/// The kernel's writeback cache is not among these: it writes whole pages, and so would undo other mounts' writes.
const CAPABILITIES: u64 = {
    use capability::*;
    (ASYNC_READ | ASYNC_DIO | BIG_WRITES | MAX_PAGES | DIRECT_IO_ALLOW_MMAP)
        | (DO_READDIRPLUS | READDIRPLUS_AUTO | PARALLEL_DIROPS)
        | (ATOMIC_O_TRUNC | HANDLE_KILLPRIV_V2 | INIT_EXT)
};
const LOCK_CAPABILITIES: u64 = capability::POSIX_LOCKS | capability::FLOCK_LOCKS;
/// With `DONT_MASK` the umask is ours to apply, because a default ACL overrides it.
const ACLS_AND_HANDLES: u64 = capability::POSIX_ACL | capability::DONT_MASK | capability::EXPORT_SUPPORT;

const SMALLEST_MEMORY_PAGE: usize = 4096;
/// The longest request: a write, and its headers.
pub(super) const REQUEST_BYTES: usize = MAX_WRITE_BYTES as usize + SMALLEST_MEMORY_PAGE;

/// What only some mounts have agreed with the kernel. It holds until the unmount, so the journal tells the next worker.
/// A worker of the first release cannot serve any of it. So mounts that were made below feature level 2 have none, and
/// nor do those below block volumes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Extensions {
    pub(crate) acls_and_handles: bool,
    /// `SETXATTR_EXT`, which Linux has from 5.13 on.
    pub(crate) long_setxattr: bool,
}

#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) file: Arc<File>,
    pub(crate) syscalls: Arc<dyn SyscallRunner>,
    /// Whether the kernel can send requests again, to another worker.
    pub(crate) can_resend: bool,
    /// Takes the place of that, for a mount that has a keeper.
    pub(crate) request_log: Option<Arc<RequestLog>>,
    pub(crate) extensions: Extensions,
}

/// `code` is a negative errno or 0 in a reply, and the kind of a notification, whose `unique` is 0.
fn send(device: BorrowedFd<'_>, unique: u64, code: i32, body: &[u8]) -> io::Result<()> {
    // The kernel must find every page of the body in place, for the reason that `Device::buffer` gives.
    std::hint::black_box(body.iter().step_by(SMALLEST_MEMORY_PAGE).chain(body.last()).fold(0, |all, byte| all | byte));
    let header = abi::OutHeader { len: (size_of::<abi::OutHeader>() + body.len()) as u32, error: code, unique };
    Ok(rustix::io::writev(device, &[IoSlice::new(header.as_bytes()), IoSlice::new(body)]).map(drop)?)
}

/// Has the kernel drop a file's cached attributes and a range of its cached bytes. A length of 0 reaches to the end.
pub(crate) fn invalidate(device: BorrowedFd<'_>, number: InodeNumber, offset: u64, length: u64) -> io::Result<()> {
    let body = abi::NotifyInvalInodeOut { ino: number.0, off: offset, len: length };
    send(device, 0, abi::NOTIFY_INVAL_INODE, body.as_bytes())
}

/// Has the kernel forget a name.
pub(crate) fn invalidate_name(device: BorrowedFd<'_>, parent: InodeNumber, name: &[u8]) -> io::Result<()> {
    let entry = abi::NotifyInvalEntryOut { parent: parent.0, namelen: name.len() as u32, flags: 0 };
    send(device, 0, abi::NOTIFY_INVAL_ENTRY, &[entry.as_bytes(), name, &[0]].concat())
}

/// An invalidation fails only when the kernel has forgotten the inode already, or the mount has ended.
fn log_invalidation(number: InodeNumber, outcome: io::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("cannot invalidate the kernel's cache of inode {}: {error}", number.0);
    }
}

impl Device {
    pub(crate) fn new(file: File, syscalls: Arc<dyn SyscallRunner>) -> Self {
        Self { file: Arc::new(file), syscalls, can_resend: true, request_log: None, extensions: Extensions::default() }
    }

    /// A buffer for [`Self::receive`]. It is filled with ones, so that its pages exist: the kernel fails a request if
    /// it has to fault in a page for a process that is being killed.
    pub(super) fn buffer() -> Vec<u8> {
        vec![1; REQUEST_BYTES]
    }

    /// Blocks. It gives `None` once the kernel has let go of the mount.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
        loop {
            match rustix::io::read(&self.file, &mut *buffer) {
                Ok(0) | Err(Errno::NODEV | Errno::CONNABORTED) => return Ok(None),
                Ok(length) => return Ok(Some(&buffer[..length])),
                Err(Errno::NOENT | Errno::INTR | Errno::AGAIN) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Blocks. Answers `INIT`, a new mount's first request. Without `locks`, the kernel keeps locks local.
    pub(crate) fn initialize(&mut self, locks: bool, extensions: bool) -> io::Result<()> {
        let first = self.receive(&mut Self::buffer())?.map(Request::parse);
        let mut init = first.filter(|request| request.header.opcode == op::INIT).ok_or(io::ErrorKind::NotConnected)?;
        let abi::InitIn { major, minor, max_readahead, flags, flags2, .. } = init.args();
        if major != MAJOR || minor < OLDEST_MINOR {
            self.reply(init.header.unique, Err(Errno::PROTO));
            return Err(io::Error::other(format!("the kernel speaks FUSE {major}.{minor}: use Linux 4.20 or later")));
        }

        let offered = u64::from(flags2) << 32 | u64::from(flags);
        let for_locks = if locks { LOCK_CAPABILITIES } else { 0 };
        let for_extensions =
            if extensions { ACLS_AND_HANDLES | capability::SETXATTR_EXT | capability::ALLOW_IDMAP } else { 0 };
        let taken = offered & (CAPABILITIES | for_locks | for_extensions);
        self.extensions = Extensions {
            acls_and_handles: taken & ACLS_AND_HANDLES == ACLS_AND_HANDLES,
            long_setxattr: taken & capability::SETXATTR_EXT != 0,
        };
        let out = abi::InitOut {
            major: MAJOR,
            minor: MINOR,
            max_readahead,
            flags: taken as u32,
            flags2: (taken >> 32) as u32,
            max_background: BACKGROUND_REQUESTS,
            congestion_threshold: BACKGROUND_REQUESTS / 4 * 3,
            max_write: MAX_WRITE_BYTES,
            time_gran: 1,
            max_pages: (MAX_WRITE_BYTES as usize / SMALLEST_MEMORY_PAGE) as u16,
            ..Default::default()
        };
        self.can_resend = offered & capability::HAS_RESEND != 0;
        self.send(init.header.unique, 0, out.as_bytes())
    }

    fn send(&self, unique: u64, code: i32, body: &[u8]) -> io::Result<()> {
        send(self.file.as_fd(), unique, code, body)
    }

    pub(super) fn reply(&self, unique: u64, reply: Result<&[u8], Errno>) {
        let sent = match reply {
            Ok(body) => self.send(unique, 0, body),
            Err(errno) => self.send(unique, -errno.raw_os_error(), &[]),
        };
        if let Err(error) = sent {
            tracing::debug!("the kernel does not take the answer to request {unique}: {error}");
        }
    }

    /// Whether the kernel has let go of the mount.
    pub(crate) fn has_ended(&self) -> bool {
        let mut watched = [PollFd::new(&self.file, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_ok() && watched[0].revents().contains(PollFlags::ERR)
    }

    /// Has the kernel resend every request that the last worker read and did not reply to.
    pub(crate) fn resend(&self) {
        if let Err(error) = self.send(0, abi::NOTIFY_RESEND, &[]) {
            tracing::debug!("the kernel sends nothing again, so the mount has ended: {error}");
        }
    }

    /// Whether the kernel still waits for the reply to a request that an earlier worker has read.
    ///
    /// This answers the request's interrupt with `EAGAIN`, which asks for the interrupt again. The kernel says `ENOENT`
    /// if it has no such request, and `EINVAL` if no signal has come. So an interrupt that was lost comes back too.
    pub(super) fn awaits_reply(&self, unique: u64) -> bool {
        let asked = self.send(unique | abi::UNIQUE_INTERRUPT, -libc::EAGAIN, &[]);
        asked.map_or_else(|error| error.raw_os_error() == Some(libc::EINVAL), |()| true)
    }

    /// Tells the kernel that a file which bypasses its cache has grown, by giving it a last byte. New attributes would
    /// not do: the kernel drops those that cross a write.
    pub(crate) fn extend(&self, number: InodeNumber, size: u64) -> io::Result<()> {
        let store = abi::NotifyStoreOut { nodeid: number.0, offset: size.saturating_sub(1), size: 1, _padding: 0 };
        self.send(0, abi::NOTIFY_STORE, &[store.as_bytes(), &[0]].concat())
    }

    /// This never waits, because an offset that is negative to the kernel leaves the cached bytes alone.
    pub(super) fn invalidate_attributes(&self, number: InodeNumber) {
        log_invalidation(number, invalidate(self.file.as_fd(), number, u64::MAX, 0));
    }

    /// The kernel first writes back the pages that are dirty.
    pub(crate) async fn invalidate_file(&self, number: InodeNumber) {
        self.invalidate_range(number, 0..0).await;
    }

    /// The kernel first waits for reads of those bytes, which we must go on serving. An empty range reaches to the end.
    pub(super) async fn invalidate_range(&self, number: InodeNumber, range: Range<u64>) {
        self.invalidate(number, Syscall::Invalidate { number, offset: range.start, length: range.end - range.start })
            .await;
    }

    /// The kernel first waits for the calls that are under way in the directory.
    pub(super) async fn invalidate_name(&self, Name { parent, bytes }: Name) {
        self.invalidate(parent, Syscall::InvalidateName { parent, name: bytes }).await;
    }

    async fn invalidate(&self, number: InodeNumber, syscall: Syscall) {
        let device = self.clone();
        let run = move || log_invalidation(number, device.syscalls.run(syscall, device.file.as_fd()));
        drop(tokio::task::spawn_blocking(run).await);
    }
}
