//! The layout of a catalog's rows. `replicated/keys.rs` has the encoding that all tables share.

use blobweave_core::format::{DecodeError, Reader};
use blobweave_core::id::{InodeId, Version};
use blobweave_proto::Result;
use bytes::Bytes;

use crate::replicated::keys::{self, Key, KeyNumber, TableId};
use crate::replicated::record::Volume;

/// Each variant says what its keys are made of, and what its values are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Table {
    /// By volume: a `Volume`.
    Volume = 4,
    /// By volume: empty. The volume has the option `reserve`.
    Reserved = 5,
    /// By a volume's name: its `Id`.
    Name = 6,
    /// By volume and name: a `Tag`.
    Tag = 7,
    /// By volume, version and name: empty. It finds the tags of a version.
    Tagged = 8,
    /// By volume and version: `Logged`, which says what made the version.
    Log = 9,
    /// By branch: a `Branch`, which names its parent.
    Branch = 10,
    /// By branch, [`FileRow`] and inverted version, so that the newest comes first: the row from that version on.
    /// An empty message is a tombstone.
    File = 11,
    /// By branch, version and [`FileRow`]: empty. It lists the rows that each version wrote.
    Change = 12,
    /// By volume and inode: empty. The blob is due for a weave.
    Due = 14,
    /// By volume and lease: a `Lease`, for as long as the lease stands.
    Lease = 15,
    /// By volume and inode: its `Locks`.
    Lock = 16,
    /// By volume and request count: `Unflushed`, the extents that the request wrote.
    Unflushed = 18,
    /// By volume: empty. The volume has unflushed requests.
    Flushing = 19,
    /// By volume: the `Id` of the lease that has the write delegation.
    Delegation = 23,
    /// By request count: `Carried`, a page that the request brought and that is not known to be on its providers.
    Carried = 24,
}

impl Table {
    const fn id(self) -> TableId {
        TableId(self as u8)
    }

    pub(super) fn key(self) -> Key {
        self.id().key()
    }

    pub(super) fn of(self, id: impl KeyNumber) -> Key {
        self.key().number(id)
    }
}

/// The tables that a recovery point holds. Leases, locks and delegations end with their cluster.
pub const RECOVERY_TABLES: [TableId; 12] = [
    Table::Volume.id(),
    Table::Reserved.id(),
    Table::Name.id(),
    Table::Tag.id(),
    Table::Tagged.id(),
    Table::Log.id(),
    Table::Branch.id(),
    Table::File.id(),
    Table::Change.id(),
    Table::Due.id(),
    Table::Unflushed.id(),
    Table::Flushing.id(),
];

/// The value that a row of [`RECOVERY_TABLES`] gets in the restored cluster, where no volume is attached or locked.
pub fn adapt_imported_row(key: &[u8], value: Bytes) -> Result<Bytes> {
    if !Table::Volume.id().contains(key) {
        return Ok(value);
    }
    Ok(keys::encode(&Volume { attachment: 0, locks: 0, ..keys::decode(value)? }))
}

/// A line of history. A new volume, a clone and a rollback each begin one. A child's id is higher than its parent's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BranchId(pub u64);

impl BranchId {
    /// The parent of a branch that has none.
    pub const NONE: Self = Self(0);
}

impl KeyNumber for BranchId {
    fn to_number(self) -> u64 {
        self.0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowKind {
    Inode = 0,
    /// Each version of this row is an intent of its own. Later versions do not replace earlier ones.
    Intents = 1,
    Entry = 2,
    Xattrs = 3,
}

/// Names one thing that has versions. It is the inode's number, the kind, an entry's name, and a NUL, which no name has.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileRow(pub Bytes);

/// A [`FileRow`] taken apart.
pub struct ParsedRow {
    /// For an entry, its directory.
    pub inode: InodeId,
    pub kind: RowKind,
    /// Empty, except for an entry.
    pub name: Bytes,
}

/// A key of the table `File`, without its branch.
pub struct FileKey {
    pub row: FileRow,
    pub version: Version,
}

/// The table and the branch.
const FILE_KEY_PREFIX_BYTES: usize = 1 + 8;
/// The table, the branch and the version.
const CHANGE_KEY_PREFIX_BYTES: usize = 1 + 8 + 8;
const MALFORMED_KEY: DecodeError = DecodeError::Corrupt("a row's key");

impl FileKey {
    pub fn parse(key: &Bytes) -> Result<Self> {
        let (row, inverted) =
            key.get(FILE_KEY_PREFIX_BYTES..).and_then(<[u8]>::split_last_chunk).ok_or(MALFORMED_KEY)?;
        Ok(Self { row: FileRow(key.slice_ref(row)), version: !u64::from_be_bytes(*inverted) })
    }
}

impl FileRow {
    pub fn new(inode: InodeId, kind: RowKind, name: &[u8]) -> Self {
        Self([&inode.0.to_be_bytes()[..], &[kind as u8], name, &[0]].concat().into())
    }

    pub fn inode(inode: InodeId) -> Self {
        Self::new(inode, RowKind::Inode, b"")
    }

    pub fn intents(inode: InodeId) -> Self {
        Self::new(inode, RowKind::Intents, b"")
    }

    pub fn xattrs(inode: InodeId) -> Self {
        Self::new(inode, RowKind::Xattrs, b"")
    }

    pub fn entry(directory: InodeId, name: &[u8]) -> Self {
        Self::new(directory, RowKind::Entry, name)
    }

    /// A bound for scans, which sorts after this row and not after the next.
    pub fn successor(&self) -> Self {
        Self([&self.0[..self.0.len().saturating_sub(1)], &[1]].concat().into())
    }

    pub fn parse(&self) -> Result<ParsedRow> {
        let mut reader = Reader(&self.0);
        let inode = InodeId(u64::from_be_bytes(reader.array()?));
        let kinds = [RowKind::Inode, RowKind::Intents, RowKind::Entry, RowKind::Xattrs];
        let kind = kinds.get(usize::from(reader.u8()?)).copied();
        match (kind, reader.0.split_last()) {
            (Some(kind), Some((0, name))) => Ok(ParsedRow { inode, kind, name: self.0.slice_ref(name) }),
            _ => Err(MALFORMED_KEY.into()),
        }
    }

    /// The prefix of the keys of all versions of this row in a branch.
    pub fn prefix(&self, branch: BranchId) -> Key {
        Table::File.of(branch).bytes(&self.0)
    }

    pub fn key(&self, branch: BranchId, version: Version) -> Key {
        self.prefix(branch).number(!version)
    }

    pub fn change_key(&self, branch: BranchId, version: Version) -> Key {
        Table::Change.of(branch).number(version).bytes(&self.0)
    }

    pub fn from_change_key(key: &Bytes) -> Self {
        Self(key.slice(key.len().min(CHANGE_KEY_PREFIX_BYTES)..))
    }
}
