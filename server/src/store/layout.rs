//! Helpers for the fixed records that a store writes. Each record is a `zerocopy` struct whose name ends in `Layout`.

use blobweave_core::format::{self, DecodeError, Reader};
use zerocopy::{FromBytes, Immutable, KnownLayout, Unaligned};

/// Takes one record off the front of `reader`.
pub fn take<'a, T: FromBytes + KnownLayout + Immutable + Unaligned>(
    reader: &mut Reader<'a>,
) -> Result<&'a T, DecodeError> {
    T::ref_from_bytes(reader.bytes(size_of::<T>())?).map_err(|_| DecodeError::Corrupt("it has the wrong length"))
}

/// The contents of a small file: `fields`, then their CRC-32C in little-endian order.
pub fn with_checksum(fields: &[u8]) -> Vec<u8> {
    [fields, &format::checksum(&[fields]).to_le_bytes()].concat()
}

/// The fields of a small file, or `None` if they fail the checksum that follows them.
pub fn strip_checksum(contents: &[u8]) -> Option<&[u8]> {
    let (fields, checksum) = contents.split_last_chunk()?;
    (format::checksum(&[fields]).to_le_bytes() == *checksum).then_some(fields)
}
