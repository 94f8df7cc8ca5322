//! Blobweave's version manager, and the store that providers and metadata shards run.

mod consensus;
mod data_dir;
mod dev;
mod disk;
mod manager;
mod rows;
mod running;
mod store;

pub use data_dir::Role;
pub use dev::start_dev;
pub use manager::{ManagerConfig, start_manager};
pub use running::{Listener, Running};
pub use store::{StoreConfig, start_store};
