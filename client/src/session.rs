//! A client's session with the version managers. It brings the epoch and the cluster map, and tells garbage collection
//! what the client still needs. If it lapses, reads and commits may fail, but nothing wrong is read or committed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use blobweave_core::id::{ClusterId, Epoch, Version, VolumeId};
use blobweave_data::Map;
use blobweave_proto::v1 as proto;
use blobweave_rpc::{CallTimeouts, LONG_POLL, Managers, runtime};
use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard, watch};
use tokio::time::Instant;

use crate::stamps::{self, Stamped};
use crate::{Config, Result};

/// Stores' free space is fetched anew after this long.
const MAP_AGE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long a collection is kept waiting while uncommitted values are brought into its epoch.
const STAMPING: Duration = Duration::from_secs(1);
/// Of each kind, in one renewal.
const MOST_HOLDS: usize = 65_536;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Held {
    Epoch(Epoch),
    Version(VolumeId, Version),
    Draft(VolumeId, u64),
}

pub(crate) struct Session {
    pub(crate) managers: Managers,
    pub(crate) map: watch::Sender<Arc<Map>>,
    /// The newest count of requests that the managers have told of.
    pub(crate) count: AtomicU64,
    /// Calls to the managers, without those that only keep the session.
    pub(crate) calls: AtomicU64,
    /// All that waits for its commit, by number, and the last number.
    pub(crate) uncommitted: Mutex<(u64, BTreeMap<u64, Weak<Stamped>>)>,
    pub(crate) epochs: watch::Sender<Epochs>,
    id: u64,
    state: Mutex<State>,
    opening: RwLock<()>,
}

/// The newest epoch, and the newest that the uncommitted values have been brought into.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Epochs {
    pub(crate) known: Epoch,
    pub(crate) stamped: Epoch,
}

#[derive(Default)]
struct State {
    epoch: Epoch,
    holds: BTreeMap<Held, usize>,
}

/// Keeps something from garbage collection until it is dropped.
pub(crate) struct Hold {
    pub(crate) session: Arc<Session>,
    held: Held,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let holds = &mut self.session.state.lock().holds;
        match holds.get_mut(&self.held) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                holds.remove(&self.held);
            }
        }
    }
}

impl Session {
    pub(crate) async fn open(config: &Config) -> Result<Arc<Self>> {
        let session = Self {
            managers: Managers::new(&config.connect.endpoints, &config.connect.transport)?,
            map: watch::Sender::default(),
            count: AtomicU64::new(0),
            calls: AtomicU64::new(0),
            uncommitted: Mutex::default(),
            epochs: watch::Sender::default(),
            id: runtime::random(),
            state: Mutex::default(),
            opening: RwLock::new(()),
        };
        session.refresh(config.connect.connect_timeout).await?;
        Ok(Arc::new(session))
    }

    pub(crate) fn hold(self: &Arc<Self>, held: Held) -> Hold {
        *self.state.lock().holds.entry(held).or_default() += 1;
        Hold { session: self.clone(), held }
    }

    /// The epoch to stamp new pages with.
    pub(crate) fn hold_epoch(self: &Arc<Self>) -> (Epoch, Hold) {
        let mut state = self.state.lock();
        let epoch = state.epoch;
        *state.holds.entry(Held::Epoch(epoch)).or_default() += 1;
        (epoch, Hold { session: self.clone(), held: Held::Epoch(epoch) })
    }

    /// To be kept from asking for a version or a draft until holding it, so that no collection falls in between.
    pub(crate) async fn opening(&self) -> RwLockReadGuard<'_, ()> {
        self.opening.read().await
    }

    /// Fetches the epoch and the map now.
    pub(crate) async fn refresh(&self, retry: Duration) -> Result<()> {
        self.renew(CallTimeouts::retry_for(retry), true).await
    }

    /// Fetches the count of requests now. Unlike a refresh, it may be called while opening something.
    pub(crate) async fn recount(&self, retry: Duration) -> Result<()> {
        self.exchange(CallTimeouts::retry_for(retry), true).await.map(drop)
    }

    pub(crate) async fn keep_alive(self: Arc<Self>) {
        tokio::join!(self.keep_renewing(), stamps::follow_epochs(&self));
    }

    async fn keep_renewing(&self) {
        let (mut fetched, mut epochs) = (Instant::now(), self.epochs.subscribe());
        loop {
            let _ = tokio::time::timeout(STAMPING, epochs.wait_for(|epochs| epochs.stamped >= epochs.known)).await;
            let want_map = fetched.elapsed() > MAP_AGE;
            match self.renew(CallTimeouts { retry_for: Duration::ZERO, server_time: LONG_POLL }, want_map).await {
                Ok(()) if want_map => fetched = Instant::now(),
                Ok(()) => {}
                Err(error) => {
                    tracing::debug!("cannot renew the session: {error:#}");
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    /// Returns the epoch.
    async fn exchange(&self, patience: CallTimeouts, want_map: bool) -> Result<Epoch> {
        let attempt = |mut client: proto::manager_client::ManagerClient<_>| async move {
            client.renew(self.request(want_map)).await
        };
        let reply = self.managers.call(patience, attempt).await?;
        let cluster = ClusterId::try_from(&reply.cluster[..])?;
        self.managers.cluster().get_or_init(|| cluster);
        for address in &reply.managers {
            self.managers.add_address(address);
        }
        self.count.fetch_max(reply.count, Ordering::Relaxed);
        if let Some(map) = reply.map.filter(|map| map.revision >= self.map.borrow().revision) {
            self.map.send_replace(Arc::new(Map::from(&map)));
        }
        Ok(reply.epoch)
    }

    async fn renew(&self, patience: CallTimeouts, want_map: bool) -> Result<()> {
        let epoch = self.exchange(patience, want_map).await?;
        if epoch > self.state.lock().epoch {
            // Naming the new epoch tells the managers that our holds cover all that we opened before it.
            let _opened = self.opening.write().await;
            let mut state = self.state.lock();
            state.epoch = state.epoch.max(epoch);
            self.epochs.send_modify(|epochs| epochs.known = state.epoch);
        }
        Ok(())
    }

    fn request(&self, want_map: bool) -> proto::RenewRequest {
        let map_revision = self.map.borrow().revision;
        let state = self.state.lock();
        let mut request =
            proto::RenewRequest { session: self.id, epoch: state.epoch, map_revision, want_map, ..Default::default() };
        for held in state.holds.keys().rev() {
            let (list, volume, number) = match *held {
                Held::Epoch(epoch) => {
                    request.held_epoch = epoch;
                    continue;
                }
                Held::Version(volume, version) => (&mut request.versions, volume, version),
                Held::Draft(volume, inode) => (&mut request.drafts, volume, inode),
            };
            if list.len() < MOST_HOLDS {
                list.push(proto::Hold { volume: volume.0, number });
            }
        }
        request
    }

    /// A session that is not closed lapses by itself, so this is tried only once.
    pub(crate) async fn close(&self) {
        let request = || proto::RenewRequest { session: self.id, close: true, ..Default::default() };
        let call = self
            .managers
            .call(CallTimeouts::retry_for(Duration::ZERO), |mut client| async move { client.renew(request()).await });
        if let Ok(Err(error)) = tokio::time::timeout(Duration::from_secs(1), call).await {
            tracing::debug!("cannot close the session: {error:#}");
        }
    }
}
