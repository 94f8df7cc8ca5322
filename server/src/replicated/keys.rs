//! The encoding of the replicated rows' keys and values.
//!
//! A key is the number of its table, in one byte, followed by numbers and names. Numbers are big-endian, so keys sort
//! as their numbers do. A value is a format version followed by a protobuf message.
//!
//! All tables share one key space, and each has one owner, which alone knows its layout:
//!
//! | Tables | Owner |
//! |---|---|
//! | 0 | `raft` |
//! | 1 to 3, 17, 20 to 22, 40, 50, 60 | `cluster/tables.rs` |
//! | 4 to 12, 14 to 16, 18, 19, 23, 24 | `catalog/tables.rs` |
//! | 13, 30 to 32 | `manager/replies/` |

use blobweave_core::format::{DecodeError, Format, MANAGER_ROW, Reader};
use blobweave_core::id::{GroupId, InodeId, LeaseId, VolumeId};
use blobweave_core::limits::LABEL_BYTES;
use blobweave_proto::{Error, Result};
use bytes::Bytes;
use prost::Message;

use crate::rows::{Rows, Scan};

/// The value of a row whose presence is all that matters: the format version and an empty message.
pub const EMPTY: &[u8] = &[MANAGER_ROW.version];

/// Enough for most keys, so that building one allocates once.
const USUAL_KEY_BYTES: usize = 48;

/// The first byte of the keys of a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableId(pub u8);

impl TableId {
    /// The prefix of all keys of the table. For a table with one row, it is also the key of that row.
    pub fn key(self) -> Key {
        let mut key = Vec::with_capacity(USUAL_KEY_BYTES);
        key.push(self.0);
        Key(key)
    }

    pub fn contains(self, key: &[u8]) -> bool {
        key.first() == Some(&self.0)
    }
}

/// An id or a count that takes eight bytes in a key.
pub trait KeyNumber {
    fn to_number(self) -> u64;
}

impl KeyNumber for u64 {
    fn to_number(self) -> u64 {
        self
    }
}

impl KeyNumber for VolumeId {
    fn to_number(self) -> u64 {
        self.0
    }
}

impl KeyNumber for InodeId {
    fn to_number(self) -> u64 {
        self.0
    }
}

impl KeyNumber for LeaseId {
    fn to_number(self) -> u64 {
        self.0
    }
}

impl KeyNumber for GroupId {
    fn to_number(self) -> u64 {
        self.0.into()
    }
}

/// A key, or a prefix of keys.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(Vec<u8>);

impl Key {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Appends a number.
    pub fn number(self, number: impl KeyNumber) -> Self {
        self.bytes(&number.to_number().to_be_bytes())
    }

    /// Appends bytes, such as a name.
    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first key after all the keys that have this prefix.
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

    pub fn exists(&self, rows: &dyn Rows) -> Result<bool> {
        Ok(rows.get(&self.0)?.is_some())
    }

    /// All rows that have this prefix.
    pub fn scan<'a>(&self, rows: &'a dyn Rows) -> Scan<'a> {
        self.scan_from(rows, self)
    }

    /// The rows that have this prefix, beginning at `from`.
    pub fn scan_from<'a>(&self, rows: &'a dyn Rows, from: &Self) -> Scan<'a> {
        from.scan_until(rows, &self.end())
    }

    /// The rows from this key up to, but without, `end`.
    pub fn scan_until<'a>(&self, rows: &'a dyn Rows, end: &Self) -> Scan<'a> {
        rows.scan(&self.0, &end.0)
    }

    /// For a prefix that is followed by a name: the rows whose names sort after `after`. Listings page with it.
    pub fn scan_names_after<'a>(&self, rows: &'a dyn Rows, after: &str) -> Scan<'a> {
        // `after` comes from a client, and may be longer than any name.
        let after = &after.as_bytes()[..after.len().min(LABEL_BYTES)];
        self.scan_from(rows, &self.clone().bytes(after).bytes(&[0]))
    }
}

impl From<Key> for Bytes {
    fn from(key: Key) -> Self {
        key.0.into()
    }
}

impl From<Bytes> for Key {
    fn from(key: Bytes) -> Self {
        Self(key.into())
    }
}

/// The number at `index`, counted from 0, in a key that begins with numbers.
pub fn number_in(key: &[u8], index: usize) -> Result<u64> {
    let mut reader = Reader(key);
    reader.bytes(1 + size_of::<u64>() * index)?;
    Ok(u64::from_be_bytes(reader.array()?))
}

/// Decodes the values of a scan, and drops its keys.
pub fn values<M: Message + Default>(scan: Scan<'_>) -> impl Iterator<Item = Result<M>> {
    scan.map(|row| row.and_then(|(_, value)| decode(value)))
}

/// Encodes a row's value.
pub fn encode(message: &impl Message) -> Bytes {
    encode_versioned(MANAGER_ROW.version, message)
}

pub fn encode_versioned(version: u8, message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + message.encoded_len());
    bytes.push(version);
    // Encoding fails only when the buffer is too small, and a vector grows.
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
