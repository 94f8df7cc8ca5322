//! How a mount outlives the process that serves it.
//!
//! The [`Worker`] serves mounts. The [`Keeper`] is a small process that only holds a copy of each mount's descriptors:
//! its FUSE connection, its journal's records and its journal's directory. When the worker dies, the kernel keeps the
//! mount, and the next worker takes the descriptors, replays the journal and serves the requests that were left
//! unanswered. The kernel resends those, or before Linux 6.9 they are in a request log, which the keeper holds too. The
//! worker holds the descriptors too, so a mount also outlives its keeper.

mod delegated_syscall;
mod description;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod keeper;
mod link;
mod metrics;
mod mount;
mod protocol;
mod supervisor;
mod worker;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::keeper::Keeper;
pub use self::link::Kept;
pub use self::mount::{Mount, MountOptions};
pub use self::supervisor::stop_with_keeper;
pub use self::worker::{Worker, guard_against_reclaim};

/// Raises the limit on open files. Each file with pending writes takes two, and each kept mount up to four.
fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}
