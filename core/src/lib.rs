//! Blobweave's ids, extents, segment tree, page encoding and placement.
//!
//! Nothing here does I/O: the tree gets its nodes through [`tree::NodeSource`].
//!
//! This crate is not a supported interface, and may change in any release. The exception is what `blobweave-client`
//! re-exports: programs use those items from there, and no release may break them.

pub mod chunk;
pub mod extent;
pub mod features;
pub mod format;
#[cfg(test)]
mod golden_tests;
pub mod id;
pub mod limits;
pub mod options;
pub mod page;
pub mod place;
pub mod placement;
pub mod tree;
pub mod units;

/// Input from a user is not valid. The text names the cause and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
