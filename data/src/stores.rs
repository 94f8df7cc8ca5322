//! The state that all operations on one cluster's stores share, and the retry loop around each operation.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::v1::SpaceOutlook;
use blobweave_proto::{Error, ErrorKind, Result, space_outlook};
use blobweave_rpc as rpc;
use blobweave_rpc::retry::Backoff;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::calls::Queues;
use crate::get::{NodeCache, ReadLatency};
use crate::member::Member;
use crate::retry_clock::RetryClock;
use crate::window::Windows;
use crate::{Map, Peer, StoresConfig};

/// A miss of the read cache fetches a whole page, so this bounds the memory of misses.
const FETCH_WINDOW_PAGES: usize = 16;

/// All the stores of a cluster, as one program sees them.
pub struct Stores {
    pub(crate) config: StoresConfig,
    pub(crate) counters: Arc<Counters>,
    pub(crate) node_cache: NodeCache,
    pub(crate) read_latency: ReadLatency,
    map: watch::Receiver<Arc<Map>>,
    queues: Mutex<BTreeMap<StoreId, Arc<Queues>>>,
    /// Counts the bytes of pages that are being put.
    pub(crate) write_windows: Windows,
    /// Counts the pages that are being fetched for the read cache.
    pub(crate) fetch_windows: Windows,
    background: TaskTracker,
    abandoned: CancellationToken,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) calls: AtomicU64,
    pub(crate) sent_bytes: AtomicU64,
    pub(crate) received_bytes: AtomicU64,
    pub(crate) nodes_fetched: AtomicU64,
    pub(crate) nodes_woven: AtomicU64,
}

/// Running totals of one [`Stores`]. Bytes are those of encoded values, counting every copy.
#[derive(Debug, Clone, Copy)]
pub struct StoreTraffic {
    pub calls: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub nodes_fetched: u64,
    pub nodes_woven: u64,
}

impl Stores {
    /// The caller keeps `map` current. Connections are made on first use.
    pub fn new(config: StoresConfig, map: watch::Receiver<Arc<Map>>) -> Arc<Self> {
        Arc::new(Self {
            write_windows: Windows::new(config.window_bytes),
            fetch_windows: Windows::new(FETCH_WINDOW_PAGES),
            config,
            counters: Arc::default(),
            node_cache: NodeCache::new(),
            read_latency: ReadLatency::new(),
            map,
            queues: Mutex::default(),
            background: TaskTracker::new(),
            abandoned: CancellationToken::new(),
        })
    }

    /// The newest cluster map.
    pub fn map(&self) -> Arc<Map> {
        self.map.borrow().clone()
    }

    /// The connection to one store, for calls other than put, get and touch.
    pub fn peer(&self, id: StoreId) -> Result<Arc<Peer>> {
        Ok(self.queues(&self.map(), id)?.peer.clone())
    }

    pub fn traffic(&self) -> StoreTraffic {
        StoreTraffic {
            calls: self.counters.calls.load(Ordering::Relaxed),
            sent_bytes: self.counters.sent_bytes.load(Ordering::Relaxed),
            received_bytes: self.counters.received_bytes.load(Ordering::Relaxed),
            nodes_fetched: self.counters.nodes_fetched.load(Ordering::Relaxed),
            nodes_woven: self.counters.nodes_woven.load(Ordering::Relaxed),
        }
    }

    /// Runs work that outlasts the call which began it, such as a weave or the copies beyond a quorum.
    pub fn spawn_background(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.background.spawn(work);
    }

    /// Waits until no work from [`Stores::spawn_background`] is running.
    pub async fn wait_for_background(&self) {
        // A closed tracker still takes tasks. Closing only lets `wait` return whenever the tracker is empty.
        self.background.close();
        self.background.wait().await;
    }

    /// Makes every operation that retries fail with `VolumeNotFound`, including those in flight.
    pub fn abandon(&self) {
        self.abandoned.cancel();
    }

    /// A group's members, followed by the store that is joining it, if one is.
    pub(crate) fn members(&self, group: GroupId) -> Result<Vec<Member>> {
        let map = self.map();
        let unknown = || Error::new(ErrorKind::Unavailable, format!("group {group} is not in the cluster map"));
        let group = map.groups.get(&group).ok_or_else(unknown)?;
        let member = |id: StoreId| {
            let queues = self.queues(&map, id)?;
            Ok(Member {
                responsive: map.is_up(id) && !queues.peer.is_suspect(),
                joining: !group.members.contains(&id),
                leaving: group.moving.is_some_and(|moving| moving.leaving == Some(id)),
                map_revision: map.revision,
                queues,
            })
        };
        let joining = group.moving.map(|moving| moving.joining);
        group.members.iter().copied().chain(joining).map(member).collect()
    }

    /// A group's members, without a store that is joining it. That store may not have the group's values yet.
    pub(crate) fn full_members(&self, group: GroupId) -> Result<Vec<Member>> {
        let mut members = self.members(group)?;
        members.retain(|member| !member.joining);
        Ok(members)
    }

    /// The call queues of one store. They are made anew, with a new connection, when the store's address changes.
    fn queues(&self, map: &Map, id: StoreId) -> Result<Arc<Queues>> {
        let unknown = || Error::new(ErrorKind::Unavailable, format!("store {id} is not in the cluster map"));
        let address = &map.stores.get(&id).ok_or_else(unknown)?.address;
        let mut all = self.queues.lock();
        if let Some(queues) = all.get(&id).filter(|queues| queues.peer.address == *address) {
            return Ok(queues.clone());
        }
        let peer = Peer::new(id, address, &self.config.transport, self.map.clone(), self.counters.clone())?;
        let queues = Arc::new(Queues::new(peer));
        all.insert(id, queues.clone());
        Ok(queues)
    }

    /// Repeats `attempt` until it succeeds, fails for good or times out. A new cluster map cuts a pause short.
    pub(crate) async fn retry<T, F: Future<Output = Result<T>>>(&self, mut attempt: impl FnMut() -> F) -> Result<T> {
        let mut backoff = Backoff::start();
        let mut clock = RetryClock::start(self.config.timeout);
        let mut map = self.map.clone();
        loop {
            map.mark_unchanged();
            match rpc::unless_abandoned(&self.abandoned, attempt()).await {
                Err(error) if clock.allows_retry(&error) => {
                    tokio::select! {
                        Ok(()) = map.changed() => {}
                        () = backoff.pause() => {}
                    }
                }
                result => return result,
            }
        }
    }
}

/// Chooses one error to stand for the failures of several stores or groups.
#[derive(Default)]
pub(crate) struct Failures(Option<Error>);

impl Failures {
    /// The latest error wins, except over one that calls for a retry: a store that is down may come back, and one for
    /// which room is being made may soon take the put.
    pub(crate) fn record(&mut self, error: Error) {
        let urgency =
            |error: &Error| (space_outlook(error) == SpaceOutlook::MakingRoom, error.kind() == ErrorKind::Unavailable);
        if self
            .0
            .as_ref()
            .is_none_or(|earlier| urgency(earlier) == (false, false) || urgency(&error) > urgency(earlier))
        {
            self.0 = Some(error);
        }
    }

    /// The chosen error, or the given one if nothing was recorded.
    pub(crate) fn or(self, kind: ErrorKind, message: &str) -> Error {
        self.0.unwrap_or_else(|| Error::new(kind, message))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use blobweave_rpc::Transport;
    use tokio::time::Instant;

    use super::*;
    use crate::retry_clock::NO_SPACE_TIMEOUT;

    const TIMEOUT: Duration = Duration::from_secs(30);

    fn stores() -> Arc<Stores> {
        let (_, map) = watch::channel(Arc::default());
        Stores::new(StoresConfig::new(Transport::default(), TIMEOUT), map)
    }

    #[tokio::test(start_paused = true)]
    async fn each_kind_of_failure_is_retried_for_its_own_time_without_spinning() {
        let cases = [
            (ErrorKind::Unavailable, TIMEOUT),
            (ErrorKind::Busy, TIMEOUT),
            (ErrorKind::NoSpace, NO_SPACE_TIMEOUT),
            (ErrorKind::Corrupt, Duration::ZERO),
        ];
        for (kind, timeout) in cases {
            let began = Instant::now();
            let mut attempts = 0;
            let fail = || {
                attempts += 1;
                std::future::ready(Err::<(), _>(Error::new(kind, "it failed")))
            };
            assert_eq!(stores().retry(fail).await.unwrap_err().kind(), kind);
            assert!((timeout..timeout + Duration::from_millis(250)).contains(&began.elapsed()), "{kind:?}");
            assert!(attempts <= 6 + timeout.as_millis() / 100, "{attempts} attempts after {kind:?}");
        }
    }

    #[test]
    fn a_store_that_is_down_outranks_later_failures() {
        let mut failures = Failures::default();
        for kind in [ErrorKind::Corrupt, ErrorKind::Unavailable, ErrorKind::NoSpace] {
            failures.record(Error::new(kind, "it failed"));
        }
        assert_eq!(failures.or(ErrorKind::Internal, "nothing failed").kind(), ErrorKind::Unavailable);
    }
}
