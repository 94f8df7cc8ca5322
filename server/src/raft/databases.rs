//! The database that commands are applied to, and its replacement by a snapshot.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blobweave_proto::Result;
use blobweave_rpc::runtime;
use bytes::Bytes;
use parking_lot::Mutex;

use super::proto::Current;
use super::record;
use super::types::stopping;
use crate::disk::{Database, Disk};
use crate::rows::{Rows, Scan};

const CURRENT: &str = "database";
const PREFIX: &str = "rows-";
/// How long closing waits for readers to finish, and how often it looks.
const CLOSING: Duration = Duration::from_secs(2);
const CLOSING_STEP: Duration = Duration::from_millis(5);

/// The databases are named `rows-` and a generation. The file `database`, one record of [`Current`], names the one
/// that counts. A snapshot is received into a new generation and synced before that file is replaced, so a crash
/// leaves the old state or the new. Any other generation is rubbish.
pub struct Databases {
    /// `None` once closed.
    open: Mutex<Option<Open>>,
    next: AtomicU64,
}

struct Open {
    disk: Arc<dyn Disk>,
    current: Arc<Generation>,
    /// Those being received, abandoned or replaced. Each is removed when nobody else holds it.
    others: Vec<Arc<Generation>>,
}

pub struct Generation {
    number: u64,
    pub database: Arc<dyn Database>,
}

/// A database at one moment. It keeps the database from being removed.
pub struct View {
    rows: Arc<dyn Rows>,
    pub generation: Arc<Generation>,
}

fn name(generation: u64) -> String {
    format!("{PREFIX}{generation}")
}

fn remove(disk: &dyn Disk, generation: u64) -> Result<()> {
    disk.remove_database(&name(generation)).map_err(|error| disk.failure("remove", &name(generation), error))
}

impl Databases {
    /// Removes a first database that a crash may have left half made, which cannot be opened. It blocks.
    ///
    /// Only for a member that has joined no cluster, and so has no rows to lose.
    pub fn clear_unfinished(disk: &dyn Disk) -> Result<()> {
        let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
        if names.contains(&name(0)) && !names.iter().any(|name| name == CURRENT) { remove(disk, 0) } else { Ok(()) }
    }

    /// It blocks.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
        let found: Vec<u64> = names.iter().filter_map(|name| name.strip_prefix(PREFIX)?.parse().ok()).collect();
        let named = record::load::<Current>(&*disk, CURRENT)?;
        let number = match named {
            Some(Current { generation }) if found.contains(&generation) => generation,
            Some(Current { generation }) => return Err(record::damaged(&*disk, &name(generation), "it is missing")),
            None if found.iter().all(|generation| *generation == 0) => 0,
            None => return Err(record::damaged(&*disk, CURRENT, "it is missing")),
        };
        let database = disk.database(&name(number))?;
        // openraft may purge the log behind whatever it finds here, which may be only in the kernel's memory.
        database.sync()?;
        if named.is_none() {
            disk.replace(CURRENT, &record::encode(&Current { generation: number }))?;
        }
        found.into_iter().filter(|other| *other != number).try_for_each(|other| remove(&*disk, other))?;
        let open = Open { disk, current: Arc::new(Generation { number, database }), others: Vec::new() };
        Ok(Self { open: Mutex::new(Some(open)), next: AtomicU64::new(number + 1) })
    }

    fn with<T>(&self, step: impl FnOnce(&mut Open) -> T) -> Result<T> {
        self.open.lock().as_mut().map(step).ok_or_else(stopping)
    }

    pub fn view(&self) -> Result<View> {
        self.with(|open| open.current.clone()).map(View::of)
    }

    /// Makes an empty database to receive a snapshot. It blocks.
    pub fn begin(&self) -> Result<Arc<Generation>> {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let database = self.with(|open| open.disk.clone())?.database(&name(number))?;
        let generation = Arc::new(Generation { number, database });
        self.with(|open| open.others.push(generation.clone())).map(|()| generation)
    }

    pub fn began(&self, generation: &Arc<Generation>) -> Result<bool> {
        self.with(|open| open.others.iter().any(|other| Arc::ptr_eq(other, generation)))
    }

    /// Durably makes a database from [`Self::begin`] the current one. It blocks.
    pub fn switch(&self, generation: Arc<Generation>) -> Result<()> {
        generation.database.sync()?;
        let disk = self.with(|open| open.disk.clone())?;
        disk.replace(CURRENT, &record::encode(&Current { generation: generation.number }))?;
        self.with(|open| {
            open.others.retain(|other| other.number != generation.number);
            open.others.push(std::mem::replace(&mut open.current, generation));
        })
    }

    /// Removes the databases that are no longer used.
    pub async fn sweep(&self) -> Result<()> {
        let (disk, unused) = self.with(|open| {
            let unused = open.others.extract_if(.., |other| Arc::strong_count(other) == 1);
            (open.disk.clone(), unused.collect::<Vec<_>>())
        })?;
        if unused.is_empty() {
            return Ok(());
        }
        runtime::blocking(move || {
            let numbers: Vec<u64> = unused.into_iter().map(|generation| generation.number).collect();
            numbers.into_iter().try_for_each(|number| remove(&*disk, number))
        })
        .await
    }

    /// Lets go of every database, so that the directory can be opened again. The log has what is not synced.
    pub async fn close(&self) -> Result<()> {
        let Some(Open { current, others: mut all, .. }) = self.open.lock().take() else { return Ok(()) };
        all.push(current);
        let unused = async {
            while all.iter().any(|generation| Arc::strong_count(generation) > 1) {
                tokio::time::sleep(CLOSING_STEP).await;
            }
        };
        // A reader that takes longer closes its database when it ends.
        tokio::time::timeout(CLOSING, unused).await.ok();
        runtime::blocking(move || {
            drop(all);
            Ok(())
        })
        .await
    }
}

impl View {
    pub fn of(generation: Arc<Generation>) -> Self {
        Self { rows: generation.database.snapshot(), generation }
    }
}

impl Rows for View {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.rows.get(key)
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        self.rows.scan(from, to)
    }
}

/// What there is to read after closing.
pub struct Closed;

impl Rows for Closed {
    fn get(&self, _: &[u8]) -> Result<Option<Bytes>> {
        Err(stopping())
    }

    fn scan(&self, _: &[u8], _: &[u8]) -> Scan<'_> {
        Box::new(std::iter::once(Err(stopping())))
    }
}
