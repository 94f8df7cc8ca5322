//! What only the leader knows and does. None of it is replicated: each term begins afresh.

mod features;
mod flushing;
mod leases;
mod liveness;
mod mover;
mod planner;
mod room;
mod sessions;
mod status;
mod weaver;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use blobweave_core::id::{ClusterId, Epoch};
use blobweave_data::{Map, Stores, StoresConfig};
use blobweave_proto::convert::{nanoseconds, required};
use blobweave_proto::v1::{StoreRole, submit_request};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use bytes::Bytes;
pub use liveness::free_bytes;
use parking_lot::Mutex;
pub use sessions::Holds;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use super::state::record::command::Action;
use super::state::record::{BeginEpoch, Cluster, Command, Reply, Request, Volume};
use super::state::{self, keys};
use super::{Manager, ManagerConfig, archiver, collect};
use crate::raft::Consensus;

/// For how long the leader's own reads and writes wait for a store that is away.
const STORE_PATIENCE: Duration = Duration::from_secs(3);
const ARCHIVE_PATIENCE: Duration = Duration::from_secs(60);
const TAKE_OVER_PAUSE: Duration = Duration::from_millis(100);
/// An epoch ends early when its commits would fill this part of the smallest provider.
const EPOCHS_PER_STORE: u64 = 16;
const LEAST_EPOCH_BYTES: u64 = 1 << 20;
const WAITING_COLLECTS: usize = 256;

/// Someone who waits for a cycle of garbage collection.
pub type Collecting = oneshot::Sender<Result<proto::CollectReply>>;

pub struct Leader {
    pub cluster: ClusterId,
    pub config: ManagerConfig,
    pub consensus: Arc<Consensus>,
    pub stores: Arc<Stores>,
    pub sessions: sessions::Sessions,
    pub flushing: flushing::Flushing,
    pub archiver: archiver::Archiver,
    pub pinned: collect::Pinned,
    pub since: Instant,
    /// A commit waits for a removed tree to be released.
    pub trash_in_the_way: AtomicBool,
    news: watch::Sender<News>,
    map: watch::Sender<Arc<Map>>,
    heard: Mutex<BTreeMap<u64, liveness::Heard>>,
    leases: leases::Leases,
    weaves: weaver::Weaves,
    epoch_bytes: AtomicU64,
    collects: mpsc::Sender<Collecting>,
}

/// What clients and stores follow.
#[derive(Debug, Clone, Default)]
pub struct News {
    pub epoch: Epoch,
    /// With the latest loads.
    pub map: Arc<proto::ClusterMap>,
    /// For each provider, its share of what is set aside for volumes with `reserve`.
    pub reserved_bytes: Arc<BTreeMap<u64, u64>>,
    bytes_per_epoch: u64,
}

/// Leads for as long as each term of this member lasts.
pub async fn lead_when_elected(manager: Arc<Manager>) -> Result<()> {
    let mut leadership = manager.consensus.leadership();
    loop {
        let term = *leadership.borrow_and_update();
        let ended = tokio::select! {
            biased;
            changed = leadership.wait_for(|now| *now != term) => changed.is_err(),
            Err(error) = lead(&manager), if term.is_some() => {
                tracing::debug!("cannot take over yet: {error:#}");
                false
            }
        };
        manager.leader.send_replace(None);
        if ended {
            return Ok(());
        }
        if *leadership.borrow() == term {
            tokio::time::sleep(TAKE_OVER_PAUSE).await;
        }
    }
}

async fn lead(manager: &Manager) -> Result<()> {
    let rows = manager.consensus.read().await?;
    let (config, map) = (manager.config.clone(), watch::Sender::default());
    let stores = Stores::new(StoresConfig::new(manager.transport.clone(), STORE_PATIENCE), map.subscribe());
    let (collects, waiting) = mpsc::channel(WAITING_COLLECTS);
    let leader = Arc::new(Leader {
        cluster: *required(manager.dir.cluster().get(), "cluster")?,
        consensus: manager.consensus.clone(),
        sessions: sessions::Sessions::new(config.session_lease),
        flushing: flushing::Flushing::new(&*rows)?,
        archiver: archiver::Archiver::new(manager.archives.clone(), &*rows)?,
        pinned: collect::Pinned::default(),
        since: Instant::now(),
        trash_in_the_way: AtomicBool::new(false),
        news: watch::Sender::default(),
        heard: Mutex::default(),
        leases: leases::Leases::new(),
        weaves: weaver::Weaves::default(),
        epoch_bytes: AtomicU64::new(0),
        config,
        stores,
        map,
        collects,
    });
    drop(rows);
    leader.publish()?;
    leader.raise_feature_level().await?;
    manager.leader.send_replace(Some(leader.clone()));
    tracing::info!("leading cluster {}", leader.cluster);
    let upkeep = async {
        // Half a catalogue would pass for garbage.
        archiver::restore(&leader).await;
        let (collection, archiving) = (collect::run(&leader, waiting), archiver::run(&leader));
        tokio::join!(leader.move_groups(), leader.finish_weaves(), leader.follow_flushes(), collection, archiving);
    };
    tokio::join!(leader.watch_stores(), upkeep);
    Ok(())
}

fn written_bytes(request: &proto::SubmitRequest) -> u64 {
    use submit_request::Action::{Commit, Stage};
    let (Some(Commit(proto::Commit { changes, .. })) | Some(Stage(proto::Stage { changes, .. }))) = &request.action
    else {
        return 0;
    };
    let length = |change: &proto::Change| match &change.action {
        Some(proto::change::Action::Write(write)) => write.length,
        _ => 0,
    };
    changes.iter().map(length).fold(0, u64::saturating_add)
}

impl Leader {
    pub fn cluster_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(&self.cluster.0)
    }

    pub fn news(&self) -> News {
        self.news.borrow().clone()
    }

    /// Commits a command. A refusal is inside the reply.
    async fn decide(&self, action: Action) -> Result<Reply> {
        let command = Command { time: nanoseconds(runtime::now()), action: Some(action) };
        keys::decode(self.consensus.propose(state::encode_command(&command)).await?)
    }

    /// Commits a command of the leader's own, and returns whether it has more to do.
    pub async fn propose(&self, action: Action) -> Result<bool> {
        let reply = self.decide(action).await?;
        reply.refusal.map_or(Ok(reply.more), |refusal| Err(refusal.into()))
    }

    /// A caller that acts under a grant is not trusted with tickets.
    pub async fn submit(&self, mut request: proto::SubmitRequest, granted: bool) -> Result<proto::SubmitReply> {
        use submit_request::Action::{CloneVolume, Commit, CreateVolume, DeleteVolume, ResizeVolume, Rollback};
        let screened = self.screen(&mut request).await?;
        let volume = request.volume;
        let contender = state::sole::contender(&request);
        if let Some(own) = contender {
            self.recall(volume, own).await?;
        }
        let is_attached = || Volume::load(&*self.consensus.local(), volume).is_ok_and(|volume| volume.attachment != 0);
        let names_lease =
            |change: &proto::Change| matches!(change.action, Some(proto::change::Action::RequireLease(_)));
        match &request.action {
            Some(submit_request::Action::UseAlone(_)) => {
                let is_held = state::sole::holder(&*self.consensus.local(), volume)?.is_some();
                if !self.leases.allows_sole_use(volume, is_held) {
                    return Ok(proto::SubmitReply::default());
                }
            }
            Some(submit_request::Action::Attach(lease)) => self.detach_lapsed(volume, *lease).await?,
            Some(Commit(commit)) if commit.changes.iter().any(names_lease) => {}
            // A host that has died must not keep others from the volume.
            Some(Commit(_) | Rollback(_)) if is_attached() => self.detach_lapsed(volume, 0).await?,
            _ => {}
        }
        let tagged = match &request.action {
            Some(submit_request::Action::TagTogether(together)) => together.volumes.clone(),
            Some(Commit(_)) => self.flushing.vouch(volume).await.map(|()| Vec::new())?,
            _ => vec![volume],
        };
        let claims_space =
            matches!(request.action, Some(CreateVolume(_) | CloneVolume(_) | ResizeVolume(_) | DeleteVolume(_)));
        let mut free: BTreeMap<String, u64> = BTreeMap::new();
        if claims_space {
            for store in self.news().map.stores.iter().filter(|store| store.up) {
                if let Some(profile) = store.profile.as_ref().filter(|profile| profile.role() == StoreRole::Provider) {
                    let pool = free.entry(profile.pool.clone()).or_default();
                    *pool = pool.saturating_add(free_bytes(store));
                }
            }
        }
        let written_bytes = written_bytes(&request);
        let request = Request {
            submitted: Some(request),
            default_replicas: self.config.default_replicas,
            free_bytes: free,
            granted,
        };
        let reply = self.decide(Action::Request(request)).await?;
        if claims_space {
            self.publish()?;
        }
        if let Some(refusal) = reply.refusal {
            self.weaves.hurry(volume, &reply.due);
            self.trash_in_the_way.fetch_or(refusal.reason() == proto::Reason::Busy, Ordering::Relaxed);
            return Err(screened.explain(refusal));
        }
        self.count_towards_epoch(written_bytes).await?;
        let mut submitted = reply.submitted.unwrap_or_default();
        if submitted.alone {
            contender.into_iter().for_each(|lease| self.leases.keep(lease, 0));
            submitted.alone = self.has_room_for_pipelines();
        }
        self.await_tags(&tagged, &submitted).await?;
        if submitted.lease != 0 {
            self.leases.keep(submitted.lease, 0);
        }
        if granted {
            self.weaves.hurry(volume, &reply.due);
            return Ok(submitted);
        }
        Ok(proto::SubmitReply { tickets: self.issue_tickets(volume, &reply.due), ..submitted })
    }

    /// A writer that waits for room holds its epoch, and with it all garbage of that epoch. So epochs are kept small.
    async fn count_towards_epoch(&self, bytes: u64) -> Result<()> {
        let earlier = self.epoch_bytes.fetch_add(bytes, Ordering::Relaxed);
        if bytes > 0 && earlier.saturating_add(bytes) > self.news.borrow().bytes_per_epoch {
            self.epoch_bytes.store(0, Ordering::Relaxed);
            self.propose(Action::BeginEpoch(BeginEpoch {})).await?;
            self.publish()?;
        }
        Ok(())
    }

    pub async fn collect(&self) -> Result<proto::CollectReply> {
        let (waiter, reply) = oneshot::channel();
        let deposed = || Error::new(ErrorKind::Unavailable, "the leader changed during the collection");
        self.collects.send(waiter).await.map_err(|_| deposed())?;
        let reply = reply.await.map_err(|_| deposed())??;
        // The archive's space comes back too, but an archive that fails or is slow delays only itself.
        if self.archiver.is_on() {
            drop(tokio::time::timeout(ARCHIVE_PATIENCE, self.archiver.round_now()).await);
        }
        Ok(reply)
    }

    /// Brings the news up to date with the rows and the heartbeats, and wakes those who wait for it.
    pub fn publish(&self) -> Result<()> {
        // Held throughout, so that older news never follows newer.
        let heard = self.heard.lock();
        let rows = self.consensus.local();
        let mut map = state::map::load(&*rows)?;
        for store in &mut map.stores {
            store.load = store.profile.as_ref().and_then(|profile| heard.get(&profile.id)?.load);
        }
        let reserved_bytes = Arc::new(liveness::shares(&map, &state::reservations(&*rows)?));
        let providers =
            map.stores.iter().filter(|store| store.profile.as_ref().is_some_and(|it| it.role() == StoreRole::Provider));
        let smallest = providers.filter_map(|store| Some(store.load?.capacity_bytes)).min().unwrap_or(u64::MAX);
        let bytes_per_epoch = (smallest / EPOCHS_PER_STORE).max(LEAST_EPOCH_BYTES);
        let news = News { bytes_per_epoch, epoch: Cluster::load(&*rows)?.epoch(), map: Arc::new(map), reserved_bytes };
        self.map.send_replace(Arc::new(Map::from(&*news.map)));
        self.news.send_if_modified(|known| {
            let old = std::mem::replace(known, news);
            (old.epoch, old.map.revision) != (known.epoch, known.map.revision)
        });
        Ok(())
    }
}
