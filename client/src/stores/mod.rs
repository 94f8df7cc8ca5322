//! Putting and getting values: copies, majorities, failover and the cache of nodes.

mod batch;
mod get;
mod map;
mod peer;
mod put;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use blobweave_core::id::{GroupId, StoreId, TenantId, ValueRef};
use blobweave_core::tree::Node;
pub use map::{Choices, Map};
use parking_lot::Mutex;
pub use peer::Peer;
use peer::Queues;
pub(crate) use put::Outgoing;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use crate::{Config, Error, ErrorKind, Result, wire};

const NODE_CACHE_BYTES: u64 = 32 << 20;
/// Time for the cluster to make room on full stores by dropping old history.
const ROOM_WAIT: Duration = Duration::from_secs(8);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) calls: AtomicU64,
    pub(crate) sent_bytes: AtomicU64,
    pub(crate) received_bytes: AtomicU64,
    pub(crate) nodes_fetched: AtomicU64,
    pub(crate) nodes_woven: AtomicU64,
}

#[derive(Clone)]
struct NodeBytes;

impl Weighter<(TenantId, ValueRef), Arc<Node>> for NodeBytes {
    fn weight(&self, _: &(TenantId, ValueRef), node: &Arc<Node>) -> u64 {
        (128 + size_of_val(&node.extents[..])) as u64
    }
}

/// All the stores of a cluster.
pub struct Stores {
    pub(crate) config: Config,
    pub(crate) counters: Arc<Counters>,
    /// Work that outlasts the call which began it: last copies, and weaves.
    pub(crate) background: TaskTracker,
    map: watch::Receiver<Arc<Map>>,
    queues: Mutex<BTreeMap<StoreId, Arc<Queues>>>,
    nodes: Cache<(TenantId, ValueRef), Arc<Node>, NodeBytes>,
    /// A moving average, from which a read knows when it is late.
    usual_get_micros: AtomicU64,
}

impl Stores {
    pub fn new(config: Config, map: watch::Receiver<Arc<Map>>) -> Arc<Self> {
        Arc::new(Self {
            config,
            counters: Arc::default(),
            background: TaskTracker::new(),
            map,
            queues: Mutex::default(),
            nodes: Cache::with_weighter(8192, NODE_CACHE_BYTES, NodeBytes),
            usual_get_micros: AtomicU64::new(250_000),
        })
    }

    pub fn map(&self) -> Arc<Map> {
        self.map.borrow().clone()
    }

    pub fn peer(&self, id: StoreId) -> Result<Arc<Peer>> {
        Ok(self.queues(&self.map(), id)?.peer.clone())
    }

    pub fn of_tenant(self: &Arc<Self>, tenant: TenantId) -> Values {
        Values { stores: self.clone(), tenant }
    }

    fn queues(&self, map: &Map, id: StoreId) -> Result<Arc<Queues>> {
        let unknown = || Error::new(ErrorKind::Unavailable, format!("store {id} is not in the cluster map"));
        let address = &map.stores.get(&id).ok_or_else(unknown)?.address;
        let mut all = self.queues.lock();
        if let Some(queues) = all.get(&id).filter(|queues| queues.peer.address == *address) {
            return Ok(queues.clone());
        }
        let link = wire::link(address, self.config.insecure, Arc::default())?;
        let queues = Arc::new(Queues::new(Peer::new(id, address, link, self.map.clone(), self.counters.clone())));
        all.insert(id, queues.clone());
        Ok(queues)
    }

    /// A group's members, each with whether it is likely to answer.
    fn members(&self, group: GroupId) -> Result<Vec<(Arc<Queues>, bool)>> {
        let map = self.map();
        let unknown = || Error::new(ErrorKind::Unavailable, format!("group {group} is not in the cluster map"));
        let member = |id: &StoreId| {
            let queues = self.queues(&map, *id)?;
            let trusted = map.is_up(*id) && !queues.peer.is_suspect();
            Ok((queues, trusted))
        };
        map.groups.get(&group).ok_or_else(unknown)?.members.iter().map(member).collect()
    }

    /// Repeats `attempt` while stores are away, and for a little while if they are full, within the client's timeout.
    async fn patiently<T, F: Future<Output = Result<T>>>(&self, mut attempt: impl FnMut() -> F) -> Result<T> {
        let began = Instant::now();
        let mut map = self.map.clone();
        let patience = |error: &Error| match error.kind() {
            ErrorKind::Unavailable => self.config.timeout,
            ErrorKind::NoSpace => self.config.timeout.min(ROOM_WAIT),
            _ => Duration::ZERO,
        };
        loop {
            map.mark_unchanged();
            match attempt().await {
                Err(error) if began.elapsed() < patience(&error) => {
                    tokio::select! {
                        Ok(()) = map.changed() => {}
                        () = tokio::time::sleep(RETRY_PAUSE) => {}
                    }
                }
                outcome => return outcome,
            }
        }
    }
}

/// One tenant's pages, lists and nodes.
#[derive(Clone)]
pub struct Values {
    pub(crate) stores: Arc<Stores>,
    pub(crate) tenant: TenantId,
}

/// Of two failures, the one that decides what happens next: a store that is away may yet come back.
fn weightier(earlier: Option<Error>, later: Error) -> Option<Error> {
    earlier.filter(|earlier| earlier.kind() == ErrorKind::Unavailable).or(Some(later))
}
