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
//! A write has two steps that can also be taken separately. A [`Writer`] streams pages to the stores, with no
//! coordination, and ends with a [`Content`]. A [`Commit`] then puts any number of contents and other changes into one
//! version:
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
//! Everything in this documentation is supported, and no release breaks it. The feature `unstable-internal` adds a
//! module for Blobweave's own programs, which may change in any release. So may the other `blobweave-*` crates, except
//! for the items that are re-exported here.

// To follow a write through this crate, read `writer.rs`, `content.rs`, `commit.rs` and `request.rs`, in that order.
// For a read, `view.rs`, `blob.rs` and `reader.rs`. What keeps garbage collection away is in `session.rs` and
// `uncommitted.rs`.

mod blob;
mod change;
mod client;
mod collection;
mod commit;
mod config;
mod content;
mod diff;
mod epoch_pins;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod group_tags;
mod info;
#[cfg(feature = "unstable-internal")]
pub mod internal;
mod locate;
mod log;
mod reader;
mod request;
mod session;
mod small_writes;
mod status;
mod target;
pub mod transfer;
mod unanswered;
mod uncommitted;
mod view;
mod volume;
mod volume_kind;
mod writer;

pub use blob::Blob;
pub use blobweave_core::Invalid;
pub use blobweave_core::chunk::Chunking;
pub use blobweave_core::id::{InodeId, Version, VolumeId};
pub use blobweave_core::options::{Durability, Placement, VolumeOptions, WriteMode};
pub use blobweave_core::page::Compression;
pub use blobweave_core::place::{Place, Revision};
pub use blobweave_data::ReadCache;
pub use blobweave_proto::{Error, ErrorKind, Result};
pub use blobweave_rpc::tls::{Credentials, Pem};
#[doc(no_inline)]
pub use bytes::Bytes;
pub use change::{Commit, Create, SetAttributes};
pub use client::{Client, NewVolume};
pub use collection::CollectionReport;
pub use commit::{Appended, Committed, Draft, Outcome};
pub use config::Config;
pub use content::Content;
pub use diff::Difference;
pub use info::{Attributes, Entry, Kind, Origin, Space, Tag, VolumeInfo};
#[doc(no_inline)]
pub use jiff::Timestamp;
pub use locate::{Holding, Location};
pub use log::{Cause, LogEntry};
pub use reader::Piece;
pub use status::{ArchiveStatus, Collected, Event, ManagerStatus, Status, StoreStatus, Traffic, VolumeProblem};
pub use target::Target;
pub use view::{Listing, View};
pub use volume::Volume;
pub use volume_kind::VolumeKind;
pub use writer::Writer;
