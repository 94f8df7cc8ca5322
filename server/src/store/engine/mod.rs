//! The storage engine: a log of segment files, an index of that log, and a write-back buffer in RAM.
//!
//! The segments are the source of truth, and the index can be rebuilt from them. The engine makes no network calls and
//! starts no tasks. The service and the tasks call its methods, which are grouped by file:
//!
//! | File | Methods |
//! |---|---|
//! | [`put`], [`buffer`] | Adding and stamping values, on the disk or in RAM |
//! | [`get`], [`read`] | Reading values |
//! | [`query`] | Reading the index and its totals |
//! | [`remove`] | Removing garbage, and groups that have moved away |
//! | [`tenants`] | Listing the tenants that have values |
//! | [`compact`], [`evict`], [`hollow`] | Freeing segments |
//! | [`verify`] | Finding damaged records and lost files |
//! | [`set_aside`] | Keeping damaged copies, and trying them again |
//! | [`packs`] | Recording where the archive has each value |
//!
//! # Locks
//!
//! Every lock, and all that it guards, is private to this module. No method takes a closure that it would run under a
//! lock, and none returns a guard. That is why the engine also holds the inputs that its critical sections consult:
//! the [`KnownMap`], the [`PackTables`] and the last sweep of each group.
//!
//! The three main locks are taken in this order: `synced_appends`, `log`, `state`. Any other lock is internal to one
//! part, and is never held while one of those three is taken. No lock is held across an `await`, and a thread waits
//! only for threads that hold a lock, so the engine also runs on a single thread.

mod buffer;
mod cluster_map;
mod compact;
mod evict;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod get;
#[cfg(test)]
mod golden;
mod hollow;
mod index;
mod key;
mod log;
mod open_segment;
mod pack_tables;
mod packs;
mod put;
mod query;
mod read;
mod record;
mod recover;
mod remove;
mod reread;
mod scan;
mod segments;
mod set_aside;
mod space;
mod stamps;
mod tenants;
#[cfg(test)]
pub mod testing;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use blobweave_core::id::StoreId;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, watch};

pub use self::cluster_map::{KnownMap, Map, MapRevision, is_joining};
pub use self::get::ReadRequest;
use self::index::{Edit, Index, IndexDatabase};
pub use self::index::{Entry, IndexedValue, PackId, PackLocation};
pub use self::key::{Key, KeyLayout};
pub use self::pack_tables::PackTables;
pub use self::packs::ColdInsert;
pub use self::put::Value;
pub use self::read::{Lookup, PageWeight, Part};
pub use self::record::{SegmentId, record_bytes};
pub use self::remove::{Sweep, SweepProgress, SweepStage};
pub use self::space::SpaceRequest;
use crate::data_dir::DataDir;
use crate::disk::Database;
use crate::rows::Rows;

/// How many values a long operation changes in the index before it lets others take the `state` lock.
const VALUES_PER_EDIT: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The most that the segments may take. With `None` they may take nearly all of the disk.
    pub capacity_bytes: Option<u64>,
    /// The size of the write-back buffer.
    pub buffer_bytes: usize,
    /// Whether the store frees space by leaving values to the archive.
    pub evicts: bool,
}

/// Methods that are not `async` may wait for the disk, so async code calls them under [`Engine::blocking`].
pub struct Engine {
    id: StoreId,
    /// How many appends are durable and indexed. The holder of this lock does the next fsync, for all waiting puts.
    synced_appends: Mutex<u64>,
    log: Mutex<log::Log>,
    state: Mutex<State>,

    segments: segments::Segments,
    /// The database under `state.index`, for snapshots and syncs, which need no lock.
    database: Arc<IndexDatabase>,
    stamps: stamps::Stamps,
    space: space::Space,
    buffer: buffer::Buffer,
    put_limits: put::PutLimits,
    page_cache: read::PageCache,
    reply_memory: get::ReplyMemory,

    known_map: KnownMap,
    pack_tables: PackTables,
    last_sweeps: remove::LastSweeps,
    evicts: bool,
    recent_reads: evict::RecentReads,

    compaction_wanted: Notify,
    /// Notified after a put or a stamp.
    written: Notify,
    /// Copies that any reader has found damaged or missing since the start.
    damaged_values: AtomicU64,
    /// Why the engine has stopped, once it has.
    failure: Arc<SetOnce<Error>>,
    dir: DataDir,
    /// The last field to be dropped, so this channel closes only once the data directory is free.
    open: watch::Sender<()>,
}

/// All that decides whether a value is present. It is under one lock, which orders stamps against sweeps.
struct State {
    index: Index,
    /// Values that are written to a segment, and enter the index after the next fsync.
    unsynced: BTreeMap<Key, log::Unsynced>,
    /// Segments that may yet gain values.
    unsealed: BTreeSet<SegmentId>,
    /// Segments that have been hollowed out since the start.
    holes: BTreeMap<SegmentId, hollow::Holes>,
}

/// Observes the end of an engine without keeping the engine open.
pub struct Monitor {
    failure: Arc<SetOnce<Error>>,
    open: watch::Receiver<()>,
}

impl Engine {
    /// Recovers the index, and sets aside the values whose segments are lost.
    pub fn open(dir: DataDir, options: Options) -> Result<Self> {
        let id = StoreId(dir.id);
        let segments = segments::Segments::new(dir.disk.clone(), id);
        let stamps = stamps::Stamps::open(dir.disk.clone(), segments.list()?.is_empty())?;
        let index = recover::recover(&dir.disk, &segments)?;

        let database = index.database().clone();
        let stored_bytes = index.segments().values().map(|usage| usage.bytes).sum();
        let next_segment = index.segments().keys().next_back().map_or(SegmentId::FIRST, |last| last.next());
        let engine = Self {
            id,
            synced_appends: Mutex::new(0),
            log: Mutex::new(log::Log::starting_at(next_segment)),
            state: Mutex::new(State {
                index,
                unsynced: BTreeMap::new(),
                unsealed: BTreeSet::new(),
                holes: BTreeMap::new(),
            }),
            segments,
            database,
            stamps,
            space: space::Space::new(dir.disk.clone(), options.capacity_bytes, stored_bytes),
            buffer: buffer::Buffer::new(options.buffer_bytes),
            put_limits: put::PutLimits::new(),
            page_cache: read::PageCache::new(),
            reply_memory: get::ReplyMemory::new(),
            known_map: KnownMap::default(),
            pack_tables: PackTables::default(),
            last_sweeps: remove::LastSweeps::default(),
            evicts: options.evicts,
            recent_reads: evict::RecentReads::default(),
            compaction_wanted: Notify::new(),
            written: Notify::new(),
            damaged_values: AtomicU64::new(0),
            failure: Arc::default(),
            dir,
            open: watch::Sender::new(()),
        };
        engine.check_segment_files()?;
        Ok(engine)
    }

    pub fn id(&self) -> StoreId {
        self.id
    }

    pub fn dir(&self) -> &DataDir {
        &self.dir
    }

    pub fn known_map(&self) -> &KnownMap {
        &self.known_map
    }

    pub fn pack_tables(&self) -> &PackTables {
        &self.pack_tables
    }

    pub fn monitor(&self) -> Monitor {
        Monitor { failure: self.failure.clone(), open: self.open.subscribe() }
    }

    /// Runs `work` on a thread that may wait for the disk. No lock is held around it.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.clone();
        runtime::blocking(move || work(&engine)).await
    }

    /// Fails once the engine has stopped.
    pub fn check_running(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub fn sync_index(&self) -> Result<()> {
        self.check_running()?;
        self.database.sync().map_err(|error| self.fail_index(error))
    }

    /// Stops the engine for good, since what its disk holds is no longer known.
    fn fail(&self, cause: Error) -> Error {
        let message = format!("store {} has stopped (check its disk, then start it again)", self.id);
        let error = Error::new(ErrorKind::Internal, message).caused_by(cause);
        // The first failure is the one to report.
        let _ = self.failure.set(error.clone());
        error
    }

    /// Stops the engine. The next start rebuilds the index, unless the index only ran out of space.
    fn fail_index(&self, cause: Error) -> Error {
        if cause.kind() != ErrorKind::NoSpace
            && let Err(error) = recover::request_rebuild(&*self.dir.disk)
        {
            tracing::warn!("{error:#}");
        }
        self.fail(cause)
    }

    /// Reads a snapshot of the index, without the `state` lock. The answer may be out of date at once.
    fn read_index<T>(&self, read: impl FnOnce(&dyn Rows) -> Result<T>) -> Result<T> {
        read(&*self.database.snapshot()).map_err(|error| self.fail_index(error))
    }

    /// Changes the index in one write. The caller has `index` from the `state` lock.
    fn edit_index<T>(&self, index: &mut Index, change: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.check_running()?;
        index.edit(change).map_err(|error| self.fail_index(error))
    }
}

impl Monitor {
    /// Waits until the engine stops after a failure.
    pub async fn failed(&self) {
        self.failure.wait().await;
    }

    /// Waits until the engine is dropped, which frees its data directory.
    pub async fn closed(&mut self) {
        // Nothing is ever sent, so this ends only with the error that says that the channel has closed.
        let _ = self.open.changed().await;
    }

    /// Why the engine stopped, if it failed.
    pub fn failure(&self) -> Option<Error> {
        self.failure.get().cloned()
    }
}
