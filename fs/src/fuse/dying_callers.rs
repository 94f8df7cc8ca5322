//! Detects callers that are dying while their request waits for the cluster, so that they can be released.
//!
//! The kernel holds even a killed process until its request has a reply. It sends an interrupt only for the first
//! signal, never says which signal that was, and sends none in the `close` of an exit. So we poll the callers of slow
//! requests.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::Progress;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// An exit is also how a program says that its output is complete, and it cannot be killed. So an exit waits for its
/// commits until the mount has made no progress for this long.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq, Eq)]
enum State {
    Alive,
    Killed,
    Exiting,
}

impl State {
    /// Does not read the thread's `stat` file, which waits for an `exec`, which may wait for us.
    fn of(thread: u32) -> Self {
        std::fs::read(format!("/proc/{thread}/status"))
            .map_or(Self::Alive, |status| Self::parse(&String::from_utf8_lossy(&status)))
    }

    /// Any signal that ends a process shows as SIGKILL. An exit gives up its memory before it closes its files.
    fn parse(status: &str) -> Self {
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let mask = |name| field(name).and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        if (mask("SigPnd:") | mask("ShdPnd:")) >> (libc::SIGKILL - 1) & 1 != 0 {
            Self::Killed
        } else if field("VmSize:").is_none() {
            Self::Exiting
        } else {
            Self::Alive
        }
    }
}

#[derive(Default)]
pub(super) struct DyingCallers {
    /// The threads that were released a moment ago. They have more files to close, and need not wait for each.
    released: Mutex<HashMap<u32, Instant>>,
}

impl DyingCallers {
    /// Returns when the caller of a request that begins now is to be released, which for most callers is never.
    pub(super) async fn wait_until_dying(&self, thread: u32, is_close: bool, progress: &Progress) {
        let began = Instant::now();
        // The kernel gives 0 for writeback and releases, and for a process outside the pid namespace that mounted.
        // A loop device's requests name a kernel thread, which seems to be exiting but closes nothing.
        if thread == 0 {
            return std::future::pending().await;
        }

        let was_released = self.released.lock().get(&thread).is_some_and(|when| when.elapsed() < POLL_INTERVAL);
        if !(was_released && is_close && State::of(thread) != State::Alive) {
            loop {
                tokio::time::sleep(POLL_INTERVAL).await;
                match State::of(thread) {
                    State::Killed => break,
                    State::Exiting if is_close && began.max(progress.last()).elapsed() >= EXIT_TIMEOUT => break,
                    _ => {}
                }
            }
        }

        let mut released = self.released.lock();
        released.retain(|_, when| when.elapsed() < POLL_INTERVAL);
        released.insert(thread, Instant::now());
    }
}
