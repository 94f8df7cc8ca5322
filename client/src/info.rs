//! The plain data that describes a volume, its tags and its files, and its conversion from protobuf.

use std::collections::BTreeMap;

use blobweave_core::id::{InodeId, Version, VolumeId};
use blobweave_core::limits::INODE_BYTES;
use blobweave_proto::convert::timestamp;
use blobweave_proto::v1 as proto;
use bytes::Bytes;
use jiff::Timestamp;
use serde::Serialize;

use crate::{Error, ErrorKind, Result, VolumeKind};

/// A volume's settings and totals, at one moment.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct VolumeInfo {
    pub id: VolumeId,
    pub name: String,
    pub tenant: String,
    /// `None` until the volume's creator, or a mount that writes, has recorded one.
    pub kind: Option<VolumeKind>,
    /// The oldest version that a host's kernel may mount as ext4 or xfs, if there is one.
    pub trusted_from: Option<Version>,
    /// The limit on `used_bytes`, if there is one.
    pub size_bytes: Option<u64>,
    /// Every option, with defaults filled in.
    pub options: BTreeMap<String, String>,
    /// The newest version.
    pub version: Version,
    /// The newest version that a power loss would leave. A volume in an ephemeral pool has none.
    pub safe_version: Option<Version>,
    /// The oldest version that is kept without a tag.
    pub oldest_version: Version,
    pub created: Timestamp,
    /// The number of files, directories and symlinks.
    pub inodes: u64,
    /// What counts against the allowance: one for each name, and one for each KiB of symlinks' targets and extended
    /// attributes.
    pub used_inodes: u64,
    /// The limit on `used_inodes`, if there is one. It grows with the volume's size.
    pub inode_allowance: Option<u64>,
    /// The sum of the sizes of its blobs.
    pub logical_bytes: u64,
    /// `logical_bytes` without holes.
    pub used_bytes: u64,
    /// Set if the volume is a clone.
    pub origin: Option<Origin>,
    /// The Kubernetes claim that the volume was made for.
    pub claim: Option<String>,
    /// The volume has been deleted, except for its tags.
    pub retired: bool,
    /// The totals still include part of a large tree that was removed.
    pub releasing: bool,
}

/// What a clone was made from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Origin {
    pub volume: String,
    pub version: Version,
    /// The tag that named the version, if one did.
    pub tag: Option<String>,
}

impl VolumeInfo {
    /// How many more inodes the volume takes, as `df -i` shows it. Without an allowance it is always 2^32.
    pub fn free_inodes(&self) -> u64 {
        const UNLIMITED: u64 = 1 << 32;
        self.inode_allowance.map_or(UNLIMITED, |allowance| allowance.saturating_sub(self.used_inodes))
    }

    pub(crate) fn from_proto(volume: proto::Volume) -> Self {
        let tally = volume.tally.unwrap_or_default();
        let kind = VolumeKind::from_proto(volume.kind());
        let has_trusted = matches!(kind, None | Some(VolumeKind::Formatted)) && volume.trusted_from <= volume.head;
        Self {
            kind,
            trusted_from: has_trusted.then_some(volume.trusted_from),
            id: VolumeId(volume.id),
            name: volume.name,
            tenant: volume.tenant,
            size_bytes: Some(volume.size_bytes).filter(|bytes| *bytes > 0),
            options: volume.options,
            version: volume.head,
            safe_version: Some(volume.safe).filter(|_| !volume.ephemeral),
            claim: Some(volume.claim).filter(|claim| !claim.is_empty()),
            oldest_version: volume.oldest,
            created: timestamp(volume.created),
            inodes: tally.inodes,
            used_inodes: tally.metadata_bytes().div_ceil(INODE_BYTES),
            inode_allowance: Some(volume.inode_allowance).filter(|allowance| *allowance > 0),
            logical_bytes: tally.logical_bytes,
            used_bytes: tally.used_bytes,
            origin: volume.origin.map(|proto::Origin { volume, version, tag }| Origin {
                volume,
                version,
                tag: Some(tag).filter(|tag| !tag.is_empty()),
            }),
            retired: volume.retired,
            releasing: volume.releasing,
        }
    }
}

/// Where a volume's bytes go. Pages that it shares with other volumes count for each of them.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Space {
    /// How many bytes of the newest version repeat other bytes of it.
    pub deduplication_saved_bytes: u64,
    /// What compression saved on one copy of its pages.
    pub compression_saved_bytes: u64,
    /// The size of all copies of the pages of every version that is kept.
    pub stored_bytes: u64,
    /// For each tag, the part of `stored_bytes` that no other version of the volume needs.
    pub tag_bytes: BTreeMap<String, u64>,
    /// How pages of the newest version are kept otherwise than the volume's options say, as with fewer copies.
    pub warnings: Vec<String>,
}

impl Space {
    pub(crate) fn from_proto(reply: proto::MeasureReply) -> Self {
        let proto::MeasureReply {
            deduplication_saved_bytes,
            compression_saved_bytes,
            stored_bytes,
            tag_bytes,
            warnings,
        } = reply;
        Self { deduplication_saved_bytes, compression_saved_bytes, stored_bytes, tag_bytes, warnings }
    }
}

/// A named version, which retention keeps.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tag {
    pub name: String,
    pub version: Version,
    pub created: Timestamp,
    /// The volume's size when the tag was made. `None` if that was unlimited, or if the first release made the tag.
    #[serde(rename = "sizeBytes")]
    pub size_bytes: Option<u64>,
}

impl Tag {
    pub(crate) fn from_proto(tag: proto::Tag) -> Self {
        let size_bytes = Some(tag.size_bytes).filter(|bytes| *bytes > 0);
        Self { name: tag.name, version: tag.version, created: timestamp(tag.created), size_bytes }
    }
}

/// The type of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Kind {
    Blob,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

const KINDS: [(Kind, proto::Kind); 7] = [
    (Kind::Blob, proto::Kind::Blob),
    (Kind::Directory, proto::Kind::Directory),
    (Kind::Symlink, proto::Kind::Symlink),
    (Kind::Fifo, proto::Kind::Fifo),
    (Kind::Socket, proto::Kind::Socket),
    (Kind::CharacterDevice, proto::Kind::CharacterDevice),
    (Kind::BlockDevice, proto::Kind::BlockDevice),
];

impl Kind {
    pub(crate) fn to_proto(self) -> proto::Kind {
        KINDS.iter().find(|(ours, _)| *ours == self).map_or(proto::Kind::Unspecified, |(_, theirs)| *theirs)
    }
}

/// A file's metadata, much as `stat` gives it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    pub inode: InodeId,
    pub kind: Kind,
    /// A blob's bytes, or a directory's number of entries.
    pub size: u64,
    /// A blob's bytes without its holes. For a sparse blob the figure may be too high for a while.
    pub used_bytes: u64,
    /// The permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// The version that last changed the file.
    pub version: Version,
    /// Where a symlink points.
    pub symlink: Bytes,
    /// A device's number.
    pub device: u64,
    /// A hash of the file's extended attributes, or 0 if it has none.
    pub xattr_digest: u64,
}

impl Attributes {
    pub(crate) fn from_proto(message: proto::Attributes) -> Result<Self> {
        let unknown = || Error::new(ErrorKind::NewerFormat, "a file is of a kind that this client lacks: upgrade it");
        let (kind, _) = KINDS.into_iter().find(|(_, theirs)| *theirs == message.kind()).ok_or_else(unknown)?;
        Ok(Self {
            inode: InodeId(message.inode),
            kind,
            size: message.size,
            used_bytes: message.used_bytes,
            mode: message.mode,
            uid: message.uid,
            gid: message.gid,
            links: message.links,
            accessed: timestamp(message.accessed),
            modified: timestamp(message.modified),
            changed: timestamp(message.changed),
            version: message.version,
            symlink: message.symlink,
            device: message.device,
            xattr_digest: message.xattr_digest,
        })
    }
}

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    pub name: Bytes,
    pub attributes: Attributes,
}
