//! The traits through which a server uses its data directory: files and databases.
//!
//! [`LocalDisk`] implements them on a real directory. Tests and the simulation supply disks that fail or lose power.
//! A [`DiskMonitor`] notices when any of them is slow or hung.

mod direct_io;
mod fjall_database;
mod local;
mod monitor;
mod watched;

use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use blobweave_proto::{Error, Result};
use bytes::Bytes;

pub use self::local::LocalDisk;
pub use self::monitor::{DiskHealth, DiskMonitor, HUNG_WAIT, PROBE_FILE, STORE_GIVE_UP_WAIT};
use crate::rows::{Changes, Rows};

/// Opens and locks a data directory, and blocks. A server calls this only after it has checked its configuration.
pub type OpenDisk = Box<dyn FnOnce() -> Result<Arc<dyn Disk>> + Send>;

pub fn open_local(path: &Path) -> OpenDisk {
    let path = path.to_owned();
    Box::new(move || Ok(Arc::new(LocalDisk::open(&path)?)))
}

/// One flat directory. Every method blocks. A file's name is durable only after [`Disk::sync_directory`].
pub trait Disk: Send + Sync + 'static {
    /// A file's full path, for messages. The empty name stands for the directory itself.
    fn describe(&self, name: &str) -> String;
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Creates an empty file, which replaces any file of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Syncs the directory, which makes creations, renames and removals durable.
    fn sync_directory(&self) -> io::Result<()>;
    fn free_bytes(&self) -> io::Result<u64>;
    /// The size of the file system, or a lower bound.
    fn size_bytes(&self) -> io::Result<u64> {
        self.free_bytes()
    }
    /// Allocates exactly `bytes` of the disk to a file, without writing them. Space that this frees is usable at once.
    fn allocate(&self, _name: &str, _bytes: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Opens a database, and creates it if it does not exist.
    fn database(&self, name: &str) -> Result<Arc<dyn Database>>;
    /// Removes a database, which must be closed. A database that does not exist is no error.
    fn remove_database(&self, name: &str) -> io::Result<()>;
}

/// An open file. Every method blocks.
pub trait File: Send + Sync + 'static {
    fn length(&self) -> io::Result<u64>;
    /// Reads exactly `length` bytes, or fails.
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Like [`Self::read_at`], for bytes that are unlikely to be read again. The read may bypass the page cache.
    fn read_uncached(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.read_at(offset, length).map(Bytes::from)
    }
    /// Begins to read these bytes into the page cache, and does not wait for them.
    fn prefetch(&self, _range: Range<u64>) {}
    /// Has the next read of these bytes go to the disk, since the page cache would repeat a read that came back wrong.
    fn drop_cached(&self, _range: Range<u64>) {}
    /// Writes all of `parts`, or fails. The slices in `parts` may be changed.
    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()>;
    /// Like [`Self::write_at`] at the end of the file, for bytes that are unlikely to be read soon. The write may
    /// bypass the page cache.
    fn append_uncached(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write_at(offset, parts)
    }
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// Frees the blocks of a range, which then reads as zeros. The file keeps its length.
    fn punch_hole(&self, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// After a failed sync, the state of the unsynced bytes is unknown. A later successful sync says nothing about
    /// them.
    fn sync(&self) -> io::Result<()>;
}

/// An ordered key-value store. After a power loss, it has every write up to the last sync, and some prefix of the later
/// writes.
pub trait Database: Send + Sync + 'static {
    /// A view that later writes do not change.
    fn snapshot(&self) -> Arc<dyn Rows>;
    /// Applies the changes atomically. They are durable only after [`Self::sync`].
    fn write(&self, changes: Changes) -> Result<()>;
    fn sync(&self) -> Result<()>;
}

impl dyn Disk {
    /// Replaces a small file atomically and durably. After a power loss, the file has either the old or the new
    /// contents.
    pub fn replace(&self, name: &str, contents: &[u8]) -> Result<()> {
        let temporary = format!("{name}.new");
        let steps = || {
            let file = self.create(&temporary)?;
            file.write_at(0, &mut [IoSlice::new(contents)])?;
            file.sync()?;
            self.rename(&temporary, name)?;
            self.sync_directory()
        };
        steps().map_err(|error| self.failure("write", name, error))
    }

    /// Reads a whole small file. Returns `None` if the file does not exist.
    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match self.open(name).and_then(|file| file.read_at(0, file.length()? as usize)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(|error| self.failure("read", name, error)),
        }
    }

    /// Wraps an I/O error in the message "cannot VERB PATH".
    pub fn failure(&self, verb: &str, name: &str, error: io::Error) -> Error {
        Error::io(format!("cannot {verb} {}", self.describe(name)), error)
    }
}
