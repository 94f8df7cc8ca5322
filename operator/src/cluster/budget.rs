//! How many pods of a family a node drain may take now.
//!
//! Each family has a budget of its own, so that a host with a member of each can be drained. Kubernetes counts pods that
//! are not ready against it by itself, also while the operator is away.

use std::collections::BTreeSet;

use blobweave_core::placement::majority;
use serde_json::{Value, json};

use super::plan::{CLUSTER_LABEL, Family, Member, POOL_LABEL, Plan, ROLE_LABEL, Role};
use super::sight::Sight;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Budget {
    /// The pods that it covers, and how many of them may be down.
    pub covered: usize,
    pub spare: usize,
    /// Pods that may go freely.
    pub exempt: Vec<String>,
}

impl Budget {
    pub fn name(plan: &Plan, family: Family) -> String {
        format!("{}-{}", plan.name, if family.ephemeral { "ephemeral" } else { family.role.as_str() })
    }

    /// With no word from the cluster, nothing may go.
    pub fn of(plan: &Plan, family: Family, sight: Option<&Sight>) -> Self {
        let members: Vec<&Member> = plan.sets_in(family).flat_map(|set| set.running()).collect();
        let (spare, exempt) = match sight {
            None => (0, Vec::new()),
            Some(sight) if family == Family::MANAGERS => (spare_managers(&members, sight), Vec::new()),
            Some(sight) => spare_stores(plan, &members, family, sight),
        };
        // A pod that is about to stop must not make up for one that is needed.
        let stopping = plan.sets_in(family).flat_map(|set| &set.members[set.running().len()..]);
        let covered = members.len() - exempt.len();
        Self { covered, spare, exempt: exempt.into_iter().chain(stopping).map(|member| member.name.clone()).collect() }
    }

    pub fn body(&self, plan: &Plan, family: Family) -> Value {
        let pools = plan.sets_in(Family::EPHEMERAL).filter(|_| family.role == Role::Provider);
        let lists = [
            (
                POOL_LABEL,
                if family.ephemeral { "In" } else { "NotIn" },
                pools.filter_map(|set| set.pool.clone()).collect(),
            ),
            ("statefulset.kubernetes.io/pod-name", "NotIn", self.exempt.clone()),
        ];
        let lists = lists.into_iter().filter(|(.., values)| !values.is_empty());
        let selector = json!({
            "matchLabels": {CLUSTER_LABEL: plan.name, ROLE_LABEL: family.role.as_str()},
            "matchExpressions": Vec::from_iter(lists.map(|(key, is, values)| json!({"key": key, "operator": is, "values": values}))),
        });
        // With maxUnavailable, Kubernetes would overlook a pool whose only pod is between two lives.
        json!({"spec": {"selector": selector, "minAvailable": self.covered.saturating_sub(self.spare)}})
    }
}

fn spare_managers(members: &[&Member], sight: &Sight) -> usize {
    let voters = || sight.servers.iter().filter(|server| server.role == Role::VersionManager && !server.learner);
    let is_counted = |id: &str| members.iter().any(|member| member.id() == Some(id) && !member.is_ready());
    let unnoticed = voters().filter(|voter| !voter.up && !is_counted(&voter.id)).count();
    (voters().count().saturating_sub(1) / 2).saturating_sub(unnoticed)
}

/// One store of a whole cluster may go. Then the rest of its host may follow, and no other.
fn spare_stores<'a>(plan: &Plan, members: &[&'a Member], family: Family, sight: &Sight) -> (usize, Vec<&'a Member>) {
    let stores = || {
        sight
            .servers
            .iter()
            .filter(|server| family == Family { role: server.role, ephemeral: plan.is_ephemeral(server.pool.as_ref()) })
    };
    // What was acknowledged is on a majority of its group, so while one is up, so is a copy.
    let can_lose = |gone: &BTreeSet<&String>| {
        sight.groups.iter().all(|group| {
            let (size, left) = (group.members.len(), group.members.iter().filter(|id| !gone.contains(id)).count());
            // A pair has no majority to spare, but each of its values is on both.
            group.empty || left >= majority(size) || (size, left) == (2, 1)
        })
    };
    let is_up = |id: &str| members.iter().any(|member| member.id() == Some(id) && sight.is_up(member));
    let hosts: BTreeSet<&String> = stores().filter(|store| !is_up(&store.id)).map(|store| &store.host).collect();
    if hosts.is_empty() {
        let any_may_go = !sight.copies_missing && stores().all(|store| can_lose(&[&store.id].into()));
        return (any_may_go.into(), Vec::new());
    }
    let gone: BTreeSet<&String> = stores().filter(|store| hosts.contains(&store.host)).map(|store| &store.id).collect();
    let is_there = |member: &&Member| sight.server(member).is_some_and(|store| gone.contains(&store.id));
    (
        0,
        if hosts.len() == 1 && can_lose(&gone) {
            members.iter().copied().filter(is_there).collect()
        } else {
            Vec::new()
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::example::World;

    fn budget(world: &World, family: Family) -> (u64, String) {
        let budget = Budget::of(&world.plan, family, Some(&world.sight));
        (budget.body(&world.plan, family)["spec"]["minAvailable"].as_u64().unwrap(), budget.exempt.join(" "))
    }

    #[test]
    fn a_majority_of_the_managers_stays() {
        for (count, stay) in [(1, 1), (3, 2), (5, 3)] {
            let world = World::new(json!({"versionManagers": {"replicas": count}}));
            assert_eq!(budget(&world, Family::MANAGERS).0, stay);
        }
        let mut world = World::new(json!({}));
        world.server("version-manager-1").up = false;
        assert_eq!(budget(&world, Family::MANAGERS).0, 3, "Kubernetes takes it to be ready");
        world.stop("version-manager-1");
        assert_eq!(budget(&world, Family::MANAGERS).0, 2);
        assert_eq!(Budget::of(&world.plan, Family::MANAGERS, None).spare, 0);
    }

    #[test]
    fn one_store_may_go_and_then_only_the_rest_of_its_host() {
        let mut world = World::new(json!({"providerPools": [{"name": "a"}, {"name": "b"}]}));
        assert_eq!(budget(&world, Family::PROVIDERS), (5, String::new()));
        world.stop("provider-a-1");
        assert_eq!(budget(&world, Family::PROVIDERS), (4, "main-provider-a-1 main-provider-b-1".into()));
        assert_eq!(budget(&world, Family::SHARDS), (2, String::new()));

        world.server("provider-a-2").host = "host1".into();
        assert_eq!(budget(&world, Family::PROVIDERS), (6, String::new()), "that host has two copies of a group");
        world.server("provider-a-2").host = "host2".into();
        world.stop("provider-b-0");
        assert_eq!(budget(&world, Family::PROVIDERS), (6, String::new()));
    }

    #[test]
    fn no_store_may_go_while_copies_are_missing_or_one_has_the_last() {
        let mut world = World::new(json!({}));
        world.sight.copies_missing = true;
        assert_eq!(budget(&world, Family::PROVIDERS).0, 3);

        world.sight.copies_missing = false;
        world.sight.groups[1].members.truncate(1);
        assert_eq!(budget(&world, Family::PROVIDERS).0, 3);
        world.sight.groups[1].empty = true;
        assert_eq!(budget(&world, Family::PROVIDERS).0, 2);
    }

    #[test]
    fn an_ephemeral_pool_that_lacks_a_pod_holds_up_no_other() {
        let mut world = World::new(json!({"providerPools": [{"name": "a"}, {"name": "spot", "medium": "Ephemeral"}]}));
        world.stop("provider-spot-0");
        assert_eq!(budget(&world, Family::PROVIDERS), (2, String::new()));
        assert_eq!(budget(&world, Family::EPHEMERAL), (2, "main-provider-spot-0".into()));
    }
}
