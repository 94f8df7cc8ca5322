//! A mount's connection to the kernel: an open `/dev/fuse`.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::wire::{Out, Request, op};
use crate::inode::Number;
use crate::keeper::{Errand, Errands};

const WRITE_BYTES: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 64;
const MAJOR: u32 = 7;
const MINOR: u32 = 40;
/// That of Linux 4.20, the first to take requests of 1 MiB.
const OLDEST_MINOR: u32 = 28;

const ASYNC_READ: u64 = 1;
const POSIX_LOCKS: u64 = 1 << 1;
const ATOMIC_O_TRUNC: u64 = 1 << 3;
const BIG_WRITES: u64 = 1 << 5;
const FLOCK_LOCKS: u64 = 1 << 10;
const DO_READDIRPLUS: u64 = 1 << 13;
const READDIRPLUS_AUTO: u64 = 1 << 14;
const ASYNC_DIO: u64 = 1 << 15;
const PARALLEL_DIROPS: u64 = 1 << 18;
const MAX_PAGES: u64 = 1 << 22;
const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
const INIT_EXT: u64 = 1 << 30;
const DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
const HAS_RESEND: u64 = 1 << 39;

/// The kernel's writeback cache is not among them: it writes whole pages, and so would undo other mounts' writes.
const CAPABILITIES: u64 = (ASYNC_READ | ASYNC_DIO | BIG_WRITES | MAX_PAGES | DIRECT_IO_ALLOW_MMAP)
    | (DO_READDIRPLUS | READDIRPLUS_AUTO | PARALLEL_DIROPS)
    | (ATOMIC_O_TRUNC | HANDLE_KILLPRIV_V2 | INIT_EXT);

const NOTIFY_INVAL_INODE: i32 = 2;
const NOTIFY_STORE: i32 = 4;
const NOTIFY_RESEND: i32 = 7;
const SMALLEST_MEMORY_PAGE: usize = 4096;

#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) file: Arc<File>,
    pub(crate) errands: Errands,
    /// Whether the kernel can send requests again, to another worker.
    pub(crate) can_resend: bool,
}

fn send(device: BorrowedFd<'_>, unique: u64, code: i32, body: &[u8]) -> io::Result<()> {
    // As for the buffer, the kernel must find every page in place.
    std::hint::black_box(body.iter().step_by(SMALLEST_MEMORY_PAGE).chain(body.last()).fold(0, |all, byte| all | byte));
    let header = Out::default().u32s([16 + body.len() as u32, code as u32]).u64s([unique]);
    Ok(rustix::io::writev(device, &[IoSlice::new(&header.0), IoSlice::new(body)]).map(drop)?)
}

/// Has the kernel forget a file's attributes and some of its bytes. A length of 0 reaches to the end.
pub(crate) fn purge(device: BorrowedFd<'_>, number: Number, offset: u64, length: u64) -> io::Result<()> {
    send(device, 0, NOTIFY_INVAL_INODE, &Out::default().u64s([number.0, offset, length]).0)
}

/// A purge fails only when the kernel has forgotten the inode already, or the mount has ended.
fn note_purge(number: Number, outcome: io::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("cannot purge the kernel's cache of inode {}: {error}", number.0);
    }
}

impl Device {
    pub(crate) fn new(file: File) -> Self {
        Self { file: Arc::new(file), errands: Errands::default(), can_resend: true }
    }

    /// Not zeros: the kernel fails a request if it has to fault in a page for a process that is being killed.
    pub(super) fn buffer() -> Vec<u8> {
        vec![1; WRITE_BYTES as usize + SMALLEST_MEMORY_PAGE]
    }

    /// Blocks. It gives `None` once the kernel has let go of the mount.
    pub(super) fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<Request>> {
        loop {
            match rustix::io::read(&self.file, &mut *buffer) {
                Ok(0) | Err(Errno::NODEV | Errno::CONNABORTED) => return Ok(None),
                Ok(length) => return Ok(Some(Request::parse(&buffer[..length]))),
                Err(Errno::NOENT | Errno::INTR | Errno::AGAIN) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Blocks. Answers a new mount's first request. Without `locks`, the kernel keeps locks to itself.
    pub(crate) fn greet(&mut self, locks: bool) -> io::Result<()> {
        let first = self.receive(&mut Self::buffer())?.filter(|request| request.op == op::INIT);
        let mut init = first.ok_or(io::ErrorKind::NotConnected)?;
        let [major, minor, read_ahead, low, high] = init.u32s();
        if major != MAJOR || minor < OLDEST_MINOR {
            self.reply(init.unique, Err(Errno::PROTO));
            return Err(io::Error::other(format!("the kernel speaks FUSE {major}.{minor}: use Linux 4.20 or later")));
        }
        let offered = u64::from(high) << 32 | u64::from(low);
        let taken = offered & (CAPABILITIES | if locks { POSIX_LOCKS | FLOCK_LOCKS } else { 0 });
        let out = Out::default()
            .u32s([MAJOR, MINOR, read_ahead, taken as u32])
            .u16s([BACKGROUND_REQUESTS, BACKGROUND_REQUESTS / 4 * 3])
            .u32s([WRITE_BYTES, 1])
            .u16s([(WRITE_BYTES as usize / SMALLEST_MEMORY_PAGE) as u16, 0])
            .u32s([(taken >> 32) as u32])
            .u32s([0; 7]);
        self.can_resend = offered & HAS_RESEND != 0;
        self.send(init.unique, 0, &out.0)
    }

    fn send(&self, unique: u64, code: i32, body: &[u8]) -> io::Result<()> {
        send(self.file.as_fd(), unique, code, body)
    }

    pub(super) fn reply(&self, unique: u64, answer: Result<&[u8], Errno>) {
        let (code, body) = answer.map_or_else(|errno| (-errno.raw_os_error(), &[][..]), |body| (0, body));
        if let Err(error) = self.send(unique, code, body) {
            tracing::debug!("the kernel does not take the answer to request {unique}: {error}");
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        let mut watched = [PollFd::new(&self.file, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_ok() && watched[0].revents().contains(PollFlags::ERR)
    }

    /// Has the kernel send again all that the last worker took and did not answer.
    pub(crate) fn resend(&self) {
        if let Err(error) = self.send(0, NOTIFY_RESEND, &[]) {
            tracing::debug!("the kernel sends nothing again, so the mount has ended: {error}");
        }
    }

    /// Tells the kernel that a file which bypasses its cache has grown, by giving it a last byte. New attributes would
    /// not do: the kernel drops those that cross a write.
    pub(crate) fn extend(&self, number: Number, size: u64) -> io::Result<()> {
        let Out(store) = Out::default().u64s([number.0, size.saturating_sub(1)]).u32s([1, 0]);
        self.send(0, NOTIFY_STORE, &[&store[..], &[0]].concat())
    }

    pub(super) fn purge_attributes(&self, number: Number) {
        note_purge(number, purge(self.file.as_fd(), number, u64::MAX, 0));
    }

    /// The kernel first writes back the pages that are dirty.
    pub(crate) async fn purge_all(&self, number: Number) {
        self.purge_bytes(number, 0..0).await;
    }

    /// The kernel first waits for reads of those bytes, which we must go on serving. An empty range reaches to the end.
    pub(super) async fn purge_bytes(&self, number: Number, range: Range<u64>) {
        let (device, errand) =
            (self.clone(), Errand::Purge { number, offset: range.start, length: range.end - range.start });
        drop(tokio::task::spawn_blocking(move || note_purge(number, device.errands.run(errand, &device.file))).await);
    }
}
