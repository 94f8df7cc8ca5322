//! The CSI driver.

mod block;
mod claims;
pub mod node_plugin;
pub mod objects;
mod probe;
mod sanity;
mod wire;
