//! Compressing and decompressing frames. A sample of each page chooses the codec, so incompressible data costs little.

use crate::format::{DecodeError, Reader};

/// The compression that a volume asks for. A page whose sample does not shrink is stored raw regardless.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    None,
    Lz4,
    Zstd { level: i32 },
}

/// How one frame is encoded. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Codec {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
    /// Two *byte planes*, the even bytes and the odd ones, each compressed alone and preceded by its length. The
    /// exponents of 16-bit floats then get their own entropy table.
    ZstdPairs = 3,
    /// Four byte planes, for 32-bit values.
    ZstdQuads = 4,
}

impl TryFrom<u8> for Codec {
    type Error = DecodeError;

    fn try_from(byte: u8) -> Result<Self, DecodeError> {
        let known = [Self::Raw, Self::Lz4, Self::Zstd, Self::ZstdPairs, Self::ZstdQuads];
        known.get(usize::from(byte)).copied().ok_or(DecodeError::Corrupt("a frame has an unknown codec"))
    }
}

impl Codec {
    fn planes(self) -> usize {
        match self {
            Self::ZstdPairs => 2,
            Self::ZstdQuads => 4,
            _ => 1,
        }
    }
}

const SAMPLE_SLICES: usize = 4;
/// A sample is one part in this many of its page, within the two bounds below.
const SAMPLE_FRACTION: usize = 64;
const MIN_SAMPLE_BYTES: usize = 4 << 10;
const MAX_SAMPLE_BYTES: usize = 16 << 10;
/// A codec is worth its time if it beats the best so far by one part in this many of the sample.
const MIN_GAIN_FRACTION: usize = 32;
/// Samples use zstd's fastest level, whatever the volume's is.
const SAMPLE_ZSTD_LEVEL: i32 = 1;
const PLANE_LENGTH_BYTES: usize = size_of::<u32>();

/// Evenly spaced slices of the page, and never more than half of it.
fn sample(raw: &[u8]) -> Vec<u8> {
    let bytes = (raw.len() / SAMPLE_FRACTION).clamp(MIN_SAMPLE_BYTES, MAX_SAMPLE_BYTES).min(raw.len() / 2);
    // Both are multiples of four, so that 32-bit values keep their alignment from slice to slice.
    let slice = (bytes / SAMPLE_SLICES) & !3;
    let stride = (raw.len() / SAMPLE_SLICES) & !3;
    let slices: [&[u8]; SAMPLE_SLICES] = std::array::from_fn(|index| &raw[index * stride..][..slice]);
    slices.concat()
}

/// Compresses the frames of one page.
pub(super) struct Encoder {
    codec: Codec,
    zstd: Option<zstd::bulk::Compressor<'static>>,
    buffer: Vec<u8>,
}

impl Encoder {
    /// Tries each codec that `compression` allows on a sample of the page, and keeps the best.
    pub(super) fn for_page(raw: &[u8], compression: Compression) -> Self {
        let mut encoder = Self { codec: Codec::Raw, zstd: None, buffer: Vec::new() };
        let candidates: &[Codec] = match compression {
            Compression::None => return encoder,
            Compression::Lz4 => &[Codec::Lz4],
            Compression::Zstd { .. } => {
                encoder.zstd = zstd::bulk::Compressor::new(SAMPLE_ZSTD_LEVEL).ok();
                &[Codec::Zstd, Codec::ZstdPairs, Codec::ZstdQuads]
            }
        };

        let sample = sample(raw);
        let mut best_length = sample.len();
        for &codec in candidates {
            if let Some(length) = encoder.compress(codec, &sample)
                && length + sample.len() / MIN_GAIN_FRACTION < best_length
            {
                encoder.codec = codec;
                best_length = length;
            }
        }

        if let (Compression::Zstd { level }, Some(zstd)) = (compression, &mut encoder.zstd)
            && zstd.set_compression_level(level).is_err()
        {
            encoder.codec = Codec::Raw;
        }
        encoder
    }

    pub(super) fn codec(&self) -> Codec {
        self.codec
    }

    /// Returns a frame's codec and payload. A frame that does not shrink stays raw.
    pub(super) fn encode<'a>(&'a mut self, frame: &'a [u8]) -> (Codec, &'a [u8]) {
        match self.compress(self.codec, frame) {
            Some(length) if length < frame.len() => (self.codec, &self.buffer[..length]),
            _ => (Codec::Raw, frame),
        }
    }

    /// Compresses into the buffer, and returns the compressed length. `None` means that the bytes must stay raw.
    fn compress(&mut self, codec: Codec, raw: &[u8]) -> Option<usize> {
        if codec == Codec::Raw {
            return None;
        }
        // The buffer must hold the worst case of either codec, in up to four planes.
        self.buffer.resize(self.buffer.len().max(raw.len() + raw.len() / 8 + 512), 0);
        match codec {
            Codec::Lz4 => lz4_flex::block::compress_into(raw, &mut self.buffer).ok(),
            Codec::Zstd => self.zstd.as_mut()?.compress_to_buffer(raw, &mut self.buffer[..]).ok(),
            _ => self.compress_planes(codec.planes(), raw),
        }
    }

    fn compress_planes(&mut self, planes: usize, raw: &[u8]) -> Option<usize> {
        let zstd = self.zstd.as_mut()?;
        let mut used = 0;
        for plane in 0..planes {
            let bytes: Vec<u8> = raw.iter().skip(plane).step_by(planes).copied().collect();
            let (prefix, rest) = self.buffer[used..].split_at_mut_checked(PLANE_LENGTH_BYTES)?;
            let length = zstd.compress_to_buffer(&bytes, rest).ok()?;
            prefix.copy_from_slice(&(length as u32).to_le_bytes());
            used += PLANE_LENGTH_BYTES + length;
        }
        Some(used)
    }
}

/// Decompresses frames, reusing one buffer and one zstd context.
#[derive(Default)]
pub(super) struct Decoder {
    zstd: Option<zstd::bulk::Decompressor<'static>>,
    buffer: Vec<u8>,
}

impl Decoder {
    /// Returns a frame's raw bytes, and fails unless there are exactly `length` of them.
    pub(super) fn decode<'a>(
        &'a mut self,
        codec: Codec,
        payload: &'a [u8],
        length: usize,
    ) -> Result<&'a [u8], DecodeError> {
        let raw = match codec {
            Codec::Raw => Some(payload),
            _ => self.decompress(codec, payload, length).and_then(|length| self.buffer.get(..length)),
        };
        raw.filter(|raw| raw.len() == length).ok_or(DecodeError::Corrupt("a frame does not decompress"))
    }

    /// Decompresses into the buffer, and returns the raw length, or `None` if the payload is corrupt.
    fn decompress(&mut self, codec: Codec, payload: &[u8], length: usize) -> Option<usize> {
        self.buffer.resize(length, 0);
        if codec == Codec::Lz4 {
            return lz4_flex::block::decompress_into(payload, &mut self.buffer).ok();
        }
        let zstd = self.zstd.get_or_insert_default();
        if codec == Codec::Zstd {
            return zstd.decompress_to_buffer(payload, &mut self.buffer[..]).ok();
        }

        let mut reader = Reader(payload);
        for plane in 0..codec.planes() {
            let stored = reader.u32().and_then(|stored| reader.bytes(stored as usize)).ok()?;
            let bytes = zstd.decompress(stored, length).ok()?;
            let slots = self.buffer.iter_mut().skip(plane).step_by(codec.planes());
            if slots.len() != bytes.len() {
                return None;
            }
            for (slot, byte) in slots.zip(bytes) {
                *slot = byte;
            }
        }
        Some(length)
    }
}
