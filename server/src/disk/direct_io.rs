//! Direct I/O for large pages, which bypasses the kernel's page cache.
//!
//! Filling the page cache takes fresh memory, and four times the work of a direct write. It also evicts data that is
//! read often. So large writes are direct, and so is the first read of a large range that is not cached. A second read
//! goes through the cache. Whenever direct I/O fails, the caller falls back to buffered I/O.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::OnceLock;

use bytes::Bytes;
use rustix::fs::{Advice, FallocateFlags, OFlags, fadvise, fallocate};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// Smaller reads and writes always go through the page cache.
const MIN_DIRECT_BYTES: usize = 256 << 10;
/// A multiple of the block size of common disks. I/O that a disk refuses for its alignment falls back to the cache.
const ALIGNMENT: usize = 4096;

/// A second descriptor of a file, with `O_DIRECT`. Each method takes the file's ordinary descriptor as `buffered`.
#[derive(Default)]
pub struct DirectIo {
    /// Opened on first use. `None` if that failed, since not every file system supports direct I/O.
    descriptor: OnceLock<Option<fs::File>>,
}

impl DirectIo {
    fn file(&self, buffered: &fs::File) -> io::Result<&fs::File> {
        let open = || {
            fs::File::options()
                .read(true)
                .write(true)
                .custom_flags(OFlags::DIRECT.bits() as i32)
                .open(descriptor_path(buffered))
        };
        self.descriptor.get_or_init(|| open().ok()).as_ref().ok_or_else(|| io::ErrorKind::Unsupported.into())
    }

    /// Returns `None` if the caller must read through `buffered` instead. That read reports any real error.
    pub fn try_read(&self, buffered: &fs::File, offset: u64, length: usize) -> Option<Bytes> {
        let middle = offset + length as u64 / 2;
        // A read with `NOWAIT` fails with `EAGAIN` if its byte is not cached. The middle byte stands for the range.
        let probe = || preadv2(buffered, &mut [IoSliceMut::new(&mut [0])], middle, ReadWriteFlags::NOWAIT);
        if length < MIN_DIRECT_BYTES || probe() != Err(Errno::AGAIN) {
            return None;
        }
        // Caching this one block marks the range as read before. The next read then goes through the cache, and fills
        // it.
        fadvise(buffered, middle, NonZeroU64::new(1), Advice::WillNeed).ok()?;
        self.read_aligned(buffered, offset, length).ok()
    }

    fn read_aligned(&self, buffered: &fs::File, offset: u64, length: usize) -> io::Result<Bytes> {
        let direct = self.file(buffered)?;
        let lead_bytes = (offset % ALIGNMENT as u64) as usize;
        let span = (lead_bytes + length).next_multiple_of(ALIGNMENT);
        let mut buffer = vec![0; ALIGNMENT + span];
        let start = padding_to_alignment(buffer.as_ptr().addr());
        if direct.read_at(&mut buffer[start..start + span], offset - lead_bytes as u64)? < lead_bytes + length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Bytes::from(buffer).slice(start + lead_bytes..start + lead_bytes + length))
    }

    /// Writes the whole blocks directly, and the two unaligned ends through `buffered`. The file still needs a sync.
    ///
    /// Returns false if the caller must write everything through `buffered` instead. That write reports any real error.
    pub fn try_append(&self, buffered: &fs::File, offset: u64, parts: &[IoSlice<'_>]) -> bool {
        if parts.iter().all(|part| part.len() < MIN_DIRECT_BYTES) {
            return false;
        }
        let Ok(direct) = self.file(buffered) else { return false };
        let Err(error) = write_aligned(direct, buffered, offset, parts) else { return true };

        let path = fs::read_link(descriptor_path(buffered)).unwrap_or_default();
        let message = format!("a direct write to {} is repeated through the cache: {error}", path.display());
        // Only EIO hints at a bad disk. Other errors, such as a refused alignment, would be logged for every write.
        if Errno::from_io_error(&error) == Some(Errno::IO) {
            tracing::warn!("{message}");
        } else {
            tracing::debug!("{message}");
        }
        false
    }
}

fn write_aligned(direct: &fs::File, buffered: &fs::File, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    // Without this, the buffered ends would get their blocks later and elsewhere, and fragment the file.
    fallocate(buffered, FallocateFlags::KEEP_SIZE, offset, length as u64)?;

    // The data is placed so that its address and its offset in the file are aligned alike.
    let mut buffer: Vec<u8> = Vec::with_capacity(ALIGNMENT + length);
    let start = padding_to_alignment(buffer.as_ptr().addr().wrapping_sub(offset as usize));
    buffer.resize(start, 0);
    for part in parts {
        buffer.extend_from_slice(part);
    }

    let (head, rest) = buffer[start..].split_at(padding_to_alignment(offset as usize).min(length));
    let (blocks, tail) = rest.split_at(rest.len() - rest.len() % ALIGNMENT);
    buffered.write_all_at(head, offset)?;
    direct.write_all_at(blocks, offset + head.len() as u64)?;
    buffered.write_all_at(tail, offset + (length - tail.len()) as u64)
}

/// A path to the open file itself, even if the file was renamed or another has taken its name.
fn descriptor_path(file: &fs::File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// The distance from `position` to the next multiple of [`ALIGNMENT`], which is 0 at a multiple.
fn padding_to_alignment(position: usize) -> usize {
    position.wrapping_neg() % ALIGNMENT
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_as_written_also_before_a_sync() {
        // The directory is beside the test program, because /tmp is often in memory.
        let dir = tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let path = dir.path().join("file");
        let bytes: Vec<u8> = (0..1_000_003_u32).map(|at| (at % 251) as u8).collect();
        let file = fs::File::options().read(true).write(true).create_new(true).open(&path).unwrap();
        let direct = DirectIo::default();
        assert!(!direct.try_append(&file, 0, &[IoSlice::new(b"small")]) && direct.descriptor.get().is_none());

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
        assert!(direct.try_read(&file, 0, bytes.len()).is_none(), "the file is in the page cache");
    }
}
