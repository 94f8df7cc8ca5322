//! The CSI driver.

mod claims;
mod node_plugin;
mod sanity;
mod wire;
