//! Which group a value goes to, and which stores make up a group.

use std::collections::HashSet;

use crate::id::{GroupId, StoreId, ValueName};

/// Weighted rendezvous hashing: the group with the highest score takes the value.
///
/// A name keeps its group while weights drift, and only a new group's share moves when one is added. That is what
/// lets a writer find a page that the tenant already has.
pub fn score(name: &ValueName, group: GroupId, weight: f64) -> f64 {
    let words = name.0.as_chunks::<8>().0.iter();
    let hash = words.fold(u64::from(group.0), |hash, word| mix(hash ^ u64::from_le_bytes(*word)));
    let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    weight / -uniform.ln()
}

/// SplitMix64's finaliser.
fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// How many members of a group must have a value for it to count as stored.
pub fn majority(members: usize) -> usize {
    members / 2 + 1
}

/// A store that new groups may use.
#[derive(Debug, Clone)]
pub struct Candidate<'a> {
    pub id: StoreId,
    pub host: &'a str,
    pub zone: &'a str,
    /// The groups of this kind that it is in already.
    pub groups: usize,
}

/// Enough that a store's values have their other copies on many different stores.
const GROUPS_PER_STORE: usize = 8;

/// The members of new groups, so that every candidate is in several.
///
/// Members are on distinct hosts and, as far as there are any, in distinct zones. With too few hosts there are none.
pub fn plan_groups(mut candidates: Vec<Candidate<'_>>, replicas: usize) -> Vec<Vec<StoreId>> {
    let mut groups: Vec<Vec<StoreId>> = Vec::new();
    if replicas == 0 || candidates.iter().map(|store| store.host).collect::<HashSet<_>>().len() < replicas {
        return groups;
    }
    while candidates.iter().any(|store| store.groups < GROUPS_PER_STORE) {
        let mut members: Vec<Candidate<'_>> = Vec::new();
        for _ in 0..replicas {
            let on_new_host = candidates.iter_mut().filter(|store| members.iter().all(|m| m.host != store.host));
            let best = on_new_host.min_by_key(|store| {
                let in_same_zone = members.iter().filter(|member| member.zone == store.zone).count();
                (in_same_zone, store.groups, mix(store.id.0 ^ mix(groups.len() as u64)))
            });
            members.extend(best.map(|store| {
                store.groups += 1;
                store.clone()
            }));
        }
        groups.push(members.iter().map(|member| member.id).collect());
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choices(weights: &[f64]) -> Vec<usize> {
        let choose = |name: ValueName| {
            let score = |group: &usize| score(&name, GroupId(*group as u32), weights[*group]);
            (0..weights.len()).max_by(|a, b| score(a).total_cmp(&score(b))).unwrap()
        };
        (0..20_000u32).map(|page| choose(ValueName::of_content(&page.to_le_bytes()))).collect()
    }

    #[test]
    fn pages_spread_by_weight_and_move_only_to_a_new_group() {
        let (before, after) = (choices(&[1.0, 1.0, 2.0]), choices(&[1.0, 1.0, 2.0, 1.0]));
        assert!((9600..10_400).contains(&before.iter().filter(|group| **group == 2).count()));
        assert!(before.iter().zip(&after).all(|(old, new)| old == new || *new == 3));
    }

    fn stores(places: &[(&'static str, &'static str)]) -> Vec<Candidate<'static>> {
        (0..).zip(places).map(|(id, &(host, zone))| Candidate { id: StoreId(id), host, zone, groups: 0 }).collect()
    }

    #[test]
    fn groups_span_hosts_and_zones_and_use_every_store() {
        let places = [("a", "1"), ("a", "1"), ("b", "1"), ("c", "2"), ("d", "3"), ("e", "3")];
        let groups = plan_groups(stores(&places), 3);
        for group in &groups {
            assert_eq!(group.iter().map(|id| places[id.0 as usize].1).collect::<HashSet<_>>().len(), 3);
        }
        assert_eq!(groups.iter().flatten().collect::<HashSet<_>>().len(), places.len());
    }

    #[test]
    fn two_copies_never_share_a_host() {
        assert!(plan_groups(stores(&[("a", ""), ("a", ""), ("b", "")]), 3).is_empty());
    }
}
