//! The stored form of a page: a header, a table, and then frames that are compressed and checksummed one by one.
//!
//! ```text
//! page   = format:u8  frame_shift:u8  raw_length:u32  frame_end:u32...  frame...
//! frame  = codec:u8  raw_offset:u32  raw_length:u32  stored_length:u32  checksum:u32  payload
//! ```
//!
//! A store uses the table to send only the frames that a read needs. A frame's checksum covers the page's name and the
//! frame's position, so the reader need not trust the table: bytes from the wrong page or place are an error.
//!
//! Nodes and lists are stored in this form too. The records are in `layout.rs`, and compression is in `codec.rs`.

mod codec;
mod layout;
#[cfg(test)]
mod tests;

use std::ops::Range;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

pub use self::codec::Compression;
use self::codec::{Codec, Decoder, Encoder};
use self::layout::{
    Frame, FrameHeader, MAX_FRAME_SHIFT, MIN_FRAME_SHIFT, PageHeader, RAW_FRAME_SHIFTS, TableEntry, frame_shift_for,
};
use crate::format::{DecodeError, PAGE, Reader};
use crate::id::ValueName;
use crate::limits::MAX_PAGE_BYTES;

/// How much of a page [`Header::decode`] needs.
pub const HEADER_BYTES: usize = size_of::<PageHeader>();
const TABLE_ENTRY_BYTES: usize = size_of::<TableEntry>();
const FRAME_HEADER_BYTES: usize = size_of::<FrameHeader>();

/// Encodes `raw`, which is not empty and at most [`MAX_PAGE_BYTES`] long. A sample decides whether it is compressed.
pub fn encode(name: &ValueName, raw: &[u8], compression: Compression) -> Vec<u8> {
    encode_in_frames(name, raw, compression, None)
}

/// Like [`encode`], with frames of `1 << frame_shift` bytes instead of those that suit the codec.
pub(crate) fn encode_in_frames(
    name: &ValueName,
    raw: &[u8],
    compression: Compression,
    frame_shift: Option<u8>,
) -> Vec<u8> {
    let mut encoder = Encoder::for_page(raw, compression);
    let frame_shift = frame_shift.unwrap_or_else(|| frame_shift_for(encoder.codec()));
    let header = Header { frame_shift, raw_length: raw.len() as u32 };

    let mut page = Vec::with_capacity(header.table_end() + header.frame_count() * FRAME_HEADER_BYTES + raw.len());
    let stored = PageHeader { format: PAGE.version, frame_shift, raw_length: U32::new(header.raw_length) };
    page.extend_from_slice(stored.as_bytes());
    page.resize(header.table_end(), 0);

    for index in 0..header.frame_count() {
        let range = header.raw_range(index);
        let (codec, payload) = encoder.encode(&raw[range.clone()]);
        Frame { codec, raw: range, payload }.append_to(name, &mut page);
        let entry = TableEntry { frame_end: U32::new(page.len() as u32) };
        page[table_entry_offset(index)..][..TABLE_ENTRY_BYTES].copy_from_slice(entry.as_bytes());
    }
    if encoder.codec() != Codec::Raw {
        page.shrink_to_fit();
    }
    page
}

fn table_entry_offset(frame: usize) -> usize {
    HEADER_BYTES + TABLE_ENTRY_BYTES * frame
}

/// Reads from a page's table where a frame ends.
fn frame_end(page: &[u8], frame: usize) -> Result<usize, DecodeError> {
    let mut reader = Reader(page);
    reader.bytes(table_entry_offset(frame))?;
    Ok(reader.record::<TableEntry>()?.frame_end.get() as usize)
}

/// An upper bound on [`Header::table_end`] for a page of up to `raw_bytes`, so that one read gets header and table.
pub fn max_table_end(raw_bytes: u64) -> usize {
    table_entry_offset(raw_bytes.min(MAX_PAGE_BYTES).div_ceil(1 << MIN_FRAME_SHIFT) as usize)
}

/// A page's header, decoded and within its limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    frame_shift: u8,
    pub raw_length: u32,
}

impl Header {
    pub fn decode(page: &[u8]) -> Result<Self, DecodeError> {
        // The version is checked first, since a newer header may have another length.
        Reader(page).format(PAGE)?;
        let stored = Reader(page).record::<PageHeader>()?;
        let header = Self { frame_shift: stored.frame_shift, raw_length: stored.raw_length.get() };
        let is_valid = (MIN_FRAME_SHIFT..=MAX_FRAME_SHIFT).contains(&header.frame_shift)
            && (1..=MAX_PAGE_BYTES).contains(&header.raw_length.into());
        if !is_valid {
            return Err(DecodeError::Corrupt("a page's header is out of range"));
        }
        Ok(header)
    }

    fn frame_count(&self) -> usize {
        (self.raw_length as usize).div_ceil(1 << self.frame_shift)
    }

    /// The raw bytes that a frame holds.
    fn raw_range(&self, frame: usize) -> Range<usize> {
        frame << self.frame_shift..((frame + 1) << self.frame_shift).min(self.raw_length as usize)
    }

    /// Where the table ends and the frames begin. [`Header::locate`] needs this much of the page.
    pub fn table_end(&self) -> usize {
        table_entry_offset(self.frame_count())
    }

    /// The stored bytes of the frames that cover a raw range. The caller checks that the page is that long.
    pub fn locate(&self, page: &[u8], offset: u32, length: u32) -> Result<Range<usize>, DecodeError> {
        let Some(raw_end) = offset.checked_add(length).filter(|end| length > 0 && *end <= self.raw_length) else {
            return Err(DecodeError::Corrupt("a range lies outside its page"));
        };
        let first = (offset >> self.frame_shift) as usize;
        let last = ((raw_end - 1) >> self.frame_shift) as usize;
        let start = if first == 0 { self.table_end() } else { frame_end(page, first - 1)? };
        let end = frame_end(page, last)?;
        if start >= end {
            return Err(DecodeError::Corrupt("a page's table is out of order"));
        }
        Ok(start..end)
    }
}

/// Computes what [`Header::locate`] would return, without reading the table. Returns `None` unless `stored_bytes` is
/// exactly the length of an uncompressed page.
///
/// A compressed page can have that length by chance, so the result is a guess until [`verify_range`] has passed.
pub fn guess_frames(stored_bytes: u32, raw_length: u32, range: &Range<usize>) -> Option<Range<usize>> {
    RAW_FRAME_SHIFTS.into_iter().find_map(|frame_shift| {
        let header = Header { frame_shift, raw_length };
        let frame_start = |frame: usize| {
            header.table_end() + frame * FRAME_HEADER_BYTES + (frame << frame_shift).min(raw_length as usize)
        };
        (frame_start(header.frame_count()) == stored_bytes as usize)
            .then(|| frame_start(range.start >> frame_shift)..frame_start(range.end.div_ceil(1 << frame_shift)))
    })
}

/// Checks the table and every checksum of a whole page, without decompressing it.
pub fn verify(name: &ValueName, page: &[u8]) -> Result<Header, DecodeError> {
    verify_frames(name, page, |_| Ok(()))
}

/// Like [`verify`], and shows each frame to `inspect`, in order, once it has passed.
fn verify_frames(
    name: &ValueName,
    page: &[u8],
    mut inspect: impl FnMut(&Frame<'_>) -> Result<(), DecodeError>,
) -> Result<Header, DecodeError> {
    let header = Header::decode(page)?;
    let mut reader = Reader(page);
    reader.bytes(header.table_end())?;
    for index in 0..header.frame_count() {
        let frame = Frame::read(name, &mut reader)?;
        let position = page.len() - reader.remaining();
        if frame.raw != header.raw_range(index) || frame_end(page, index)? != position {
            return Err(DecodeError::Corrupt("a page's table does not match its frames"));
        }
        inspect(&frame)?;
    }
    if reader.remaining() > 0 {
        return Err(DecodeError::Corrupt("a page goes on after its last frame"));
    }
    Ok(header)
}

/// Checks a page from a writer that is not trusted: every read of it must give the bytes that `name` is the hash of.
/// Checksums cannot show that, since the writer computes them. Returns the encoding to store, if that is not `page`.
pub fn authenticate(name: &ValueName, page: &[u8]) -> Result<Option<Vec<u8>>, DecodeError> {
    let mut decoder = Decoder::default();
    let mut hasher = blake3::Hasher::new();
    let mut are_all_raw = true;
    let header = verify_frames(name, page, |frame| {
        are_all_raw &= frame.codec == Codec::Raw;
        hasher.update(decoder.decode(frame.codec, frame.payload, frame.raw.len())?);
        Ok(())
    })?;
    if ValueName(hasher.finalize().into()) != *name {
        return Err(DecodeError::Corrupt("a page's name is not the hash of its content"));
    }
    // A compressed payload has room for false frames, in the very places where `guess_frames` looks.
    let is_guessed = guess_frames(page.len() as u32, header.raw_length, &(0..header.raw_length as usize)).is_some();
    if is_guessed && !are_all_raw {
        let raw = decode(name, &page[header.table_end()..], None)?;
        return Ok(Some(encode(name, &raw, Compression::None)));
    }
    Ok(None)
}

/// Checks that `frames` are intact frames of the page and cover the raw `range`, without decompressing them.
pub fn verify_range(name: &ValueName, frames: &[u8], range: Range<usize>) -> Result<(), DecodeError> {
    let mut reader = Reader(frames);
    let mut position = range.start;
    while position < range.end {
        position = Frame::read_at(name, &mut reader, position)?.raw.end;
    }
    Ok(())
}

/// Decodes a raw `range` of the page from frames that cover it. Without a range, decodes from the page's start to the
/// end of the frames.
pub fn decode(name: &ValueName, frames: &[u8], range: Option<Range<usize>>) -> Result<Vec<u8>, DecodeError> {
    let wanted = range.clone().unwrap_or(0..MAX_PAGE_BYTES as usize);
    let mut out = Vec::with_capacity(range.as_ref().map_or(frames.len(), Range::len));
    let mut reader = Reader(frames);
    let mut decoder = Decoder::default();
    while reader.remaining() > 0 && out.len() < wanted.len() {
        let position = wanted.start + out.len();
        let frame = Frame::read_at(name, &mut reader, position)?;
        let raw = decoder.decode(frame.codec, frame.payload, frame.raw.len())?;
        let end = wanted.end.min(frame.raw.end);
        out.extend_from_slice(&raw[position - frame.raw.start..end - frame.raw.start]);
    }
    if out.is_empty() || range.is_some_and(|range| range.len() != out.len()) {
        return Err(DecodeError::Corrupt("frames are missing"));
    }
    Ok(out)
}
