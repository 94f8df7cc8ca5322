//! The framing of everything that the Raft layer stores: log entries, small files and its own row in the database.
//!
//! A record is a [`Header`] followed by its body, which is a protobuf message. Later formats must keep this framing, so
//! that an older release can tell a newer record from a damaged one.

use blobweave_core::format::{self, DecodeError, Format, RAFT_RECORD};
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Buf;
use prost::Message;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::disk::Disk;

pub const HEADER_BYTES: usize = size_of::<Header>();

const TRUNCATED: DecodeError = DecodeError::Corrupt("it ends too early");

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Header {
    format: u8,
    body_bytes: U32,
    /// The CRC-32C of a [`ChecksumPrefix`] and the body.
    checksum: U32,
}

/// What the checksum covers ahead of the body. It is not stored in this form.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct ChecksumPrefix {
    segment: U64,
    offset: U64,
    format: u8,
    body_bytes: U32,
}

/// Where a record belongs. The checksum covers the position, so a record that turns up anywhere else is rejected.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// The number in the name of the log segment, or 0 for a record outside the log.
    pub segment: u64,
    pub offset: u64,
}

impl Position {
    fn checksum(self, format: u8, body_bytes: U32, body: &[u8]) -> U32 {
        let prefix = ChecksumPrefix { segment: self.segment.into(), offset: self.offset.into(), format, body_bytes };
        format::checksum(&[prefix.as_bytes(), body]).into()
    }

    /// Appends `message` to `out`, framed as the record for this position.
    pub fn write(self, out: &mut Vec<u8>, message: &impl Message) {
        self.write_version(RAFT_RECORD.version, out, message);
    }

    fn write_version(self, format: u8, out: &mut Vec<u8>, message: &impl Message) {
        let header_start = out.len();
        let body_start = header_start + HEADER_BYTES;
        let length = message.encoded_len();
        out.reserve(HEADER_BYTES + length);
        out.resize(body_start, 0);
        // Encoding fails only if the buffer is full, and a `Vec` grows.
        message.encode(out).ok();
        debug_assert_eq!(out.len(), body_start + length);

        let body_bytes = U32::new(length as u32);
        let header = Header { format, body_bytes, checksum: self.checksum(format, body_bytes, &out[body_start..]) };
        out[header_start..body_start].copy_from_slice(header.as_bytes());
    }

    /// Verifies the record at the start of `bytes`, and returns its body.
    pub fn read(self, bytes: &[u8]) -> Result<&[u8], DecodeError> {
        self.read_kind(RAFT_RECORD, bytes)
    }

    fn read_kind(self, kind: Format, bytes: &[u8]) -> Result<&[u8], DecodeError> {
        let (header, rest) = Header::ref_from_prefix(bytes).map_err(|_| TRUNCATED)?;
        let body = rest.get(..header.body_bytes.get() as usize).ok_or(TRUNCATED)?;
        if header.checksum != self.checksum(header.format, header.body_bytes, body) {
            return Err(DecodeError::Corrupt("a record fails its checksum"));
        }
        kind.check(header.format)?;
        Ok(body)
    }

    /// Whether `bytes` start with a valid record that has no body. The cheap tests come first, because recovery asks
    /// this at every offset of a torn write.
    pub fn holds_empty_record(self, bytes: &[u8]) -> bool {
        bytes.first().is_some_and(|format| *format != 0) && body_bytes(bytes) == Some(0) && self.read(bytes).is_ok()
    }
}

/// The body length that the header at the start of `bytes` claims, unverified. `None` if there is no whole header.
pub fn body_bytes(bytes: &[u8]) -> Option<usize> {
    let (header, _) = Header::ref_from_prefix(bytes).ok()?;
    Some(header.body_bytes.get() as usize)
}

pub fn decode_body<M: Message + Default>(body: impl Buf) -> Result<M, DecodeError> {
    M::decode(body).map_err(|_| DecodeError::Corrupt("a record is unreadable"))
}

/// Encodes a record outside the log: the contents of a small file or of a row.
pub fn encode(message: &impl Message) -> Vec<u8> {
    encode_version(RAFT_RECORD.version, message)
}

/// Like [`encode`], for a kind of record that has versions of its own.
pub fn encode_version(version: u8, message: &impl Message) -> Vec<u8> {
    let mut out = Vec::new();
    Position::default().write_version(version, &mut out, message);
    out
}

/// The inverse of [`encode`].
pub fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, DecodeError> {
    decode_kind(RAFT_RECORD, bytes)
}

/// The inverse of [`encode_version`].
pub fn decode_kind<M: Message + Default>(kind: Format, bytes: &[u8]) -> Result<M, DecodeError> {
    decode_body(Position::default().read_kind(kind, bytes)?)
}

/// Reads a file that holds one record. Returns `None` if the file does not exist.
pub fn load<M: Message + Default>(disk: &dyn Disk, name: &str) -> Result<Option<M>> {
    let Some(bytes) = disk.read(name)? else { return Ok(None) };
    decode(&bytes).map(Some).map_err(|error| unreadable(disk, name, error))
}

/// The error for a file that is damaged or has a newer format.
pub fn unreadable(disk: &dyn Disk, name: &str, error: DecodeError) -> Error {
    match error {
        DecodeError::Corrupt(cause) => damaged(disk, name, cause),
        newer => Error::new(ErrorKind::NewerFormat, format!("cannot read {}: {newer}", disk.describe(name))),
    }
}

/// The error for a damaged file, with the remedy. An empty `name` stands for the whole data directory.
pub fn damaged(disk: &dyn Disk, name: &str, cause: &str) -> Error {
    let remedy = "if a majority of the version managers runs without this one, start it on an empty directory, and it \
                  catches up by itself";
    Error::new(ErrorKind::Corrupt, format!("{} is damaged ({cause}): {remedy}", disk.describe(name)))
}
