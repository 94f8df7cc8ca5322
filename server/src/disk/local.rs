//! [`Disk`] and [`File`] on a real directory, which one process at a time may use.

use std::fs::{self, TryLockError};
use std::io::{self, IoSlice};
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::fs::{Advice, FallocateFlags};

use super::direct_io::DirectIo;
use super::fjall_database::FjallDatabase;
use super::{Database, Disk, File};

/// The most parts that one `pwritev` takes.
const IOV_MAX: usize = 1024;
/// The kernel drops only whole folios from its cache, and they can be this large.
const MAX_FOLIO_BYTES: u64 = 2 << 20;

#[derive(Debug)]
pub struct LocalDisk {
    path: PathBuf,
    /// The lock is held on the directory itself. A lock file would be left behind in a directory that is then refused.
    directory: fs::File,
}

impl LocalDisk {
    /// Creates the directory if it does not exist, and locks it.
    pub fn open(path: &Path) -> Result<Self> {
        let failure = |error| Error::io(format!("cannot use {} as a data directory", path.display()), error);
        let path = std::path::absolute(path).map_err(failure)?;
        create_directory_durably(&path).map_err(failure)?;
        // With the trailing dot, opening fails if the path is not a directory.
        let directory = fs::File::open(path.join(".")).map_err(failure)?;
        match directory.try_lock() {
            Ok(()) => Ok(Self { path, directory }),
            Err(TryLockError::Error(error)) => Err(failure(error)),
            Err(TryLockError::WouldBlock) => Err(Error::new(
                ErrorKind::Invalid,
                format!(
                    "the data directory {} is in use: stop the process that has it, or name another",
                    path.display()
                ),
            )),
        }
    }
}

impl Drop for LocalDisk {
    /// Closing the descriptor is not enough to unlock the directory. A child that another thread is spawning shares
    /// the descriptor until its `exec`, and would keep the lock for that long.
    fn drop(&mut self) {
        let _ = self.directory.unlock();
    }
}

/// Creates each missing directory of `path`, and syncs its parent.
fn create_directory_durably(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    let Some(parent) = path.parent() else { return Ok(()) };
    create_directory_durably(parent)?;
    fs::create_dir_all(path)?;
    fs::File::open(parent)?.sync_all()
}

impl Disk for LocalDisk {
    fn describe(&self, name: &str) -> String {
        let path = if name.is_empty() { self.path.clone() } else { self.path.join(name) };
        path.display().to_string()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = fs::File::options().read(true).write(true).open(self.path.join(name))?;
        Ok(Arc::new(LocalFile { file, direct: DirectIo::default() }))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = fs::File::options().read(true).write(true).create(true).truncate(true).open(self.path.join(name))?;
        Ok(Arc::new(LocalFile { file, direct: DirectIo::default() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.directory.sync_all()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let stats = rustix::fs::fstatvfs(&self.directory)?;
        Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
    }

    fn size_bytes(&self) -> io::Result<u64> {
        let stats = rustix::fs::fstatvfs(&self.directory)?;
        Ok(stats.f_blocks.saturating_mul(stats.f_frsize))
    }

    fn allocate(&self, name: &str, bytes: u64) -> io::Result<()> {
        let file = fs::File::options().write(true).create(true).truncate(false).open(self.path.join(name))?;
        if bytes > file.metadata()?.len() {
            let allocate = || rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes);
            return Ok(rustix::io::retry_on_intr(allocate)?);
        }
        file.set_len(bytes)?;
        // The file system reuses freed blocks only after its journal has committed the change.
        file.sync_all()
    }

    fn database(&self, name: &str) -> Result<Arc<dyn Database>> {
        let database = FjallDatabase::open(self.path.join(name))?;
        self.sync_directory().map_err(|error| Error::io(format!("cannot sync {}", self.path.display()), error))?;
        Ok(Arc::new(database))
    }

    fn remove_database(&self, name: &str) -> io::Result<()> {
        match fs::remove_dir_all(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }
}

struct LocalFile {
    file: fs::File,
    direct: DirectIo,
}

impl File for LocalFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        // The buffer is not zeroed first, because that would be another pass over every byte.
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let position = offset + bytes.len() as u64;
            if rustix::io::retry_on_intr(|| rustix::io::pread(&self.file, spare_capacity(&mut bytes), position))? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    fn read_uncached(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        match self.direct.try_read(&self.file, offset, length) {
            Some(bytes) => Ok(bytes),
            None => self.read_at(offset, length).map(Bytes::from),
        }
    }

    fn prefetch(&self, range: Range<u64>) {
        // Without a length, the advice would be for all the rest of the file.
        if let Some(length) = NonZeroU64::new(range.end.saturating_sub(range.start)) {
            let _ = rustix::fs::fadvise(&self.file, range.start, Some(length), Advice::WillNeed);
        }
    }

    fn drop_cached(&self, range: Range<u64>) {
        let start = range.start - range.start % MAX_FOLIO_BYTES;
        let length = NonZeroU64::new(range.end.next_multiple_of(MAX_FOLIO_BYTES) - start);
        // If the advice is refused, the next read is merely no better than the last.
        let _ = rustix::fs::fadvise(&self.file, start, length, Advice::DontNeed);
    }

    fn write_at(&self, mut offset: u64, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        // Skips leading empty parts, so that a write of nothing is not taken for a failure.
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            let written = rustix::io::retry_on_intr(|| {
                rustix::io::pwritev(&self.file, &parts[..parts.len().min(IOV_MAX)], offset)
            })?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut parts, written);
        }
        Ok(())
    }

    fn append_uncached(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        if self.direct.try_append(&self.file, offset, parts) {
            return Ok(());
        }
        self.write_at(offset, parts)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)
    }

    fn punch_hole(&self, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::io::retry_on_intr(|| {
            rustix::fs::fallocate(&self.file, flags, range.start, range.end - range.start)
        })?)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_free_at_once_although_a_child_shares_its_descriptor() {
        let dir = tempfile::tempdir().unwrap();
        let disk = LocalDisk::open(dir.path()).unwrap();
        let _inherited = disk.directory.try_clone().unwrap();
        assert!(LocalDisk::open(dir.path()).is_err());
        drop(disk);
        LocalDisk::open(dir.path()).unwrap();
    }
}
