//! The data path: putting, getting and touching values on the stores, with quorums, placement, failover and caches.
//!
//! This crate may change in any release, except for [`ReadCache`], which the SDK re-exports.

mod batch;
mod get;
mod map;
mod peer;
mod presence;
mod put;
mod read_cache;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, StoreId, TenantId, ValueRef};
use blobweave_core::tree::Node;
use blobweave_proto::v1::{Medium, ValueSize};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{self as rpc, Transport};
pub use map::{Choices, Map};
use parking_lot::Mutex;
pub use peer::Peer;
use peer::{Look, Queues, Scope, Touch};
pub use presence::{CopyCount, Presence};
pub use put::Upload;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
pub use read_cache::ReadCache;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const NODE_CACHE_BYTES: u64 = 32 << 20;
/// Time for the cluster to make room on full stores by dropping old history.
const ROOM_WAIT: Duration = Duration::from_secs(8);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// How a program reaches the stores.
#[derive(Debug, Clone)]
pub struct StoresConfig {
    pub transport: Transport,
    /// For how long a put or get is retried while stores are unavailable.
    pub timeout: Duration,
    /// Where the program runs. Reads prefer stores on this host, and then in this zone.
    pub host: String,
    pub zone: String,
    pub read_cache: Option<ReadCache>,
}

impl StoresConfig {
    /// For a program on this machine, without a read cache.
    pub fn new(transport: Transport, timeout: Duration) -> Self {
        Self { transport, timeout, host: hostname(), zone: String::new(), read_cache: None }
    }
}

/// This machine's name, which is what a store on it calls its host unless told otherwise.
pub fn hostname() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

#[derive(Debug, Default)]
pub struct Counters {
    pub calls: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub received_bytes: AtomicU64,
    pub nodes_fetched: AtomicU64,
    pub nodes_woven: AtomicU64,
}

#[derive(Clone)]
struct NodeBytes;

impl Weighter<(TenantId, ValueRef), Arc<Node>> for NodeBytes {
    fn weight(&self, _: &(TenantId, ValueRef), node: &Arc<Node>) -> u64 {
        (128 + size_of_val(&node.extents[..])) as u64
    }
}

/// A store's place in a group, by one revision of the map.
#[derive(Clone)]
struct Member {
    queues: Arc<Queues>,
    map_revision: u64,
    /// It is likely to answer.
    trusted: bool,
    joining: bool,
    leaving: bool,
}

impl Member {
    fn scope(&self, tenant: TenantId) -> Scope {
        Scope { tenant, map_revision: self.map_revision }
    }

    /// Asks after a value, and stamps it unless `epoch` is 0.
    async fn touch(&self, tenant: TenantId, value: ValueRef, epoch: Epoch, look: Look) -> Result<ValueSize> {
        self.queues.touches.call(Touch(self.scope(tenant), (epoch, look), value)).await
    }
}

/// Whether a store has the value that it gave this size for, unless it cannot tell yet.
fn is_held(size: ValueSize) -> Result<bool> {
    if size.medium() == Medium::Unknown {
        return Err(Error::new(ErrorKind::Unavailable, "a store is still reading the archive's contents"));
    }
    Ok(size.stored_bytes > 0)
}

/// All the stores of a cluster.
pub struct Stores {
    pub config: StoresConfig,
    pub counters: Arc<Counters>,
    /// Work that outlasts the call which began it: last copies, and weaves.
    pub background: TaskTracker,
    pub abandoned: CancellationToken,
    map: watch::Receiver<Arc<Map>>,
    queues: Mutex<BTreeMap<StoreId, Arc<Queues>>>,
    nodes: Cache<(TenantId, ValueRef), Arc<Node>, NodeBytes>,
    /// A moving average, from which a read knows when it is late.
    usual_get_micros: AtomicU64,
}

impl Stores {
    pub fn new(config: StoresConfig, map: watch::Receiver<Arc<Map>>) -> Arc<Self> {
        Arc::new(Self {
            config,
            counters: Arc::default(),
            background: TaskTracker::new(),
            abandoned: CancellationToken::new(),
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

    pub fn of_tenant(self: &Arc<Self>, tenant: TenantId) -> TenantValues {
        TenantValues { stores: self.clone(), tenant, buffering: None }
    }

    fn queues(&self, map: &Map, id: StoreId) -> Result<Arc<Queues>> {
        let unknown = || Error::new(ErrorKind::Unavailable, format!("store {id} is not in the cluster map"));
        let address = &map.stores.get(&id).ok_or_else(unknown)?.address;
        let mut all = self.queues.lock();
        if let Some(queues) = all.get(&id).filter(|queues| queues.peer.address == *address) {
            return Ok(queues.clone());
        }
        let link = rpc::channel(address, &self.config.transport, Arc::default())?;
        let queues = Arc::new(Queues::new(Peer::new(id, address, link, self.map.clone(), self.counters.clone())));
        all.insert(id, queues.clone());
        Ok(queues)
    }

    /// A group's members, and then the store that is joining it.
    fn members(&self, group: GroupId) -> Result<Vec<Member>> {
        let map = self.map();
        let unknown = || Error::new(ErrorKind::Unavailable, format!("group {group} is not in the cluster map"));
        let group = map.groups.get(&group).ok_or_else(unknown)?;
        let member = |id: StoreId| {
            let queues = self.queues(&map, id)?;
            Ok(Member {
                trusted: map.is_up(id) && !queues.peer.is_suspect(),
                joining: !group.members.contains(&id),
                leaving: group.moving.is_some_and(|moving| moving.leaving == id.0),
                map_revision: map.revision,
                queues,
            })
        };
        group.members.iter().copied().chain(group.moving.map(|moving| StoreId(moving.joining))).map(member).collect()
    }

    /// Repeats `attempt` while stores are away, and for a little while if they are full, within the client's timeout.
    async fn patiently<T, F: Future<Output = Result<T>>>(&self, mut attempt: impl FnMut() -> F) -> Result<T> {
        let began = Instant::now();
        let mut map = self.map.clone();
        let patience = |error: &Error| match error.kind() {
            ErrorKind::Unavailable | ErrorKind::Busy => self.config.timeout,
            ErrorKind::NoSpace => self.config.timeout.min(ROOM_WAIT),
            _ => Duration::ZERO,
        };
        loop {
            map.mark_unchanged();
            match rpc::unless_abandoned(&self.abandoned, attempt()).await {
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
pub struct TenantValues {
    pub stores: Arc<Stores>,
    pub tenant: TenantId,
    /// Set for a volume with `durability: memory`.
    pub buffering: Option<Arc<Buffering>>,
}

pub struct Buffering {
    pub flush_interval: Duration,
    pub pool: Option<String>,
}

impl TenantValues {
    fn look(&self) -> Look {
        if self.buffering.is_some() { Look::Buffered } else { Look::Durable }
    }
}

/// Of two failures, the one that decides what happens next: a store that is away may yet come back.
fn weightier(earlier: Option<Error>, later: Error) -> Option<Error> {
    earlier.filter(|earlier| earlier.kind() == ErrorKind::Unavailable).or(Some(later))
}
