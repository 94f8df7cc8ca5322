//! What the index records of one value.

use blobweave_core::id::Epoch;

use crate::store::engine::key::Key;
use crate::store::engine::record::Position;

/// A pack within its group. The version managers choose it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PackId(pub u64);

/// A value that is durable: in a segment, in the archive, or in both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// Where the value's record is, unless the value [is cold](Entry::is_cold).
    pub position: Position,
    /// Where the archive has the value, if it does.
    pub packed: Option<PackLocation>,
    /// The value counts as stamped with the higher of this and the [floor](crate::store::engine::stamps).
    pub stamp: Epoch,
    /// The length of the encoded page.
    pub stored_bytes: u32,
    /// The length of the page's content.
    pub raw_bytes: u32,
    /// The value may use space that is set aside for volumes with `reserve`.
    pub reserved: bool,
}

/// Where the archive has a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PackLocation {
    pub pack: PackId,
    pub offset: u64,
    /// Another store may have encoded the packed page, so its length may differ from that of the record's page.
    pub stored_bytes: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct IndexedValue {
    pub key: Key,
    pub entry: Entry,
}

impl Entry {
    /// The entry of a value that is only in the archive, and has no stamp.
    pub fn cold(location: PackLocation, raw_bytes: u32, reserved: bool) -> Self {
        Self {
            position: Position::COLD,
            packed: Some(location),
            stamp: 0,
            stored_bytes: location.stored_bytes,
            raw_bytes,
            reserved,
        }
    }

    /// Whether the value is only in the archive.
    pub fn is_cold(&self) -> bool {
        self.position == Position::COLD
    }

    /// What remains of the entry once its record is dropped: a cold entry, or `None` if the archive lacks the value.
    pub fn without_record(self) -> Option<Self> {
        self.packed.map(|packed| Self { position: Position::COLD, stored_bytes: packed.stored_bytes, ..self })
    }
}
