//! Reading a value from the nearest copy. A slow copy is hedged with the next one, and a damaged copy is skipped.
//!
//! Values never change, so nodes are cached in memory and pages in the optional [`ReadCache`](crate::ReadCache).

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blobweave_core::id::{GroupId, TenantId, ValueRef};
use blobweave_core::page;
use blobweave_core::placement::score;
use blobweave_core::tree::{Node, NodeSource};
use blobweave_proto::v1::get_result::Outcome;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::memory;
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::TenantValues;
use crate::calls::{Get, Tier};
use crate::member::Member;
use crate::stores::Failures;

/// A read is hedged once it has taken this many times the average, and at least [`MIN_HEDGE_DELAY`].
const HEDGE_FACTOR: u32 = 4;
const MIN_HEDGE_DELAY: Duration = Duration::from_millis(100);
/// The average before any read. It is high so that the first reads, which also connect, are not hedged.
const INITIAL_LATENCY_MICROS: u64 = 250_000;
/// Each read makes up one part in this many of the moving average.
const LATENCY_SMOOTHING: u64 = 16;

const MAX_NODE_CACHE_BYTES: usize = 32 << 20;
const EXPECTED_CACHED_NODES: usize = 8192;
/// What a cached node costs besides its extents.
const NODE_OVERHEAD_BYTES: usize = 128;

/// An exponential moving average of the time that a get takes, in microseconds.
pub(crate) struct ReadLatency(AtomicU64);

impl ReadLatency {
    pub(crate) fn new() -> Self {
        Self(AtomicU64::new(INITIAL_LATENCY_MICROS))
    }

    /// Concurrent reads may overwrite each other's samples, which does an average no harm.
    fn record(&self, took: Duration) {
        let weighted = self.0.load(Ordering::Relaxed) * (LATENCY_SMOOTHING - 1) + took.as_micros() as u64;
        self.0.store(weighted / LATENCY_SMOOTHING, Ordering::Relaxed);
    }

    fn hedge_delay(&self) -> Duration {
        MIN_HEDGE_DELAY.max(Duration::from_micros(self.0.load(Ordering::Relaxed)) * HEDGE_FACTOR)
    }
}

/// Decoded nodes and lists of all tenants.
pub(crate) struct NodeCache(Cache<NodeKey, Arc<Node>, NodeWeight>);

#[derive(Clone, PartialEq, Eq, Hash)]
struct NodeKey {
    tenant: TenantId,
    value: ValueRef,
}

#[derive(Clone)]
struct NodeWeight;

impl Weighter<NodeKey, Arc<Node>> for NodeWeight {
    fn weight(&self, _: &NodeKey, node: &Arc<Node>) -> u64 {
        (NODE_OVERHEAD_BYTES + size_of_val(&node.extents[..])) as u64
    }
}

impl NodeCache {
    pub(crate) fn new() -> Self {
        Self(Cache::with_weighter(EXPECTED_CACHED_NODES, memory::share(MAX_NODE_CACHE_BYTES, 32) as u64, NodeWeight))
    }

    pub(crate) fn insert(&self, tenant: TenantId, value: ValueRef, node: Node) {
        self.0.insert(NodeKey { tenant, value }, Arc::new(node));
    }
}

/// What one store answered to a get.
enum Lookup {
    Found(Vec<u8>),
    /// This member has the value only in the archive.
    Cold(Member),
}

impl TenantValues {
    /// A range of a page's raw bytes, through the read cache if there is one.
    pub async fn read(&self, page: ValueRef, range: Range<usize>) -> Result<Vec<u8>> {
        if let Some(carried) = self.read_carried(page, &range) {
            return carried;
        }
        match self.stores.config.read_cache.as_ref().zip(self.fetch_window.as_ref()) {
            Some((cache, window)) => cache.read(self.tenant, page.name, range, window, self.get(page, None)).await,
            None => self.get(page, Some(range)).await,
        }
    }

    /// A range of a value's raw bytes, or all of them.
    async fn get(&self, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
        self.stores.retry(|| self.get_from_group(value, range.clone())).await.map_err(|error| {
            let message = match error.kind() {
                ErrorKind::Corrupt => {
                    "is lost or damaged on every store, or its version has expired (see `blobweave fsck` and `status`)"
                }
                _ => "cannot be read now (see `blobweave status`)",
            };
            Error::new(error.kind(), format!("{value} {message}")).caused_by(error)
        })
    }

    /// Asks each member at most once for its local copy, and then those whose copy is cold for the archive's.
    async fn get_from_group(&self, value: ValueRef, range: Option<Range<usize>>) -> Result<Vec<u8>> {
        let mut remaining = self.members_best_last(value)?;
        let hedge_delay = self.stores.read_latency.hedge_delay();
        let mut in_flight = FuturesUnordered::new();
        let mut cold_members = Vec::new();
        let mut failures = Failures::default();

        // Each turn asks one more member. A turn ends with an answer, or when the hedge is due.
        loop {
            let latest = remaining.pop();
            if let Some(member) = latest.clone() {
                in_flight.push(self.get_from_member(member, value, range.clone(), Tier::Local));
            }
            tokio::select! {
                biased;
                answer = in_flight.next() => match answer {
                    Some(Ok(Lookup::Found(bytes))) => return Ok(bytes),
                    Some(Ok(Lookup::Cold(member))) => cold_members.push(member),
                    Some(Err(error)) => failures.record(error),
                    None => break,
                },
                () = tokio::time::sleep(hedge_delay), if !remaining.is_empty() => {
                    if let Some(slow) = latest {
                        slow.queues.peer.mark_suspect();
                    }
                }
            }
        }

        // Cold reads are not hedged: each member would fetch the same bytes from the same archive.
        for member in cold_members {
            match self.get_from_member(member, value, range.clone(), Tier::Archive).await {
                Ok(Lookup::Found(bytes)) => return Ok(bytes),
                Ok(Lookup::Cold(_)) => {}
                Err(error) => failures.record(error),
            }
        }
        Err(failures.or(ErrorKind::Corrupt, "its group is empty"))
    }

    /// Ranks the value's group by responsiveness, full membership, same host and same zone, in that order.
    fn members_best_last(&self, value: ValueRef) -> Result<Vec<Member>> {
        let map = self.stores.map();
        let config = &self.stores.config;
        let zone = if config.zone.is_empty() { map.zone_of_host(&config.host) } else { Some(config.zone.as_str()) };
        let mut members = self.stores.members(value.group)?;
        members.sort_by_key(|member| {
            let store = map.stores.get(&member.id());
            let nearness = store.map(|store| (store.host == config.host, Some(store.zone.as_str()) == zone));
            // A hash of the value and the store breaks ties. That spreads the load, and keeps each value in the page
            // cache of one store.
            let tie_break = score(&value.name, GroupId(member.id().0 as u32), 1.0).to_bits();
            (member.responsive, !member.joining, nearness, tie_break)
        });
        Ok(members)
    }

    async fn get_from_member(
        &self,
        member: Member,
        value: ValueRef,
        range: Option<Range<usize>>,
        tier: Tier,
    ) -> Result<Lookup> {
        let began = Instant::now();
        // On the wire, a length of 0 asks for the whole value.
        let wanted = range.clone().unwrap_or(0..0);
        let get = Get {
            scope: member.scope(self.tenant),
            range: proto::GetRange {
                value: Some(value.into()),
                offset: wanted.start as u32,
                length: wanted.len() as u32,
            },
            tier,
            whole_page: range.is_none() && self.is_page(value),
        };
        let outcome = member.queues.gets(tier).call(get).await?;
        if tier == Tier::Local {
            self.stores.read_latency.record(began.elapsed());
        }

        let store = member.id();
        let failure = |kind, cause| Err(Error::new(kind, format!("store {store}: {cause}")));
        match outcome {
            Outcome::Frames(frames) => Ok(Lookup::Found(page::decode(&value.name, &frames, range)?)),
            Outcome::Failure(cause) => failure(ErrorKind::Corrupt, cause),
            Outcome::Cold(cause) if tier == Tier::Archive => failure(ErrorKind::Unavailable, cause),
            Outcome::Cold(_) => Ok(Lookup::Cold(member)),
        }
    }

    /// Providers hold pages. Nodes and lists are on metadata shards.
    fn is_page(&self, value: ValueRef) -> bool {
        self.stores.map().groups.get(&value.group).is_some_and(|group| group.role == proto::StoreRole::Provider)
    }

    /// A node or list, through the cache. Concurrent misses on one node share a single get.
    async fn node(&self, value: ValueRef) -> Result<Arc<Node>> {
        let fetch = async {
            // A page may be thousands of times as large as a list, and many are fetched at once.
            if self.is_page(value) {
                return Err(Error::new(ErrorKind::Corrupt, format!("{value} is named as a list, and is a page")));
            }
            self.stores.counters.nodes_fetched.fetch_add(1, Ordering::Relaxed);
            Ok(Arc::new(Node::decode(&self.get(value, None).await?)?))
        };
        let NodeCache(cache) = &self.stores.node_cache;
        cache.get_or_insert_async(&NodeKey { tenant: self.tenant, value }, fetch).await
    }
}

impl NodeSource for TenantValues {
    type Error = Error;

    async fn fetch(&self, values: &[ValueRef]) -> Result<Vec<Arc<Node>>> {
        // A long walk through cached nodes would otherwise keep its thread, and could not be cancelled.
        tokio::task::coop::consume_budget().await;
        let fetches: Vec<_> = values.iter().map(|value| self.node(*value)).collect();
        try_join_all(fetches).await
    }
}
