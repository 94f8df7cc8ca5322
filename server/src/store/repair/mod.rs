//! Copying from other stores: what this one missed of its groups, and all of each group that it joins.
//!
//! One task does both in small steps, within one rate, and each step goes to the group with the fewest members up.

mod gaps;
mod peer;
mod pull;
mod source;

mod proto {
    tonic::include_proto!("blobweave.repair.v1");
}

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::v1::Copied;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::Transport;
use futures::future::try_join_all;
pub use source::source;
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::{Response, Status};

use super::membership::{Map, is_joining};
use super::{Store, StoreConfig};
use peer::Peer;
use pull::Pull;

const ROUND: Duration = Duration::from_secs(1);
/// What took long in vain is put off for this many times as long, so a silent peer cannot use up the time of others.
const PATIENCE: u32 = 3;
/// Rounds until buckets are listed again although they differ as before: if the peer had nothing for us, and if not.
const REST: (u32, u32) = (60, 3);
/// Between two warnings that a move is stuck.
const COMPLAINT: Duration = Duration::from_secs(60);

struct Repair {
    store: Arc<Store>,
    transport: Transport,
    bytes_per_second: u64,
    map: Arc<Map>,
    peers: BTreeMap<StoreId, Peer>,
    pulls: BTreeMap<(GroupId, StoreId), Pull>,
    /// For each move that brings a group here, by its `changed_at`: the members that were copied in full.
    sources: BTreeMap<(GroupId, u64), BTreeSet<StoreId>>,
    complain_at: Instant,
}

pub async fn run(store: Arc<Store>, config: StoreConfig, transport: Transport) -> Result<()> {
    let mut maps = store.membership.watch();
    let mut repair = Repair {
        store,
        transport,
        bytes_per_second: config.repair_bytes_per_second,
        map: Arc::default(),
        peers: BTreeMap::new(),
        pulls: BTreeMap::new(),
        sources: BTreeMap::new(),
        complain_at: Instant::now(),
    };
    let mut next_round = Instant::now();
    loop {
        let map = maps.borrow_and_update().clone();
        if map.revision != repair.map.revision {
            repair.follow(map);
        }
        if Instant::now() >= next_round {
            let began = Instant::now();
            repair.compare().await?;
            next_round = Instant::now() + ROUND.max(began.elapsed() * PATIENCE);
        }
        match repair.most_urgent() {
            Some((group, peer)) => repair.step(group, peer).await?,
            None => drop(timeout_at(next_round.min(Instant::now() + ROUND), maps.changed()).await),
        }
    }
}

impl Repair {
    /// Brings peers, pulls and reports in line with a new map.
    fn follow(&mut self, map: Arc<Map>) {
        let own = self.store.id;
        let (mut old_peers, mut old_pulls) = (std::mem::take(&mut self.peers), std::mem::take(&mut self.pulls));
        let mut old_sources = std::mem::take(&mut self.sources);
        for (&id, group) in map.groups.iter().filter(|(id, _)| map.involves(**id, own) == Some(true)) {
            let joining = is_joining(group, own).then_some(group.changed_at);
            let copied = joining.and_then(|changed_at| old_sources.remove(&(id, changed_at))).unwrap_or_default();
            for member in map.members_up(group).into_iter().filter(|member| *member != own) {
                let Some(address) = map.up.get(&member) else { continue };
                if !self.peers.contains_key(&member) {
                    let known = old_peers.remove(&member).filter(|peer| peer.address == *address);
                    match known.map_or_else(|| Peer::new(&self.store, member, address, &self.transport), Ok) {
                        Ok(peer) => drop(self.peers.insert(member, peer)),
                        Err(error) => {
                            tracing::warn!("cannot copy from store {member}: {error:#}");
                            continue;
                        }
                    }
                }
                let begun = old_pulls.remove(&(id, member)).filter(|pull| pull.joining == joining);
                let fresh = || joining.filter(|_| !copied.contains(&member)).map(|at| Pull::whole(id, at));
                self.pulls.extend(begun.or_else(fresh).map(|pull| ((id, member), pull)));
            }
            self.sources.extend(joining.map(|changed_at| ((id, changed_at), copied)));
        }
        self.peers.values_mut().for_each(|peer| peer.share(&map, own));
        self.map = map;
        self.report();
    }

    fn report(&self) {
        let reports = self.sources.iter().filter(|((group, _), copied)| !copied.is_empty() || self.up(*group) == 0);
        let reports = reports.map(|(&(group, changed_at), copied)| Copied {
            group: group.0,
            changed_at,
            sources: copied.iter().map(|source| source.0).collect(),
        });
        self.store.membership.report(reports.collect());
    }

    fn up(&self, group: GroupId) -> usize {
        self.map.groups.get(&group).map_or(0, |group| self.map.members_up(group).len())
    }

    /// Begins a pull wherever a peer has lastingly differed.
    async fn compare(&mut self) -> Result<()> {
        if self.peers.is_empty() {
            return Ok(());
        }
        let tallies = self.store.blocking(|store| Ok(store.state.lock().index.groups())).await?;
        // All at once, so that silent peers cost one timeout.
        let comparisons = self.peers.values_mut().map(|peer| {
            let idle = peer.groups.keys().filter(|group| !self.pulls.contains_key(&(**group, peer.id)));
            let digests = idle.map(|group| (group.0, tallies.get(group).map_or(0, |tally| tally.digest))).collect();
            peer.compare(&self.store, digests)
        });
        let due = try_join_all(comparisons.collect::<Vec<_>>()).await?;
        for (peer, due) in self.peers.keys().zip(due) {
            self.pulls.extend(due.into_iter().map(|(group, buckets)| ((group, *peer), Pull::of(group, buckets))));
        }
        Ok(())
    }

    /// Among groups with as many members up, a missing copy comes before a move. A group's peers take turns one after
    /// the other, so that no value is fetched twice.
    fn most_urgent(&self) -> Option<(GroupId, StoreId)> {
        let now = Instant::now();
        let ready = self.pulls.iter().filter(|((_, peer), pull)| {
            pull.ready_at <= now && self.peers.get(peer).is_some_and(|peer| peer.ready_at <= now)
        });
        ready.min_by_key(|((group, _), pull)| (self.up(*group), pull.joining.is_some())).map(|(key, _)| *key)
    }

    async fn step(&mut self, group: GroupId, id: StoreId) -> Result<()> {
        let (Some(mut pull), Some(peer)) = (self.pulls.remove(&(group, id)), self.peers.get_mut(&id)) else {
            return Ok(());
        };
        let (began, mut maps) = (Instant::now(), self.store.membership.watch());
        let down = async { maps.wait_for(|map| !map.up.contains_key(&id)).await.is_ok() };
        let stepped = tokio::select! {
            biased;
            stepped = pull.step(&self.store, peer, self.bytes_per_second) => stepped,
            true = down => Err(Error::new(ErrorKind::Unavailable, "it is down")),
        };
        if let Err(error) = &stepped {
            self.store.check_sound()?;
            pull.ready_at = Instant::now() + ROUND.max(began.elapsed() * PATIENCE);
            if error.kind() == ErrorKind::Unavailable {
                peer.ready_at = pull.ready_at;
            }
            if pull.joining.is_some() && Instant::now() >= self.complain_at {
                tracing::warn!("cannot copy group {group} from store {id} now: {error:#}");
                self.complain_at = Instant::now() + COMPLAINT;
            } else {
                tracing::debug!("cannot copy group {group} from store {id} now: {error:#}");
            }
        }
        match pull.joining {
            Some(changed_at) if pull.is_done() => {
                self.sources.entry((group, changed_at)).or_default().insert(id);
                self.report();
            }
            None if pull.is_done() || stepped.is_err() => {
                let rounds = if pull.is_done() && !pull.lacked { REST.0 } else { REST.1 };
                peer.groups.entry(group).and_modify(|gaps| gaps.rest(&pull.buckets, rounds));
            }
            // A move goes on from where it failed.
            _ => drop(self.pulls.insert((group, id), pull)),
        }
        let cost_bytes = stepped.unwrap_or(0);
        sleep_until(began + Duration::from_secs_f64(cost_bytes as f64 / self.bytes_per_second as f64)).await;
        Ok(())
    }
}

async fn within<T>(timeout: Duration, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T> {
    let answer = tokio::time::timeout(timeout, call).await;
    Ok(answer.map_err(|_| Error::new(ErrorKind::Unavailable, "it does not answer"))??.into_inner())
}
