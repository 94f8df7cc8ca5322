//! The format version that every stored record and every RPC carries, and a reader that cannot panic.

/// The newest format that this build reads, and the one that it writes.
pub const FORMAT: u8 = 1;

/// Bytes from a disk or the network are not what they should be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("the data has format {0}, and this Blobweave reads only up to format {FORMAT}: upgrade it")]
    NewerFormat(u8),
    #[error("the data is corrupt: {0}")]
    Corrupt(&'static str),
}

/// Accepts the formats that this build reads.
pub fn check(format: u8) -> Result<(), DecodeError> {
    match format {
        0 => Err(DecodeError::Corrupt("its format version is 0")),
        1..=FORMAT => Ok(()),
        newer => Err(DecodeError::NewerFormat(newer)),
    }
}

/// Takes little-endian fields off the front of a slice.
#[derive(Debug)]
pub struct Reader<'a>(pub &'a [u8]);

const SHORT: DecodeError = DecodeError::Corrupt("it ends too early");

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..length).ok_or(SHORT)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        self.bytes(N)?.try_into().map_err(|_| SHORT)
    }

    pub fn u8(&mut self) -> Result<u8, DecodeError> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, DecodeError> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, DecodeError> {
        self.array().map(u64::from_le_bytes)
    }

    /// Reads a format version, and refuses a newer one.
    pub fn format(&mut self) -> Result<(), DecodeError> {
        check(self.u8()?)
    }
}

/// The CRC-32C of the parts, one after another.
pub fn checksum(parts: &[&[u8]]) -> u32 {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc_32c() {
        assert_eq!(checksum(&[b"1234", b"56789"]), 0xe306_9283);
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        assert!(Reader(&[7]).format().unwrap_err().to_string().contains("format 7"));
    }
}
