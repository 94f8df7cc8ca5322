//! `fsck`: finding the values that no store has, and then the files and versions that need them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use blobweave_core::extent::Extent;
use blobweave_core::id::{StoreId, TenantId, ValueRef, Version};
use blobweave_core::tree::{Layout, NodeSource};
use blobweave_data::TenantValues;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::runtime;
use futures::future::{join_all, try_join_all};

use super::cuts::Cuts;
use super::cycle::STORE_WORK;
use super::sift::Sifting;
use crate::manager::leader::Leader;
use crate::manager::state::keys::{Part, Row, Table};
use crate::manager::state::record::Volume;
use crate::rows::Rows;

const VALUES_AT_ONCE: usize = 1024;
const MOST_LOSSES: usize = 1000;

/// Like a mark, but it asks after every value, and goes on past those that are lost.
pub struct Inspector {
    values: TenantValues,
    asked: HashSet<ValueRef>,
    lost: HashSet<ValueRef>,
    degraded: u64,
}

impl Inspector {
    pub fn new(values: TenantValues) -> Self {
        Self { values, asked: HashSet::new(), lost: HashSet::new(), degraded: 0 }
    }

    /// Whether the extents reach something that is lost.
    pub async fn reaches_loss(&mut self, mut pending: Vec<Extent>, entered: &mut HashSet<Extent>) -> Result<bool> {
        let mut any = false;
        while !pending.is_empty() {
            let batch = pending.split_off(pending.len().saturating_sub(VALUES_AT_ONCE));
            let new: Vec<ValueRef> =
                batch.iter().filter_map(Extent::value).filter(|value| self.asked.insert(*value)).collect();
            let copies =
                try_join_all(new.iter().map(|value| self.values.count_copies(*value)).collect::<Vec<_>>()).await?;
            for (value, copies) in new.into_iter().zip(copies) {
                self.degraded += u64::from((1..copies.wanted).contains(&copies.found));
                self.lost.extend((copies.found == 0).then_some(value));
            }
            let (lost, sound): (Vec<Extent>, Vec<Extent>) =
                batch.into_iter().partition(|extent| extent.value().is_some_and(|value| self.lost.contains(&value)));
            any |= !lost.is_empty();
            let parents: Vec<(Extent, [ValueRef; 1])> = sound
                .into_iter()
                .filter_map(|extent| Some((extent, [extent.indirection()?])))
                .filter(|(extent, _)| entered.insert(*extent))
                .collect();
            let nodes = join_all(parents.iter().map(|(_, value)| self.values.fetch(value)).collect::<Vec<_>>()).await;
            for ((parent, [value]), nodes) in parents.into_iter().zip(nodes) {
                match nodes {
                    Err(error) if error.kind() == ErrorKind::Corrupt => any |= self.lost.insert(value),
                    nodes => nodes?
                        .iter()
                        .try_for_each(|node| node.expand(&parent).map(|children| pending.extend(children)))?,
                }
            }
        }
        Ok(any)
    }
}

pub async fn check(leader: &Leader, quick: bool) -> Result<proto::CheckReply> {
    let mut reply = proto::CheckReply::default();
    let scrub = |store: StoreId| async move {
        let request = proto::ScrubRequest { store: store.0 };
        leader.stores.peer(store)?.call(STORE_WORK * 24, |mut client| async move { client.scrub(request).await }).await
    };
    let map = leader.stores.map();
    reply.silent_stores = map.stores.iter().filter(|(_, store)| !store.up).map(|(id, _)| id.0).collect();
    let up = map.stores.iter().filter(|(_, store)| store.up && !quick).map(|(id, _)| scrub(*id));
    reply.damaged_copies =
        try_join_all(up.collect::<Vec<_>>()).await?.iter().map(|scrubbed| scrubbed.damaged_values).sum();

    let rows = leader.consensus.read().await?;
    let mut inspectors: BTreeMap<TenantId, Inspector> = BTreeMap::new();
    for volume in Volume::all(&*rows).collect::<Result<Vec<_>>>()? {
        let tenant = TenantId::of(&volume.tenant);
        let inspector = inspectors.entry(tenant).or_insert_with(|| Inspector::new(leader.stores.of_tenant(tenant)));
        let mut cuts = Cuts::default();
        cuts.add_volume(&*rows, &volume)?;
        let (cuts, mut entered, mut damaged) = (Arc::new(cuts), HashSet::new(), false);
        let mut sifter = Sifting::all(rows.clone(), cuts.clone());
        while let Some(sifted) = sifter.next().await? {
            damaged |= inspector.reaches_loss(sifted.live, &mut entered).await?;
        }
        if damaged {
            name_losses(leader, &rows, volume, cuts, inspector, &mut reply).await?;
        }
    }
    reply.checked_values = inspectors.values().map(|inspector| inspector.asked.len() as u64).sum();
    reply.degraded_values = inspectors.values().map(|inspector| inspector.degraded).sum();
    // What a collection has swept since the snapshot is missing too, and is no loss.
    if !reply.losses.is_empty() {
        reply.lost_values = inspectors.values().map(|inspector| inspector.lost.len() as u64).sum();
    }
    Ok(reply)
}

/// A file as it is in some versions of a volume.
struct Stretch {
    path: Vec<u8>,
    first: Version,
    last: Version,
    extents: Vec<Extent>,
}

async fn name_losses(
    leader: &Leader,
    rows: &Arc<dyn Rows>,
    volume: Volume,
    cuts: Arc<Cuts>,
    inspector: &mut Inspector,
    reply: &mut proto::CheckReply,
) -> Result<()> {
    let (snapshot, volume, all) = (rows.clone(), Arc::new(volume), cuts.clone());
    for (inode, changes) in runtime::blocking(move || changes_by_inode(&*snapshot, &all)).await? {
        let (snapshot, own, cuts) = (rows.clone(), volume.clone(), cuts.clone());
        let mut follows_loss = false;
        for stretch in runtime::blocking(move || stretches(&*snapshot, &own, &cuts, inode, changes)).await? {
            let Stretch { path, first, last, extents } = stretch;
            let damaged = inspector.reaches_loss(extents, &mut HashSet::new()).await?
                && is_still_kept(leader, volume.id, first, last)?;
            match reply.losses.last_mut().filter(|loss| follows_loss && loss.path == path) {
                Some(loss) if damaged => loss.last = last,
                _ if damaged => {
                    reply.losses.push(proto::Loss { volume: volume.name.clone(), path: path.into(), first, last })
                }
                _ => {}
            }
            follows_loss = damaged;
            if reply.losses.len() > MOST_LOSSES {
                reply.losses.truncate(MOST_LOSSES);
                reply.more_losses = true;
                return Ok(());
            }
        }
    }
    Ok(())
}

fn is_still_kept(leader: &Leader, volume: u64, first: Version, last: Version) -> Result<bool> {
    let rows = leader.consensus.local();
    let Some(volume) = super::unless_deleted(Volume::load(&*rows, volume).map(Some).map_err(Error::from))? else {
        return Ok(false);
    };
    let tagged = volume.tags(&*rows).any(|tag| tag.is_ok_and(|tag| (first..=last).contains(&tag.version)));
    Ok(tagged || volume.offers(&*rows, last)?)
}

/// For every inode of these branches, the versions at which any of them wrote it.
fn changes_by_inode(rows: &dyn Rows, cuts: &Cuts) -> Result<BTreeMap<u64, BTreeSet<Version>>> {
    let mut changes: BTreeMap<u64, BTreeSet<Version>> = BTreeMap::new();
    for row in cuts.branches.keys().flat_map(|id| Table::File.of(*id).scan(rows)) {
        let (row, version) = Row::in_key(&row?.0)?;
        if let (inode, Part::Inode, _) = row.parts()? {
            changes.entry(inode).or_default().insert(version);
        }
    }
    Ok(changes)
}

/// An inode in each run of kept versions in which it does not change, oldest first.
fn stretches(
    rows: &dyn Rows,
    volume: &Volume,
    cuts: &Cuts,
    inode: u64,
    mut changes: BTreeSet<Version>,
) -> Result<Vec<Stretch>> {
    changes.extend(volume.spans.iter().map(|span| span.first));
    let ends: Vec<Version> = changes.iter().skip(1).copied().chain([Version::MAX]).collect();
    let mut stretches = Vec::new();
    for (start, end) in changes.into_iter().zip(ends) {
        let Some((first, last)) = cuts.bounds_within(start..end.min(volume.head + 1)) else { continue };
        let chain = volume.chain(rows, last)?;
        let files = volume.files(rows, &chain);
        let (path, layout) = match (files.paths(inode)?.pop(), files.get(inode)?) {
            (Some(path), Some(file)) => (path, Layout::try_from(&files.layout(&file, last)?)?),
            _ => Default::default(),
        };
        stretches.push(Stretch { path, first, last, extents: layout.flatten() });
    }
    Ok(stretches)
}
