//! Converts between `zerocopy` structs and the byte arrays of fixed size that hold them.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The bytes of `value`, followed by zeros.
pub(crate) fn padded<T: IntoBytes + Immutable, const N: usize>(value: &T) -> [u8; N] {
    const { assert!(size_of::<T>() <= N) };
    let mut bytes = [0; N];
    bytes[..size_of::<T>()].copy_from_slice(value.as_bytes());
    bytes
}

/// Reads a `T` from the start of `bytes`. If they are too few, the rest of the `T` is zero.
pub(crate) fn read_prefix<T: FromBytes + IntoBytes>(bytes: &[u8]) -> T {
    let mut value = T::new_zeroed();
    let length = bytes.len().min(size_of::<T>());
    value.as_mut_bytes()[..length].copy_from_slice(&bytes[..length]);
    value
}

/// A record of 64 bytes as release 0.1 wrote it: these little-endian words, and then zeros.
#[cfg(test)]
pub(crate) fn golden(words: &[u64]) -> Vec<u8> {
    let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    bytes.resize(64, 0);
    bytes
}
