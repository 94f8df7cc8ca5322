//! Blobweave's file system and its FUSE adapter. `docs/volumes.md` is the contract that it keeps.
//!
//! `system` is the file system, over the SDK; `file` is what it knows of one open file; `fuse` only translates.
//! `journal` and `keeper` are what outlives a worker.

mod budget;
mod committer;
mod error;
mod file;
mod flush;
mod fuse;
mod history;
mod holder;
mod inode;
mod journal;
mod keeper;
mod mount;
mod system;
mod table;
mod worker;

pub use flush::FlushHook;
pub use keeper::{Keeper, Kept, stop_with_keeper};
pub use mount::{Mount, MountOptions};
pub use worker::{Worker, guard_against_reclaim};
