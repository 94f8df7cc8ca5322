//! The fixed records of a stored page, and reading one frame. All numbers are little-endian.

use std::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::codec::Codec;
use crate::format::{self, DecodeError, Reader};
use crate::id::ValueName;

/// A frame holds `1 << shift` raw bytes. These are the shortest and the longest frames that a reader accepts.
pub(super) const MIN_FRAME_SHIFT: u8 = 12;
pub(super) const MAX_FRAME_SHIFT: u8 = 16;
/// The frames of uncompressed pages: today's, and those that the first release wrote.
pub(super) const RAW_FRAME_SHIFTS: [u8; 2] = [MIN_FRAME_SHIFT, 14];

/// A read fetches whole frames, and a longer frame compresses better. LZ4 is chosen for speed, and zstd for space.
pub(super) fn frame_shift_for(codec: Codec) -> u8 {
    match codec {
        Codec::Raw => MIN_FRAME_SHIFT,
        Codec::Lz4 => 14,
        Codec::Zstd | Codec::ZstdPairs | Codec::ZstdQuads => MAX_FRAME_SHIFT,
    }
}

/// The start of a page. The frame table follows.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct PageHeader {
    pub(super) format: u8,
    pub(super) frame_shift: u8,
    pub(super) raw_length: U32,
}

/// The frame table has one of these for each frame.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct TableEntry {
    /// Where the frame ends, counted from the start of the page.
    pub(super) frame_end: U32,
}

/// The start of a frame. The payload follows.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct FrameHeader {
    fields: FrameFields,
    /// The CRC-32C of the page's name, `fields` and the payload.
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct FrameFields {
    codec: u8,
    raw_offset: U32,
    raw_length: U32,
    /// The length of the payload.
    stored_length: U32,
}

impl FrameFields {
    fn checksum(&self, name: &ValueName, payload: &[u8]) -> u32 {
        format::checksum(&[&name.0, self.as_bytes(), payload])
    }
}

/// One independently compressed and checksummed part of a page.
pub(super) struct Frame<'a> {
    pub(super) codec: Codec,
    /// The raw bytes of the page that the frame holds.
    pub(super) raw: Range<usize>,
    pub(super) payload: &'a [u8],
}

impl<'a> Frame<'a> {
    pub(super) fn append_to(&self, name: &ValueName, page: &mut Vec<u8>) {
        let fields = FrameFields {
            codec: self.codec as u8,
            raw_offset: U32::new(self.raw.start as u32),
            raw_length: U32::new(self.raw.len() as u32),
            stored_length: U32::new(self.payload.len() as u32),
        };
        let checksum = U32::new(fields.checksum(name, self.payload));
        page.extend_from_slice(FrameHeader { fields, checksum }.as_bytes());
        page.extend_from_slice(self.payload);
    }

    /// Takes the next frame of the page called `name`, and checks its checksum.
    pub(super) fn read(name: &ValueName, reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let FrameHeader { fields, checksum } = reader.record::<FrameHeader>()?;
        let payload = reader.bytes(fields.stored_length.get() as usize)?;
        let offset = fields.raw_offset.get() as usize;
        let length = fields.raw_length.get() as usize;
        // The length sizes the buffer for decompression, so it is bounded even under a valid checksum.
        if checksum.get() != fields.checksum(name, payload) || length > 1 << MAX_FRAME_SHIFT {
            return Err(DecodeError::Corrupt("a frame fails its checksum"));
        }
        Ok(Self { codec: Codec::try_from(fields.codec)?, raw: offset..offset + length, payload })
    }

    /// Like [`Frame::read`], for a frame that must hold the raw byte at `position`.
    pub(super) fn read_at(name: &ValueName, reader: &mut Reader<'a>, position: usize) -> Result<Self, DecodeError> {
        let frame = Self::read(name, reader)?;
        if !frame.raw.contains(&position) {
            return Err(DecodeError::Corrupt("a frame is out of place"));
        }
        Ok(frame)
    }
}
