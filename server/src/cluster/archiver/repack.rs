//! Rewriting packs: to leave out dead values, to merge small packs, and to copy those of another archive into ours.
//!
//! The packs are first condemned, after which no store begins to rely on them. Every store of the group then says
//! which of their values it does rely on. One store writes those to a new pack, and one command swaps the packs.

use std::collections::BTreeMap;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::v1::{Pack, PackUse};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, stream};

use super::{STORE_TIMEOUT, stores_of};
use crate::archive::pack;
use crate::cluster::map::id_of;
use crate::cluster::{ClusterLeader, packs};
use crate::replicated::record::command::Action;
use crate::replicated::record::{ChangePacks, PackIds};

const CONCURRENT_GROUPS: usize = 4;
/// A pack is rewritten when more than one part in this many is dead.
const USUAL_DEAD_DIVISOR: u64 = 2;
/// The divisor when someone has asked for the space.
const THOROUGH_DEAD_DIVISOR: u64 = 50;
/// Small packs are merged once a group has this many.
const SMALL_PACKS_TO_MERGE: usize = 8;
const SMALL_PACK_BYTES: u64 = pack::TARGET_BYTES / 8;
const MAX_SOURCES_PER_PACK: usize = 32;

/// Goes through all groups even if some fail, and returns the first failure.
pub async fn run(leader: &ClusterLeader, is_thorough: bool) -> Result<()> {
    let dead_divisor = if is_thorough { THOROUGH_DEAD_DIVISOR } else { USUAL_DEAD_DIVISOR };
    let groups: Vec<_> =
        leader.map().groups.iter().map(|group| repack_group(leader, GroupId(group.id), dead_divisor)).collect();
    let results: Vec<Result<()>> = stream::iter(groups).buffer_unordered(CONCURRENT_GROUPS).collect().await;
    results.into_iter().collect()
}

/// What the stores of a group rely on, all together.
struct PackSurvey {
    /// By pack id. Only packs that every store knows are here.
    uses: BTreeMap<u64, PackUse>,
    /// The store that is to write a new pack.
    writer: StoreId,
}

/// Fails unless every store of the group that is not lost answers.
async fn survey_packs(leader: &ClusterLeader, group: GroupId) -> Result<PackSurvey> {
    let stores: Vec<StoreId> = stores_of(leader, group)?.iter().filter(|store| !store.lost).map(id_of).collect();
    let Some(&writer) = stores.first() else {
        return Err(Error::new(ErrorKind::Unavailable, format!("group {group} has lost all its stores")));
    };
    let ask = |store: StoreId| async move {
        let request = proto::SurveyPacksRequest { store: store.0, group: group.0 };
        let peer = leader.stores.peer(store)?;
        peer.call(STORE_TIMEOUT, |mut client| async move { client.survey_packs(request).await }).await
    };
    let replies = try_join_all(stores.into_iter().map(ask)).await?;

    let mut uses: BTreeMap<u64, PackUse> = BTreeMap::new();
    for (id, of_store) in replies.iter().flat_map(|reply| &reply.packs) {
        if !replies.iter().all(|reply| reply.packs.contains_key(id)) {
            continue;
        }
        let combined = uses.entry(*id).or_default();
        // `live` is a bitmap of the pack's values.
        if of_store.live_bytes > 0 {
            let union = combined.live.iter().zip(&of_store.live).map(|(a, b)| a | b);
            combined.live = if combined.live_bytes == 0 { of_store.live.clone() } else { union.collect() };
        }
        combined.live_bytes = combined.live_bytes.max(of_store.live_bytes);
        combined.cold_bytes = combined.cold_bytes.max(of_store.cold_bytes);
    }
    Ok(PackSurvey { uses, writer })
}

/// The ids of the packs to rewrite, in batches that each make one new pack.
fn choose_batches(packs: &[Pack], uses: &BTreeMap<u64, PackUse>, dead_divisor: u64) -> Vec<Vec<u64>> {
    let live_bytes = |pack: &Pack| uses.get(&pack.id).map_or(pack.value_bytes, |used| used.live_bytes);
    let is_small = |pack: &Pack| pack.value_bytes < SMALL_PACK_BYTES;
    let is_sparse = |pack: &Pack| pack.value_bytes.saturating_sub(live_bytes(pack)) > pack.value_bytes / dead_divisor;
    let merges_small = packs.iter().filter(|pack| is_small(pack)).count() >= SMALL_PACKS_TO_MERGE;

    let mut batches: Vec<Vec<u64>> = Vec::new();
    let mut batch_bytes = 0;
    // A missing pack cannot be read, so it can be replaced only if nothing in it is live.
    let replaceable = packs.iter().filter(|pack| !pack.missing || live_bytes(pack) == 0);
    for pack in replaceable.filter(|pack| pack.foreign || is_sparse(pack) || (merges_small && is_small(pack))) {
        batch_bytes += live_bytes(pack);
        match batches.last_mut() {
            Some(batch) if batch_bytes <= pack::TARGET_BYTES && batch.len() < MAX_SOURCES_PER_PACK => {
                batch.push(pack.id)
            }
            _ => {
                batches.push(vec![pack.id]);
                batch_bytes = live_bytes(pack);
            }
        }
    }
    batches
}

async fn repack_group(leader: &ClusterLeader, group: GroupId, dead_divisor: u64) -> Result<()> {
    let round = leader.archiver.current_round()?;
    let packs = packs::of_group(&*leader.raft.local_rows(), group)?;
    let condemn_only = |packs: Vec<u64>| {
        let change = ChangePacks { round, group: group.0, condemn: Some(PackIds { packs }), ..Default::default() };
        leader.raft.propose(Action::ChangePacks(change))
    };
    // An earlier leader may have left packs condemned.
    if packs.iter().any(|pack| pack.condemned) {
        condemn_only(Vec::new()).await?;
    }
    if packs.is_empty() || stores_of(leader, group)?.iter().any(|store| !store.up && !store.lost) {
        return Ok(());
    }

    let uses = survey_packs(leader, group).await?.uses;
    let batches = if leader.archiver.is_enabled() {
        choose_batches(&packs, &uses, dead_divisor)
    } else {
        // With no archive to write to, a pack can go only when the stores have all of it on their disks.
        let is_copied = |pack: &&Pack| pack.foreign && uses.get(&pack.id).is_some_and(|used| used.cold_bytes == 0);
        packs.iter().filter(is_copied).map(|pack| vec![pack.id]).collect()
    };
    for batch in batches {
        condemn_only(batch.clone()).await?;
        if let Err(error) = replace_condemned(leader, round, group, batch).await {
            condemn_only(Vec::new()).await?;
            return Err(error);
        }
    }
    Ok(())
}

async fn replace_condemned(leader: &ClusterLeader, round: u64, group: GroupId, condemned: Vec<u64>) -> Result<()> {
    // Only a survey after the condemnation is final.
    let PackSurvey { uses, writer } = survey_packs(leader, group).await?;
    let can_write = leader.archiver.is_enabled();
    let mut sources: BTreeMap<u64, Bytes> = BTreeMap::new();
    for id in &condemned {
        let Some(used) = uses.get(id).filter(|used| can_write || used.cold_bytes == 0) else {
            return Err(Error::new(ErrorKind::Unavailable, format!("the stores of group {group} have changed")));
        };
        if can_write && used.live_bytes > 0 {
            sources.insert(*id, used.live.clone());
        }
    }

    let mut change = ChangePacks { round, group: group.0, remove: condemned, ..Default::default() };
    if !sources.is_empty() {
        let pack = leader.archiver.allocate_pack_id()?;
        let request = proto::RepackRequest { store: writer.0, group: group.0, pack, sources };
        let peer = leader.stores.peer(writer)?;
        change.add = peer.call(STORE_TIMEOUT, |mut client| async move { client.repack(request).await }).await?.pack;
    }
    leader.raft.propose(Action::ChangePacks(change)).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sparse_small_and_foreign_packs_are_chosen_in_batches_that_fit() {
        let pack = |id, mib: u64| Pack { id, value_bytes: mib << 20, ..Pack::default() };
        let live = |id, mib: u64| (id, PackUse { live_bytes: mib << 20, ..PackUse::default() });
        let packs = [pack(1, 32), pack(2, 32), pack(3, 32), pack(4, 32), Pack { foreign: true, ..pack(5, 32) }];
        let uses = [live(1, 32), live(2, 15), live(3, 30), live(4, 0), live(5, 32)].into();
        assert_eq!(choose_batches(&packs, &uses, USUAL_DEAD_DIVISOR), [vec![2, 4], vec![5]]);
        assert_eq!(choose_batches(&packs, &uses, THOROUGH_DEAD_DIVISOR), [vec![2], vec![3, 4], vec![5]]);

        let small = Vec::from_iter((1..=8).map(|id| pack(id, 1)));
        assert!(choose_batches(&small[..7], &BTreeMap::new(), USUAL_DEAD_DIVISOR).is_empty());
        assert_eq!(choose_batches(&small, &BTreeMap::new(), USUAL_DEAD_DIVISOR), [Vec::from_iter(1..=8)]);
    }
}
