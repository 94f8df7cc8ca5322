//! The cluster map: the stores, and the groups that are made of them.

use std::collections::BTreeSet;

use blobweave_core::id::StoreId;
use blobweave_core::options::VolumeOptions;
use blobweave_core::placement::{Candidate, plan_groups};
use blobweave_proto::v1::{ClusterMap, Group, Store, StoreProfile, StoreRole};
use blobweave_proto::{ErrorKind, Result};

use super::failure::{Outcome, refusal};
use super::keys::{self, Table};
use crate::rows::{Overlay, Rows};

pub const NODE_COPIES: usize = 3;
/// An ephemeral pool gets more groups when its stores have fewer than this each.
const SHARED_GROUPS: usize = 3;

/// Without loads, which only the leader follows.
pub fn load(rows: &dyn Rows) -> Result<ClusterMap> {
    Ok(Table::Map.key().get(rows)?.unwrap_or_default())
}

pub fn save(txn: &mut Overlay<'_>, mut map: ClusterMap) {
    map.revision += 1;
    txn.put(Table::Map.key(), keys::encode(&map));
}

pub fn id_of(store: &Store) -> u64 {
    store.profile.as_ref().map_or(0, |profile| profile.id)
}

pub fn is_ephemeral(store: &Store) -> bool {
    store.profile.as_ref().is_some_and(|profile| profile.ephemeral)
}

pub fn find(map: &ClusterMap, id: u64) -> Option<&Store> {
    map.stores.iter().find(|store| id_of(store) == id)
}

/// Records a store, or a change to it, and gives it groups if it has too few.
pub fn set_store(txn: &mut Overlay<'_>, profile: StoreProfile, up: bool) -> Result<()> {
    let mut map = load(txn)?;
    let known = map.stores.extract_if(.., |store| id_of(store) == profile.id).next().unwrap_or_default();
    // A store that was given up for lost and comes back has its values after all.
    map.stores.push(Store { profile: Some(profile), up, lost: known.lost && !up, ..known });
    map.stores.sort_by_key(|store| store.profile.as_ref().map(|profile| (profile.host.clone(), profile.id)));
    let page_groups = map.groups.iter().filter(|group| group.role() == StoreRole::Provider);
    let classes: BTreeSet<(String, usize)> =
        page_groups.map(|group| (group.pool.clone(), group.members.len())).collect();
    // Groups wait for the first volume. By then the stores that start together have all been heard from.
    if !classes.is_empty() {
        add_node_groups(&mut map);
    }
    for (pool, replicas) in classes {
        add_groups(&mut map, StoreRole::Provider, &pool, replicas);
    }
    save(txn, map);
    Ok(())
}

/// Makes sure that there are groups for a volume's pages and nodes.
pub fn provide_for(txn: &mut Overlay<'_>, options: &VolumeOptions) -> Outcome<()> {
    let mut map = load(txn)?;
    let (pool, replicas) = (options.pool.as_deref().unwrap_or_default(), options.replicas);
    if map.groups.iter().any(|group| is_of_class(group, StoreRole::Provider, pool, replicas)) {
        return Ok(());
    }
    let hosts = hosts(&map, StoreRole::Provider, pool);
    let up = map.stores.iter().filter(|store| store.up).filter_map(|store| store.profile.as_ref());
    let pools: BTreeSet<&str> = up.filter(|it| it.role() == StoreRole::Provider).map(|it| it.pool.as_str()).collect();
    let complaint = if pools.is_empty() {
        "no provider is up: start one (`blobweave status` shows the stores)".to_owned()
    } else if hosts == 0 && pool.is_empty() {
        "no provider with a lasting disk is up: start one, or name an ephemeral pool with pool=NAME".to_owned()
    } else if hosts == 0 {
        format!("no provider of pool {pool} is up: the pools are {}", Vec::from_iter(pools).join(", "))
    } else if hosts < replicas {
        format!(
            "replicas={replicas} needs providers on {replicas} hosts, and they are up on {hosts}: add hosts, or set replicas={hosts}"
        )
    } else if live(&map, StoreRole::MetadataShard, "").next().is_none() {
        "no metadata shard is up: start one (`blobweave status` shows the stores)".to_owned()
    } else {
        add_groups(&mut map, StoreRole::Provider, pool, replicas);
        add_node_groups(&mut map);
        save(txn, map);
        return Ok(());
    };
    Err(refusal(ErrorKind::TooFewStores, complaint))
}

pub fn is_of_class(group: &Group, role: StoreRole, pool: &str, replicas: usize) -> bool {
    group.role() == role && group.pool == pool && group.members.len() == replicas
}

/// The stores that can be given groups. An empty pool is any that is not ephemeral.
pub fn live<'a>(map: &'a ClusterMap, role: StoreRole, pool: &'a str) -> impl Iterator<Item = &'a StoreProfile> {
    let up = map.stores.iter().filter(|store| store.up && !store.draining).filter_map(|store| store.profile.as_ref());
    up.filter(move |store| store.role() == role && is_in(store, pool))
}

pub fn is_in(store: &StoreProfile, pool: &str) -> bool {
    if pool.is_empty() { !store.ephemeral } else { store.pool == pool }
}

fn hosts(map: &ClusterMap, role: StoreRole, pool: &str) -> usize {
    live(map, role, pool).map(|store| &store.host).collect::<BTreeSet<_>>().len()
}

/// Nodes get as many copies as there are shards, up to three. Groups that began with fewer grow by moves.
fn add_node_groups(map: &mut ClusterMap) {
    let known = map
        .groups
        .iter()
        .filter(|group| group.role() == StoreRole::MetadataShard)
        .map(|group| group.members.len())
        .max();
    match known {
        None => add_groups(
            map,
            StoreRole::MetadataShard,
            "",
            live(map, StoreRole::MetadataShard, "").count().min(NODE_COPIES),
        ),
        Some(NODE_COPIES) => add_groups(map, StoreRole::MetadataShard, "", NODE_COPIES),
        Some(_) => {}
    }
}

fn add_groups(map: &mut ClusterMap, role: StoreRole, pool: &str, replicas: usize) {
    // Three copies of the nodes on too few hosts still beat fewer copies.
    let share_hosts = role == StoreRole::MetadataShard && hosts(map, role, pool) < replicas;
    let stores: Vec<(&StoreProfile, String)> = live(map, role, pool)
        .map(|store| (store, if share_hosts { store.id.to_string() } else { store.host.clone() }))
        .collect();
    let class = || map.groups.iter().filter(|group| is_of_class(group, role, pool, replicas));
    // Ephemeral stores come and go, and groups stay. So a newcomer takes over groups, until there are too few for all.
    if stores.iter().any(|(store, _)| store.ephemeral) && class().count() * replicas >= stores.len() * SHARED_GROUPS {
        return;
    }
    let candidates = stores.iter().map(|(store, host)| Candidate {
        id: StoreId(store.id),
        host,
        zone: &store.zone,
        groups: class().filter(|group| group.members.contains(&store.id)).count(),
    });
    for members in plan_groups(candidates.collect(), replicas) {
        let id = map.groups.last().map_or(1, |last| last.id + 1);
        let members = members.into_iter().map(|member| member.0).collect();
        map.groups.push(Group {
            id,
            role: role.into(),
            pool: pool.to_owned(),
            members,
            changed_at: map.revision + 1,
            ..Group::default()
        });
    }
}
