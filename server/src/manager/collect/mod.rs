//! Getting space back: retention, garbage collection, and the flattening of long chains of branches.
//!
//! One task of the leader does all of it, one thing at a time.

mod check;
mod cuts;
mod cycle;
pub(super) mod flatten;
mod mark;
mod measure;
mod retention;
mod salvage;
mod sift;

use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_proto::{ErrorKind, Result, v1 as proto};
use blobweave_rpc::LONG_POLL;
pub use check::check;
pub use cycle::{Marks, Pinned, in_parts, pin};
pub use mark::Marker;
pub use measure::measure;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::leader::{Collecting, Leader};
use super::state::record::Cluster;

const TICK: Duration = Duration::from_millis(500);
/// Cycles that nobody asked for take at most one part in this many of the time.
const DUTY: u32 = 10;
/// Pages that were put and never committed leave no other trace, so even a quiet cluster is collected this often.
const QUIET_INTERVAL: Duration = Duration::from_secs(600);
/// Time for every client to find a new leader and say what it holds.
const SESSIONS_RETURN: Duration = LONG_POLL.saturating_add(Duration::from_secs(3));

struct Collector<'a> {
    leader: &'a Leader,
    /// The count of requests when the last cycle began, unless it left something for the next.
    collected_at: Option<u64>,
    last_cycle: Instant,
    next_look: Instant,
    next_relief: Instant,
    /// The count of requests when stores stayed short of space with nothing left to drop.
    exhausted_at: Option<u64>,
    /// The newest branch when the chains were last short.
    flattened_at: u64,
}

pub async fn run(leader: &Leader, mut waiting: mpsc::Receiver<Collecting>) {
    if !Cluster::load(&*leader.consensus.local()).is_ok_and(|cluster| cluster.last_volume == 0) {
        tokio::time::sleep(SESSIONS_RETURN).await;
    }
    let now = Instant::now();
    let next_look = now + leader.config.collect_interval;
    let mut collector = Collector {
        leader,
        collected_at: None,
        last_cycle: now,
        next_look,
        next_relief: now,
        exhausted_at: None,
        flattened_at: 0,
    };
    loop {
        let mut waiters = Vec::new();
        let _ = tokio::time::timeout(TICK, waiting.recv_many(&mut waiters, usize::MAX)).await;
        if !waiters.is_empty() {
            let outcome = collector.on_request().await;
            waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
        }
        if let Err(error) = collector.by_itself().await {
            tracing::warn!("garbage collection will be tried again: {error:#}");
        }
    }
}

/// A volume may be deleted at any moment, and then there is nothing left to do for it.
pub fn unless_deleted<T: Default>(result: Result<T>) -> Result<T> {
    result.or_else(|error| if error.kind() == ErrorKind::VolumeNotFound { Ok(T::default()) } else { Err(error) })
}

impl Collector<'_> {
    fn cluster(&self) -> Result<Cluster> {
        Cluster::load(&*self.leader.consensus.local())
    }

    async fn on_request(&mut self) -> Result<proto::CollectReply> {
        self.flatten().await?;
        retention::enforce(self.leader).await?;
        self.cycle(true).await
    }

    async fn by_itself(&mut self) -> Result<()> {
        if self.leader.trash_in_the_way.swap(false, Ordering::Relaxed) {
            retention::empty_trash(self.leader).await?;
        }
        self.flatten().await?;
        salvage::salvage(self.leader).await?;
        if Instant::now() >= self.next_relief && self.exhausted_at != Some(self.cluster()?.count) {
            self.relieve().await?;
        }
        let began = Instant::now();
        if began < self.next_look {
            return Ok(());
        }
        self.exhausted_at = None;
        let outcome = self.look().await;
        self.next_look = Instant::now() + self.leader.config.collect_interval.max(began.elapsed() * DUTY);
        outcome
    }

    async fn look(&mut self) -> Result<()> {
        self.leader.revoke_forgotten_leases().await?;
        let expired = retention::enforce(self.leader).await?;
        if expired || self.collected_at != Some(self.cluster()?.count) || self.last_cycle.elapsed() > QUIET_INTERVAL {
            self.cycle(false).await?;
        }
        Ok(())
    }

    /// Collects, and then drops the oldest history for as long as stores are short of space and there is any.
    async fn relieve(&mut self) -> Result<()> {
        if retention::short_stores(self.leader).is_empty() {
            return Ok(());
        }
        let (began, count) = (Instant::now(), self.cluster()?.count);
        retention::enforce(self.leader).await?;
        loop {
            self.cycle(true).await?;
            self.leader.survey().await?;
            if !retention::make_room(self.leader).await? {
                break;
            }
        }
        self.next_relief = Instant::now() + began.elapsed();
        self.exhausted_at =
            self.collected_at.filter(|_| !retention::short_stores(self.leader).is_empty()).map(|_| count);
        Ok(())
    }

    async fn flatten(&mut self) -> Result<()> {
        let last_branch = self.cluster()?.last_branch;
        if last_branch != self.flattened_at {
            flatten::shorten_chains(self.leader).await?;
            self.flattened_at = last_branch;
        }
        Ok(())
    }

    async fn cycle(&mut self, compact: bool) -> Result<proto::CollectReply> {
        let count = self.cluster()?.count;
        (self.collected_at, self.last_cycle) = (None, Instant::now());
        let outcome = cycle::run(self.leader, compact).await;
        super::metrics::count_collection(outcome.is_ok());
        let (reply, complete) = outcome?;
        self.collected_at = complete.then_some(count);
        Ok(reply)
    }
}
