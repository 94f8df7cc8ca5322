//! The leader's work on the archive. It runs beside all other work, so an archive that fails delays only itself.
//!
//! The [`packer`] has packs written as stores ask for them. A second task works in numbered [`rounds`]. Each round has
//! sparse packs rewritten, makes a recovery [`point`], and only then removes the objects that neither the tables of
//! packs nor that point need.

mod adopt;
mod audit;
mod lineage;
pub mod packer;
pub mod point;
mod point_objects;
mod repack;
pub mod restore;
pub mod rounds;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use parking_lot::Mutex;

use self::packer::PackQueue;
use self::restore::RestoreProgress;
use self::rounds::RoundRequests;
use super::map::{self, id_of, involves};
use super::tables::Archive;
use super::{ClusterLeader, ClusterState};
use crate::archive::{Archives, pack};
use crate::rows::Rows;

/// For one call to a store, which may read and write a few packs.
const STORE_TIMEOUT: Duration = Duration::from_secs(600);
/// The pause between attempts to restore, and between rounds while packs are being copied from another archive.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Which of a cluster's two archives is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// The archive that the cluster writes to.
    Own,
    /// The archive that the cluster was restored from, and only reads.
    Foreign,
}

/// The round that this leader began last.
struct CurrentRound {
    number: u64,
    /// How many pack ids the round has given out.
    packs: u32,
}

pub struct Archiver {
    archives: Archives,
    round: Mutex<Option<CurrentRound>>,
    is_verified: AtomicBool,
    pack_queue: PackQueue,
    round_requests: RoundRequests,
    restore: RestoreProgress,
}

impl Archiver {
    pub(super) fn new(archives: Archives, rows: &dyn Rows) -> Result<Self> {
        let archive = Archive::load(rows)?;
        let has_source = archives.source.is_some() || archive.imported > 0;
        let must_restore = has_source && !archive.restored && ClusterState::load(rows)?.is_unused();
        Ok(Self {
            archives,
            round: Mutex::default(),
            is_verified: AtomicBool::new(false),
            pack_queue: PackQueue::default(),
            round_requests: RoundRequests::default(),
            restore: RestoreProgress::new(must_restore),
        })
    }

    /// Whether the cluster has an archive to write to.
    pub fn is_enabled(&self) -> bool {
        self.archives.own.is_some()
    }

    /// Whether this leader has found the archive to be the one that the tables describe. Only then may stores evict
    /// the values that it holds.
    pub(super) fn is_verified(&self) -> bool {
        self.is_verified.load(Ordering::Relaxed)
    }

    /// Notes the groups in which a store has values that are in no pack.
    pub(super) fn request_packs(&self, store: StoreId, groups: &[u32]) {
        if self.is_enabled() && !groups.is_empty() {
            self.pack_queue.add(store, groups.iter().copied().map(GroupId));
        }
    }

    /// Fails while a recovery point is being loaded, since the catalog is incomplete until then.
    pub fn check_restored(&self) -> Result<()> {
        match self.restore.waiting_for() {
            Some(cause) => Err(Error::new(ErrorKind::Unavailable, format!("the cluster is being restored: {cause}"))),
            None => Ok(()),
        }
    }

    /// Asks for a round, and returns once a round that began after this call has ended.
    pub async fn run_round_now(&self) -> Result<()> {
        self.archive(Origin::Own)?;
        self.round_requests.request().await
    }

    /// `None` means that the cluster neither has an archive nor depends on one.
    pub(super) fn status(&self, rows: &dyn Rows) -> Result<Option<proto::ArchiveStatus>> {
        let archive = Archive::load(rows)?;
        if !self.is_enabled() && archive.own_bytes == 0 && archive.foreign_bytes == 0 {
            return Ok(None);
        }
        let missing_flag = self.archive(Origin::Own).err().filter(|_| archive.own_bytes > 0);
        let problem =
            missing_flag.or_else(|| self.round_requests.last_failure()).or_else(|| self.pack_queue.last_failure());
        Ok(Some(proto::ArchiveStatus {
            recovery_point: archive.newest.map_or(0, |newest| newest.time),
            stored_bytes: archive.own_bytes,
            restoring_bytes: archive.foreign_bytes,
            problem: problem.map(|error| format!("{error:#}")).unwrap_or_default(),
        }))
    }

    /// Fails if this version manager was started without that archive.
    fn archive(&self, origin: Origin) -> Result<&crate::archive::Archive> {
        self.archives.get(origin == Origin::Foreign)
    }

    fn enter_round(&self, number: u64) {
        *self.round.lock() = Some(CurrentRound { number, packs: 0 });
        self.is_verified.store(true, Ordering::Relaxed);
        self.pack_queue.wake();
    }

    /// Stops packing and eviction, because the archive belongs to another cluster or to a newer copy of this one.
    fn distrust_archive(&self) {
        *self.round.lock() = None;
        self.is_verified.store(false, Ordering::Relaxed);
    }

    fn current_round(&self) -> Result<u64> {
        self.round.lock().as_ref().map(|round| round.number).ok_or_else(no_round)
    }

    fn allocate_pack_id(&self) -> Result<u64> {
        let mut round = self.round.lock();
        let round = round.as_mut().ok_or_else(no_round)?;
        round.packs = round.packs.checked_add(1).ok_or_else(no_round)?;
        Ok(pack::id(round.number, round.packs))
    }
}

fn no_round() -> Error {
    Error::new(ErrorKind::Unavailable, "the archive has not been reached yet")
}

/// The members of a group and the store that is joining it. They come from the rows, since the published map may lag.
fn stores_of(leader: &ClusterLeader, group: GroupId) -> Result<Vec<proto::Store>> {
    let map = map::load(&*leader.raft.local_rows())?;
    let Some(group) = map.groups.iter().find(|other| other.id == group.0) else { return Ok(Vec::new()) };
    Ok(map.stores.iter().filter(|store| involves(group, id_of(store))).cloned().collect())
}
