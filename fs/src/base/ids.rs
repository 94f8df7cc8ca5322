//! The identifiers that all layers share.

use blobweave_core::id::{InodeId, ValueName};

/// An inode's number within a mount, as the kernel knows it. It equals the [`InodeId`], except below `.versions`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InodeNumber(pub(crate) u64);

impl InodeNumber {
    pub(crate) const ROOT: Self = Self(InodeId::ROOT.0);
}

/// One request of the kernel. A request keeps its id when the kernel resends it to the next worker.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct CallId(pub(crate) u64);

/// An open file or directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct HandleId(pub(crate) u64);

impl HandleId {
    /// A handle has the id of the call that opened it, so a call that is resent finds its handle.
    pub(crate) fn opened_by(call: CallId) -> Self {
        Self(call.0)
    }
}

/// A random number that names a mount to its keeper, and names its journal's directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MountId(pub(crate) u64);

/// A user and a group: those of a caller, or those that a new file gets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// A hash that the next worker can compare, even if it is of another release. The standard library's hash can change.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
    let hash = ValueName::of_content(bytes).0;
    u64::from_be_bytes(std::array::from_fn(|at| hash[at]))
}
