//! Blobweave's file system and its FUSE adapter.

mod worker;

pub use worker::{Mount, MountOptions, Worker};
