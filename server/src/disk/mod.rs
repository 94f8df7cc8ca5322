//! All that a server asks of its data directory. Tests put a failing disk behind it.

mod database;
mod direct;
mod local;

use std::io::{self, IoSlice};
use std::path::Path;
use std::sync::Arc;

use blobweave_proto::{Error, Result};
use bytes::Bytes;
pub use local::LocalDisk;

use crate::rows::{Changes, Rows};

/// Takes a data directory. It blocks, and is called only once all else is known to be in order.
pub type OpenDisk = Box<dyn FnOnce() -> Result<Arc<dyn Disk>> + Send>;

pub fn open_local(path: &Path) -> OpenDisk {
    let path = path.to_owned();
    Box::new(move || Ok(Arc::new(LocalDisk::open(&path)?)))
}

/// One flat directory. Every method blocks. A file's name is durable only after [`Disk::sync_names`].
pub trait Disk: Send + Sync + 'static {
    /// A file's full path, for messages.
    fn describe(&self, name: &str) -> String;
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync_names(&self) -> io::Result<()>;
    fn free_bytes(&self) -> io::Result<u64>;
    /// The size of the file system, or a lower bound.
    fn size_bytes(&self) -> io::Result<u64> {
        self.free_bytes()
    }
    /// Makes a file take up just `bytes` of the disk, without writing them. What it gives up can be used at once.
    fn set_aside(&self, _name: &str, _bytes: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Opens a database, or makes it.
    fn database(&self, name: &str) -> Result<Arc<dyn Database>>;
    /// Removes a database that is not open, if it is there.
    fn remove_database(&self, name: &str) -> io::Result<()>;
}

pub trait File: Send + Sync + 'static {
    fn length(&self) -> io::Result<u64>;
    /// Exactly `length` bytes.
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// The same, for bytes that may well not be wanted again.
    fn read_once(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.read_at(offset, length).map(Bytes::from)
    }
    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()>;
    /// The same at the end of the file, for bytes that may well not be read soon.
    fn write_once(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write_at(offset, parts)
    }
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// After a failure, the file's unsynced bytes are unknown, and a later success says nothing about them.
    fn sync(&self) -> io::Result<()>;
}

/// Ordered rows. After a power loss, it has every write up to the last sync, and some prefix of those after it.
pub trait Database: Send + Sync + 'static {
    fn snapshot(&self) -> Arc<dyn Rows>;
    /// All of the changes or none.
    fn write(&self, changes: Changes) -> Result<()>;
    fn sync(&self) -> Result<()>;
}

impl dyn Disk {
    /// Gives a small file new contents: after a power loss it has the old ones or these.
    pub fn replace(&self, name: &str, contents: &[u8]) -> Result<()> {
        let draft = format!("{name}.new");
        let steps = || {
            let file = self.create(&draft)?;
            file.write_at(0, &mut [IoSlice::new(contents)])?;
            file.sync()?;
            self.rename(&draft, name)?;
            self.sync_names()
        };
        steps().map_err(|error| self.failure("write", name, error))
    }

    /// A small file's contents, if it is there.
    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match self.open(name).and_then(|file| file.read_at(0, file.length()? as usize)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(|error| self.failure("read", name, error)),
        }
    }

    pub fn failure(&self, verb: &str, name: &str, error: io::Error) -> Error {
        Error::io(format!("cannot {verb} {}", self.describe(name)), error)
    }
}
