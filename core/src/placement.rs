//! The arithmetic of placement: which group a value goes to, and which stores make up a new group.

use std::collections::HashSet;

use crate::id::{GroupId, StoreId, ValueName};

/// Weighted rendezvous hashing: the group with the highest score takes the value.
///
/// A name keeps its group while weights drift, and only a new group's share moves when one is added. That is what
/// lets a writer find a page that the tenant already has.
pub fn score(name: &ValueName, group: GroupId, weight: f64) -> f64 {
    let (words, _) = name.0.as_chunks::<8>();
    let mut hash = u64::from(group.0);
    for word in words {
        hash = mix(hash ^ u64::from_le_bytes(*word));
    }
    // The top 52 bits, as a number strictly between 0 and 1, so that its logarithm is finite and negative.
    let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    weight / -uniform.ln()
}

/// SplitMix64's finaliser.
fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// The quorum of a group: how many members must have a value for it to count as stored.
pub fn majority(members: usize) -> usize {
    members / 2 + 1
}

/// A store that new groups may use.
#[derive(Debug, Clone)]
pub struct Candidate<'a> {
    pub id: StoreId,
    pub host: &'a str,
    pub zone: &'a str,
    /// How many groups of this kind the store is in already.
    pub groups: usize,
}

/// With this many groups, the other copies of a store's values are spread over many stores.
const GROUPS_PER_STORE: usize = 8;

/// Plans new groups until every candidate is in several, and returns the members of each.
///
/// Members are on distinct hosts and, as far as possible, in distinct zones. With fewer hosts than `replicas`, no group
/// is planned.
pub fn plan_groups(mut candidates: Vec<Candidate<'_>>, replicas: usize) -> Vec<Vec<StoreId>> {
    let mut groups: Vec<Vec<StoreId>> = Vec::new();
    if replicas == 0 || candidates.iter().map(|store| store.host).collect::<HashSet<_>>().len() < replicas {
        return groups;
    }
    while candidates.iter().any(|store| store.groups < GROUPS_PER_STORE) {
        let mut members: Vec<Candidate<'_>> = Vec::new();
        for _ in 0..replicas {
            let on_new_host =
                candidates.iter_mut().filter(|store| members.iter().all(|member| member.host != store.host));
            let best = on_new_host.min_by_key(|store| {
                let in_same_zone = members.iter().filter(|member| member.zone == store.zone).count();
                // The tie break differs from group to group, so that the same stores do not always meet.
                let tie_break = mix(store.id.0 ^ mix(groups.len() as u64));
                (in_same_zone, store.groups, tie_break)
            });
            if let Some(store) = best {
                store.groups += 1;
                members.push(store.clone());
            }
        }
        debug_assert_eq!(members.len(), replicas, "there are enough hosts for a whole group");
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
        let before = choices(&[1.0, 1.0, 2.0]);
        let after = choices(&[1.0, 1.0, 2.0, 1.0]);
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
            let zones = group.iter().map(|id| places[id.0 as usize]).map(|(_host, zone)| zone);
            assert_eq!(zones.collect::<HashSet<_>>().len(), 3);
        }
        assert_eq!(groups.iter().flatten().collect::<HashSet<_>>().len(), places.len());
    }

    #[test]
    fn two_copies_never_share_a_host() {
        assert!(plan_groups(stores(&[("a", ""), ("a", ""), ("b", "")]), 3).is_empty());
    }
}
