//! Blobweave's file system and its FUSE adapter. `docs/volumes.md` is the contract that it keeps.
//!
//! `system` is the file system, over the SDK; `file` is what it knows of one open file; `fuse` only translates.
//! `journal` and `keeper` are what outlives a worker. `pipeline` commits new small files behind their calls.
//! `block` puts a loop device on top.
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod apart;
mod block;
mod budget;
mod committer;
mod error;
mod file;
mod fuse;
mod history;
mod holder;
mod inode;
mod journal;
mod keeper;
mod metrics;
mod mount;
mod pipeline;
mod system;
mod table;
mod worker;

pub use block::{BLOCK_BLOB, BLOCK_DEFAULTS, BlockOptions, FsType, clear_dead_device};
pub use keeper::{Keeper, Kept, stop_with_keeper};
pub use mount::{Mount, MountOptions};
pub use worker::{Worker, guard_against_reclaim};
