//! Letting go of callers that are dying, while what they asked for waits for the cluster.
//!
//! The kernel holds even a killed process until its request is answered. It tells of the first signal only, never says
//! which that was, and tells of none in the `close` of an exit. So we look at the callers of slow requests ourselves.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::budget::Progress;

const LOOK_PAUSE: Duration = Duration::from_secs(1);
/// An exit is also how a program says that its output is whole, and it cannot be killed. So it waits for its commits
/// until the mount has got nothing to the cluster for this long.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq, Eq)]
enum State {
    Alive,
    Killed,
    Exiting,
}

impl State {
    /// Not from its `stat`, which waits for an `exec`, which may wait for us.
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
pub(super) struct Callers {
    /// Those that were let go a moment ago. They have more files to close, and need not wait for each.
    let_go: Mutex<HashMap<u32, Instant>>,
}

impl Callers {
    /// Returns when the caller of a request that begins now is to be let go.
    pub(super) async fn dying(&self, thread: u32, closes: bool, progress: &Progress) {
        let began = Instant::now();
        // The kernel gives 0 for writeback and releases, and for a process outside the pid namespace that mounted.
        // A loop device's requests name a kernel thread, which seems to be exiting but closes nothing.
        if thread == 0 {
            return std::future::pending().await;
        }
        let was_let_go = self.let_go.lock().get(&thread).is_some_and(|when| when.elapsed() < LOOK_PAUSE);
        if !(was_let_go && closes && State::of(thread) != State::Alive) {
            loop {
                tokio::time::sleep(LOOK_PAUSE).await;
                match State::of(thread) {
                    State::Killed => break,
                    State::Exiting if closes && began.max(progress.last()).elapsed() >= EXIT_PATIENCE => break,
                    _ => {}
                }
            }
        }
        let mut let_go = self.let_go.lock();
        let_go.retain(|_, when| when.elapsed() < LOOK_PAUSE);
        let_go.insert(thread, Instant::now());
    }
}
