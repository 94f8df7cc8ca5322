//! A client's session with the version managers, kept alive by a long poll of the `Renew` RPC.
//!
//! Each reply brings the current epoch and the cluster map. Each request lists the client's *holds*: the epochs,
//! versions and drafts that garbage collection must spare. If a session lapses, reads and commits may fail, but nothing
//! wrong is read or committed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{ClusterId, Epoch, InodeId, TenantId, Version, VolumeId};
use blobweave_core::limits::HOLDS_PER_SESSION;
use blobweave_data::Map;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_rpc::retry::Backoff;
use blobweave_rpc::{CallTimeouts, ConnectOptions, LONG_POLL, Managers, runtime};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use crate::Result;
use crate::epoch_pins::EpochPins;
use crate::uncommitted::UncommittedSet;

/// The map's revision ignores the stores' free space, so the map is also fetched once it is this old.
const MAX_MAP_AGE: Duration = Duration::from_secs(10);
/// How long a renewal, and with it a garbage collection, waits for uncommitted values to be restamped.
const RESTAMP_WAIT: Duration = Duration::from_secs(1);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Something that garbage collection must spare.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HoldTarget {
    /// Every value of the tenant that is stamped with the session's epoch or a later one. A handle of a volume holds
    /// this, since it may begin an upload at any moment.
    Tenant(TenantId),
    /// Every value of the tenant that is stamped with this epoch or a later one.
    Epoch(TenantId, Epoch),
    Version(VolumeId, Version),
    Draft(VolumeId, InodeId),
}

/// Keeps its target from garbage collection until it is dropped.
pub(crate) struct Hold {
    session: Arc<Session>,
    target: HoldTarget,
}

/// An epoch, with a hold on it.
pub(crate) struct HeldEpoch {
    pub(crate) epoch: Epoch,
    pub(crate) hold: Hold,
}

pub(crate) struct Session {
    id: u64,
    managers: Managers,
    map: watch::Sender<Arc<Map>>,
    /// The highest count of requests that the managers have reported.
    request_count: AtomicU64,
    /// This client's calls to the managers, without those that only keep the session.
    call_count: AtomicU64,
    /// The cluster has feature level 2, and no grant limits the client.
    may_carry_and_rewrite: AtomicBool,
    state: Mutex<SessionState>,
    epoch_pins: EpochPins,
    uncommitted: UncommittedSet,
    /// Ends the long poll early, so that the leader hears of a tenant before the client's first upload to it.
    tenant_added: Notify,
}

#[derive(Default)]
struct SessionState {
    epoch: Epoch,
    /// The number of live [`Hold`]s on each target.
    holds: BTreeMap<HoldTarget, usize>,
    /// The tenants in the last renewal.
    reported_tenants: BTreeSet<TenantId>,
}

impl Hold {
    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.session
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let holds = &mut self.session.state.lock().holds;
        debug_assert!(holds.contains_key(&self.target), "every hold is counted");
        match holds.get_mut(&self.target) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                holds.remove(&self.target);
            }
        }
    }
}

impl Session {
    pub(crate) async fn open(options: &ConnectOptions) -> Result<Arc<Self>> {
        let session = Self {
            managers: Managers::new(&options.endpoints, &options.transport)?,
            id: runtime::random(),
            map: watch::Sender::default(),
            request_count: AtomicU64::new(0),
            call_count: AtomicU64::new(0),
            may_carry_and_rewrite: AtomicBool::new(false),
            state: Mutex::default(),
            epoch_pins: EpochPins::default(),
            uncommitted: UncommittedSet::default(),
            tenant_added: Notify::new(),
        };
        session.refresh(options.connect_timeout).await?;
        Ok(Arc::new(session))
    }

    pub(crate) fn managers(&self) -> &Managers {
        &self.managers
    }

    pub(crate) fn uncommitted(&self) -> &UncommittedSet {
        &self.uncommitted
    }

    pub(crate) fn watch_map(&self) -> watch::Receiver<Arc<Map>> {
        self.map.subscribe()
    }

    pub(crate) fn request_count(&self) -> u64 {
        self.request_count.load(Ordering::Relaxed)
    }

    pub(crate) fn observe_request_count(&self, count: u64) {
        self.request_count.fetch_max(count, Ordering::Relaxed);
    }

    pub(crate) fn call_count(&self) -> u64 {
        self.call_count.load(Ordering::Relaxed)
    }

    /// Whether the leader takes pages in this client's commits, and its rewrites of blobs.
    pub(crate) fn may_carry_and_rewrite(&self) -> bool {
        self.may_carry_and_rewrite.load(Ordering::Relaxed)
    }

    pub(crate) fn count_call(&self) {
        self.call_count.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn hold(self: &Arc<Self>, target: HoldTarget) -> Hold {
        let mut state = self.state.lock();
        *state.holds.entry(target).or_default() += 1;
        if matches!(target, HoldTarget::Tenant(tenant) if !state.reported_tenants.contains(&tenant)) {
            self.tenant_added.notify_waiters();
        }
        Hold { session: self.clone(), target }
    }

    /// Holds the epoch that new values are stamped with. Reading and holding it are one step, so no renewal can report
    /// a newer epoch in between.
    pub(crate) fn hold_current_epoch(self: &Arc<Self>, tenant: TenantId) -> HeldEpoch {
        let mut state = self.state.lock();
        let epoch = state.epoch;
        let target = HoldTarget::Epoch(tenant, epoch);
        *state.holds.entry(target).or_default() += 1;
        HeldEpoch { epoch, hold: Hold { session: self.clone(), target } }
    }

    /// Every call that asks the leader for a version or a draft, and then holds it, must run through these.
    pub(crate) fn epoch_pins(&self) -> &EpochPins {
        &self.epoch_pins
    }

    /// Fetches the epoch and the map now.
    pub(crate) async fn refresh(&self, retry_for: Duration) -> Result<()> {
        let epoch = self.renew(CallTimeouts::retry_for(retry_for), true).await?;
        self.enter_epoch(epoch).await;
        Ok(())
    }

    /// Fetches the count of requests now. Unlike [`Session::refresh`], this waits for no call that opens something.
    pub(crate) async fn refresh_request_count(&self, retry_for: Duration) -> Result<()> {
        self.renew(CallTimeouts::retry_for(retry_for), true).await.map(drop)
    }

    /// Renews the session and restamps its uncommitted values, for ever.
    pub(crate) async fn keep_alive(self: Arc<Self>) {
        tokio::join!(self.keep_renewing(), self.uncommitted.keep_restamping());
    }

    async fn keep_renewing(&self) {
        let mut map_fetched = Instant::now();
        let mut backoff = Backoff::start();
        loop {
            // Once the values are restamped, this renewal no longer holds the old epoch.
            let _ = timeout(RESTAMP_WAIT, self.uncommitted.wait_until_restamped()).await;
            let want_map = map_fetched.elapsed() > MAX_MAP_AGE;
            let renewed = tokio::select! {
                biased;
                renewed = self.renew(CallTimeouts { retry_for: Duration::ZERO, server_time: LONG_POLL }, want_map) => renewed,
                () = self.tenant_added.notified() => continue,
            };
            match renewed {
                Ok(epoch) => {
                    self.enter_epoch(epoch).await;
                    backoff = Backoff::start();
                    if want_map {
                        map_fetched = Instant::now();
                    }
                }
                Err(error) => {
                    tracing::debug!("cannot renew the session: {error:#}");
                    backoff.pause().await;
                }
            }
        }
    }

    /// Makes one `Renew` call, and applies all of the reply except the epoch, which it returns. With `want_map`, the
    /// leader answers at once and includes the map.
    async fn renew(&self, timeouts: CallTimeouts, want_map: bool) -> Result<Epoch> {
        let attempt = |mut manager: ManagerClient<_>| async move { manager.renew(self.renew_request(want_map)).await };
        let reply = self.managers.call(timeouts, attempt).await?;

        let cluster = ClusterId::try_from(&reply.cluster[..])?;
        self.managers.cluster().get_or_init(|| cluster);
        for address in &reply.managers {
            self.managers.add_address(address);
        }
        self.observe_request_count(reply.count);
        let has_level = FeatureLevel::from_wire(reply.feature_level) >= FeatureLevel::SECOND;
        self.may_carry_and_rewrite.store(has_level && !reply.granted, Ordering::Relaxed);
        if let Some(map) = reply.map.filter(|map| map.revision >= self.map.borrow().revision) {
            self.map.send_replace(Arc::new(Map::from(&map)));
        }
        Ok(reply.epoch)
    }

    async fn enter_epoch(&self, epoch: Epoch) {
        if epoch <= self.state.lock().epoch {
            return;
        }
        self.epoch_pins.drain().await;
        let mut state = self.state.lock();
        state.epoch = state.epoch.max(epoch);
        self.uncommitted.epoch_began(state.epoch);
    }

    fn renew_request(&self, want_map: bool) -> proto::RenewRequest {
        let map_revision = self.map.borrow().revision;
        let mut state = self.state.lock();
        let mut request =
            proto::RenewRequest { session: self.id, epoch: state.epoch, map_revision, want_map, ..Default::default() };
        let list = |holds: &mut Vec<proto::Hold>, volume: VolumeId, number: u64| {
            if holds.len() < HOLDS_PER_SESSION {
                holds.push(proto::Hold { volume: volume.0, number });
            }
        };
        let mut held_epochs = BTreeMap::new();
        // In falling order, so that each tenant's oldest epoch is the last to be assigned.
        for target in state.holds.keys().rev() {
            match *target {
                HoldTarget::Tenant(tenant) => {
                    held_epochs.entry(tenant).or_insert(0);
                }
                HoldTarget::Epoch(tenant, epoch) => {
                    held_epochs.insert(tenant, epoch);
                }
                HoldTarget::Version(volume, version) => list(&mut request.versions, volume, version),
                HoldTarget::Draft(volume, inode) => list(&mut request.drafts, volume, inode.0),
            }
        }

        // A leader of the first release reads only `held_epoch`.
        request.held_epoch = held_epochs.values().copied().filter(|epoch| *epoch > 0).min().unwrap_or(0);
        state.reported_tenants = held_epochs.keys().copied().collect();
        if held_epochs.len() <= HOLDS_PER_SESSION {
            let hold = |(tenant, held_epoch): (TenantId, Epoch)| proto::TenantHold {
                tenant: Bytes::copy_from_slice(&tenant.0),
                held_epoch,
            };
            request.tenants = Some(proto::TenantHolds { holds: held_epochs.into_iter().map(hold).collect() });
        }
        request
    }

    /// Ends the session. A session that is not closed lapses by itself, so this tries the managers for only one round.
    pub(crate) async fn close(&self) {
        let request = || proto::RenewRequest { session: self.id, close: true, ..Default::default() };
        let attempt = |mut manager: ManagerClient<_>| async move { manager.renew(request()).await };
        let call = self.managers.call(CallTimeouts::retry_for(Duration::ZERO), attempt);
        if let Ok(Err(error)) = timeout(CLOSE_TIMEOUT, call).await {
            tracing::debug!("cannot close the session: {error:#}");
        }
    }
}
