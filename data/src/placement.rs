//! Placement: which groups may take a new value, and which of them is best for a given name.

use std::cmp::Reverse;

use blobweave_core::id::{GroupId, StoreId, ValueName, VolumeId};
use blobweave_core::options::{Placement, VolumeOptions};
use blobweave_core::placement::score;
use blobweave_proto::v1::StoreRole;

use crate::{Map, MappedGroup};

/// The groups that may take a value. Each had a majority up when the map was made.
#[derive(Debug, Default)]
pub struct Choices(Vec<Choice>);

#[derive(Debug)]
struct Choice {
    group: GroupId,
    weight: f64,
    /// The group fits the volume's `stripeWidth` and `placement`. Others are used only when no such group is usable.
    preferred: bool,
}

impl Choices {
    /// The best group for `name` among those that are `usable`, by weighted rendezvous hashing.
    pub fn best(&self, name: &ValueName, usable: impl Fn(GroupId) -> bool) -> Option<GroupId> {
        // Scores are positive, so their bits sort as they do.
        let rank = |choice: &&Choice| (choice.preferred, score(name, choice.group, choice.weight).to_bits());
        // The overall winner is nearly always usable, which saves asking about every group.
        let winner = self.0.iter().max_by_key(rank)?.group;
        if usable(winner) {
            return Some(winner);
        }
        self.0.iter().filter(|choice| usable(choice.group)).max_by_key(rank).map(|choice| choice.group)
    }
}

impl Map {
    /// Where nodes and lists go: the groups of metadata shards that keep the most copies.
    pub fn node_choices(&self) -> Choices {
        let groups = self.groups.iter().filter(|(_, group)| group.role == StoreRole::MetadataShard);
        let most_copies = groups.clone().map(|(_, group)| group.members.len()).max();
        self.choices(groups.filter(|(_, group)| Some(group.members.len()) == most_copies), |_, _| true)
    }

    /// Where a volume's pages go when they are written from `host`.
    pub fn page_choices(&self, volume: VolumeId, options: &VolumeOptions, host: &str) -> Choices {
        // A volume uses ephemeral stores only if it names their pool.
        let is_ephemeral = |member: &StoreId| self.stores.get(member).is_some_and(|store| store.ephemeral);
        let groups = self.groups.iter().filter(|(_, group)| {
            group.role == StoreRole::Provider
                && group.members.len() == options.replicas
                && group.pool == options.pool.as_deref().unwrap_or_default()
                && (options.pool.is_some() || !group.members.iter().any(is_ephemeral))
        });

        let stripe =
            options.stripe_width.map(|width| stripe(volume, groups.clone().map(|(id, _)| *id).collect(), width));
        let is_local = |member: &StoreId| self.stores.get(member).is_some_and(|store| store.host == host);
        self.choices(groups, |id, group| {
            stripe.as_ref().is_none_or(|stripe| stripe.contains(&id))
                && (options.placement != Placement::Local || group.members.iter().any(is_local))
        })
    }

    /// Whether this is a group of providers that may take a new value.
    pub fn takes_pages(&self, group: GroupId) -> bool {
        self.groups.get(&group).is_some_and(|group| group.role == StoreRole::Provider && self.is_open(group))
    }

    fn is_open(&self, group: &MappedGroup) -> bool {
        self.has_majority_up(group) && !group.is_closed
    }

    fn choices<'a>(
        &self,
        groups: impl Iterator<Item = (&'a GroupId, &'a MappedGroup)>,
        is_preferred: impl Fn(GroupId, &MappedGroup) -> bool,
    ) -> Choices {
        let choices = groups.filter(|(_, group)| self.is_open(group)).map(|(&id, group)| Choice {
            group: id,
            weight: group.weight,
            preferred: is_preferred(id, group),
        });
        Choices(choices.collect())
    }
}

/// The `width` groups that a volume is striped over. They follow from its id, so all writers choose the same ones.
fn stripe(volume: VolumeId, mut groups: Vec<GroupId>, width: usize) -> Vec<GroupId> {
    let seed = ValueName::of_content(&volume.0.to_le_bytes());
    groups.sort_by_key(|group| Reverse(score(&seed, *group, 1.0).to_bits()));
    groups.truncate(width);
    groups
}
