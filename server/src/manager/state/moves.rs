//! Changing who is in a group, without a moment in which a stored value lacks its majority.
//!
//! While a move is under way, writers need a majority of the old members and one of the new, and stores refuse writers
//! with an older map. The joining store then copies from enough old members to meet every old majority.

use blobweave_core::id::{Epoch, StoreId};
use blobweave_proto::v1::{ClusterMap, DrainRequest, Group, Store, StoreProfile, StoreRole};
use blobweave_proto::{ErrorKind, Result};

use super::failure::{Outcome, refusal};
use super::map::{self, find, id_of, is_ephemeral, live};
use super::record::move_step::Step;
use super::record::{Regroup, Volume};
use crate::rows::{Overlay, Rows};

pub fn involves(group: &Group, store: u64) -> bool {
    group.members.contains(&store) || group.r#move.is_some_and(|moving| moving.joining == store)
}

/// The stores that could join a group in place of `leaving`, each with the number of other members in its zone.
pub fn successors<'a>(map: &'a ClusterMap, group: &'a Group, leaving: u64) -> Vec<(&'a StoreProfile, usize)> {
    let staying = group.members.iter().filter(|member| **member != leaving);
    let members: Vec<&Store> = staying.filter_map(|member| find(map, *member)).filter(|member| !member.lost).collect();
    let mut staying: Vec<&StoreProfile> = members.iter().filter_map(|member| member.profile.as_ref()).collect();
    let is_outsider = |store: &&StoreProfile| !group.members.contains(&store.id);
    let mut outsiders: Vec<_> = live(map, group.role(), &group.pool).filter(is_outsider).collect();
    // The last copy waits on a lasting disk until its pool has stores again.
    let is_going = |store: &Store| (store.draining || !store.up) && is_ephemeral(store);
    let is_last = |store: &Store| store.up && is_ephemeral(store);
    if outsiders.is_empty() && members.iter().all(|it| is_going(it)) && find(map, leaving).is_some_and(is_last) {
        (outsiders, staying) = (live(map, group.role(), "").collect(), Vec::new());
    }
    let (apart, close): (Vec<_>, Vec<_>) =
        outsiders.into_iter().partition(|store| staying.iter().all(|member| member.host != store.host));
    // Three copies of the nodes on too few hosts still beat fewer copies.
    let stores = if apart.is_empty() && group.role() == StoreRole::MetadataShard { close } else { apart };
    stores.into_iter().map(|store| (store, staying.iter().filter(|member| member.zone == store.zone).count())).collect()
}

/// Frees the groups of the store's pool from it, unless a volume names the pool. Otherwise no pool could ever go.
fn release_pool(rows: &dyn Rows, map: &mut ClusterMap, store: u64) -> Result<()> {
    let pool = find(map, store).and_then(|store| store.profile.as_ref()).map(|profile| profile.pool.clone());
    for volume in Volume::all(rows) {
        if volume?.parsed_options()?.pool == pool {
            return Ok(());
        }
    }
    map.groups.iter_mut().filter(|group| Some(&group.pool) == pool.as_ref()).for_each(|group| group.pool.clear());
    Ok(())
}

pub fn drain(txn: &mut Overlay<'_>, request: DrainRequest) -> Outcome<()> {
    let (mut map, id) = (map::load(txn)?, StoreId(request.store));
    if !request.undo {
        release_pool(txn, &mut map, id.0)?;
    }
    let refuse = |complaint: &str| Err(refusal(ErrorKind::Invalid, format!("store {id} {complaint}")));
    let Some((store, profile)) = find(&map, id.0).and_then(|store| Some((store, store.profile.as_ref()?))) else {
        return refuse("is not in the cluster (`blobweave status` lists the stores)");
    };
    let flags = (!request.undo, !request.undo && (request.lost || store.lost));
    if flags == (store.draining, store.lost) {
        return Ok(());
    }
    if request.lost && store.up {
        return refuse("is up, so it is not lost: drain it the ordinary way");
    }
    let mut groups = map.groups.iter().filter(|group| group.members.contains(&id.0));
    let stuck = groups.find(|group| {
        let others = group
            .members
            .iter()
            .filter(|member| **member != id.0 && find(&map, **member).is_some_and(|other| other.draining));
        successors(&map, group, id.0).len() <= others.count()
    });
    let may_be_refused = !request.undo && (!request.leaving || !profile.ephemeral);
    if may_be_refused {
        if let Some(group) = stuck {
            let copies = group.members.len();
            let pool = if group.pool.is_empty() {
                String::new()
            } else {
                format!(" in pool {}, which a volume names,", group.pool)
            };
            return refuse(&format!(
                "cannot be drained: too few stores would remain{pool} for {copies} copies on distinct hosts. Add one first"
            ));
        }
        if live(&map, profile.role(), "").all(|other| other.id == id.0) {
            return refuse(
                "cannot be drained: too few stores would remain, as no other of its role is up. Add one first",
            );
        }
    }
    map.stores.iter_mut().filter(|store| id_of(store) == id.0).for_each(|store| (store.draining, store.lost) = flags);
    map::save(txn, map);
    Ok(())
}

/// Gives up a store that is down. Returns whether it did.
pub fn lose(txn: &mut Overlay<'_>, id: u64) -> Result<bool> {
    let mut map = map::load(txn)?;
    let Some(store) = map.stores.iter_mut().find(|store| id_of(store) == id && !store.up) else { return Ok(false) };
    store.lost = true;
    map::save(txn, map);
    Ok(true)
}

pub fn regroup(txn: &mut Overlay<'_>, regroup: Regroup, epoch: Epoch) -> Result<()> {
    let mut map = map::load(txn)?;
    apply(&mut map, regroup, epoch);
    map::save(txn, map);
    Ok(())
}

pub fn apply(map: &mut ClusterMap, regroup: Regroup, epoch: Epoch) {
    for step in regroup.steps {
        let joiner_is_known = !matches!(step.step, Some(Step::Begin(moving)) if find(map, moving.joining).is_none());
        let found = map.groups.iter_mut().find(|group| (group.id, group.changed_at) == (step.group, step.changed_at));
        let Some(group) = found.filter(|_| joiner_is_known) else { continue };
        match (step.step, group.r#move.take()) {
            (Some(Step::Begin(moving)), _) => group.r#move = Some(moving),
            (Some(Step::End(true)), Some(moving)) => {
                group.members.retain(|member| *member != moving.leaving);
                group.members.push(moving.joining);
                group.moved_in = epoch;
            }
            _ => {}
        }
        group.changed_at = map.revision + 1;
    }
    let is_needed = |id: u64| !regroup.gone.contains(&id) || map.groups.iter().any(|group| involves(group, id));
    map.stores.retain(|store| store.up || is_needed(id_of(store)));
}
