//! The tools that all of the server's fuzz tests share, and the fuzz tests that need no module's private items.

mod identity;
#[path = "../../../core/tests/fuzz/mutator.rs"]
mod mutator;

use tempfile::TempDir;

pub(crate) use self::mutator::{Mutator, cases, mutated};

/// A temporary directory, in memory if possible, because the cases sync thousands of times.
pub fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}
