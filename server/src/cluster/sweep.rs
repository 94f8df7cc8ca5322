//! The long jobs that the leader gives to all stores: the sweep that ends a garbage collection, compaction, and the
//! scrub that begins `fsck`.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, StoreId, TenantId, ValueRef};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use futures::future::{join_all, try_join_all};
use futures::{Stream, StreamExt, stream};

use super::ClusterLeader;
use crate::rows::Rows;

const MARKS_PER_MESSAGE: usize = 1 << 17;
const CONCURRENT_GROUPS: usize = 4;
/// For one store to sweep one group, or to compact.
const SWEEP_TIMEOUT: Duration = Duration::from_hours(1);
const SCRUB_TIMEOUT: Duration = Duration::from_hours(24);

/// The values that some version needs, as salted fingerprints.
pub struct Marks {
    pub(super) salt: u64,
    pub(super) by_group: BTreeMap<GroupId, HashSet<u64>>,
}

impl Marks {
    pub fn new(salt: u64) -> Self {
        Self { salt, by_group: BTreeMap::new() }
    }

    pub fn salt(&self) -> u64 {
        self.salt
    }

    pub fn insert(&mut self, tenant: TenantId, value: ValueRef) {
        self.by_group.entry(value.group).or_default().insert(value.name.fingerprint(tenant, self.salt));
    }

    /// Adds marks that were made with the same salt.
    pub fn merge(&mut self, other: &Self) {
        debug_assert_eq!(self.salt, other.salt);
        for (group, fingerprints) in &other.by_group {
            self.by_group.entry(*group).or_default().extend(fingerprints);
        }
    }
}

/// A snapshot of the rows with all its marks. Garbage collection spares the marked values while `marks` is alive.
pub struct MarkedSnapshot {
    pub rows: Arc<dyn Rows>,
    pub marks: Arc<Marks>,
}

/// The result of a sweep, or of a whole cycle of garbage collection.
pub struct Collected {
    pub removed: proto::CollectReply,
    /// No garbage was left for a later cycle.
    pub is_complete: bool,
}

/// Has the stores remove the values that are neither marked nor stamped at the horizon or later. A store that cannot
/// be reached keeps its garbage for the next cycle.
pub async fn sweep(leader: &ClusterLeader, mut marks: Marks, horizon: Epoch) -> Collected {
    let map = leader.stores.map();
    let mut sweeps = Vec::new();
    // A store that has just joined a group may lack the stamps of the epoch in which it did.
    for (id, group) in map.groups.iter().filter(|(_, group)| group.moved_in < horizon) {
        let fingerprints: Arc<[u64]> = marks.by_group.remove(id).unwrap_or_default().into_iter().collect();
        let header = proto::SweepPart { group: id.0, horizon, salt: marks.salt, ..Default::default() };
        // A group's members sweep together. Otherwise repair would copy back to one what another still has.
        let members: Vec<_> = group
            .members
            .iter()
            .map(|store| sweep_store(leader, *store, header.clone(), fingerprints.clone()))
            .collect();
        sweeps.push(async { join_all(members).await });
    }
    let results: Vec<_> = stream::iter(sweeps).buffer_unordered(CONCURRENT_GROUPS).boxed().concat().await;

    let mut removed = proto::CollectReply::default();
    let mut failures = BTreeSet::new();
    for result in results {
        match result {
            Ok(swept) => {
                removed.removed_values += swept.removed_values;
                removed.removed_bytes += swept.removed_bytes;
            }
            Err(error) => {
                failures.insert(format!("{error:#}"));
            }
        }
    }
    for failure in &failures {
        tracing::info!("left for the next sweep: {failure}");
    }
    let swept_all_groups = map.groups.values().all(|group| group.moved_in < horizon && group.moving.is_none());
    Collected { removed, is_complete: failures.is_empty() && swept_all_groups }
}

/// Splits fingerprints into a stream of at least one message. `message` is also told whether it makes the last.
pub(super) fn stream_marks<M>(marks: Arc<[u64]>, message: impl Fn(Vec<u64>, bool) -> M) -> impl Stream<Item = M> {
    let count = marks.len().div_ceil(MARKS_PER_MESSAGE).max(1);
    stream::iter(0..count).map(move |index| {
        let chunk = marks.chunks(MARKS_PER_MESSAGE).nth(index).unwrap_or_default();
        message(chunk.to_vec(), index + 1 == count)
    })
}

/// Fails at once for a store that the map has as down, instead of after a timeout.
pub(super) fn check_up(leader: &ClusterLeader, store: StoreId) -> Result<()> {
    if !leader.stores.map().is_up(store) {
        return Err(Error::new(ErrorKind::Unavailable, format!("store {store} is down")));
    }
    Ok(())
}

async fn sweep_store(
    leader: &ClusterLeader,
    store: StoreId,
    header: proto::SweepPart,
    marks: Arc<[u64]>,
) -> Result<proto::SweepReply> {
    check_up(leader, store)?;
    let parts =
        stream_marks(marks, move |marks, last| proto::SweepPart { store: store.0, marks, last, ..header.clone() });
    leader.stores.peer(store)?.call(SWEEP_TIMEOUT, |mut client| async move { client.sweep(parts).await }).await
}

/// Has every store that is up give the space of swept values back to its disk.
pub async fn compact(leader: &ClusterLeader) {
    let compact_store = |store: StoreId| async move {
        let request = proto::CompactRequest { store: store.0 };
        leader.stores.peer(store)?.call(SWEEP_TIMEOUT, |mut client| async move { client.compact(request).await }).await
    };
    let results = join_all(leader.stores_up().into_iter().map(compact_store)).await;
    for error in results.into_iter().filter_map(Result::err) {
        tracing::info!("left for the next compaction: {error:#}");
    }
}

/// The stores' part of `fsck`. It lists the stores that are down and, unless `quick`, has the others verify every copy.
pub async fn scrub(leader: &ClusterLeader, quick: bool) -> Result<proto::CheckReply> {
    let map = leader.stores.map();
    let silent_stores = map.stores.iter().filter(|(_, store)| !store.up).map(|(id, _)| id.0).collect();
    let mut reply = proto::CheckReply { silent_stores, ..Default::default() };
    if !quick {
        let scrub_store = |store: StoreId| async move {
            let request = proto::ScrubRequest { store: store.0 };
            let peer = leader.stores.peer(store)?;
            peer.call(SCRUB_TIMEOUT, |mut client| async move { client.scrub(request).await }).await
        };
        // One map decides both lists, so that each store is either scrubbed or reported as down.
        let up_stores: Vec<StoreId> = map.stores.iter().filter(|(_, store)| store.up).map(|(id, _)| *id).collect();
        let scrubs = try_join_all(up_stores.into_iter().map(scrub_store)).await?;
        reply.damaged_copies = scrubs.iter().map(|scrub| scrub.damaged_values).sum();
    }
    Ok(reply)
}
