//! The stores' part in one cycle of garbage collection: asking which tenants they hold, and having them sweep.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, StoreId, TenantId};
use blobweave_proto::{Error, Result, v1 as proto};
use blobweave_rpc::{memory, runtime};
use bytes::Bytes;
use futures::future::join_all;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::marks::Marks;
use super::sweep::{SWEEP_TIMEOUT, check_up, stream_marks};
use super::{ClusterLeader, history};

const CONCURRENT_GROUPS: usize = 4;
const LIST_TIMEOUT: Duration = Duration::from_secs(5);
/// Every tenant waits for the listings. A store whose disk may hang is still asked, since it may be merely slow.
const HUNG_LIST_TIMEOUT: Duration = Duration::from_secs(1);
/// For one call of a sweep of one tenant, whose work the store bounds.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// For a store that has nothing of the tenant. It takes part only so that repair finds the same sweeps on a group's
/// members, and its disk must not hold the tenant up (invariant 11).
const EMPTY_STORE_TIMEOUT: Duration = Duration::from_millis(500);
/// A call takes whole groups up to this many marks, and at least one group.
const MARKS_PER_CALL: usize = 1 << 20;

/// Each member of a group is sent a copy of its marks. This bounds the copies of one sweep that exist at a time.
fn marks_in_flight() -> usize {
    memory::share(32 << 20, 32) / size_of::<u64>()
}

/// What is marked and swept as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// Until feature level 2, since the first release has one horizon and sweeps whole groups.
    AllTenants,
    Tenant(TenantId),
}

/// A store's generation for each of its tenants, which changes whenever the tenant gains a value there. It is `None`
/// if the store cannot say.
type Listing = Option<BTreeMap<TenantId, u64>>;

/// What the sweeps of one scope did.
#[derive(Debug, Default)]
pub struct Swept {
    pub removed_values: u64,
    pub removed_bytes: u64,
    pub examined_values: u64,
    /// The stores that failed, and keep their garbage.
    pub missed: BTreeSet<StoreId>,
    /// The stores that keep values which are not marked, and may turn out to be garbage.
    pub unsettled: BTreeSet<StoreId>,
    /// Something could not be swept before a later horizon.
    pub is_deferred: bool,
    /// The time in sweeps during which a store failed or was given up on. It is mostly a wait for that store, and no work.
    pub stalled: Duration,
}

/// What the stores that have answered hold.
#[derive(Default)]
pub struct Listings(BTreeMap<StoreId, Listing>);

impl Listings {
    /// The tenants that some store has named.
    pub fn tenants(&self) -> BTreeSet<TenantId> {
        self.0.values().flatten().flat_map(BTreeMap::keys).copied().collect()
    }

    /// The stores that may have values of the scope, each with its generation if that is known.
    pub fn generations(&self, scope: Scope) -> BTreeMap<StoreId, Option<u64>> {
        let generation = |listing: &Listing| match (listing, scope) {
            (Some(tenants), Scope::Tenant(tenant)) => tenants.get(&tenant).copied().map(Some),
            _ => Some(None),
        };
        self.0.iter().filter_map(|(store, listing)| Some((*store, generation(listing)?))).collect()
    }
}

pub struct Sweeper<'a> {
    leader: &'a ClusterLeader,
    /// For all marks of the cycle, since repair tells by it whether two stores have had the same sweeps.
    pub salt: u64,
    /// The stores sweep only for orders that carry it.
    history: Option<proto::HistoryMark>,
    /// A store that has failed is not asked again, so it costs a cycle at most one timeout.
    failures: Mutex<BTreeMap<StoreId, Error>>,
    /// From the beginning of the cycle. A value that comes later changes a generation, which the next cycle sees.
    pub listings: Listings,
}

impl<'a> Sweeper<'a> {
    /// Asks the members of all groups for their tenants, if the cluster is collected `by_tenant`.
    pub async fn begin(leader: &'a ClusterLeader, by_tenant: bool) -> Self {
        let map = leader.stores.map();
        let members: BTreeSet<StoreId> = map.groups.values().flat_map(|group| &group.members).copied().collect();
        let answers = join_all(members.iter().map(|store| list_tenants(leader, *store, by_tenant)).collect::<Vec<_>>());
        let mut failures = BTreeMap::new();
        let mut listings = Listings::default();
        for (store, answer) in members.iter().zip(answers.await) {
            match answer {
                Ok(listing) => drop(listings.0.insert(*store, listing)),
                Err(error) => drop(failures.insert(*store, error)),
            }
        }
        Self { leader, salt: runtime::random(), history: None, failures: failures.into(), listings }
    }

    /// Must succeed before any sweep. It fails while the leader's rows may be an old copy (invariant 13).
    pub async fn obtain_permit(&mut self) -> Result<()> {
        self.history = history::permit_erasing(self.leader).await?;
        Ok(())
    }

    pub fn failures(&self) -> BTreeMap<StoreId, Error> {
        self.failures.lock().clone()
    }

    /// Has the stores remove the scope's values that the pass covers, and that are neither marked nor stamped at the
    /// horizon or later.
    pub async fn sweep(&self, scope: Scope, marks: &Marks, horizon: Epoch, swept: &mut Swept) {
        let map = self.leader.stores.map();
        let mut groups = BTreeMap::new();
        for (id, group) in &map.groups {
            swept.unsettled.extend(group.moving.map(|moving| moving.joining));
            // A store that has just joined a group may lack the stamps of the epoch in which it did.
            if group.moved_in < horizon {
                groups.insert(*id, group.members.clone());
            } else {
                swept.is_deferred = true;
            }
        }

        let began = Instant::now();
        let failed_before = self.failures();
        let replies = match scope {
            Scope::AllTenants => self.sweep_groups(groups, marks, horizon).await,
            Scope::Tenant(tenant) => self.sweep_tenant(tenant, &groups, marks, horizon).await,
        };
        if replies.iter().any(|(store, reply)| reply.is_none() && !failed_before.contains_key(store)) {
            swept.stalled += began.elapsed();
        }
        for (store, reply) in replies {
            let Some(reply) = reply else {
                swept.missed.insert(store);
                continue;
            };
            swept.removed_values += reply.removed_values;
            swept.removed_bytes += reply.removed_bytes;
            swept.examined_values += reply.examined_values;
            swept.is_deferred |= reply.deferred;
            if reply.spared_values > 0 {
                swept.unsettled.insert(store);
            }
        }
    }

    /// Gives `None` if the store fails, or has failed before.
    async fn unless_failed(&self, store: StoreId, call: impl Future<Output = Result<Reply>>) -> StoreReply {
        if self.failures.lock().contains_key(&store) {
            return (store, None);
        }
        let reply = call.await.map_err(|error| self.failures.lock().insert(store, error));
        (store, reply.ok())
    }

    /// All stores sweep together. Otherwise repair would copy back to one what another still has.
    async fn sweep_tenant(&self, tenant: TenantId, groups: &Members, marks: &Marks, horizon: Epoch) -> Vec<StoreReply> {
        let mut by_store: BTreeMap<StoreId, Vec<GroupId>> = BTreeMap::new();
        for (group, members) in groups.iter().filter(|(group, _)| marks.covers_any_of(**group)) {
            for store in members {
                by_store.entry(*store).or_default().push(*group);
            }
        }
        let in_flight = Semaphore::new(marks_in_flight());
        let holders = self.listings.generations(Scope::Tenant(tenant));
        let mut sweeps = Vec::new();
        for (store, groups) in by_store {
            let header = proto::SweepTenantRequest {
                store: store.0,
                tenant: Bytes::copy_from_slice(&tenant.0),
                horizon,
                salt: marks.salt,
                history: self.history,
                ..Default::default()
            };
            let sweep = self.unless_failed(store, sweep_tenant_on(self.leader, header, groups, marks, &in_flight));
            let patience = if holders.contains_key(&store) { Duration::MAX } else { EMPTY_STORE_TIMEOUT };
            sweeps.push(timeout(patience, sweep).map(move |reply| reply.unwrap_or((store, None))));
        }
        join_all(sweeps).await
    }

    async fn sweep_groups(&self, groups: Members, marks: &Marks, horizon: Epoch) -> Vec<StoreReply> {
        let sweeps: Vec<_> =
            groups.into_iter().map(|(id, members)| self.sweep_group(id, members, marks, horizon)).collect();
        stream::iter(sweeps).buffer_unordered(CONCURRENT_GROUPS).boxed().concat().await
    }

    async fn sweep_group(
        &self,
        group: GroupId,
        members: Vec<StoreId>,
        marks: &Marks,
        horizon: Epoch,
    ) -> Vec<StoreReply> {
        let Some(marked) = marks.of_group(group) else { return Vec::new() };
        // This call takes its marks for those of the whole group.
        let is_whole = marked.first == 0 && marked.last == u64::MAX;
        debug_assert!(is_whole, "a sweep of all tenants is split only between groups");
        if !is_whole {
            return Vec::new();
        }
        let fingerprints: Arc<[u64]> = marked.marks.into();
        let header =
            proto::SweepPart { group: group.0, horizon, salt: marks.salt, history: self.history, ..Default::default() };
        let mut together = Vec::new();
        for store in members {
            let sweep = sweep_group_on(self.leader, store, header.clone(), fingerprints.clone());
            together.push(self.unless_failed(store, sweep));
        }
        join_all(together).await
    }
}

type Members = BTreeMap<GroupId, Vec<StoreId>>;
type Reply = proto::SweepTenantReply;
type StoreReply = (StoreId, Option<Reply>);

async fn list_tenants(leader: &ClusterLeader, store: StoreId, by_tenant: bool) -> Result<Listing> {
    check_up(leader, store)?;
    if !by_tenant {
        return Ok(None);
    }
    let request = proto::ListTenantsRequest { store: store.0 };
    let peer = leader.stores.peer(store)?;
    let patience = if leader.slow_disks.may_hang(store) { HUNG_LIST_TIMEOUT } else { LIST_TIMEOUT };
    let reply = peer.call(patience, |mut client| async move { client.list_tenants(request).await }).await?;
    let mut tenants = BTreeMap::new();
    for stored in reply.tenants {
        tenants.insert(TenantId::try_from(&stored.tenant[..])?, stored.generation);
    }
    Ok((!reply.partial).then_some(tenants))
}

/// How much of a sweep one call to a store takes.
#[derive(Debug, Default, PartialEq, Eq)]
struct CallSize {
    groups: usize,
    marks: usize,
}

impl CallSize {
    fn of_next(marks_by_group: impl IntoIterator<Item = usize>) -> Self {
        let mut size = Self::default();
        for marks in marks_by_group {
            if size.groups > 0 && size.marks + marks > MARKS_PER_CALL {
                break;
            }
            size.groups += 1;
            size.marks += marks;
        }
        size
    }
}

async fn sweep_tenant_on(
    leader: &ClusterLeader,
    mut header: proto::SweepTenantRequest,
    mut groups: Vec<GroupId>,
    marks: &Marks,
    in_flight: &Semaphore,
) -> Result<Reply> {
    let store = StoreId(header.store);
    let mut total = Reply::default();
    while !groups.is_empty() {
        let call = CallSize::of_next(groups.iter().map(|group| marks.count_in(*group)));
        let _memory = in_flight.acquire_many(call.marks.min(marks_in_flight()) as u32).await;
        check_up(leader, store)?;
        let marked = groups.iter().take(call.groups).filter_map(|group| marks.of_group(*group)).collect();
        let request = proto::SweepTenantRequest { groups: marked, ..header.clone() };
        let peer = leader.stores.peer(store)?;
        let step = peer.call(STEP_TIMEOUT, |mut client| async move { client.sweep_tenant(request).await }).await?;
        total.removed_values += step.removed_values;
        total.removed_bytes += step.removed_bytes;
        total.examined_values += step.examined_values;
        total.spared_values += step.spared_values;
        total.deferred |= step.deferred;
        groups.drain(..call.groups.min(step.finished_groups as usize));
        header.after = step.next;
    }
    Ok(total)
}

async fn sweep_group_on(
    leader: &ClusterLeader,
    store: StoreId,
    header: proto::SweepPart,
    marks: Arc<[u64]>,
) -> Result<Reply> {
    check_up(leader, store)?;
    let parts =
        stream_marks(marks, move |marks, last| proto::SweepPart { store: store.0, marks, last, ..header.clone() });
    let peer = leader.stores.peer(store)?;
    let swept = peer.call(SWEEP_TIMEOUT, |mut client| async move { client.sweep(parts).await }).await?;
    Ok(Reply { removed_values: swept.removed_values, removed_bytes: swept.removed_bytes, ..Reply::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_takes_whole_groups_up_to_its_limit_and_at_least_one() {
        let half = MARKS_PER_CALL / 2;
        assert_eq!(CallSize::of_next([half, 0, half, 1, 0]), CallSize { groups: 3, marks: 2 * half });
        assert_eq!(CallSize::of_next([3 * half, 1]), CallSize { groups: 1, marks: 3 * half });
    }
}
