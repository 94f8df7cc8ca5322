//! Blobweave's Rust SDK.
//!
//! Every write makes a new version of a volume, and any version that is kept can be read:
//!
//! ```no_run
//! use blobweave_client::{Client, Config, NewVolume};
//!
//! # async fn run() -> blobweave_client::Result<()> {
//! let client = Client::connect(Config::new(["127.0.0.1:7400"])).await?;
//! let volume = client.create_volume(NewVolume::new("data")).await?;
//!
//! let first = volume.put("notes.txt", "hello, world").await?;
//! volume.write("notes.txt", 7, "weave").await?;
//!
//! assert_eq!(volume.head().open("notes.txt").await?.read(0, 100).await?, "hello, weave");
//! assert_eq!(volume.at(first).await?.open("notes.txt").await?.read(0, 100).await?, "hello, world");
//! client.close().await;
//! # Ok(()) }
//! ```
//!
//! A write has two steps that can also be taken apart. A [`Writer`] streams pages to the stores, with no coordination,
//! and ends with a [`Content`]. A [`Commit`] then puts any number of contents and other changes into one version:
//!
//! ```no_run
//! use blobweave_client::{Commit, Create, Volume};
//!
//! # async fn run(volume: Volume) -> blobweave_client::Result<()> {
//! let index = volume.head().open("index").await?;
//! let mut writer = volume.writer(0);
//! writer.write(vec![7; 1 << 20]).await?;
//! let shard = writer.finish().await?;
//!
//! // Both blobs change, or neither: not if someone else has changed the index since we opened it.
//! let commit = Commit::new()
//!     .require("index", index.version())
//!     .create("shard-1", Create::blob())
//!     .write("shard-1", 0, &shard)
//!     .append("index", &volume.upload(0, "shard-1\n").await?);
//! println!("version {}", volume.commit(commit).await?.version);
//! # Ok(()) }
//! ```
//!
//! The client follows the leader, fails over between stores and retries by itself. It needs a Tokio runtime.
//!
//! All that these pages show is supported, and no release breaks it. What they hide serves Blobweave's own programs
//! and may change in any release. So may the crate `blobweave-core`, but for the items that are re-exported here.

mod blob;
mod change;
mod client;
mod commit;
mod config;
mod content;
mod diff;
mod error;
mod founding;
mod grant;
mod info;
mod lease;
mod locate;
mod log;
mod maintenance;
mod membership;
mod read_cache;
mod reader;
mod session;
mod stamps;
mod status;
mod stores;
mod target;
mod tls;
mod together;
pub mod transfer;
mod view;
mod volume;
#[doc(hidden)]
pub mod wire;
mod writer;

/// The gRPC messages and services, as generated. The protocol is stable, but this Rust form of it is not supported.
#[doc(hidden)]
#[allow(clippy::large_enum_variant)]
pub mod proto {
    tonic::include_proto!("blobweave.v1");

    /// Their definitions, as an encoded `FileDescriptorSet`.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors"));
}

pub use blob::Blob;
pub use blobweave_core::Invalid;
pub use blobweave_core::chunk::Chunking;
pub use blobweave_core::id::{InodeId, Version, VolumeId};
pub use blobweave_core::options::{Durability, Placement, VolumeOptions, WriteMode};
pub use blobweave_core::page::Compression;
pub use blobweave_core::place::{Place, Revision};
#[doc(no_inline)]
pub use bytes::Bytes;
pub use change::{Commit, Create, SetAttributes};
pub use client::{Client, NewVolume};
pub use commit::{Appended, Committed, Draft, Outcome};
pub use config::Config;
pub use content::Content;
pub use diff::Difference;
pub use error::{Error, ErrorKind, Result};
pub use info::{Attributes, Entry, Kind, Origin, Space, Tag, VolumeInfo};
#[doc(no_inline)]
pub use jiff::Timestamp;
pub use locate::{Holding, Location};
pub use log::{Cause, LogEntry};
pub use read_cache::ReadCache;
pub use reader::Piece;
pub use status::{ArchiveStatus, Collected, Event, ManagerStatus, Status, StoreStatus, Traffic};
pub use target::Target;
pub use tls::{Credentials, Pem};
pub use view::{Listing, View};
pub use volume::Volume;
pub use writer::Writer;

// For the mounts, the operator and the command line.
#[doc(hidden)]
pub use {
    blobweave_core::id::{ClusterId, StoreId},
    client::RequestId,
    founding::{found, identify},
    grant::Grant,
    lease::{Flush, HeldLock, Lease, Lock, LockMode},
    maintenance::{Checked, Drain, Loss},
    membership::{Member, add_manager, managers, remove_manager},
    status::GroupStatus,
    tls::{Authority, Certificate, Identity, Role},
    wire::Transport,
};
