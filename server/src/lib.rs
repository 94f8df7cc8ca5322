//! Blobweave's version manager, and the store that providers and metadata shards run.
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod archive;
mod data_dir;
mod dev;
mod disk;
#[cfg(test)]
mod fuzz;
mod manager;
mod raft;
mod rows;
mod serving;
mod store;

pub use archive::ArchiveConfig;
pub use data_dir::Role;
pub use dev::start_dev;
pub use manager::{ManagerConfig, start_manager};
pub use serving::{Listener, Running};
pub use store::{StoreConfig, start_store};

/// What the whole-system tests need, as to give servers disks of their own.
pub mod seams {
    pub use crate::disk::{Database, Disk, File, OpenDisk};
    pub use crate::manager::start_manager_on;
    pub use crate::raft::Limits as LogLimits;
    pub use crate::rows::{Changes, Rows, Scan};
    pub use crate::store::start_store_on;

    /// What only servers exchange and store, as an encoded `FileDescriptorSet`.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors"));
}
