//! The CSI driver.

mod claims;
pub mod node_plugin;
mod sanity;
mod wire;
