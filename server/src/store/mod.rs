//! The store of immutable values that providers and metadata shards run.
//!
//! Its data directory holds the [`segments`], which are the truth; an [`index`] of them, which can be rebuilt; the
//! highest epoch of its [`stamps`]; and how far the [`scrub`] has come. Values may also be in its
//! [`buffer`], or only in the archive, which makes them [`cold`].

mod access;
mod backlog;
mod buffer;
mod cold;
mod compact;
mod config;
#[cfg(test)]
mod fuzz;
mod hand_over;
mod heartbeat;
mod index;
mod leave;
mod membership;
mod metrics;
mod read;
mod record;
mod recover;
mod repair;
mod scan;
mod scrub;
mod segments;
mod service;
mod space;
mod stamps;
mod start;
mod sweep;
mod write;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blobweave_core::id::StoreId;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
pub use config::StoreConfig;
use parking_lot::Mutex;
pub use start::{start_store, start_store_on};
use tokio::sync::{SetOnce, watch};

use crate::data_dir::DataDir;
use crate::disk::Database;
use crate::rows::Rows;
use index::{Edit, Index};
use record::{Key, SegmentId};

/// Methods that are not `async` may wait for the disk, so they run under [`Store::blocking`].
///
/// Locks are taken in this order: `committed`, `log`, `state`. None is held across an `await`, and a thread waits
/// only for threads that hold one, so the store also runs on a single thread.
struct Store {
    id: StoreId,
    segments: segments::Segments,
    database: Arc<backlog::Backlog>,
    stamps: stamps::Stamps,
    space: space::Space,
    /// How many appends are durable and indexed. Its holder does the next fsync, for everyone.
    committed: Mutex<u64>,
    log: Mutex<write::Log>,
    state: Mutex<State>,
    intake: write::Intake,
    reads: read::Reads,
    sweeps: sweep::Sweeps,
    compactions: compact::Compactions,
    scrubs: scrub::Scrubs,
    membership: membership::Membership,
    access: access::Access,
    buffer: buffer::Buffer,
    cold: cold::Cold,
    /// Why the store cannot go on.
    failure: Arc<SetOnce<Error>>,
    dir: DataDir,
    /// Dropped last, so it closes once the data directory is free.
    alive: watch::Sender<()>,
}

/// One lock for all that decides whether a value is present, which orders stamps against sweeps.
struct State {
    index: Index,
    /// Values that are written, and enter the index after the next fsync.
    unsynced: BTreeMap<Key, write::Unsynced>,
    /// Segments that may yet gain values.
    unsealed: BTreeSet<SegmentId>,
}

impl Store {
    fn open(dir: DataDir, capacity_bytes: Option<u64>) -> Result<Self> {
        let id = StoreId(dir.id);
        let segments = segments::Segments::new(dir.disk.clone(), id);
        let stamps = stamps::Stamps::open(dir.disk.clone(), segments.list()?.is_empty())?;
        let index = recover::recover(&dir.disk, &segments)?;
        let stored_bytes = index.segments().values().map(|usage| usage.bytes).sum();
        let next = index.segments().keys().next_back().map_or(1, |last| last.saturating_add(1));
        let store = Self {
            id,
            segments,
            database: index.database().clone(),
            stamps,
            space: space::Space::new(dir.disk.clone(), capacity_bytes, stored_bytes),
            committed: Mutex::new(0),
            log: Mutex::new(write::Log::starting_at(next)),
            state: Mutex::new(State { index, unsynced: BTreeMap::new(), unsealed: BTreeSet::new() }),
            intake: write::Intake::new(),
            reads: read::Reads::new(),
            sweeps: sweep::Sweeps::new(),
            compactions: compact::Compactions::default(),
            scrubs: scrub::Scrubs::default(),
            membership: membership::Membership::default(),
            access: access::Access::default(),
            buffer: buffer::Buffer::new(config::BUFFER_BYTES),
            cold: cold::Cold::new(),
            failure: Arc::default(),
            dir,
            alive: watch::Sender::new(()),
        };
        store.check_files().map(|_| store)
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.clone();
        runtime::blocking(move || work(&store)).await
    }

    fn load(&self) -> Result<proto::StoreLoad> {
        Ok(proto::StoreLoad { evicts: self.cold.evicts(), ..self.space.room()?.load() })
    }

    /// Refuses a call that is meant for another store.
    fn check_id(&self, named: u64) -> Result<()> {
        if named != self.id.0 {
            let message =
                format!("this is store {}, not {}: that one has moved, or lost its disk", self.id, StoreId(named));
            return Err(Error::new(ErrorKind::WrongPeer, message));
        }
        self.check_sound()
    }

    fn check_sound(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(failure.clone()))
    }

    /// Stops the store for good, since what its disk holds is no longer known.
    fn fail(&self, cause: Error) -> Error {
        let message = format!("store {} has stopped (check its disk, then start it again)", self.id);
        let error = Error::new(ErrorKind::Internal, message).caused_by(cause);
        // The first failure is the one to report.
        let _ = self.failure.set(error.clone());
        error
    }

    /// Stops the store, and has the next start rebuild the index unless all that it lacked was space.
    fn fail_index(&self, cause: Error) -> Error {
        if cause.kind() != ErrorKind::NoSpace
            && let Err(error) = recover::condemn_index(&*self.dir.disk)
        {
            tracing::warn!("{error:#}");
        }
        self.fail(cause)
    }

    /// Reads the index without the lock. The answer may be out of date at once.
    fn view<T>(&self, read: impl FnOnce(&dyn Rows) -> Result<T>) -> Result<T> {
        read(&*self.database.snapshot()).map_err(|error| self.fail_index(error))
    }

    fn edit<T>(&self, index: &mut Index, change: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.check_sound()?;
        index.edit(change).map_err(|error| self.fail_index(error))
    }

    fn sync_index(&self) -> Result<()> {
        self.check_sound()?;
        self.database.sync().map_err(|error| self.fail_index(error))
    }
}
