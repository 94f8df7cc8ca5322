//! The layout of the replicated rows. Numbers are big-endian, so that keys sort as numbers do.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | `Cluster`, `Map`, `Events`, `Archive` | | one row each |
//! | `Volume`, `Reserved` | volume | the volume; nothing, if it has `reserve` |
//! | `Name` | name | the volume's id |
//! | `Tag`, `Tagged` | volume, name; volume, version, name | the tag; nothing |
//! | `Log` | volume, version | what made the version |
//! | `Branch` | branch | its parent |
//! | `File` | branch, [`Row`], inverted version | what the row is from that version on, so the newest comes first |
//! | `Change` | branch, version, [`Row`] | nothing: the inodes and entries that each version wrote |
//! | `Reply` | count when first sent, request id | the reply |
//! | `Due` | volume, inode | nothing: the blobs that need a weave |
//! | `Lease`, `Sole` | volume, lease; volume | each lease that stands; the one that has the sole use |
//! | `Lock` | volume, inode | its locks |
//! | `Grant` | name | the grant |
//! | `Unflushed`, `Flushing` | volume, count of the request; volume | the extents that it wrote; nothing, if it has any |
//! | `Pack`, `PackRevision` | group, pack; group | the pack; the revision of the group's table |
//!
//! A value is the format version and then a protobuf message. In `File`, an empty message says that the row is gone.

use blobweave_core::format::{DecodeError, Format, MANAGER_ROW, Reader};
use blobweave_core::id::Version;
use blobweave_proto::{Error, Result};
use bytes::Bytes;
use prost::Message;

use crate::rows::{Rows, Scan};

#[derive(Debug, Clone, Copy)]
pub enum Table {
    Cluster = 1,
    Map = 2,
    Events = 3,
    Volume = 4,
    Reserved = 5,
    Name = 6,
    Tag = 7,
    Tagged = 8,
    Log = 9,
    Branch = 10,
    File = 11,
    Change = 12,
    Reply = 13,
    Due = 14,
    Lease = 15,
    Lock = 16,
    Grant = 17,
    Unflushed = 18,
    Flushing = 19,
    Archive = 20,
    Pack = 21,
    PackRevision = 22,
    Sole = 23,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key(pub Vec<u8>);

impl Table {
    pub fn key(self) -> Key {
        let mut key = Vec::with_capacity(48);
        key.push(self as u8);
        Key(key)
    }

    pub fn of(self, number: u64) -> Key {
        self.key().number(number)
    }
}

impl Key {
    pub fn number(self, number: u64) -> Self {
        self.bytes(&number.to_be_bytes())
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first key after all that begin with this one.
    pub fn end(&self) -> Self {
        let mut end = self.0.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        Self(end)
    }

    pub fn get<M: Message + Default>(&self, rows: &dyn Rows) -> Result<Option<M>> {
        rows.get(&self.0)?.map(decode).transpose()
    }

    /// All rows whose keys begin with this one.
    pub fn scan<'a>(&self, rows: &'a dyn Rows) -> Scan<'a> {
        self.scan_from(rows, self)
    }

    /// The same, but none before `from`.
    pub fn scan_from<'a>(&self, rows: &'a dyn Rows, from: &Self) -> Scan<'a> {
        rows.scan(&from.0, &self.end().0)
    }
}

impl From<Key> for Bytes {
    fn from(key: Key) -> Self {
        key.0.into()
    }
}

/// A key's `index`th number, where it begins with numbers.
pub fn number_in(key: &[u8], index: usize) -> Result<u64> {
    let mut reader = Reader(key);
    reader.bytes(1 + 8 * index)?;
    Ok(u64::from_be_bytes(reader.array()?))
}

/// Encodes a row's value.
pub fn encode(message: &impl Message) -> Bytes {
    encode_versioned(MANAGER_ROW.version, message)
}

pub fn encode_versioned(version: u8, message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + message.encoded_len());
    bytes.push(version);
    // Encoding fails only for want of room, and a vector grows.
    let _ = message.encode(&mut bytes);
    bytes.into()
}

/// Decodes a row's value.
pub fn decode<M: Message + Default>(bytes: Bytes) -> Result<M> {
    decode_versioned(MANAGER_ROW, bytes)
}

pub fn decode_versioned<M: Message + Default>(kind: Format, bytes: Bytes) -> Result<M> {
    Reader(&bytes).format(kind)?;
    M::decode(bytes.slice(1..))
        .map_err(|error| Error::from(DecodeError::Corrupt("a manager's record")).caused_by(error))
}

/// The value of a row that only has to be there, and of a `File` row that is gone.
pub const EMPTY: &[u8] = &[MANAGER_ROW.version];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Inode = 0,
    /// Each version of this row is an intent of its own. They do not replace one another.
    Intents = 1,
    Entry = 2,
    Xattrs = 3,
}

/// One thing that has versions: the inode's number, the part, an entry's name, and a NUL, which no name has.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub Bytes);

impl Row {
    pub fn new(inode: u64, part: Part, name: &[u8]) -> Self {
        Self([&inode.to_be_bytes()[..], &[part as u8], name, &[0]].concat().into())
    }

    pub fn inode(inode: u64) -> Self {
        Self::new(inode, Part::Inode, b"")
    }

    pub fn intents(inode: u64) -> Self {
        Self::new(inode, Part::Intents, b"")
    }

    pub fn xattrs(inode: u64) -> Self {
        Self::new(inode, Part::Xattrs, b"")
    }

    pub fn entry(directory: u64, name: &[u8]) -> Self {
        Self::new(directory, Part::Entry, name)
    }

    /// A bound: after this row, and not after the next.
    pub fn successor(&self) -> Self {
        Self([&self.0[..self.0.len().saturating_sub(1)], &[1]].concat().into())
    }

    pub fn parts(&self) -> Result<(u64, Part, Bytes)> {
        let mut reader = Reader(&self.0);
        let inode = u64::from_be_bytes(reader.array()?);
        let part = [Part::Inode, Part::Intents, Part::Entry, Part::Xattrs].get(usize::from(reader.u8()?)).copied();
        match (part, reader.0.split_last()) {
            (Some(part), Some((0, name))) => Ok((inode, part, self.0.slice_ref(name))),
            _ => Err(DecodeError::Corrupt("a row's key").into()),
        }
    }

    /// What the keys of all its versions in a branch begin with.
    pub fn prefix(&self, branch: u64) -> Key {
        Table::File.of(branch).bytes(&self.0)
    }

    pub fn key(&self, branch: u64, version: Version) -> Key {
        self.prefix(branch).number(!version)
    }

    pub fn change_key(&self, branch: u64, version: Version) -> Key {
        Table::Change.of(branch).number(version).bytes(&self.0)
    }

    /// Takes a key of `File` apart.
    pub fn in_key(key: &Bytes) -> Result<(Self, Version)> {
        let (row, version) =
            key.get(9..).and_then(<[u8]>::split_last_chunk).ok_or(DecodeError::Corrupt("a row's key"))?;
        Ok((Self(key.slice_ref(row)), !u64::from_be_bytes(*version)))
    }

    pub fn in_change_key(key: &Bytes) -> Self {
        Self(key.slice(key.len().min(17)..))
    }
}
