//! Blobweave's file system and its FUSE adapter. `docs/volumes.md` is the contract that it keeps.
//!
//! The directories are layers. Each imports only from those above it in this table, which a test enforces.
//!
//! | Layer | Job |
//! |---|---|
//! | `base` | Ids, errors, the memory budget and small wrappers around the operating system |
//! | `backend` | The traits for what a mount needs from its cluster, and their implementation over the SDK |
//! | `writeback` | Changes from their acknowledgement to their commit, and the journal that outlives a worker |
//! | `vfs` | The file system: names, attributes, locks and open files. It needs no kernel |
//! | `fuse` | The kernel's messages, and the loop that translates them into calls on `vfs` |
//! | `block` | Block volumes: a loop device over one file of a mount |
//! | `handover` | The worker that serves mounts, and the keeper that holds them while the worker is replaced |
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod backend;
mod base;
mod block;
mod fuse;
mod handover;
#[cfg(test)]
mod layering;
mod vfs;
mod writeback;

pub use base::SelinuxContext;
pub use block::{
    BLOCK_BLOB, BLOCK_DEFAULTS, BlockOptions, FsType, clear_dead_device, directory_has_group, mode_for_group,
};
pub use handover::{Keeper, Kept, Mount, MountOptions, Worker, guard_against_reclaim, stop_with_keeper};
pub use vfs::{DirectFile, DirectJournal, DirectMount};
pub use writeback::journal::JournalLimits;

#[cfg(fuzzing)]
pub const FUZZ_TARGETS: &[&[blobweave_fuzz::Target]] =
    &[writeback::journal::fuzz::TARGETS, vfs::fuzz::TARGETS, handover::fuzz::TARGETS];
