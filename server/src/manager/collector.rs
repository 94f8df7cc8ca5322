//! The leader's task that gets space back. It decides when to enforce retention, run a `cycle` of garbage collection,
//! flatten branches and salvage volumes, and does one of these at a time.

use std::time::Duration;

use blobweave_proto::v1::CollectReply;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::LONG_POLL;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::cycle::{self, Compaction};
use super::leader::Leader;
use super::metrics;
use crate::catalog::collect::{flatten, retention, salvage};
use crate::cluster::view::ApplyView;
use crate::replicated::record::command::Action;

const TICK: Duration = Duration::from_millis(500);
/// The pause after a periodic pass is at least this many times as long as the pass.
const IDLE_FACTOR: u32 = 10;
/// Pages that were put and never committed leave no trace in the rows, so even an idle cluster is collected this often.
const IDLE_CYCLE_INTERVAL: Duration = Duration::from_secs(600);
/// Time for every client to find a new leader and report what it holds.
const SESSIONS_RETURN_WITHIN: Duration = LONG_POLL.saturating_add(Duration::from_secs(3));
const MAX_WAITING_REQUESTS: usize = 256;
/// How long a requested collection waits for the archive.
const ARCHIVE_TIMEOUT: Duration = Duration::from_secs(60);

/// Someone who waits for a cycle.
type Waiter = oneshot::Sender<Result<CollectReply>>;

pub struct CollectRequests(mpsc::Sender<Waiter>);

impl CollectRequests {
    /// The receiver is for [`run`].
    pub fn new() -> (Self, mpsc::Receiver<Waiter>) {
        let (sender, receiver) = mpsc::channel(MAX_WAITING_REQUESTS);
        (Self(sender), receiver)
    }
}

/// Returns once a cycle that began after this call has ended.
pub async fn collect_now(leader: &Leader) -> Result<CollectReply> {
    let (waiter, reply) = oneshot::channel();
    let deposed = || Error::new(ErrorKind::Unavailable, "the leader changed during the collection");
    leader.collect_requests.0.send(waiter).await.map_err(|_| deposed())?;
    let reply = reply.await.map_err(|_| deposed())??;
    // The archive's space comes back too, but an archive that fails or is slow does not fail the collection.
    if leader.cluster.archiver.is_enabled() {
        drop(timeout(ARCHIVE_TIMEOUT, leader.cluster.archiver.run_round_now()).await);
    }
    Ok(reply)
}

struct Collector<'a> {
    leader: &'a Leader,
    /// The request count when the last cycle began, unless that cycle left garbage for the next.
    collected_at: Option<u64>,
    last_cycle: Instant,
    next_periodic_pass: Instant,
    next_space_relief: Instant,
    /// The request count when stores stayed full although no history was left to drop.
    exhausted_at: Option<u64>,
    /// How many branches had been allocated when all chains were last short.
    flattened_at: u64,
}

pub async fn run(leader: &Leader, mut requests: mpsc::Receiver<Waiter>) {
    if !leader.cluster.local_state().is_ok_and(|state| state.is_unused()) {
        tokio::time::sleep(SESSIONS_RETURN_WITHIN).await;
    }
    let now = Instant::now();
    let mut collector = Collector {
        leader,
        collected_at: None,
        last_cycle: now,
        next_periodic_pass: now + leader.config.collect_interval,
        next_space_relief: now,
        exhausted_at: None,
        flattened_at: 0,
    };
    loop {
        let mut waiters = Vec::new();
        let _ = timeout(TICK, requests.recv_many(&mut waiters, usize::MAX)).await;
        if !waiters.is_empty() {
            let result = collector.requested_pass().await;
            for waiter in waiters {
                drop(waiter.send(result.clone()));
            }
        }
        if let Err(error) = collector.tick().await {
            tracing::warn!("garbage collection will be tried again: {error:#}");
        }
    }
}

impl Collector<'_> {
    fn request_count(&self) -> Result<u64> {
        Ok(self.leader.cluster.local_state()?.request_count())
    }

    async fn requested_pass(&mut self) -> Result<CollectReply> {
        self.flatten_new_branches().await?;
        retention::enforce(&self.leader.catalog).await?;
        self.cycle(Compaction::Now).await
    }

    async fn tick(&mut self) -> Result<()> {
        let Leader { catalog, cluster, raft, config, .. } = self.leader;
        if catalog.take_trash_request() {
            retention::empty_all_trash(catalog).await?;
        }
        self.flatten_new_branches().await?;
        if let Some(losses) = cluster.losses_to_check()? {
            salvage::salvage(catalog).await?;
            raft.propose(Action::LossesChecked(losses)).await?;
        }
        if Instant::now() >= self.next_space_relief && self.exhausted_at != Some(self.request_count()?) {
            self.relieve_full_stores().await?;
        }

        let began = Instant::now();
        if began < self.next_periodic_pass {
            return Ok(());
        }
        self.exhausted_at = None;
        let result = self.periodic_pass().await;
        self.next_periodic_pass = Instant::now() + config.collect_interval.max(began.elapsed() * IDLE_FACTOR);
        result
    }

    async fn periodic_pass(&mut self) -> Result<()> {
        self.leader.catalog.leases.revoke_abandoned().await?;
        let has_expired = retention::enforce(&self.leader.catalog).await?;
        let may_have_garbage = has_expired || self.collected_at != Some(self.request_count()?);
        if may_have_garbage || self.last_cycle.elapsed() > IDLE_CYCLE_INTERVAL {
            self.cycle(Compaction::LeftToStores).await?;
        }
        Ok(())
    }

    /// Collects, and then drops the oldest history for as long as stores are nearly full and there is any to drop.
    async fn relieve_full_stores(&mut self) -> Result<()> {
        let Leader { catalog, cluster, .. } = self.leader;
        if cluster.full_stores().is_empty() {
            return Ok(());
        }
        let began = Instant::now();
        let count = self.request_count()?;
        retention::enforce(catalog).await?;
        loop {
            self.cycle(Compaction::Now).await?;
            cluster.survey().await?;
            if !retention::expire_early(catalog, cluster.full_stores()).await? {
                break;
            }
        }
        self.next_space_relief = Instant::now() + began.elapsed();
        let is_exhausted = self.collected_at.is_some() && !cluster.full_stores().is_empty();
        self.exhausted_at = is_exhausted.then_some(count);
        Ok(())
    }

    async fn flatten_new_branches(&mut self) -> Result<()> {
        let branches = self.leader.cluster.local_state()?.branches_allocated();
        if branches != self.flattened_at {
            flatten::shorten_chains(&self.leader.catalog).await?;
            self.flattened_at = branches;
        }
        Ok(())
    }

    async fn cycle(&mut self, compaction: Compaction) -> Result<CollectReply> {
        let count = self.request_count()?;
        self.collected_at = None;
        self.last_cycle = Instant::now();
        let result = cycle::run(self.leader, compaction).await;
        metrics::count_collection(result.is_ok());
        let collected = result?;
        self.collected_at = collected.is_complete.then_some(count);
        Ok(collected.removed)
    }
}
