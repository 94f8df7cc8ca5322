//! [`Database`], implemented on the LSM tree of the fjall crate.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{memory, open_files};
use bytes::Bytes;
use fjall::{Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::Database;
use crate::rows::{Changes, Rows, Scan, bounds};

const MAX_CACHE_BYTES: usize = 64 << 20;
/// fjall stores this setting, so a database keeps the size that it was created with.
const MAX_MEMTABLE_BYTES: usize = 16 << 20;
/// The limit on fjall's write-ahead journal, which bounds what a restart replays. fjall allows no lower limit.
const JOURNAL_BYTES: u64 = 64 << 20;
/// The threads that flush memtables and compact tables.
const WORKER_THREADS: usize = 2;
/// A database's open tables take at most one in this many of the reserved descriptors. A dev cluster has three.
const RESERVE_SHARE: usize = 5;
/// fjall allows no fewer.
const MIN_OPEN_TABLES: usize = 10;

pub struct FjallDatabase {
    path: Arc<Path>,
    database: fjall::Database,
    keyspace: Keyspace,
}

/// Converts fjall's error, and keeps the kind of an I/O error so that a full disk is reported as such.
fn failure(path: &Path, error: fjall::Error) -> Error {
    let message = format!("the database in {} failed", path.display());
    match error {
        fjall::Error::Io(error) => Error::io(message, error),
        // An I/O error while a table is written arrives wrapped in a storage error.
        fjall::Error::Storage(error) => {
            let cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<io::Error>());
            let kind = cause.map_or(io::ErrorKind::Other, io::Error::kind);
            Error::io(message, io::Error::new(kind, error))
        }
        other => Error::new(ErrorKind::Internal, message).caused_by(other),
    }
}

impl FjallDatabase {
    pub fn open(path: PathBuf) -> Result<Self> {
        let open = || {
            let cache_bytes = memory::share(MAX_CACHE_BYTES, 16) as u64;
            let builder = fjall::Database::builder(&path).cache_size(cache_bytes).max_journaling_size(JOURNAL_BYTES);
            let open_tables = MIN_OPEN_TABLES.max(open_files::reserve() / RESERVE_SHARE);
            let database = builder.worker_threads(WORKER_THREADS).max_cached_files(Some(open_tables)).open()?;
            let memtable_bytes = memory::share(MAX_MEMTABLE_BYTES, 32) as u64;
            let keyspace =
                database.keyspace("rows", || KeyspaceCreateOptions::default().max_memtable_size(memtable_bytes))?;
            Ok((database, keyspace))
        };
        let (database, keyspace) = open().map_err(|error| failure(&path, error))?;
        Ok(Self { path: path.into(), database, keyspace })
    }
}

impl Database for FjallDatabase {
    fn snapshot(&self) -> Arc<dyn Rows> {
        Arc::new(Snapshot {
            path: self.path.clone(),
            snapshot: self.database.snapshot(),
            keyspace: self.keyspace.clone(),
        })
    }

    fn write(&self, changes: Changes) -> Result<()> {
        let mut batch = self.database.batch();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.keyspace, &key[..], &value[..]),
                None => batch.remove(&self.keyspace, &key[..]),
            }
        }
        batch.commit().map_err(|error| failure(&self.path, error))
    }

    fn sync(&self) -> Result<()> {
        self.database.persist(PersistMode::SyncData).map_err(|error| failure(&self.path, error))
    }
}

struct Snapshot {
    path: Arc<Path>,
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
}

impl Rows for Snapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = self.snapshot.get(&self.keyspace, key).map_err(|error| failure(&self.path, error))?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        Box::new(self.snapshot.range::<&[u8], _>(&self.keyspace, bounds(from, to)).map(|row| {
            let (key, value) = row.into_inner().map_err(|error| failure(&self.path, error))?;
            Ok((Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_is_reported_whether_the_journal_or_a_table_meets_it() {
        let full = || io::Error::from(io::ErrorKind::StorageFull);
        for error in [fjall::Error::Io(full()), fjall::Error::Storage(full().into())] {
            assert_eq!(failure(Path::new("rows"), error).kind(), ErrorKind::NoSpace);
        }
    }
}
