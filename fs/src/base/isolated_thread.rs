//! Threads with a descriptor table of their own, for work that may wait in the kernel for a mount.
//!
//! No signal ends such a wait, and a killed process keeps its descriptors open for as long as a thread shares them. Its
//! FUSE connections and its sockets would then be neither served nor closed.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const FIRST_AFTER_STDERR: u32 = 3;

/// Blocks. Runs `work` on a thread that has none of the process's descriptors but the standard ones and `kept`. So
/// `work` must not use any other descriptor, wake a task, or return a descriptor.
pub(crate) fn run_isolated<T: Send>(kept: Option<BorrowedFd<'_>>, work: impl FnOnce() -> T + Send) -> io::Result<T> {
    let run = move || {
        let kept = kept.map_or(0, |kept| kept.as_raw_fd() as u32);
        // Before Linux 5.9 this fails, and the thread goes on sharing the descriptors.
        if close_range(FIRST_AFTER_STDERR.max(kept + 1), u32::MAX) && kept > FIRST_AFTER_STDERR {
            close_range(FIRST_AFTER_STDERR, kept - 1);
        }
        work()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("isolated".into()).spawn_scoped(scope, run)?;
        thread.join().map_err(|_| io::Error::other("a thread has panicked"))
    })
}

/// Returns whether the kernel has closed the descriptors.
fn close_range(first: u32, last: u32) -> bool {
    // SAFETY: the thread first gets a table of its own, so the owners of the descriptors keep theirs.
    unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) == 0 }
}
