//! The database that commands are applied to, and its atomic replacement by a snapshot.
//!
//! Each database is named `rows-` followed by a generation number. The file `database` says which generation is active.
//! A snapshot is received into a new generation and synced before that file is replaced, so a crash leaves either the
//! old state or the new one. At startup, every other generation is garbage.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blobweave_proto::Result;
use blobweave_rpc::runtime;
use bytes::Bytes;
use parking_lot::Mutex;

use super::errors::stopping;
use super::hot_rows::HotRows;
use super::proto::Current;
use super::record;
use crate::disk::{Database, Disk};
use crate::rows::{Rows, Scan};

/// Holds one record of [`Current`].
const ACTIVE_FILE: &str = "database";
const NAME_PREFIX: &str = "rows-";
const FIRST_GENERATION: u64 = 0;
/// How long closing waits for readers to drop their views.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Databases {
    /// `None` once closed.
    generations: Mutex<Option<Generations>>,
    next_number: AtomicU64,
}

struct Generations {
    disk: Arc<dyn Disk>,
    active: Arc<Generation>,
    /// Generations that are being received, were abandoned or were replaced. Each is removed once nobody else holds it.
    inactive: Vec<Arc<Generation>>,
}

pub struct Generation {
    number: u64,
    pub database: Arc<dyn Database>,
    pub hot_rows: HotRows,
}

/// The rows of a database at one moment. A view keeps its database from being removed.
pub struct View {
    rows: Arc<dyn Rows>,
    pub generation: Arc<Generation>,
}

fn database_name(number: u64) -> String {
    format!("{NAME_PREFIX}{number}")
}

fn remove_database(disk: &dyn Disk, number: u64) -> Result<()> {
    let name = database_name(number);
    disk.remove_database(&name).map_err(|error| disk.failure("remove", &name, error))
}

fn record_active(disk: &dyn Disk, number: u64) -> Result<()> {
    disk.replace(ACTIVE_FILE, &record::encode(&Current { generation: number }))
}

impl Generation {
    fn new(number: u64, database: Arc<dyn Database>) -> Arc<Self> {
        Arc::new(Self { number, database, hot_rows: HotRows::default() })
    }
}

impl Databases {
    /// Removes a first database that a crash may have left half created, and that could not be opened. Blocks.
    ///
    /// Call this only for a member that has joined no cluster, and so has no rows to lose.
    pub fn remove_incomplete_first(disk: &dyn Disk) -> Result<()> {
        let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
        if names.contains(&database_name(FIRST_GENERATION)) && !names.iter().any(|name| name == ACTIVE_FILE) {
            remove_database(disk, FIRST_GENERATION)?;
        }
        Ok(())
    }

    /// Opens the active database, or creates the first one, and removes all others. Blocks.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let names = disk.list().map_err(|error| disk.failure("list", "", error))?;
        let present: Vec<u64> = names.iter().filter_map(|name| name.strip_prefix(NAME_PREFIX)?.parse().ok()).collect();
        let recorded = record::load::<Current>(&*disk, ACTIVE_FILE)?.map(|current| current.generation);
        let number = match recorded {
            Some(number) if present.contains(&number) => number,
            Some(number) => return Err(record::damaged(&*disk, &database_name(number), "it is missing")),
            None if present.iter().all(|number| *number == FIRST_GENERATION) => FIRST_GENERATION,
            None => return Err(record::damaged(&*disk, ACTIVE_FILE, "it is missing")),
        };

        let database = disk.database(&database_name(number))?;
        // openraft may purge the log up to whatever it finds applied, and those rows may be only in the page cache.
        database.sync()?;
        if recorded.is_none() {
            record_active(&*disk, number)?;
        }
        for other in present {
            if other != number {
                remove_database(&*disk, other)?;
            }
        }

        let generations = Generations { disk, active: Generation::new(number, database), inactive: Vec::new() };
        Ok(Self { generations: Mutex::new(Some(generations)), next_number: AtomicU64::new(number + 1) })
    }

    /// Runs `operation` under the lock. Fails once the databases are closed.
    fn with_generations<T>(&self, operation: impl FnOnce(&mut Generations) -> T) -> Result<T> {
        self.generations.lock().as_mut().map(operation).ok_or_else(stopping)
    }

    fn disk(&self) -> Result<Arc<dyn Disk>> {
        self.with_generations(|generations| generations.disk.clone())
    }

    /// A view of the active database.
    pub fn view(&self) -> Result<View> {
        self.with_generations(|generations| generations.active.clone()).map(View::of)
    }

    /// Creates an empty, inactive database to receive a snapshot. Blocks.
    pub fn create_generation(&self) -> Result<Arc<Generation>> {
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        let database = self.disk()?.database(&database_name(number))?;
        let generation = Generation::new(number, database);
        self.with_generations(|generations| generations.inactive.push(generation.clone()))?;
        Ok(generation)
    }

    /// Whether `generation` is one of this member's inactive databases.
    pub fn is_inactive(&self, generation: &Arc<Generation>) -> Result<bool> {
        self.with_generations(|generations| generations.inactive.iter().any(|other| Arc::ptr_eq(other, generation)))
    }

    /// Durably makes a database from [`Self::create_generation`] the active one. Blocks.
    pub fn activate(&self, generation: Arc<Generation>) -> Result<()> {
        generation.database.sync()?;
        record_active(&*self.disk()?, generation.number)?;
        self.with_generations(|generations| {
            debug_assert_ne!(generations.active.number, generation.number);
            generations.inactive.retain(|other| other.number != generation.number);
            let replaced = std::mem::replace(&mut generations.active, generation);
            generations.inactive.push(replaced);
        })
    }

    /// Removes the inactive databases that nobody holds.
    pub async fn remove_unused(&self) -> Result<()> {
        let disk = self.disk()?;
        let unused: Vec<_> = self.with_generations(|generations| {
            generations.inactive.extract_if(.., |generation| Arc::strong_count(generation) == 1).collect()
        })?;
        if unused.is_empty() {
            return Ok(());
        }
        runtime::blocking(move || {
            let numbers: Vec<u64> = unused.iter().map(|generation| generation.number).collect();
            // A database must be closed before its files are removed.
            drop(unused);
            for number in numbers {
                remove_database(&*disk, number)?;
            }
            Ok(())
        })
        .await
    }

    /// Closes every database, so that the directory can be opened again. The log still has whatever is not synced.
    pub async fn close(&self) -> Result<()> {
        let Some(Generations { active, inactive: mut all, .. }) = self.generations.lock().take() else { return Ok(()) };
        all.push(active);

        let readers_gone = async {
            while all.iter().any(|generation| Arc::strong_count(generation) > 1) {
                tokio::time::sleep(CLOSE_POLL_INTERVAL).await;
            }
        };
        // A reader that takes longer closes its database when it drops its view.
        tokio::time::timeout(CLOSE_TIMEOUT, readers_gone).await.ok();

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

/// Stands in for a view after the databases are closed. Every read fails.
pub struct ClosedRows;

impl Rows for ClosedRows {
    fn get(&self, _: &[u8]) -> Result<Option<Bytes>> {
        Err(stopping())
    }

    fn scan(&self, _: &[u8], _: &[u8]) -> Scan<'_> {
        Box::new(std::iter::once(Err(stopping())))
    }
}
