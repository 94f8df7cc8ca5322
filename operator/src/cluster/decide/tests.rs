use serde_json::{Value, json};

use super::*;
use crate::cluster::example::World;
use crate::cluster::fetch::check_adoption;
use crate::cluster::sight::Volume;

fn brief(verdicts: Vec<Verdict>) -> String {
    let brief = |verdict| match verdict {
        Verdict::Wait(remark) => format!("wait {}", remark.reason),
        Verdict::Refuse(remark) => format!("refuse {}", remark.reason),
        Verdict::Do(step, _) => match step {
            Step::Mark(claim, standing) => format!("mark {} {}", claim.seen.name, standing.as_str()),
            Step::Drain(claim) => format!("drain {}", claim.seen.name),
            Step::Undrain(claim) => format!("undrain {}", claim.seen.name),
            Step::AddManager { address } => format!("add {}", address.split('.').next().unwrap()),
            Step::RemoveManager(claim) => format!("remove {}", claim.seen.name),
            Step::DeleteClaim(claim) => format!("delete {}", claim.seen.name),
            Step::DeleteSet(name) => format!("delete {name}"),
            Step::Expand(claim, size) => format!("expand {} {size}", claim.seen.name),
            Step::Replace(_) => "replace".into(),
            Step::Restart { pod, gently } => format!("{} {}", if gently { "evict" } else { "restart" }, pod.name),
        },
    };
    verdicts.into_iter().map(brief).collect::<Vec<_>>().join(", ")
}

impl World {
    fn next(&self) -> String {
        brief(decide(&self.plan, Some(&self.sight), Timestamp::now()))
    }

    fn next_unseen(&self) -> String {
        brief(decide(&self.plan, None, Timestamp::now()))
    }

    fn replicas(&mut self, member: &str) -> usize {
        self.set(member).running().len()
    }

    fn change_templates(&mut self, revision: &str) {
        self.plan.sets.iter_mut().for_each(|set| set.workload.as_mut().unwrap().revision = Some(revision.into()));
    }
}

fn providers(count: usize) -> Value {
    json!({"providerPools": [{"name": "a", "replicas": count}]})
}

fn managers(count: usize) -> Value {
    json!({"versionManagers": {"replicas": count}})
}

const LAST: &str = "provider-a-3";

/// Four providers of which three are wanted, at the given point on the last one's way out.
fn shrinking(standing: Standing, groups: u32) -> World {
    let mut world = World::new(providers(4)).wanting(providers(3));
    world.claim(LAST).standing = standing;
    (world.server(LAST).draining, world.server(LAST).groups) = (standing != Standing::Member, groups);
    world
}

#[test]
fn a_store_is_drained_then_stopped_then_forgotten_and_only_then_loses_its_claim() {
    assert_eq!(World::new(providers(4)).next(), "");
    let stages = [
        (Standing::Member, 4, "drain provider-a-3", 4),
        (Standing::Member, 0, "drain provider-a-3", 4),
        (Standing::Leaving, 1, "wait Draining", 4),
        (Standing::Leaving, 0, "mark provider-a-3 retired", 4),
        (Standing::Retired, 0, "wait Retiring", 3),
    ];
    for (standing, groups, next, replicas) in stages {
        let mut world = shrinking(standing, groups);
        assert_eq!((&*world.next(), world.replicas(LAST)), (next, replicas));
        assert!(!world.next_unseen().contains(LAST));
    }
    let mut world = shrinking(Standing::Retired, 0);
    world.member(LAST).pod = None;
    assert_eq!(world.next(), "wait Retiring");
    world.forget(LAST);
    assert_eq!((&*world.next(), &*world.next_unseen()), ("delete provider-a-3", "wait Retiring"));
}

#[test]
fn a_store_that_is_wanted_again_is_called_back_or_comes_back_with_a_new_disk() {
    let mut world = shrinking(Standing::Leaving, 0).wanting(providers(5));
    assert_eq!((&*world.next(), world.replicas(LAST)), ("undrain provider-a-3", 4));
    world.server(LAST).draining = false;
    assert_eq!(world.next(), "mark provider-a-3 member");
    world.claim(LAST).standing = Standing::Member;
    assert_eq!(world.replicas(LAST), 5);
    world.server(LAST).draining = true;
    assert_eq!(world.next(), "", "a person's drain is left alone");

    let mut world = shrinking(Standing::Retired, 0).wanting(providers(4));
    assert_eq!(world.replicas(LAST), 3);
    world.member(LAST).claim = None;
    assert_eq!(world.replicas(LAST), 4);
}

#[test]
fn a_claim_that_might_hold_something_is_never_given_up() {
    let mut world = shrinking(Standing::Member, 4);
    world.stop(LAST);
    world.claim(LAST).id = None;
    assert_eq!(world.next(), "wait Draining");
    world.claim(LAST).standing = Standing::Retired;
    world.member(LAST).pod = None;
    assert_eq!(world.next(), "mark provider-a-3 leaving");
    assert_eq!(shrinking(Standing::Retired, 1).next(), "mark provider-a-3 leaving");

    let mut world = shrinking(Standing::Member, 4);
    world.forget(LAST);
    world.claim(LAST).bound = false;
    assert_eq!(world.next_unseen(), "mark provider-a-3 retired");
}

#[test]
fn an_address_that_two_pods_or_two_claims_could_have_names_nobody() {
    let mut world = World::new(providers(4));
    let identify = |world: &World| {
        let set = &world.plan.sets[2];
        world.sight.identify(&world.plan, set, &set.members[3]).map(String::from)
    };
    world.claim(LAST).id = None;
    assert_eq!(identify(&world).as_deref(), Some(LAST));
    world.pod("provider-a-0").address = Some(LAST.into());
    assert_eq!(identify(&world), None);
    world.pod(LAST).address = Some("provider-a-0".into());
    assert_eq!(identify(&world), None);
}

#[test]
fn a_removal_that_cannot_end_does_not_begin() {
    let refused = "refuse UnsafeRemoval";
    assert_eq!(World::new(providers(4)).wanting(providers(2)).next(), refused);
    assert_eq!(World::new(json!({})).wanting(json!({"metadataShards": {"replicas": 2}})).next(), refused);

    let mut world = shrinking(Standing::Member, 4);
    world.server(LAST).stored_bytes = 31;
    assert_eq!(world.next(), refused);
    world.stop("provider-a-0");
    assert_eq!(world.next(), "wait Draining");

    let mut world = World::new(json!({"providerPools": [{"name": "a"}, {"name": "b"}]})).wanting(providers(3));
    assert_eq!(world.next(), "drain provider-b-2");
    world.sight.volumes.push(Volume { name: "v".into(), pool: Some("b".into()), copies: 1 });
    assert_eq!(world.next(), refused);
    world.set("provider-b-0").members.clear();
    assert_eq!(world.next(), "delete main-provider-b");
}

#[test]
fn an_ephemeral_pool_is_no_place_for_what_the_disks_hold() {
    let pools = |disks: usize, spot: usize| json!({"providerPools": [{"name": "a", "replicas": disks}, {"name": "spot", "replicas": spot, "medium": "Memory"}]});
    assert_eq!(World::new(pools(3, 4)).wanting(pools(2, 4)).next(), "refuse UnsafeRemoval");
    assert_eq!(World::new(pools(3, 4)).wanting(pools(3, 3)).next(), "drain provider-spot-3");
    let mut world = World::new(pools(3, 3)).wanting(providers(3));
    assert_eq!(world.next(), "drain provider-spot-2");
    world.sight.volumes.push(Volume { name: "v".into(), pool: Some("spot".into()), copies: 1 });
    assert_eq!(world.next(), "refuse UnsafeRemoval");
}

#[test]
fn managers_join_one_at_a_time_while_all_are_up() {
    let mut world = World::new(managers(3)).wanting(managers(5));
    assert_eq!((&*world.next(), world.replicas("version-manager-0")), ("wait ChangingManagers", 5));
    world.start("version-manager-3");
    world.start("version-manager-4");
    assert_eq!(world.next(), "add main-version-manager-3");
    world.join("version-manager-3");
    world.server("version-manager-3").learner = true;
    assert_eq!(world.next(), "wait ChangingManagers");
    world.server("version-manager-3").learner = false;
    assert_eq!(world.next(), "add main-version-manager-4");
    world.stop("version-manager-0");
    assert_eq!(world.next(), "wait ChangingManagers");
}

#[test]
fn a_manager_that_has_left_never_comes_back_with_its_disk() {
    let last = "version-manager-4";
    let mut world = World::new(managers(5)).wanting(managers(3));
    world.stop(last);
    assert_eq!(world.next(), "remove version-manager-4");
    world.server("version-manager-1").up = false;
    assert_eq!(world.next(), "wait ChangingManagers");
    world.server("version-manager-1").up = true;

    world.claim(last).standing = Standing::Leaving;
    let mut world = world.wanting(managers(7));
    assert_eq!(world.next(), "mark version-manager-4 member");
    world.forget(last);
    assert_eq!(world.next(), "mark version-manager-4 retired, wait ChangingManagers");
    world.claim(last).standing = Standing::Retired;
    world.member(last).pod = None;
    assert_eq!((&*world.next(), world.replicas(last)), ("delete version-manager-4, wait ChangingManagers", 4));
}

#[test]
fn an_upgrade_takes_one_pod_at_a_time_and_the_leader_last() {
    let mut world = World::new(json!({}));
    world.server("version-manager-2").leader = true;
    world.change_templates("new");
    let mut order = Vec::new();
    while let Some(name) = world.next().strip_prefix("evict ").map(String::from) {
        world.pod(&name).ready_since = None;
        world.pod(&name).deleted = true;
        assert_eq!(world.next(), "wait Upgrading");
        world.start(&name);
        order.push(name);
    }
    assert_eq!(
        (order.len(), &*order[0], &*order[8], &*world.next()),
        (9, "provider-default-2", "version-manager-2", "")
    );

    let hindrances: [fn(&mut World); 4] = [
        |world| world.sight.problems.push("copies are missing".into()),
        |world| world.server("metadata-shard-0").up = false,
        |world| world.server("metadata-shard-0").address = "that of its last pod".into(),
        |world| world.pod("version-manager-0").ready_since = Some(Timestamp::now()),
    ];
    for hinder in hindrances {
        let mut world = World::new(json!({}));
        world.change_templates("new");
        world.start("metadata-shard-0");
        hinder(&mut world);
        assert_eq!((&*world.next(), &*world.next_unseen()), ("wait Upgrading", ""));
    }

    let mut world = World::new(providers(1));
    world.change_templates("new");
    assert_eq!(world.next(), "restart provider-a-0");
}

#[test]
fn a_bad_version_costs_one_pod_and_is_undone_by_the_next() {
    let mut world = World::new(providers(3));
    world.change_templates("bad");
    world.start("provider-a-2");
    world.stop("provider-a-2");
    assert_eq!(world.next(), "wait Upgrading");
    world.stop("provider-a-0");
    assert_eq!(world.next(), "wait Upgrading", "the old pod may come back, and a new one would not");
    world.change_templates("old");
    world.pod("provider-a-0").ready_since = Some(Timestamp::UNIX_EPOCH);
    assert_eq!(world.next_unseen(), "restart provider-a-2");

    // It listens, but the cluster does not hear from it.
    let mut world = World::new(providers(3));
    world.pod("provider-a-2").revision = "bad".into();
    world.server("provider-a-2").up = false;
    assert_eq!(world.next(), "restart provider-a-2, wait Upgrading");
    world.set("provider-a-2").medium = blobweave_crds::Medium::Ephemeral;
    assert_eq!(world.next(), "wait Upgrading", "its pages would go with it");
}

#[test]
fn claims_grow_before_their_template_and_never_shrink() {
    let sized = |size: &str| json!({"providerPools": [{"name": "a", "replicas": 1, "storage": {"size": size}}]});
    assert_eq!(World::new(sized("322122547200m")).wanting(sized("0.3Gi")).next(), "");
    assert_eq!(World::new(sized("2Gi")).wanting(sized("1Gi")).next(), "refuse DiskShrink");

    let mut world = World::new(sized("1Gi")).wanting(sized("2Gi"));
    assert_eq!(world.next(), "expand provider-a-0 2Gi, wait Resizing");
    world.claim("provider-a-0").storage.size = "2048Mi".into();
    assert_eq!(world.next(), "replace, wait Resizing");
    world.set("provider-a-0").workload = None;
    world.start("provider-a-0");
    assert_eq!(world.next(), "wait Resizing");
    world.claim("provider-a-0").capacity_bytes = 2 << 30;
    assert_eq!(world.next(), "");
}

#[test]
fn a_cluster_that_is_applied_again_must_name_all_its_disks() {
    let is_adopted = |mut world: World| {
        assert!(check_adoption(&world.plan).is_ok());
        world.plan.sets.iter_mut().for_each(|set| set.workload = None);
        check_adoption(&world.plan).is_ok()
    };
    let again = |spec: Value| is_adopted(World::new(json!({})).wanting(spec));
    assert!(again(json!({})) && again(managers(5)) && is_adopted(shrinking(Standing::Leaving, 2)));
    assert!(!again(json!({"metadataShards": {"storage": {"size": "1Gi"}}})));
    assert!(!again(managers(1)) && !again(json!({"metadataShards": {"replicas": 2}})) && !again(providers(3)));
}
