//! Compression of frames, and the sample that decides on it.

use crate::format::{DecodeError, Reader};

/// What a volume asks for. A page whose sample does not shrink is stored raw regardless.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    None,
    Lz4,
    Zstd { level: i32 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Codec {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
    /// Every second byte, then the others, each compressed alone: the exponents of 16-bit floats get their own table.
    ZstdPairs = 3,
    /// The same for 32-bit values.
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
/// A sample must lose this share of itself (1/32) for a codec to be worth its time.
const SAMPLE_GAIN: usize = 32;

/// Slices from across the page: 1/64 of a large one, and never more than half.
fn sample(raw: &[u8]) -> Vec<u8> {
    let bytes = (raw.len() / 64).clamp(4 << 10, 16 << 10).min(raw.len() / 2);
    // Multiples of four, so that values keep their alignment from slice to slice.
    let (slice, stride) = ((bytes / SAMPLE_SLICES) & !3, (raw.len() / SAMPLE_SLICES) & !3);
    let slices: [&[u8]; SAMPLE_SLICES] = std::array::from_fn(|index| &raw[index * stride..][..slice]);
    slices.concat()
}

pub(super) struct Encoder {
    codec: Codec,
    zstd: Option<zstd::bulk::Compressor<'static>>,
    buffer: Vec<u8>,
}

impl Encoder {
    pub(super) fn for_page(raw: &[u8], compression: Compression) -> Self {
        let mut encoder = Self { codec: Codec::Raw, zstd: None, buffer: Vec::new() };
        let candidates: &[Codec] = match compression {
            Compression::None => return encoder,
            Compression::Lz4 => &[Codec::Lz4],
            Compression::Zstd { .. } => {
                encoder.zstd = zstd::bulk::Compressor::new(1).ok();
                &[Codec::Zstd, Codec::ZstdPairs, Codec::ZstdQuads]
            }
        };
        let sample = sample(raw);
        let mut best = sample.len();
        for &codec in candidates {
            if let Some(length) = encoder.compress(codec, &sample)
                && length + sample.len() / SAMPLE_GAIN < best
            {
                (encoder.codec, best) = (codec, length);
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

    /// A frame's payload, which is never longer than the frame.
    pub(super) fn encode<'a>(&'a mut self, frame: &'a [u8]) -> (Codec, &'a [u8]) {
        match self.compress(self.codec, frame) {
            Some(length) if length < frame.len() => (self.codec, &self.buffer[..length]),
            _ => (Codec::Raw, frame),
        }
    }

    /// Compresses into the buffer, and returns how much of it that took.
    fn compress(&mut self, codec: Codec, raw: &[u8]) -> Option<usize> {
        if codec == Codec::Raw {
            return None;
        }
        // Room for the worst case of either codec, in up to four planes.
        self.buffer.resize(self.buffer.len().max(raw.len() + raw.len() / 8 + 512), 0);
        match codec {
            Codec::Lz4 => lz4_flex::block::compress_into(raw, &mut self.buffer).ok(),
            Codec::Zstd => self.zstd.as_mut()?.compress_to_buffer(raw, &mut self.buffer[..]).ok(),
            _ => (0..codec.planes()).try_fold(0, |used, plane| {
                let bytes: Vec<u8> = raw.iter().skip(plane).step_by(codec.planes()).copied().collect();
                let length = self.zstd.as_mut()?.compress_to_buffer(&bytes, self.buffer.get_mut(used + 4..)?).ok()?;
                self.buffer[used..used + 4].copy_from_slice(&(length as u32).to_le_bytes());
                Some(used + 4 + length)
            }),
        }
    }
}

#[derive(Default)]
pub(super) struct Decoder {
    zstd: Option<zstd::bulk::Decompressor<'static>>,
    buffer: Vec<u8>,
}

impl Decoder {
    /// Exactly `length` bytes.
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
            slots.zip(bytes).for_each(|(slot, byte)| *slot = byte);
        }
        Some(length)
    }
}
