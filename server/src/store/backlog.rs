//! Keeping the index usable on a full disk.

use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::disk::{Database, Disk};
use crate::rows::{self, Changes, Rows, Scan};

/// With less free than this the database is left alone, since one failed write ends it.
const LEAST_FREE_BYTES: u64 = 2 << 20;
/// The most that a row takes on disk.
const ROW_BYTES: u64 = 256;
/// Past the first, work that can wait is refused. Past the second, the store stops.
const HELD_ROWS: (usize, usize) = (1 << 18, 1 << 20);

/// The index's database, with the changes that the disk has no room for held in memory.
///
/// Those are not durable even after a sync. Losing them is safe: a start reads the records that the index lacks, takes
/// stamps from their floor, and drops what points into a segment that is gone. Swept values are swept again.
pub struct Backlog {
    disk: Arc<dyn Disk>,
    database: Arc<dyn Database>,
    /// Why the database takes no more writes: the disk filled under it. Held while changes go to the database.
    ended: Mutex<Option<Error>>,
    held: Mutex<Arc<Changes>>,
}

impl Backlog {
    pub fn open(disk: &Arc<dyn Disk>, name: &str) -> Result<Arc<Self>> {
        let database = disk.database(name)?;
        Ok(Arc::new(Self { disk: disk.clone(), database, ended: Mutex::default(), held: Mutex::default() }))
    }

    /// Refuses work that can wait while much is held.
    pub fn admit(&self) -> Result<()> {
        if self.held.lock().len() >= HELD_ROWS.0 {
            self.write(Changes::new())?;
        }
        self.check_held(HELD_ROWS.0)
    }

    fn check_held(&self, most: usize) -> Result<()> {
        if self.held.lock().len() < most {
            return Ok(());
        }
        let message = format!("the disk of {} has no room for the index: free some space", self.disk.describe(""));
        Err(Error::new(ErrorKind::NoSpace, message))
    }

    fn has_room(&self, rows: usize) -> bool {
        // If the disk cannot be measured, the write will tell.
        self.disk.free_bytes().map_or(true, |free| free >= LEAST_FREE_BYTES + rows as u64 * ROW_BYTES)
    }

    /// Gives whether `step` succeeded. After a failure for want of space, the database is only read.
    fn attempt(&self, ended: &mut Option<Error>, step: impl FnOnce() -> Result<()>) -> Result<bool> {
        match step() {
            Err(error) if error.kind() == ErrorKind::NoSpace || !self.has_room(0) => {
                tracing::warn!("the index is kept in memory until its disk has room: {error:#}");
                *ended = Some(Error::new(ErrorKind::NoSpace, "the disk filled under the index").caused_by(error));
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }
}

impl Database for Backlog {
    fn snapshot(&self) -> Arc<dyn Rows> {
        let held = self.held.lock();
        let base = self.database.snapshot();
        if held.is_empty() { base } else { Arc::new(Snapshot { base, held: held.clone() }) }
    }

    fn write(&self, changes: Changes) -> Result<()> {
        let mut ended = self.ended.lock();
        let mut all = changes.clone();
        let held = self.held.lock().clone();
        if self.has_room(held.len() + changes.len()) {
            // Only a new start can open the database again.
            ended.clone().map_or(Ok(()), Err)?;
            for (key, row) in held.iter() {
                all.entry(key.clone()).or_insert_with(|| row.clone());
            }
            if all.is_empty() {
                return Ok(());
            }
            if !held.is_empty() {
                // No reader may lay an older row over one that has just been written.
                *self.held.lock() = Arc::new(all.clone());
            }
            if self.attempt(&mut ended, || self.database.write(all))? {
                *self.held.lock() = Arc::default();
                return Ok(());
            }
        }
        drop(held);
        self.check_held(HELD_ROWS.1)?;
        Arc::make_mut(&mut self.held.lock()).extend(changes);
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        self.write(Changes::new())?;
        if self.ended.lock().is_some() {
            return Ok(());
        }
        let synced = self.database.sync();
        self.attempt(&mut self.ended.lock(), || synced).map(drop)
    }
}

struct Snapshot {
    base: Arc<dyn Rows>,
    held: Arc<Changes>,
}

impl Rows for Snapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.held.get(key).map_or_else(|| self.base.get(key), |row| Ok(row.clone()))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        rows::scan_changed(&*self.base, &self.held, from, to)
    }
}
