//! The CSI driver.

mod block;
mod claims;
pub mod node_plugin;
mod objects;
mod probe;
mod sanity;
mod wire;
