//! The leader's part in the archive. It runs beside all else, so an archive that fails holds up nothing but itself.
//!
//! One task has packs written as stores ask for them. Another works in *rounds*: it has sparse packs rewritten, makes
//! a recovery point, and only then removes the objects that neither the tables nor that point need.

mod audit;
mod lineage;
mod packer;
mod point;
mod repack;
mod restore;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use parking_lot::Mutex;
pub use restore::restore;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use super::leader::Leader;
use super::state::record::command::Action;
use super::state::record::{Archive, ChangePacks, Cluster};
use crate::archive::{Archives, pack};

/// For one call to a store, which may read and write a few packs.
const STORE_WORK: Duration = Duration::from_secs(600);
/// After a round that failed, and between rounds while packs are being copied from another archive.
const RETRY: Duration = Duration::from_secs(2);

pub struct Archiver {
    archives: Archives,
    /// The round that this leader began last, and the packs that it has named in it.
    round: Mutex<Option<(u64, u32)>>,
    /// This leader has found the archive to be as the tables say, so stores may drop what it holds.
    pub is_trusted: AtomicBool,
    /// By group, the store that last asked for a pack.
    wanted: Mutex<BTreeMap<u32, u64>>,
    wake_packer: Notify,
    /// Held from asking for a group's pack until it is listed, so that no value is packed twice.
    turns: Mutex<BTreeMap<u32, Arc<tokio::sync::Mutex<()>>>>,
    /// How many rounds were asked for, and of the last that ended, how many it answers and how it ended.
    asked: watch::Sender<u64>,
    answered: watch::Sender<(u64, Option<Error>)>,
    packing_failure: Mutex<Option<Error>>,
    /// What the cluster waits for, until a recovery point has been taken in.
    pub restoring: watch::Sender<Option<String>>,
}

impl Archiver {
    pub fn new(archives: Archives, rows: &dyn crate::rows::Rows) -> Result<Self> {
        let (archive, is_empty) = (Archive::load(rows)?, Cluster::load(rows)?.last_volume == 0);
        let restores = !archive.restored && is_empty && (archives.source.is_some() || archive.imported > 0);
        Ok(Self {
            archives,
            round: Mutex::default(),
            is_trusted: AtomicBool::new(false),
            wanted: Mutex::default(),
            wake_packer: Notify::new(),
            turns: Mutex::default(),
            asked: watch::Sender::default(),
            answered: watch::Sender::default(),
            packing_failure: Mutex::default(),
            restoring: watch::Sender::new(restores.then(|| "it looks for a recovery point".to_owned())),
        })
    }

    pub fn is_on(&self) -> bool {
        self.archives.own.is_some()
    }

    pub fn want_packs(&self, store: u64, groups: &[u32]) {
        if self.is_on() && !groups.is_empty() {
            self.wanted.lock().extend(groups.iter().map(|group| (*group, store)));
            self.wake_packer.notify_one();
        }
    }

    /// Refuses what must wait for the catalogue.
    pub fn check_restored(&self) -> Result<()> {
        let waiting = self.restoring.borrow().clone();
        waiting.map_or(Ok(()), |cause| {
            Err(Error::new(ErrorKind::Unavailable, format!("the cluster is being restored: {cause}")))
        })
    }

    /// Returns once a round that began after the call has ended.
    pub async fn round_now(&self) -> Result<()> {
        self.archives.get(false)?;
        let (mut answered, mut number) = (self.answered.subscribe(), 0);
        self.asked.send_modify(|asked| (*asked, number) = (*asked + 1, *asked + 1));
        let deposed = |_| Error::new(ErrorKind::Unavailable, "the leader changed");
        let failure = answered.wait_for(|(answered, _)| *answered >= number).await.map_err(deposed)?.1.clone();
        // Not `Unavailable`, which would pass for the version managers being away.
        failure.map_or(Ok(()), |cause| {
            Err(Error::new(ErrorKind::Internal, "no whole recovery point was made").caused_by(cause))
        })
    }

    pub fn status(&self, rows: &dyn crate::rows::Rows) -> Result<Option<proto::ArchiveStatus>> {
        let archive = Archive::load(rows)?;
        let failure = self.answered.borrow().1.clone().or_else(|| self.packing_failure.lock().clone());
        let unnamed = self.archives.get(false).err().filter(|_| archive.own_bytes > 0);
        let is_shown = self.is_on() || archive.own_bytes > 0 || archive.foreign_bytes > 0;
        Ok(is_shown.then(|| proto::ArchiveStatus {
            recovery_point: archive.newest.map_or(0, |newest| newest.time),
            stored_bytes: archive.own_bytes,
            restoring_bytes: archive.foreign_bytes,
            problem: unnamed.or(failure).map(|error| format!("{error:#}")).unwrap_or_default(),
        }))
    }

    fn round(&self) -> Result<u64> {
        let round = self.round.lock().map(|(round, _)| round);
        round.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the archive has not been reached yet"))
    }

    fn new_pack(&self) -> Result<u64> {
        let mut round = self.round.lock();
        let named = round.as_mut().and_then(|(round, count)| {
            *count = count.checked_add(1)?;
            Some(pack::id(*round, *count))
        });
        named.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the archive has not been reached yet"))
    }
}

impl Leader {
    async fn change_packs(&self, change: ChangePacks) -> Result<()> {
        self.propose(Action::ChangePacks(change)).await.map(drop)
    }

    /// The members of a group and the store that is joining it, as the rows have them now.
    fn stores_of(&self, group: u32) -> Result<Vec<proto::Store>> {
        let map = super::state::map::load(&*self.consensus.local())?;
        let group = map.groups.iter().find(|other| other.id == group);
        let involved = |store: &proto::Store| {
            group.is_some_and(|group| super::state::moves::involves(group, super::state::map::id_of(store)))
        };
        Ok(map.stores.iter().filter(|store| involved(store)).cloned().collect())
    }
}

pub async fn run(leader: &Leader) {
    tokio::join!(packer::run(leader), make_rounds(leader));
}

async fn make_rounds(leader: &Leader) {
    let (archiver, mut rounds) = (&leader.archiver, point::Rounds::default());
    let (mut asked, mut next, mut answered) = (archiver.asked.subscribe(), Instant::now(), 0);
    loop {
        drop(timeout_at(next, asked.wait_for(|asked| *asked > answered)).await);
        let (began, number) = (Instant::now(), *asked.borrow());
        let is_restoring =
            |leader: &Leader| Archive::load(&*leader.consensus.local()).is_ok_and(|it| it.foreign_bytes > 0);
        if !archiver.is_on() && !is_restoring(leader) {
            archiver.answered.send_replace((number, None));
            return;
        }
        let failure = round(leader, &mut rounds, number > answered).await.err();
        let text = |failure: &Option<Error>| failure.as_ref().map(|error| format!("{error:#}"));
        if let Some(new) = text(&failure).filter(|_| archiver.answered.borrow().1.is_none()) {
            tracing::warn!("archiving will be tried again: {new}");
        }
        let interval = leader.config.archive_interval;
        // A point that lacks something is not made whole by making it again.
        next = match failure.as_ref().is_some_and(|error| error.kind() != ErrorKind::Corrupt) || is_restoring(leader) {
            true => Instant::now() + RETRY.max(began.elapsed()).min(interval),
            false => began + interval,
        };
        answered = number;
        archiver.answered.send_replace((number, failure));
    }
}

/// A `thorough` round also rewrites packs of which only a little is dead.
async fn round(leader: &Leader, rounds: &mut point::Rounds, thorough: bool) -> Result<()> {
    let (archiver, state) = (&leader.archiver, Archive::load(&*leader.consensus.read().await?)?);
    let begun = lineage::begin_round(leader, archiver.archives.own.as_deref(), &state).await;
    if begun.as_ref().is_err_and(|error| error.kind() == ErrorKind::WrongPeer) {
        *archiver.round.lock() = None;
        archiver.is_trusted.store(false, Ordering::Relaxed);
    }
    *archiver.round.lock() = Some((begun?, 0));
    archiver.is_trusted.store(true, Ordering::Relaxed);
    archiver.wake_packer.notify_one();
    if state.foreign_bytes > 0 {
        audit::audit(leader, true).await?;
    }
    // Space that cannot be freed now is no reason to do without a recovery point.
    let repacked = repack::run(leader, thorough).await;
    if let Some(archive) = &archiver.archives.own {
        let foreign_bytes = Archive::load(&*leader.consensus.local())?.foreign_bytes;
        if foreign_bytes > 0 {
            let message =
                format!("{foreign_bytes} bytes are still to be copied from the archive that was restored from");
            return repacked.and(Err(Error::new(ErrorKind::Unavailable, message)));
        }
        rounds.make_point(leader, archive, thorough).await?;
    }
    repacked
}
