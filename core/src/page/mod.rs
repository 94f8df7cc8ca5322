//! The stored form of a page: a small table, then frames that are compressed and checksummed one by one.
//!
//! ```text
//! page   = format:u8  frame_shift:u8  raw_length:u32  frame_end:u32...  frame...
//! frame  = codec:u8  raw_offset:u32  raw_length:u32  stored_length:u32  checksum:u32  payload
//! ```
//!
//! A store uses the table to send only the frames that a read needs. A frame's checksum covers the page's name and the
//! frame's position, so the reader need not trust the table: bytes from the wrong page or place are an error.

mod codec;

#[cfg(test)]
mod tests;

use std::ops::Range;

pub use codec::Compression;
use codec::{Codec, Decoder, Encoder};

use crate::format::{self, DecodeError, PAGE, Reader};
use crate::id::ValueName;
use crate::limits::MAX_PAGE_BYTES;

/// How much of a page [`Header::decode`] needs.
pub const HEADER_BYTES: usize = 6;
const FRAME_FIELDS_BYTES: usize = 13;
const FRAME_HEADER_BYTES: usize = FRAME_FIELDS_BYTES + 4;
/// Frames are as long as LZ4's window when compressed. Otherwise they are shorter, for the sake of small reads.
const COMPRESSED_SHIFT: u8 = 16;
const RAW_SHIFT: u8 = 14;

/// Encodes `raw`, which is not empty and at most [`MAX_PAGE_BYTES`] long. A sample decides whether it is compressed.
pub fn encode(name: &ValueName, raw: &[u8], compression: Compression) -> Vec<u8> {
    let mut encoder = Encoder::for_page(raw, compression);
    let frame_shift = if encoder.codec() == Codec::Raw { RAW_SHIFT } else { COMPRESSED_SHIFT };
    let header = Header { frame_shift, raw_length: raw.len() as u32 };
    let mut page = Vec::with_capacity(header.table_end() + header.frames() * FRAME_HEADER_BYTES + raw.len());
    page.extend([PAGE.version, frame_shift]);
    page.extend(header.raw_length.to_le_bytes());
    page.resize(header.table_end(), 0);
    for (index, frame) in raw.chunks(1 << frame_shift).enumerate() {
        let (codec, payload) = encoder.encode(frame);
        let fields = page.len();
        page.push(codec as u8);
        for field in [index << frame_shift, frame.len(), payload.len()] {
            page.extend((field as u32).to_le_bytes());
        }
        let checksum = format::checksum(&[&name.0, &page[fields..], payload]);
        page.extend(checksum.to_le_bytes());
        page.extend_from_slice(payload);
        let end = page.len() as u32;
        page[HEADER_BYTES + 4 * index..][..4].copy_from_slice(&end.to_le_bytes());
    }
    if encoder.codec() != Codec::Raw {
        page.shrink_to_fit();
    }
    page
}

/// The fixed start of a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    frame_shift: u8,
    pub raw_length: u32,
}

impl Header {
    pub fn decode(page: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(page);
        reader.format(PAGE)?;
        let header = Self { frame_shift: reader.u8()?, raw_length: reader.u32()? };
        let sound = (12..=COMPRESSED_SHIFT).contains(&header.frame_shift)
            && (1..=MAX_PAGE_BYTES).contains(&header.raw_length.into());
        sound.then_some(header).ok_or(DecodeError::Corrupt("a page's header is out of range"))
    }

    fn frames(&self) -> usize {
        (self.raw_length as usize).div_ceil(1 << self.frame_shift)
    }

    /// How much of the page [`Header::locate`] needs. The frames begin here.
    pub fn table_end(&self) -> usize {
        HEADER_BYTES + 4 * self.frames()
    }

    /// Where in the page the frames are that cover these raw bytes. The caller checks that the page is that long.
    pub fn locate(&self, page: &[u8], offset: u32, length: u32) -> Result<Range<usize>, DecodeError> {
        let end = offset.checked_add(length).filter(|end| length > 0 && *end <= self.raw_length);
        let last = end.ok_or(DecodeError::Corrupt("a range lies outside its page"))? - 1;
        let frame_end = |index: u32| {
            let mut reader = Reader(page);
            reader.bytes(HEADER_BYTES + 4 * index as usize)?;
            reader.u32().map(|end| end as usize)
        };
        let start = (offset >> self.frame_shift).checked_sub(1).map_or(Ok(self.table_end()), frame_end)?;
        let range = start..frame_end(last >> self.frame_shift)?;
        (!range.is_empty()).then_some(range).ok_or(DecodeError::Corrupt("a page's table is out of order"))
    }
}

/// What [`Header::locate`] gives, without the table, if the page has the length of one that was not compressed.
///
/// A compressed page can have that length by chance, so this is a guess until [`verify_range`] has passed.
pub fn guess_frames(stored_bytes: u32, raw_length: u32, range: &Range<usize>) -> Option<Range<usize>> {
    let header = Header { frame_shift: RAW_SHIFT, raw_length };
    let start_of =
        |frame: usize| header.table_end() + frame * FRAME_HEADER_BYTES + (frame << RAW_SHIFT).min(raw_length as usize);
    (start_of(header.frames()) == stored_bytes as usize)
        .then(|| start_of(range.start >> RAW_SHIFT)..start_of(range.end.div_ceil(1 << RAW_SHIFT)))
}

/// Checks a whole page against its name, without decompressing it.
pub fn verify(name: &ValueName, page: &[u8]) -> Result<Header, DecodeError> {
    let header = Header::decode(page)?;
    let mut reader = Reader(page);
    let mut table = Reader(&reader.bytes(header.table_end())?[HEADER_BYTES..]);
    for index in 0..header.frames() {
        let frame = Frame::read(name, &mut reader)?;
        let start = index << header.frame_shift;
        let expected = start..(start + (1 << header.frame_shift)).min(header.raw_length as usize);
        if frame.raw != expected || table.u32()? as usize != page.len() - reader.0.len() {
            return Err(DecodeError::Corrupt("a page's table does not match its frames"));
        }
    }
    reader.0.is_empty().then_some(header).ok_or(DecodeError::Corrupt("a page goes on after its last frame"))
}

/// Checks that these are sound frames of a page which cover `range`, without decompressing them.
pub fn verify_range(name: &ValueName, frames: &[u8], range: Range<usize>) -> Result<(), DecodeError> {
    let (mut reader, mut position) = (Reader(frames), range.start);
    while position < range.end {
        let frame = Frame::read(name, &mut reader)?;
        if !frame.raw.contains(&position) {
            return Err(DecodeError::Corrupt("a frame is out of place"));
        }
        position = frame.raw.end;
    }
    Ok(())
}

/// The raw bytes in `range` of the page, from frames that cover it. With no range, all that the frames hold.
pub fn decode(name: &ValueName, frames: &[u8], range: Option<Range<usize>>) -> Result<Vec<u8>, DecodeError> {
    let wanted = range.clone().unwrap_or(0..MAX_PAGE_BYTES as usize);
    let mut out = Vec::with_capacity(range.as_ref().map_or(frames.len(), Range::len));
    let (mut reader, mut decoder) = (Reader(frames), Decoder::default());
    while !reader.0.is_empty() && out.len() < wanted.len() {
        let frame = Frame::read(name, &mut reader)?;
        let position = wanted.start + out.len();
        if !frame.raw.contains(&position) {
            return Err(DecodeError::Corrupt("a frame is out of place"));
        }
        let raw = decoder.decode(frame.codec, frame.payload, frame.raw.len())?;
        out.extend_from_slice(&raw[position - frame.raw.start..wanted.end.min(frame.raw.end) - frame.raw.start]);
    }
    if out.is_empty() || range.is_some_and(|range| range.len() != out.len()) {
        return Err(DecodeError::Corrupt("frames are missing"));
    }
    Ok(out)
}

struct Frame<'a> {
    codec: Codec,
    raw: Range<usize>,
    payload: &'a [u8],
}

impl<'a> Frame<'a> {
    fn read(name: &ValueName, reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let bytes = reader.bytes(FRAME_FIELDS_BYTES)?;
        let mut fields = Reader(bytes);
        let (codec, offset, length) = (fields.u8()?, fields.u32()? as usize, fields.u32()? as usize);
        let checksum = reader.u32()?;
        let payload = reader.bytes(fields.u32()? as usize)?;
        if checksum != format::checksum(&[&name.0, bytes, payload]) || length > 1 << COMPRESSED_SHIFT {
            return Err(DecodeError::Corrupt("a frame fails its checksum"));
        }
        Ok(Self { codec: Codec::try_from(codec)?, raw: offset..offset + length, payload })
    }
}
