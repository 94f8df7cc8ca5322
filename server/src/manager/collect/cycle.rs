//! One cycle of garbage collection (invariant 6).
//!
//! 1. A new epoch begins, and clients say what they still hold.
//! 2. The horizon is committed. From then on, no commit can name a page that was last stamped before it.
//! 3. A snapshot taken after that is marked. So every page of a later version is marked, or stamped at the horizon or
//!    later, and stays so however late the sweep is and whoever leads by then.
//! 4. Only when the mark is whole do the stores sweep.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use blobweave_core::extent::Extent;
use blobweave_core::id::{Epoch, GroupId, StoreId, TenantId};
use blobweave_proto::convert::extents_from;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::future::join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;

use super::cuts::Cuts;
use super::mark::Marker;
use super::sift::Sifting;
use super::{retention, unless_deleted};
use crate::manager::leader::{Holds, Leader};
use crate::manager::state::keys::{self, Key, Table};
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{BeginEpoch, Branch, Cluster, Forget, Keep, SetHorizon, Volume};
use crate::manager::state::{Shelf, unflushed};
use crate::rows::Rows;

const KEYS_PER_COMMAND: usize = 4096;
const COMMANDS_AT_ONCE: usize = 64;
const MARKS_PER_PART: usize = 1 << 17;
const GROUPS_AT_ONCE: usize = 4;
pub const STORE_WORK: Duration = Duration::from_secs(3600);

/// Fingerprints by group.
pub type Marks = BTreeMap<GroupId, HashSet<u64>>;

/// The marks of the recovery point that is being made, and their salt. A cycle holds the lock throughout.
#[derive(Default)]
pub struct Pinned(Mutex<(u64, Weak<Marks>)>);

/// A snapshot, a salt, and the snapshot's marks. Collections spare those for as long as they are kept.
pub async fn pin(leader: &Leader) -> Result<(Arc<dyn Rows>, u64, Arc<Marks>)> {
    let (mut pinned, salt) = (leader.pinned.0.lock().await, runtime::random());
    let rows = leader.consensus.read().await?;
    let marks = Arc::new(mark(leader, rows.clone(), None, salt).await?);
    *pinned = (salt, Arc::downgrade(&marks));
    Ok((rows, salt, marks))
}

/// Returns what was removed, and whether that was all the garbage there is.
pub async fn run(leader: &Leader, compact: bool) -> Result<(proto::CollectReply, bool)> {
    let pinned = leader.pinned.0.lock().await;
    let holds = gather_holds(leader).await?;
    let mut complete = keep(leader, &holds).await?;
    leader.propose(Action::SetHorizon(SetHorizon { horizon: holds.epoch })).await?;

    let rows = leader.consensus.read().await?;
    let (cluster, spared) = (Cluster::load(&*rows)?, pinned.1.upgrade());
    let salt = if spared.is_some() { pinned.0 } else { runtime::random() };
    complete &= cluster.horizon == cluster.epoch() && holds.drafts.is_empty() && spared.is_none();
    let mut marks = mark(leader, rows, Some(cluster.flatten_steps), salt).await?;
    for (group, spared) in spared.iter().flat_map(|spared| spared.iter()) {
        marks.entry(*group).or_default().extend(spared);
    }
    let (reply, reached_all) = sweep(leader, marks, cluster.horizon, salt).await;
    if compact {
        compact_all(leader).await;
    }
    tracing::debug!("collected {} values and {} bytes", reply.removed_values, reply.removed_bytes);
    Ok((reply, complete && reached_all))
}

pub async fn propose_all(leader: &Leader, commands: Vec<Action>) -> Result<()> {
    let propose = |command| async { unless_deleted(leader.propose(command).await).map(drop) };
    stream::iter(commands).map(Ok).try_for_each_concurrent(COMMANDS_AT_ONCE, propose).await
}

/// Begins an epoch, and removes the drafts from before it that nobody holds.
async fn gather_holds(leader: &Leader) -> Result<Holds> {
    let drafts = retention::per_volume(leader, |rows, volume| {
        let chain = volume.chain(rows, volume.head + 1)?;
        Ok(Some(volume.files(rows, &chain).shelved(Shelf::Drafts)?).filter(|drafts| !drafts.is_empty()))
    })
    .await?;
    leader.propose(Action::BeginEpoch(BeginEpoch {})).await?;
    leader.publish()?;
    let holds = leader.sessions.holds(leader.news().epoch).await;
    for (volume, drafts) in drafts.into_iter().filter(|_| !holds.incomplete) {
        let abandoned =
            drafts.iter().map(|draft| draft.inode).filter(|inode| !holds.drafts.contains(&(volume.id, *inode)));
        retention::tidy(leader, volume.id, abandoned.collect()).await?;
    }
    Ok(holds)
}

/// Lets go of the expired versions that nobody holds. It returns whether that is all of them.
async fn keep(leader: &Leader, holds: &Holds) -> Result<bool> {
    let rows = leader.consensus.read().await?;
    let (mut commands, mut all) = (Vec::new(), true);
    for volume in runtime::blocking(move || Volume::all(&*rows).collect::<Result<Vec<_>>>()).await? {
        let held: Vec<u64> =
            holds.versions.get(&volume.id).into_iter().flat_map(|held| held.range(..volume.oldest)).copied().collect();
        all &= held.is_empty();
        if (volume.kept_from, &volume.held) != (volume.oldest, &held) {
            commands.push(Action::Keep(Keep { volume: volume.id, from: volume.oldest, held }));
        }
    }
    propose_all(leader, commands).await.map(|()| all)
}

/// Deletes rows in batches, in the order given. Without `flatten_steps` it leaves them.
struct Bin<'a> {
    leader: &'a Leader,
    flatten_steps: Option<u64>,
    keys: Vec<Bytes>,
}

impl Bin<'_> {
    async fn add(&mut self, keys: Vec<Bytes>) -> Result<()> {
        self.keys.extend(keys);
        self.empty_to(KEYS_PER_COMMAND).await
    }

    async fn empty_to(&mut self, most: usize) -> Result<()> {
        while self.keys.len() > most {
            let keys = self.keys.drain(..self.keys.len().min(KEYS_PER_COMMAND)).collect();
            if let Some(flatten_steps) = self.flatten_steps {
                self.leader.propose(Action::Forget(Forget { keys, flatten_steps })).await?;
            }
        }
        Ok(())
    }
}

struct Marking<'a> {
    leader: &'a Leader,
    salt: u64,
    marks: Marks,
    markers: BTreeMap<TenantId, Marker>,
}

impl Marking<'_> {
    async fn mark(&mut self, tenant: TenantId, extents: Vec<Extent>) -> Result<()> {
        let marker = self.markers.entry(tenant).or_insert_with(|| Marker::new(self.leader.stores.of_tenant(tenant)));
        let found = marker.mark(extents, |value, _| {
            self.marks.entry(value.group).or_default().insert(value.name.fingerprint(tenant, self.salt));
        });
        found.await.map_err(|error| {
            Error::new(ErrorKind::Internal, "nothing was swept, since not all metadata could be read").caused_by(error)
        })
    }
}

/// Marks what the snapshot's versions reach, and with `flatten_steps`, deletes the rows that none of them needs.
async fn mark(leader: &Leader, rows: Arc<dyn Rows>, flatten_steps: Option<u64>, salt: u64) -> Result<Marks> {
    let snapshot = rows.clone();
    let (cuts, branches) = runtime::blocking(move || {
        let mut cuts = Cuts::default();
        Volume::all(&*snapshot).try_for_each(|volume| cuts.add_volume(&*snapshot, &volume?))?;
        let branch = |(key, value): (Bytes, Bytes)| Ok((keys::number_in(&key, 0)?, keys::decode::<Branch>(value)?));
        Ok((Arc::new(cuts), Table::Branch.key().scan(&*snapshot).map(|row| branch(row?)).collect::<Result<Vec<_>>>()?))
    })
    .await?;

    let mut marking = Marking { leader, salt, marks: Marks::new(), markers: BTreeMap::new() };
    let mut bin = Bin { leader, flatten_steps, keys: Vec::new() };
    // Children first, so that no branch outlasts its parent.
    for (id, branch) in branches.into_iter().rev() {
        let tenant = TenantId::of(&branch.tenant);
        let mut sifting = Sifting::of(rows.clone(), cuts.clone(), id, branch.parent != 0);
        while let Some(sifted) = sifting.next().await? {
            marking.mark(tenant, sifted.live).await?;
            bin.add(sifted.garbage).await?;
        }
        if !cuts.branches.contains_key(&id) {
            bin.add(vec![Table::Branch.of(id).into()]).await?;
        }
    }
    // Even what no version needs must stay until it is flushed, or it would pass for lost.
    for volume in unflushed::volumes(&*rows)? {
        let mut extents = Vec::new();
        for row in volume.unflushed(&*rows) {
            extents.extend(extents_from(&row?.1.extents)?);
        }
        marking.mark(TenantId::of(&volume.tenant), extents).await?;
    }
    for table in [
        Table::Log,
        Table::Tag,
        Table::Tagged,
        Table::Lease,
        Table::Sole,
        Table::Lock,
        Table::Unflushed,
        Table::Flushing,
    ] {
        let mut next = Some(table.key());
        while let Some(from) = next {
            let rows = rows.clone();
            let (keys, rest) = runtime::blocking(move || stale_history(&*rows, table, from)).await?;
            next = rest;
            bin.add(keys).await?;
        }
    }
    bin.empty_to(0).await.map(|()| marking.marks)
}

/// The next rows of a table of history that belong to a deleted volume or a version that is not kept, and where to go on.
fn stale_history(rows: &dyn Rows, table: Table, mut from: Key) -> Result<(Vec<Bytes>, Option<Key>)> {
    let mut stale = Vec::new();
    while let Some((first, _)) = table.key().scan_from(rows, &from).next().transpose()? {
        let id = keys::number_in(&first, 0)?;
        let volume = Table::Volume.of(id).get::<Volume>(rows)?;
        let end = match (&volume, table) {
            (None, _) => table.of(id).end(),
            (Some(volume), Table::Log) => table.of(id).number(volume.kept_from),
            (Some(volume), Table::Unflushed) => {
                table.of(id).number(volume.first_unflushed.map_or(u64::MAX, |it| it.count))
            }
            (Some(_), _) => table.of(id),
        };
        for row in rows.scan(&first, &end.0) {
            let (key, _) = row?;
            if stale.len() == KEYS_PER_COMMAND {
                return Ok((stale, Some(Key(key.into()))));
            }
            match &volume {
                Some(volume) if matches!(table, Table::Log) && volume.keeps(rows, keys::number_in(&key, 1)?)? => {}
                _ => stale.push(key),
            }
        }
        from = table.of(id).end();
    }
    Ok((stale, None))
}

/// Returns what was removed, and whether every store was reached. One that was not keeps its garbage for the next cycle.
async fn sweep(leader: &Leader, mut marks: Marks, horizon: Epoch, salt: u64) -> (proto::CollectReply, bool) {
    let map = leader.stores.map();
    let mut sweeps = Vec::new();
    // A store that has just taken its place in a group may lack the stamps of the epoch in which it did.
    for (id, group) in map.groups.iter().filter(|(_, group)| group.moved_in < horizon) {
        let marks: Arc<[u64]> = marks.remove(id).unwrap_or_default().into_iter().collect();
        let part = proto::SweepPart { group: id.0, horizon, salt, ..Default::default() };
        // A group's members sweep together, or repair would bring back to one what another still has.
        let members: Vec<_> =
            group.members.iter().map(|store| sweep_store(leader, *store, part.clone(), marks.clone())).collect();
        sweeps.push(async { join_all(members).await });
    }
    let outcomes: Vec<_> = stream::iter(sweeps).buffer_unordered(GROUPS_AT_ONCE).boxed().concat().await;
    let (mut reply, mut failures) = (proto::CollectReply::default(), BTreeSet::new());
    for outcome in outcomes {
        match outcome {
            Ok(swept) => {
                reply.removed_values += swept.removed_values;
                reply.removed_bytes += swept.removed_bytes;
            }
            Err(error) => failures.extend([format!("{error:#}")]),
        }
    }
    failures.iter().for_each(|failure| tracing::info!("left for the next sweep: {failure}"));
    (reply, failures.is_empty() && map.groups.values().all(|group| group.moved_in < horizon && group.moving.is_none()))
}

/// `part` makes a message of some of the marks, and of whether they are the last.
pub fn in_parts<P>(marks: Arc<[u64]>, part: impl Fn(Vec<u64>, bool) -> P) -> impl Stream<Item = P> {
    let count = marks.len().div_ceil(MARKS_PER_PART).max(1);
    stream::iter(0..count).map(move |index| {
        part(marks.chunks(MARKS_PER_PART).nth(index).unwrap_or_default().to_vec(), index + 1 == count)
    })
}

async fn sweep_store(
    leader: &Leader,
    store: StoreId,
    part: proto::SweepPart,
    marks: Arc<[u64]>,
) -> Result<proto::SweepReply> {
    if !leader.stores.map().is_up(store) {
        return Err(Error::new(ErrorKind::Unavailable, format!("store {store} is down")));
    }
    let parts = in_parts(marks, move |marks, last| proto::SweepPart { store: store.0, marks, last, ..part.clone() });
    leader.stores.peer(store)?.call(STORE_WORK, |mut client| async move { client.sweep(parts).await }).await
}

async fn compact_all(leader: &Leader) {
    let compact = |store: StoreId| async move {
        let request = proto::CompactRequest { store: store.0 };
        leader.stores.peer(store)?.call(STORE_WORK, |mut client| async move { client.compact(request).await }).await
    };
    let up: Vec<_> =
        leader.stores.map().stores.iter().filter(|(_, store)| store.up).map(|(id, _)| compact(*id)).collect();
    for error in join_all(up).await.into_iter().filter_map(Result::err) {
        tracing::info!("left for the next compaction: {error:#}");
    }
}
