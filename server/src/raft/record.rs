//! The envelope around everything that consensus stores.

use blobweave_core::format::{self, DecodeError, RAFT_RECORD, Reader};
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Buf;
use prost::Message;

use crate::disk::Disk;

pub const HEADER_BYTES: usize = 9;

/// Where a record belongs. It is part of the checksum, so a record that turns up anywhere else is not believed.
///
/// A record is its format (1 byte), its body's length (4), a CRC-32C (4) and the body, a protobuf message. The
/// checksum is of `file` (8), `offset` (8), the format, the length and the body. Numbers are little-endian. Later
/// formats must keep this envelope, so that they can be told from damage.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// The number in a log segment's name, and otherwise 0.
    pub file: u64,
    pub offset: u64,
}

impl Position {
    fn checksum(self, format_and_length: &[u8], body: &[u8]) -> u32 {
        format::checksum(&[&self.file.to_le_bytes(), &self.offset.to_le_bytes(), format_and_length, body])
    }

    /// Adds the record for this position to `out`.
    pub fn put(self, out: &mut Vec<u8>, message: &impl Message) {
        let (start, length) = (out.len(), message.encoded_len());
        out.reserve(HEADER_BYTES + length);
        out.push(RAFT_RECORD.version);
        out.extend((length as u32).to_le_bytes());
        out.extend([0; 4]);
        // Only a lack of room makes this fail, and a Vec grows.
        message.encode(out).ok();
        let checksum = self.checksum(&out[start..start + 5], &out[start + HEADER_BYTES..]);
        out[start + 5..start + HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    }

    /// The body of the record that `bytes` begin with.
    pub fn body(self, bytes: &[u8]) -> Result<&[u8], DecodeError> {
        let mut reader = Reader(bytes);
        let (format, length, checksum) = (reader.u8()?, reader.u32()?, reader.u32()?);
        let body = reader.bytes(length as usize)?;
        if checksum != self.checksum(&bytes[..5], body) {
            return Err(DecodeError::Corrupt("a record fails its checksum"));
        }
        RAFT_RECORD.check(format).map(|()| body)
    }
}

pub fn message<M: Message + Default>(body: impl Buf) -> Result<M, DecodeError> {
    M::decode(body).map_err(|_| DecodeError::Corrupt("a record is unreadable"))
}

/// A record that stands alone, as a small file or a row.
pub fn encode(message: &impl Message) -> Vec<u8> {
    let mut out = Vec::new();
    Position::default().put(&mut out, message);
    out
}

pub fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, DecodeError> {
    message(Position::default().body(bytes)?)
}

/// Reads a small file, if it is there.
pub fn load<M: Message + Default>(disk: &dyn Disk, name: &str) -> Result<Option<M>> {
    disk.read(name)?.map(|bytes| decode(&bytes).map_err(|error| unreadable(disk, name, error))).transpose()
}

pub fn unreadable(disk: &dyn Disk, name: &str, error: DecodeError) -> Error {
    match error {
        DecodeError::Corrupt(cause) => damaged(disk, name, cause),
        newer => Error::new(ErrorKind::NewerFormat, format!("cannot read {}: {newer}", disk.describe(name))),
    }
}

pub fn damaged(disk: &dyn Disk, name: &str, cause: &str) -> Error {
    let remedy = "if a majority of the version managers runs without this one, start it on an empty directory, and it \
                  catches up by itself";
    Error::new(ErrorKind::Corrupt, format!("{} is damaged ({cause}): {remedy}", disk.describe(name)))
}
