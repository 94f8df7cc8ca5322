//! Rewriting packs: to leave out what is dead, to join small ones, and to bring those of another archive into ours.

use std::collections::BTreeMap;

use blobweave_core::id::StoreId;
use blobweave_proto::v1::{Pack, PackUse};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, stream};

use super::STORE_WORK;
use crate::archive::pack;
use crate::manager::leader::Leader;
use crate::manager::state::map::id_of;
use crate::manager::state::packs;
use crate::manager::state::record::{ChangePacks, PackIds};

const GROUPS_AT_ONCE: usize = 4;
/// A pack is rewritten when one part in this many is dead: as a rule, and when someone has asked for the space.
const DEAD_SHARE: (u64, u64) = (2, 50);
/// Small packs are joined once a group has this many.
const SMALL_PACKS: usize = 8;
const SMALL_BYTES: u64 = pack::BYTES / 8;
const SOURCES_PER_PACK: usize = 32;

pub async fn run(leader: &Leader, thorough: bool) -> Result<()> {
    let groups: Vec<_> = leader.news().map.groups.iter().map(|group| of_group(leader, group.id, thorough)).collect();
    stream::iter(groups).buffer_unordered(GROUPS_AT_ONCE).collect::<Vec<_>>().await.into_iter().collect()
}

/// What the stores of a group rely on, all together. It fails unless each of them says.
async fn survey(leader: &Leader, group: u32) -> Result<(u64, BTreeMap<u64, PackUse>)> {
    let stores: Vec<u64> = leader.stores_of(group)?.iter().filter(|store| !store.lost).map(id_of).collect();
    let ask = |store: u64| async move {
        let (peer, request) = (leader.stores.peer(StoreId(store))?, proto::SurveyPacksRequest { store, group });
        peer.call(STORE_WORK, |mut client| async move { client.survey_packs(request).await }).await
    };
    let mut all: BTreeMap<u64, PackUse> = BTreeMap::new();
    let replies = try_join_all(stores.iter().copied().map(ask).collect::<Vec<_>>()).await?;
    let is_known = |id: &u64| replies.iter().all(|reply| reply.packs.contains_key(id));
    for (id, own) in replies.iter().flat_map(|reply| &reply.packs).filter(|(id, _)| is_known(id)) {
        let sum = all.entry(*id).or_default();
        if own.live_bytes > 0 {
            let both = sum.live.iter().zip(&own.live).map(|(a, b)| a | b);
            sum.live = if sum.live_bytes == 0 { own.live.clone() } else { both.collect() };
        }
        (sum.live_bytes, sum.cold_bytes) = (sum.live_bytes.max(own.live_bytes), sum.cold_bytes.max(own.cold_bytes));
    }
    let none = || Error::new(ErrorKind::Unavailable, format!("group {group} has lost all its stores"));
    Ok((*stores.first().ok_or_else(none)?, all))
}

/// The packs to rewrite, in lots that each make one new pack.
fn choose(packs: &[Pack], uses: &BTreeMap<u64, PackUse>, dead_share: u64) -> Vec<Vec<u64>> {
    let live = |pack: &Pack| uses.get(&pack.id).map_or(pack.value_bytes, |used| used.live_bytes);
    let is_small = |pack: &&Pack| pack.value_bytes < SMALL_BYTES;
    let joins = packs.iter().filter(is_small).count() >= SMALL_PACKS;
    let is_sparse = |pack: &Pack| pack.value_bytes.saturating_sub(live(pack)) > pack.value_bytes / dead_share;
    let (mut lots, mut bytes): (Vec<Vec<u64>>, u64) = (Vec::new(), 0);
    let readable = packs.iter().filter(|pack| !pack.missing || live(pack) == 0);
    for pack in readable.filter(|pack| pack.foreign || is_sparse(pack) || (joins && is_small(pack))) {
        bytes += live(pack);
        match lots.last_mut().filter(|lot| bytes <= pack::BYTES && lot.len() < SOURCES_PER_PACK) {
            Some(lot) => lot.push(pack.id),
            None => {
                lots.push(vec![pack.id]);
                bytes = live(pack);
            }
        }
    }
    lots
}

async fn of_group(leader: &Leader, group: u32, thorough: bool) -> Result<()> {
    let (round, packs) = (leader.archiver.round()?, packs::of_group(&*leader.consensus.local(), group)?);
    let condemn = |packs| ChangePacks { round, group, condemn: Some(PackIds { packs }), ..ChangePacks::default() };
    // An earlier leader may have left some condemned.
    if packs.iter().any(|pack| pack.condemned) {
        leader.change_packs(condemn(Vec::new())).await?;
    }
    if packs.is_empty() || leader.stores_of(group)?.iter().any(|store| !store.up && !store.lost) {
        return Ok(());
    }
    let (_, uses) = survey(leader, group).await?;
    let lots = if leader.archiver.is_on() {
        choose(&packs, &uses, if thorough { DEAD_SHARE.1 } else { DEAD_SHARE.0 })
    } else {
        // With nowhere to write, a pack can go only when the stores have all of it.
        let is_copied = |pack: &&Pack| pack.foreign && uses.get(&pack.id).is_some_and(|used| used.cold_bytes == 0);
        packs.iter().filter(is_copied).map(|pack| vec![pack.id]).collect()
    };
    for lot in lots {
        leader.change_packs(condemn(lot.clone())).await?;
        if let Err(error) = replace(leader, round, group, lot).await {
            return leader.change_packs(condemn(Vec::new())).await.and(Err(error));
        }
    }
    Ok(())
}

async fn replace(leader: &Leader, round: u64, group: u32, remove: Vec<u64>) -> Result<()> {
    let (store, uses) = survey(leader, group).await?;
    let changed = || Error::new(ErrorKind::Unavailable, format!("the stores of group {group} have changed"));
    let mut sources: BTreeMap<u64, Bytes> = BTreeMap::new();
    for id in &remove {
        let used = uses.get(id).filter(|used| leader.archiver.is_on() || used.cold_bytes == 0).ok_or_else(changed)?;
        sources.extend((leader.archiver.is_on() && used.live_bytes > 0).then(|| (*id, used.live.clone())));
    }
    let mut add = None;
    if !sources.is_empty() {
        let request = proto::RepackRequest { store, group, pack: leader.archiver.new_pack()?, sources };
        let peer = leader.stores.peer(StoreId(store))?;
        add = peer.call(STORE_WORK, |mut client| async move { client.repack(request).await }).await?.pack;
    }
    leader.change_packs(ChangePacks { round, group, add, remove, ..ChangePacks::default() }).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sparse_small_and_foreign_packs_are_chosen_in_lots_that_fit() {
        let pack = |id, mib: u64| Pack { id, value_bytes: mib << 20, ..Pack::default() };
        let live = |id, mib: u64| (id, PackUse { live_bytes: mib << 20, ..PackUse::default() });
        let packs = [pack(1, 32), pack(2, 32), pack(3, 32), pack(4, 32), Pack { foreign: true, ..pack(5, 32) }];
        let uses = [live(1, 32), live(2, 15), live(3, 30), live(4, 0), live(5, 32)].into();
        assert_eq!(choose(&packs, &uses, DEAD_SHARE.0), [vec![2, 4], vec![5]]);
        assert_eq!(choose(&packs, &uses, DEAD_SHARE.1), [vec![2], vec![3, 4], vec![5]]);
        let small = Vec::from_iter((1..=8).map(|id| pack(id, 1)));
        assert!(choose(&small[..7], &BTreeMap::new(), DEAD_SHARE.0).is_empty());
        assert_eq!(choose(&small, &BTreeMap::new(), DEAD_SHARE.0), [Vec::from_iter(1..=8)]);
    }
}
