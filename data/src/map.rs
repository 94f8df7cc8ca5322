//! The cluster map as a client uses it, and the choice of a group.

use std::collections::BTreeMap;

use blobweave_core::id::{Epoch, GroupId, StoreId, ValueName, VolumeId};
use blobweave_core::options::{Placement, VolumeOptions};
use blobweave_core::placement::{majority, score};
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::StoreRole;

#[derive(Debug, Default)]
pub struct Map {
    pub revision: u64,
    pub stores: BTreeMap<StoreId, MappedStore>,
    pub groups: BTreeMap<GroupId, MappedGroup>,
    /// By host, for those that have one.
    pub zones: BTreeMap<String, String>,
}

#[derive(Debug)]
pub struct MappedStore {
    pub address: String,
    pub host: String,
    pub zone: String,
    pub up: bool,
    /// It will not come back with what it held.
    pub lost: bool,
    ephemeral: bool,
    /// The part of its capacity that is free.
    room: f64,
}

#[derive(Debug)]
pub struct MappedGroup {
    pub role: StoreRole,
    pub pool: String,
    pub members: Vec<StoreId>,
    pub moving: Option<proto::Move>,
    pub moved_in: Epoch,
    /// The room of its fullest member. It must not depend on who the members are: then a move would send pages that
    /// the tenant has to another group.
    weight: f64,
}

impl From<&proto::ClusterMap> for Map {
    fn from(map: &proto::ClusterMap) -> Self {
        let stores: BTreeMap<StoreId, MappedStore> = (map.stores.iter())
            .filter_map(|store| {
                let (profile, load) = (store.profile.clone()?, store.load.unwrap_or_default());
                let room =
                    if load.evicts { 1.0 } else { 1.0 - load.stored_bytes as f64 / load.capacity_bytes.max(1) as f64 };
                Some((
                    StoreId(profile.id),
                    MappedStore {
                        address: profile.address,
                        host: profile.host,
                        zone: profile.zone,
                        up: store.up,
                        lost: store.lost,
                        ephemeral: profile.ephemeral,
                        room,
                    },
                ))
            })
            .collect();
        let groups = map.groups.iter().map(|group| {
            let members = group.members.iter().filter_map(|member| stores.get(&StoreId(*member)));
            let weight = members.map(|store| store.room).fold(1.0, f64::min).max(f64::EPSILON);
            let members = group.members.iter().copied().map(StoreId).collect();
            (
                GroupId(group.id),
                MappedGroup {
                    role: group.role(),
                    pool: group.pool.clone(),
                    members,
                    moving: group.r#move,
                    moved_in: group.moved_in,
                    weight,
                },
            )
        });
        let zoned = stores.values().filter(|store| !store.zone.is_empty());
        let zones = zoned.map(|store| (store.host.clone(), store.zone.clone())).collect();
        Self { revision: map.revision, groups: groups.collect(), zones, stores }
    }
}

/// The groups that a value may go to, with their weights. The first tier is preferred while any of it works.
#[derive(Debug, Default)]
pub struct Choices(Vec<Choice>);

#[derive(Debug)]
struct Choice {
    group: GroupId,
    weight: f64,
    preferred: bool,
}

impl Choices {
    /// The best group for `name` of those that are `usable`.
    pub fn best(&self, name: &ValueName, usable: impl Fn(GroupId) -> bool) -> Option<GroupId> {
        let rank = |choice: &&Choice| (choice.preferred, score(name, choice.group, choice.weight).to_bits());
        let first = self.0.iter().max_by_key(rank)?.group;
        if usable(first) {
            return Some(first);
        }
        self.0.iter().filter(|choice| usable(choice.group)).max_by_key(rank).map(|choice| choice.group)
    }
}

impl Map {
    pub fn is_up(&self, store: StoreId) -> bool {
        self.stores.get(&store).is_some_and(|store| store.up)
    }

    pub fn has_majority(&self, group: &MappedGroup) -> bool {
        group.members.iter().filter(|member| self.is_up(**member)).count() >= majority(group.members.len())
    }

    /// Where nodes and lists go: the groups of metadata shards that keep the most copies.
    pub fn node_choices(&self) -> Choices {
        let groups = self.groups.iter().filter(|(_, group)| group.role == StoreRole::MetadataShard);
        let copies = groups.clone().map(|(_, group)| group.members.len()).max();
        self.choices(groups.filter(|(_, group)| Some(group.members.len()) == copies), |_, _| true)
    }

    /// Where a volume's pages go when they are written from `host`.
    pub fn page_choices(&self, volume: VolumeId, options: &VolumeOptions, host: &str) -> Choices {
        let is_ephemeral = |member: &StoreId| self.stores.get(member).is_some_and(|store| store.ephemeral);
        let groups = self.groups.iter().filter(|(_, group)| {
            group.role == StoreRole::Provider
                && group.members.len() == options.replicas
                && group.pool == options.pool.as_deref().unwrap_or_default()
                && (options.pool.is_some() || !group.members.iter().any(is_ephemeral))
        });
        let stripe = options.stripe_width.map(|width| {
            let seed = ValueName::of_content(&volume.0.to_le_bytes());
            let mut stripe: Vec<GroupId> = groups.clone().map(|(id, _)| *id).collect();
            stripe.sort_by_key(|group| std::cmp::Reverse(score(&seed, *group, 1.0).to_bits()));
            stripe.truncate(width);
            stripe
        });
        let is_local = |member: &StoreId| self.stores.get(member).is_some_and(|store| store.host == host);
        self.choices(groups, |id, group| {
            stripe.as_ref().is_none_or(|stripe| stripe.contains(&id))
                && (options.placement != Placement::Local || group.members.iter().any(is_local))
        })
    }

    fn choices<'a>(
        &self,
        groups: impl Iterator<Item = (&'a GroupId, &'a MappedGroup)>,
        preferred: impl Fn(GroupId, &MappedGroup) -> bool,
    ) -> Choices {
        let usable = groups.filter(|(_, group)| self.has_majority(group));
        Choices(
            usable
                .map(|(&id, group)| Choice { group: id, weight: group.weight, preferred: preferred(id, group) })
                .collect(),
        )
    }
}
