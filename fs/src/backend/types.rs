//! The plain values that pass between the file system and its backend.

use std::ops::Range;

use blobweave_client::internal::LockMode;
use blobweave_client::{InodeId, Kind, Version};
use blobweave_core::id::LeaseId;
use bytes::Bytes;
use jiff::Timestamp;

/// An inode, or a path below one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) inode: InodeId,
    /// Empty for the inode itself.
    pub(crate) path: Bytes,
}

impl Target {
    pub(crate) fn below(directory: InodeId, path: impl Into<Bytes>) -> Self {
        Self { inode: directory, path: path.into() }
    }
}

impl From<InodeId> for Target {
    fn from(inode: InodeId) -> Self {
        Self { inode, path: Bytes::new() }
    }
}

/// The fields of [`blobweave_client::Attributes`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Attributes {
    pub(crate) inode: InodeId,
    pub(crate) kind: Kind,
    /// Bytes, or a directory's number of entries.
    pub(crate) size: u64,
    pub(crate) used_bytes: u64,
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) links: u32,
    pub(crate) accessed: Timestamp,
    pub(crate) modified: Timestamp,
    pub(crate) changed: Timestamp,
    /// The version that last changed the inode.
    pub(crate) version: Version,
    pub(crate) symlink: Bytes,
    pub(crate) device: u64,
    /// 0 if the inode has no extended attributes.
    pub(crate) xattr_digest: u64,
}

/// The arguments of [`blobweave_client::internal::RewriteExt::rewrite`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Rewrite {
    pub(crate) inode: InodeId,
    pub(crate) ranges: Vec<Range<u64>>,
    pub(crate) min_saved_extents: usize,
}

/// The fields of [`blobweave_client::internal::Placed`].
#[derive(Default)]
pub(crate) struct Placed {
    pub(crate) attributes: Option<Attributes>,
    pub(crate) parent: Option<InodeId>,
    pub(crate) probed: Probed,
}

/// The variants of [`blobweave_client::internal::Probed`].
#[derive(Default)]
pub(crate) enum Probed {
    #[default]
    Unknown,
    Nowhere,
    To(Attributes),
}

pub(crate) struct DirEntry {
    pub(crate) name: Bytes,
    pub(crate) attributes: Attributes,
}

/// One page of a directory, sorted by name.
pub(crate) struct Listing {
    pub(crate) entries: Vec<DirEntry>,
    /// The `after` of the next page, if there is one.
    pub(crate) next: Option<Bytes>,
}

pub(crate) struct VolumeUsage {
    /// The limit on `used_bytes`, if the volume has one.
    pub(crate) size_bytes: Option<u64>,
    pub(crate) used_bytes: u64,
    pub(crate) used_inodes: u64,
    pub(crate) free_inodes: u64,
}

/// An advisory lock to set, clear or test. It replaces whatever its owner held of the same bytes.
#[derive(Debug, Clone)]
pub(crate) struct Lock {
    pub(crate) inode: InodeId,
    /// Tells apart the holders under one lease.
    pub(crate) owner: u64,
    /// Whether this is a `flock`, which ignores `range` and never conflicts with an `fcntl` lock.
    pub(crate) whole_file: bool,
    pub(crate) range: Range<u64>,
    pub(crate) mode: LockMode,
    pub(crate) pid: u32,
}

/// Another holder's lock that is in the way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ConflictingLock {
    pub(crate) lease: LeaseId,
    pub(crate) range: Range<u64>,
    pub(crate) mode: LockMode,
    pub(crate) pid: u32,
}
