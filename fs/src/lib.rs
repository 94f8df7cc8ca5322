//! Blobweave's file system and its FUSE adapter. `docs/volumes.md` is the contract that it keeps.
//!
//! `system` is the file system, over the SDK; `file` is what it knows of one open file; `fuse` only translates.

mod budget;
mod committer;
mod error;
mod file;
mod flush;
mod fuse;
mod history;
mod inode;
mod system;
mod table;
mod worker;

pub use flush::FlushHook;
pub use worker::{Mount, MountOptions, Worker};
