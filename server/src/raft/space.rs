//! Keeping a member at work on a disk that fills up. All that touches the disk blocks.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blobweave_proto::Result;
use parking_lot::Mutex;

use super::proto::Room;
use crate::disk::{Database, Disk, File};
use crate::rows::{Changes, Rows};

const BALLAST: &str = "ballast";
/// This share of the disk, within these bounds, is for deletes, garbage collection and the database's compactions.
const RESERVE_SHARE: u64 = 4;
const RESERVE_BYTES: (u64, u64) = (8 << 20, 512 << 20);
/// The ballast is half of the reserve, up to this.
const BALLAST_BYTES: u64 = 64 << 20;
/// What must be free beyond the bytes of a write.
const MARGIN_BYTES: u64 = 512 << 10;

/// A part of the reserve is held as the file `ballast`, so that no other program can take it. It is given up a little
/// at a time, since whatever filled the disk may take what is freed, and before a write rather than after a failed one,
/// which the database does not survive.
pub struct Space {
    disk: Arc<dyn Disk>,
    pub disk_bytes: u64,
    reserve_bytes: u64,
    /// The ballast's length.
    ballast: Mutex<u64>,
    /// What is free, and the ballast, as last measured.
    spare_bytes: AtomicU64,
}

impl Space {
    /// It changes nothing.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Arc<Self>> {
        let measure = || io::Result::Ok((disk.size_bytes()?, disk.free_bytes()?, ballast_bytes(&*disk)?));
        let (disk_bytes, free, ballast) = measure().map_err(|error| disk.failure("measure", "", error))?;
        Ok(Arc::new(Self {
            disk,
            disk_bytes,
            reserve_bytes: (disk_bytes / RESERVE_SHARE).clamp(RESERVE_BYTES.0, RESERVE_BYTES.1),
            ballast: Mutex::new(ballast),
            spare_bytes: free.saturating_add(ballast).into(),
        }))
    }

    /// The disk, with room made before each write.
    pub fn disk(self: &Arc<Self>) -> Arc<dyn Disk> {
        Arc::new(Guarded { space: self.clone(), inner: self.disk.clone() })
    }

    fn whole_ballast(&self) -> u64 {
        BALLAST_BYTES.min(self.reserve_bytes / 2)
    }

    pub fn room(&self) -> Room {
        match self.spare_bytes.load(Relaxed) {
            spare if spare >= self.reserve_bytes => Room::Ample,
            spare if spare >= self.whole_ballast() / 2 => Room::Short,
            _ => Room::Exhausted,
        }
    }

    /// Whether the log should be kept short.
    pub fn is_tight(&self) -> bool {
        self.spare_bytes.load(Relaxed) < 2 * self.reserve_bytes
    }

    /// Measures the disk, and takes the ballast back once there is room.
    pub fn tend(&self) -> Result<()> {
        let whole = self.whole_ballast();
        let tended = self.adjust(|free, ballast| match free {
            _ if free.saturating_add(ballast) >= self.reserve_bytes => whole,
            // The database writes its tables in the background, where no room can be made for them.
            _ if free < whole / 4 => ballast.min(whole / 2),
            _ => ballast,
        });
        tended.map_err(|error| self.disk.failure("write", BALLAST, error))
    }

    fn make_room(&self, bytes: u64) -> io::Result<()> {
        self.adjust(|free, ballast| match (bytes + MARGIN_BYTES).saturating_sub(free) {
            0 => ballast,
            lacking => ballast.saturating_sub(lacking + MARGIN_BYTES),
        })
    }

    /// Gives the ballast the length that `wanted` makes of the free bytes and its present length.
    fn adjust(&self, wanted: impl FnOnce(u64, u64) -> u64) -> io::Result<()> {
        let mut ballast = self.ballast.lock();
        let free = self.disk.free_bytes()?;
        self.spare_bytes.store(free.saturating_add(*ballast), Relaxed);
        let wanted = wanted(free, *ballast);
        if wanted != *ballast {
            match self.disk.set_aside(BALLAST, wanted) {
                // The member does without, and tries again later.
                Err(error) if wanted > *ballast && (is_full(&error) || error.kind() == io::ErrorKind::Unsupported) => {}
                other => other?,
            }
            *ballast = ballast_bytes(&*self.disk)?;
        }
        Ok(())
    }

    /// Another program may take the room before `write` does, so it gets a second try. No sync is ever part of it.
    fn with_room<T>(&self, bytes: u64, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.make_room(bytes)?;
        write().or_else(|error| if is_full(&error) { self.make_room(bytes).and_then(|()| write()) } else { Err(error) })
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn ballast_bytes(disk: &dyn Disk) -> io::Result<u64> {
    match disk.open(BALLAST) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        file => file?.length(),
    }
}

struct Guarded<T: ?Sized> {
    space: Arc<Space>,
    inner: Arc<T>,
}

impl<T: ?Sized> Guarded<T> {
    fn guard<U: ?Sized>(&self, inner: Arc<U>) -> Arc<Guarded<U>> {
        Arc::new(Guarded { space: self.space.clone(), inner })
    }

    fn make_room(&self, bytes: u64) -> Result<()> {
        self.space.make_room(bytes).map_err(|error| self.space.disk.failure("write", BALLAST, error))
    }
}

impl Disk for Guarded<dyn Disk> {
    fn describe(&self, name: &str) -> String {
        self.inner.describe(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.inner.list()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.guard(self.inner.open(name)?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.guard(self.space.with_room(0, || self.inner.create(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.inner.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.inner.remove(name)
    }

    fn sync_names(&self) -> io::Result<()> {
        self.inner.sync_names()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.inner.free_bytes()
    }

    fn database(&self, name: &str) -> Result<Arc<dyn Database>> {
        // Recovery may write out all that the database had in memory.
        self.make_room(self.space.whole_ballast() / 2)?;
        Ok(self.guard(self.inner.database(name)?))
    }

    fn remove_database(&self, name: &str) -> io::Result<()> {
        self.inner.remove_database(name)
    }
}

impl File for Guarded<dyn File> {
    fn length(&self) -> io::Result<u64> {
        self.inner.length()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.inner.read_at(offset, length)
    }

    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| part.len() as u64).sum();
        self.space.with_room(bytes, || self.inner.write_at(offset, &mut parts.to_vec()))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.inner.truncate(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }
}

impl Database for Guarded<dyn Database> {
    fn snapshot(&self) -> Arc<dyn Rows> {
        self.inner.snapshot()
    }

    fn write(&self, changes: Changes) -> Result<()> {
        let bytes: usize = changes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, |it| it.len())).sum();
        // Twice, for the framing of small rows.
        self.make_room(2 * bytes as u64)?;
        self.inner.write(changes)
    }

    fn sync(&self) -> Result<()> {
        self.make_room(0)?;
        self.inner.sync()
    }
}
