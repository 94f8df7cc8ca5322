//! A value's key, and its record in a segment.

use blobweave_core::format::{self, DecodeError, Reader, SEGMENT_RECORD};
use blobweave_core::id::{GroupId, StoreId, TenantId, ValueName};

/// Segments are numbered in the order of their making.
pub type SegmentId = u64;

pub const KEY_BYTES: usize = 52;
pub const HEADER_BYTES: usize = 14 + KEY_BYTES;
const MAGIC: [u8; 4] = *b"BWVR";

/// Keys sort as their encodings do. The name comes before the tenant so that a bucket is a range of keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub group: GroupId,
    pub name: ValueName,
    pub tenant: TenantId,
}

impl Key {
    /// One of 256 parts of a group, which repair compares one by one. Names begin with a hash or a ticket id.
    pub fn bucket(&self) -> u8 {
        self.name.0[0]
    }

    /// What it adds to the digest of its bucket.
    pub fn print(&self) -> u64 {
        self.name.fingerprint(self.tenant, 0)
    }

    pub fn encode(&self) -> Vec<u8> {
        [&self.group.0.to_be_bytes()[..], &self.name.0, &self.tenant.0].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        let group = GroupId(u32::from_be_bytes(reader.array()?));
        Ok(Self { group, name: ValueName(reader.array()?), tenant: reader.0.try_into()? })
    }
}

/// Where a record begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub segment: SegmentId,
    pub offset: u64,
}

impl Position {
    /// That of a value which is only in the archive. No segment has this number.
    pub const COLD: Self = Self { segment: 0, offset: 0 };
}

/// What precedes each page in a segment.
///
/// ```text
/// record = "BWVR"  format:u8  reserved:u8  stored_bytes:u32  key  checksum:u32  page
/// key    = group:u32 (big-endian)  name:32  tenant:16
/// ```
///
/// The page has checksums of its own, which cover its name, so this CRC-32C need not pass over it again. It covers
/// the store's id and the record's position besides the header. A search for the next record after a damaged one is
/// therefore not misled by a page that holds a copy of some segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub key: Key,
    pub stored_bytes: u32,
    /// The value may use space that is set aside for volumes with `reserve`.
    pub reserved: bool,
}

impl Header {
    pub fn encode(&self, store: StoreId, position: Position) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_BYTES);
        bytes.extend(MAGIC);
        bytes.extend([SEGMENT_RECORD.version, self.reserved.into()]);
        bytes.extend(self.stored_bytes.to_le_bytes());
        bytes.extend(self.key.encode());
        bytes.extend(checksum(store, position, &bytes));
        bytes
    }

    /// `None` unless `bytes` begin with a header that was written at this position.
    pub fn decode(bytes: &[u8], store: StoreId, position: Position) -> Result<Option<Self>, DecodeError> {
        let mut reader = Reader(bytes);
        let fields = reader.bytes(HEADER_BYTES - 4)?;
        if !fields.starts_with(&MAGIC) || reader.array()? != checksum(store, position, fields) {
            return Ok(None);
        }
        let mut reader = Reader(&fields[MAGIC.len()..]);
        reader.format(SEGMENT_RECORD)?;
        Ok(Some(Self { reserved: reader.u8()? != 0, stored_bytes: reader.u32()?, key: Key::decode(reader.0)? }))
    }
}

fn checksum(store: StoreId, position: Position, fields: &[u8]) -> [u8; 4] {
    let context = [store.0, position.segment, position.offset].map(u64::to_le_bytes);
    format::checksum(&[context.as_flattened(), fields]).to_le_bytes()
}

/// What a page of this length takes in a segment.
pub fn record_bytes(stored_bytes: u32) -> u64 {
    HEADER_BYTES as u64 + u64::from(stored_bytes)
}
