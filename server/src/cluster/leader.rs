//! The leader's state for the cluster. None of it is replicated: each term builds it afresh from the rows and from
//! the stores' heartbeats.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{ClusterId, Epoch, StoreId, TenantId};
use blobweave_data::{Map, Stores, StoresConfig};
use blobweave_proto::v1::{ClusterMap, ReservedShare, Store};
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::Transport;
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::ClusterState;
use super::admission::ReportedMarks;
use super::archiver::Archiver;
use super::history::Witnesses;
use super::liveness::Liveness;
use super::map::{self, GroupClass, find, free_bytes, is_ephemeral, is_provider, members};
use super::slow_disks::SlowDisks;
use super::space::SpaceWatch;
use super::view::{LeaderView, Reservation};
use crate::archive::Archives;
use crate::grant_margin;
use crate::raft::Consensus;
use crate::replicated::RaftGroup;
use crate::replicated::record::command::Action;
use crate::replicated::record::{Announce, BeginEpoch};
use crate::rows::Rows;

/// How long the leader's own reads and writes of values wait for a store that is down.
const STORE_TIMEOUT: Duration = Duration::from_secs(3);
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
/// An epoch ends early when its commits would fill one part in this many of the smallest provider.
const EPOCHS_PER_STORE: u64 = 16;
const MIN_EPOCH_BYTES: u64 = 1 << 20;
/// What every store must have free before a mount may acknowledge writes that it has not committed.
const WRITE_BACK_SPARE_BYTES: u64 = 256 << 20;

pub struct ClusterSettings {
    pub id: ClusterId,
    pub transport: Transport,
    pub archives: Archives,
    pub archive_interval: Duration,
    pub repair_after: Duration,
    pub default_replicas: u32,
    /// Lists the reservations of all catalogs.
    pub reservations: fn(&dyn Rows) -> Result<Vec<Reservation>>,
}

pub struct ClusterLeader {
    pub archiver: Archiver,
    pub(super) settings: ClusterSettings,
    /// For the version managers' membership. Rows and commands go through `raft`.
    pub(super) consensus: Arc<Consensus>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) stores: Arc<Stores>,
    pub(super) liveness: Liveness,
    pub(super) space: SpaceWatch,
    pub(super) reported_marks: ReportedMarks,
    pub(super) slow_disks: SlowDisks,
    pub(super) witnesses: Witnesses,
    pub(super) elected_at: Instant,
    published: watch::Sender<Published>,
    /// The map that `stores` follows.
    stores_map: watch::Sender<Arc<Map>>,
    /// Held throughout [`Self::publish`], so that an older map never replaces a newer one.
    publishing: Mutex<()>,
    /// Bytes committed since an epoch last ended early.
    epoch_bytes: AtomicU64,
}

type ReservedBytes = BTreeMap<StoreId, BTreeMap<TenantId, u64>>;

/// What clients and stores follow.
#[derive(Debug, Clone, Default)]
pub struct Published {
    pub epoch: Epoch,
    /// The cluster map, with the latest load of each store.
    pub map: Arc<ClusterMap>,
    /// What each provider sets aside for each tenant's volumes with `reserve`.
    reserved_bytes: Arc<ReservedBytes>,
    bytes_per_epoch: u64,
}

impl Published {
    pub(super) fn reserved_bytes(&self, store: StoreId) -> u64 {
        self.reserved_bytes.get(&store).into_iter().flatten().fold(0, |sum, (_, bytes)| sum.saturating_add(*bytes))
    }

    pub(super) fn reserved_shares(&self, store: StoreId) -> Vec<ReservedShare> {
        let shares = self.reserved_bytes.get(&store).into_iter().flatten();
        shares.map(|(tenant, bytes)| ReservedShare { tenant: tenant.0.to_vec().into(), bytes: *bytes }).collect()
    }
}

impl ClusterLeader {
    /// `rows` must be a linearizable snapshot from this term.
    pub fn new(
        settings: ClusterSettings,
        consensus: Arc<Consensus>,
        raft: Arc<RaftGroup>,
        rows: &dyn Rows,
    ) -> Result<Self> {
        let stores_map = watch::Sender::default();
        let leader = Self {
            archiver: Archiver::new(settings.archives.clone(), rows)?,
            stores: Stores::new(StoresConfig::new(settings.transport.clone(), STORE_TIMEOUT), stores_map.subscribe()),
            liveness: Liveness::new(ClusterState::load(rows)?.feature_level(), settings.repair_after),
            slow_disks: SlowDisks::default(),
            witnesses: Witnesses::default(),
            reported_marks: ReportedMarks::default(),
            space: SpaceWatch::default(),
            elected_at: Instant::now(),
            published: watch::Sender::default(),
            publishing: Mutex::default(),
            epoch_bytes: AtomicU64::new(0),
            settings,
            consensus,
            raft,
            stores_map,
        };
        leader.publish()?;
        Ok(leader)
    }

    pub fn view(self: &Arc<Self>) -> LeaderView {
        LeaderView(self.clone())
    }

    pub fn id(&self) -> ClusterId {
        self.settings.id
    }

    pub fn id_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(&self.settings.id.0)
    }

    /// The cluster's row as this member has applied it.
    pub fn local_state(&self) -> Result<ClusterState> {
        ClusterState::load(&*self.raft.local_rows())
    }

    pub fn published(&self) -> Published {
        self.published.borrow().clone()
    }

    /// Wakes its holder when the epoch or the map's revision changes, but not for a change of loads.
    pub fn subscribe(&self) -> watch::Receiver<Published> {
        self.published.subscribe()
    }

    pub fn epoch(&self) -> Epoch {
        self.published.borrow().epoch
    }

    pub(super) fn map(&self) -> Arc<ClusterMap> {
        self.published.borrow().map.clone()
    }

    /// Rebuilds [`Published`] from the rows and the latest heartbeats.
    pub fn publish(&self) -> Result<()> {
        let _publishing = self.publishing.lock();
        let rows = self.raft.local_rows();
        let mut map = map::load(&*rows)?;
        self.liveness.fill_in_loads(&mut map);

        let providers = map.stores.iter().filter(|store| is_provider(store));
        let smallest = providers.filter_map(|store| Some(store.load?.capacity_bytes)).min().unwrap_or(u64::MAX);
        let new = Published {
            reserved_bytes: Arc::new(spread_reservations(&map, &(self.settings.reservations)(&*rows)?)),
            bytes_per_epoch: (smallest / EPOCHS_PER_STORE).max(MIN_EPOCH_BYTES),
            epoch: ClusterState::load(&*rows)?.current_epoch(),
            map: Arc::new(map),
        };
        self.stores_map.send_replace(Arc::new(Map::from(&*new.map)));
        self.published.send_if_modified(|published| {
            let old = std::mem::replace(published, new);
            old.epoch != published.epoch || old.map.revision != published.map.revision
        });
        Ok(())
    }

    /// Logs a warning, and adds it to the events that `blobweave status` shows.
    pub(super) async fn announce(&self, message: String) -> Result<()> {
        self.announce_about("", message).await
    }

    /// Like [`Self::announce`], for an event that counts among those of `tenant`.
    pub(super) async fn announce_about(&self, tenant: &str, message: String) -> Result<()> {
        tracing::warn!("{message}");
        let keeps_tenants_apart = self.raft.feature_level() >= FeatureLevel::SECOND;
        let tenant = if keeps_tenants_apart { tenant.to_owned() } else { String::new() };
        self.raft.propose(Action::Announce(Announce { message, tenant })).await
    }

    pub async fn begin_epoch(&self) -> Result<()> {
        self.raft.propose(Action::BeginEpoch(BeginEpoch {})).await?;
        self.publish()
    }

    /// Counts committed bytes, and begins an epoch when the current one has grown large.
    ///
    /// A writer that waits for free space holds its epoch, and with it all the garbage of that epoch. Small epochs
    /// bound that garbage.
    pub async fn count_committed_bytes(&self, bytes: u64) -> Result<()> {
        let earlier = self.epoch_bytes.fetch_add(bytes, Ordering::Relaxed);
        if bytes > 0 && earlier.saturating_add(bytes) > self.published.borrow().bytes_per_epoch {
            self.epoch_bytes.store(0, Ordering::Relaxed);
            self.begin_epoch().await?;
        }
        Ok(())
    }

    /// Asks every store that is up what it holds, and publishes the loads. Stores that do not answer are left out.
    pub async fn survey(&self) -> Result<BTreeMap<StoreId, proto::SurveyReply>> {
        let ask = |id: StoreId| async move {
            let request = proto::SurveyRequest { store: id.0 };
            let peer = self.stores.peer(id).ok()?;
            let reply = peer.call(SURVEY_TIMEOUT, |mut store| async move { store.survey(request).await }).await;
            Some((id, reply.ok()?))
        };
        let replies = join_all(self.stores_up().into_iter().map(ask)).await;
        let replies: BTreeMap<StoreId, proto::SurveyReply> = replies.into_iter().flatten().collect();
        for (id, reply) in &replies {
            self.liveness.set_load(*id, reply.load);
        }
        self.publish()?;
        Ok(replies)
    }

    pub(super) fn stores_up(&self) -> Vec<StoreId> {
        self.stores.map().stores.iter().filter(|(_, store)| store.up).map(|(id, _)| *id).collect()
    }

    /// The free space of the providers that are up.
    pub fn free_bytes_by_pool(&self) -> BTreeMap<String, u64> {
        let mut pools: BTreeMap<String, u64> = BTreeMap::new();
        for store in self.map().stores.iter().filter(|store| store.up && is_provider(store)) {
            let Some(profile) = &store.profile else { continue };
            let free = pools.entry(profile.pool.clone()).or_default();
            *free = free.saturating_add(free_bytes(store));
        }
        pools
    }

    /// Whether a mount may acknowledge writes before it commits them. Such a write must never meet a full disk.
    pub fn has_space_for_write_back(&self, granted: bool) -> bool {
        let needed = |capacity| WRITE_BACK_SPARE_BYTES + if granted { grant_margin::of_capacity(capacity) } else { 0 };
        let lacks_space = |store: &Store| {
            store.up && store.load.is_some_and(|load| !load.evicts && free_bytes(store) < needed(load.capacity_bytes))
        };
        self.consensus.shortage().is_none() && !self.published.borrow().map.stores.iter().any(lacks_space)
    }

    /// Whether every store has a fifth of its space free. A rewrite adds pages long before it frees any, and must never be
    /// the reason why history is dropped for room.
    pub fn has_space_for_rewrites(&self) -> bool {
        let is_filling_up = |store: &Store| {
            store.up && store.load.is_some_and(|load| !load.evicts && free_bytes(store) < load.capacity_bytes / 5)
        };
        self.has_space_for_write_back(false) && !self.published.borrow().map.stores.iter().any(is_filling_up)
    }

    /// As of the latest heartbeats. A store that evicts is left out, since it makes room by itself.
    pub fn free_bytes_by_store(&self) -> BTreeMap<StoreId, u64> {
        let mut map = ClusterMap::clone(&self.map());
        self.liveness.fill_in_loads(&mut map);
        let stores = map.stores.iter().filter(|store| store.up && store.load.is_some_and(|load| !load.evicts));
        stores.map(|store| (map::id_of(store), free_bytes(store))).collect()
    }

    /// How many stores have been declared lost, if volumes in ephemeral pools are due to be checked for lost data.
    pub fn losses_to_check(&self) -> Result<Option<u64>> {
        let row = self.local_state()?.row;
        let map = self.map();
        // Until the groups have been rebuilt, a value that seems lost may be on a member that is down, or in
        // the newer directory of one that is behind.
        let is_down = |member: StoreId| find(&map, member).is_some_and(|store| !store.up && is_ephemeral(store));
        let mut behind = map.groups.iter().flat_map(|group| &group.behind);
        let is_any_behind = behind.any(|member| find(&map, StoreId(*member)).is_some_and(is_ephemeral));
        if row.losses == row.losses_checked || is_any_behind || map.groups.iter().flat_map(members).any(is_down) {
            return Ok(None);
        }
        Ok(Some(row.losses))
    }
}

/// Spreads each reservation over the providers as its volume's pages would be spread.
fn spread_reservations(map: &ClusterMap, reservations: &[Reservation]) -> ReservedBytes {
    let mut shares = ReservedBytes::new();
    for reservation in reservations {
        let class = GroupClass::for_pages(&reservation.options);
        let groups = map.groups.iter().filter(|group| class.contains(group));
        let per_group = reservation.bytes.div_ceil(groups.clone().count().max(1) as u64);
        for member in groups.flat_map(members) {
            let share = shares.entry(member).or_default().entry(reservation.tenant).or_default();
            *share = share.saturating_add(per_group);
        }
    }
    shares
}
