//! Reading large ranges past the kernel's cache, unless they are in it or were read before.
//!
//! Filling the cache costs a copy and fresh memory, which is a third of the work of a cold read through a mount. It
//! also pushes out what is read often.

use std::fs;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bytes::Bytes;
use rustix::fs::OFlags;
use rustix::io::{Errno, ReadWriteFlags, preadv2};

const LEAST_BYTES: usize = 256 << 10;
/// What any disk's blocks divide. A read that is refused for its alignment goes through the cache.
const ALIGNMENT: usize = 4096;

/// A second descriptor of a file.
pub struct Direct(fs::File);

impl Direct {
    /// Not every file system has it.
    pub fn open(path: &Path) -> Option<Self> {
        fs::File::options().read(true).custom_flags(OFlags::DIRECT.bits() as i32).open(path).ok().map(Self)
    }

    /// `None` says to read through `cached`, which also meets any error again.
    pub fn read(&self, cached: &fs::File, offset: u64, length: usize) -> Option<Bytes> {
        // A miss has the kernel fetch that one block. So the next read finds it, and fills the cache.
        let probe =
            || preadv2(cached, &mut [IoSliceMut::new(&mut [0])], offset + length as u64 / 2, ReadWriteFlags::NOWAIT);
        (length >= LEAST_BYTES && probe() == Err(Errno::AGAIN))
            .then(|| self.read_aligned(offset, length).ok())
            .flatten()
    }

    fn read_aligned(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        let before = (offset % ALIGNMENT as u64) as usize;
        let span = (before + length).next_multiple_of(ALIGNMENT);
        let mut buffer = vec![0; ALIGNMENT + span];
        let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        if self.0.read_at(&mut buffer[start..start + span], offset - before as u64)? < before + length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Bytes::from(buffer).slice(start + before..start + before + length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_as_written_also_before_a_sync() {
        // Beside the program, since /tmp is often in memory.
        let dir = tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let (path, bytes) = (dir.path().join("file"), Vec::from_iter((0..1_000_003_u32).map(|at| (at % 251) as u8)));
        fs::write(&path, &bytes).unwrap();
        let direct = Direct::open(&path).unwrap();
        for range in [0..4096, 1..300_000, 4095..4097, 700_001..bytes.len()] {
            assert!(direct.read_aligned(range.start as u64, range.len()).unwrap() == bytes[range]);
        }
        assert!(direct.read_aligned(700_001, 300_003).is_err());
        assert!(direct.read(&fs::File::open(&path).unwrap(), 0, bytes.len()).is_none(), "it is in the cache");
    }
}
