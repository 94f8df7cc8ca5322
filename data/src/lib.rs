//! The data path: putting, getting and touching values on the stores.
//!
//! A *value* is a page, a list of extents or a tree node. It is immutable, and lives on every member of one group of
//! stores. A *touch* asks a store whether it has a value, and can stamp the value with an epoch so that garbage
//! collection spares it. This crate never calls a version manager: its user supplies the cluster [`Map`].
//!
//! | Handle | Scope | Operations |
//! |---|---|---|
//! | [`Stores`] | A cluster | Owns the connections, the windows, the node cache and the background tasks |
//! | [`TenantValues`] | A tenant | Reads pages, fetches nodes, puts lists, weaves, touches, counts copies |
//! | [`PageUploader`] | A volume | Hashes, places, compresses and puts pages |
//!
//! A put passes through `pages.rs` (window and hashing), `put.rs` (choice of a group), `quorum.rs` (one copy for each
//! member), `batch.rs` (one queue for each store), `calls.rs` (the request) and `peer.rs` (the RPC).
//!
//! This crate may change in any release, except for [`ReadCache`], which the SDK re-exports.

mod batch;
mod calls;
mod carried;
mod config;
mod get;
mod map;
mod member;
mod pages;
mod peer;
mod placement;
mod presence;
mod put;
mod quorum;
mod read_cache;
mod retry_clock;
mod stores;
mod tenant;
mod touch;
mod weave;
mod window;

pub use config::{StoresConfig, hostname};
pub use map::{Map, MappedGroup, MappedStore, Move};
pub use pages::{HashedBatch, PageBatch, PageUploader, RawPage};
pub use peer::Peer;
pub use placement::Choices;
pub use presence::{CopyCount, Presence};
pub use put::EpochHold;
pub use read_cache::ReadCache;
pub use retry_clock::MAKING_ROOM_TIMEOUT;
pub use stores::{StoreTraffic, Stores};
pub use tenant::{Sharing, TenantValues};
pub use touch::TOUCH_BATCH;
