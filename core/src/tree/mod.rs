//! The segment tree that maps a blob's bytes to pages.
//!
//! A node at `level` covers an aligned [`span`] of the blob and is a sorted list of extents. While a span has at most
//! [`NODE_EXTENTS`] of them, its node is a leaf that holds them all; past that it has up to `FANOUT` children, one
//! level down. So the depth follows the number of extents, not the size of the blob or of its pages, and a span of 64
//! bytes ends the descent whatever was written.
//!
//! The extents of one large write are stored before its commit, as *lists*: the same encoding, named by their hash.

mod diff;
mod node;
mod walk;
mod weave;

#[cfg(test)]
mod tests;

use std::future::Future;
use std::sync::Arc;

pub use diff::diff;
pub use node::Node;
pub use walk::Walk;
pub use weave::{Weave, weave};

use crate::extent::{self, Extent};
use crate::format::DecodeError;
use crate::id::ValueRef;

const FANOUT: u64 = 64;
/// The most extents in a node or a list.
pub const NODE_EXTENTS: usize = 256;
/// The level of a node that covers the largest blob.
pub(crate) const TOP_LEVEL: u8 = 8;

/// The bytes that a node at this level covers.
pub const fn span(level: u8) -> u64 {
    FANOUT.saturating_pow(level as u32 + 1)
}

/// A blob at one version: a woven root, and the extents that commits have laid over it since.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Layout {
    pub root: Option<Extent>,
    pub tail: Vec<Extent>,
}

impl Layout {
    /// What is visible of the root and the tail, sorted.
    pub fn flatten(&self) -> Vec<Extent> {
        extent::overlay(self.root.iter().chain(&self.tail).copied())
    }
}

/// Where nodes and lists come from.
pub trait NodeSource: Sync {
    type Error: From<DecodeError> + Send;

    /// Fetches a batch, and returns one node for each value, in order.
    fn fetch(&self, values: &[ValueRef]) -> impl Future<Output = Result<Vec<Arc<Node>>, Self::Error>> + Send;
}
