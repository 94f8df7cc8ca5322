//! The CSI driver.

mod block;
mod claims;
mod groups;
pub mod node_plugin;
pub mod objects;
mod probe;
mod sanity;
mod shares;
mod wire;
