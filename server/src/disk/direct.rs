//! Moving large pages past the kernel's cache, unless they are in it or were read before.
//!
//! Filling the cache takes fresh memory, and four times the work of a direct write. It also pushes out what is read often.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::OnceLock;

use bytes::Bytes;
use rustix::fs::{Advice, FallocateFlags, OFlags, fadvise, fallocate};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

const LEAST_BYTES: usize = 256 << 10;
/// What any disk's blocks divide. What is refused for its alignment goes through the cache.
const ALIGNMENT: usize = 4096;

/// A second descriptor of a file, opened when it is first needed.
#[derive(Default)]
pub struct Direct(OnceLock<Option<fs::File>>);

impl Direct {
    /// Not every file system has it.
    fn file(&self, cached: &fs::File) -> io::Result<&fs::File> {
        let open =
            || fs::File::options().read(true).write(true).custom_flags(OFlags::DIRECT.bits() as i32).open(link(cached));
        self.0.get_or_init(|| open().ok()).as_ref().ok_or_else(|| io::ErrorKind::Unsupported.into())
    }

    /// `None` says to read through `cached`, which also meets any error again.
    pub fn read(&self, cached: &fs::File, offset: u64, length: usize) -> Option<Bytes> {
        let middle = offset + length as u64 / 2;
        let probe = || preadv2(cached, &mut [IoSliceMut::new(&mut [0])], middle, ReadWriteFlags::NOWAIT);
        if length < LEAST_BYTES || probe() != Err(Errno::AGAIN) {
            return None;
        }
        // The next read finds this one block, and fills the cache.
        fadvise(cached, middle, NonZeroU64::new(1), Advice::WillNeed).ok()?;
        self.read_aligned(cached, offset, length).ok()
    }

    fn read_aligned(&self, cached: &fs::File, offset: u64, length: usize) -> io::Result<Bytes> {
        let direct = self.file(cached)?;
        let before = (offset % ALIGNMENT as u64) as usize;
        let span = (before + length).next_multiple_of(ALIGNMENT);
        let mut buffer = vec![0; ALIGNMENT + span];
        let start = to_boundary(buffer.as_ptr().addr());
        if direct.read_at(&mut buffer[start..start + span], offset - before as u64)? < before + length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Bytes::from(buffer).slice(start + before..start + before + length))
    }

    /// Writes the whole blocks directly, and the two ends through `cached`. It still needs a sync.
    ///
    /// Unless it returns true, all of it must be written through `cached`, which also meets any error again.
    pub fn append(&self, cached: &fs::File, offset: u64, parts: &[IoSlice<'_>]) -> bool {
        if parts.iter().all(|part| part.len() < LEAST_BYTES) {
            return false;
        }
        let Ok(direct) = self.file(cached) else { return false };
        let Err(error) = write_aligned(direct, cached, offset, parts) else { return true };
        let path = fs::read_link(link(cached)).unwrap_or_default();
        let message = format!("a direct write to {} is repeated through the cache: {error}", path.display());
        // Other refusals, such as of the alignment, come with every write and say nothing against the disk.
        if Errno::from_io_error(&error) == Some(Errno::IO) {
            tracing::warn!("{message}");
        } else {
            tracing::debug!("{message}");
        }
        false
    }
}

fn write_aligned(direct: &fs::File, cached: &fs::File, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    // Or the ends would get their blocks later, and elsewhere.
    fallocate(cached, FallocateFlags::KEEP_SIZE, offset, length as u64)?;
    let mut buffer: Vec<u8> = Vec::with_capacity(ALIGNMENT + length);
    let start = to_boundary(buffer.as_ptr().addr().wrapping_sub(offset as usize));
    buffer.resize(start, 0);
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
    let (head, rest) = buffer[start..].split_at(to_boundary(offset as usize).min(length));
    let (blocks, tail) = rest.split_at(rest.len() - rest.len() % ALIGNMENT);
    cached.write_all_at(head, offset)?;
    direct.write_all_at(blocks, offset + head.len() as u64)?;
    cached.write_all_at(tail, offset + (length - tail.len()) as u64)
}

/// Leads to the open file itself, whatever has its name by now.
fn link(file: &fs::File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

fn to_boundary(position: usize) -> usize {
    position.wrapping_neg() % ALIGNMENT
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_as_written_also_before_a_sync() {
        // Beside the program, since /tmp is often in memory.
        let dir = tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let (path, bytes) = (dir.path().join("file"), Vec::from_iter((0..1_000_003_u32).map(|at| (at % 251) as u8)));
        let file = fs::File::options().read(true).write(true).create_new(true).open(&path).unwrap();
        let direct = Direct::default();
        assert!(!direct.append(&file, 0, &[IoSlice::new(b"small")]) && direct.0.get().is_none());
        let moved = dir.path().join("moved");
        fs::rename(&path, &moved).unwrap();
        fs::write(&path, "another file").unwrap();
        for range in [0..300_001, 300_001..300_003, 300_003..602_112, 602_112..bytes.len()] {
            let (header, page) = bytes[range.clone()].split_at(1);
            write_aligned(direct.file(&file).unwrap(), &file, range.start as u64, &[header, page].map(IoSlice::new))
                .unwrap();
        }
        for range in [0..4096, 1..300_000, 4095..4097, 700_001..bytes.len()] {
            assert!(direct.read_aligned(&file, range.start as u64, range.len()).unwrap() == bytes[range]);
        }
        assert!(direct.read_aligned(&file, 700_001, 300_003).is_err());
        assert!(fs::read(&moved).unwrap() == bytes);
        assert!(direct.read(&file, 0, bytes.len()).is_none(), "it is in the cache");
    }
}
