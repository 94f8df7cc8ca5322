//! Scenarios for the decide stage in which Kubernetes nodes come and go.

use serde_json::{Value, json};

use super::tests::summarize;
use super::*;
use crate::cluster::member::Pod;
use crate::cluster::nodes::{Disk, Node, Taint};
use crate::cluster::test_cluster::TestCluster;

const MANAGER: &str = "version-manager-1";
const SHARD: &str = "metadata-shard-1";
const PROVIDER: &str = "provider-default-1";

/// A cluster on local disks. Each member is on the node `hostN`, by its ordinal.
struct Scene {
    cluster: TestCluster,
    survey: Survey,
    now: Timestamp,
}

impl Scene {
    fn new(spec: Value) -> Self {
        let mut scene = Self { cluster: TestCluster::new(spec), survey: Survey::default(), now: Timestamp::now() };
        for host in ["host0", "host1", "host2"] {
            scene.add_node(host);
        }
        for member in scene.cluster.plan.sets.clone().into_iter().flat_map(|set| set.members) {
            scene.place(&member.name.replace("main-", ""), &format!("host{}", member.ordinal % 3));
        }
        scene
    }

    fn add_node(&mut self, name: &str) {
        let labels = [("kubernetes.io/os".into(), "linux".into()), ("name".into(), name.into())].into();
        self.survey.nodes.push(Node { name: name.into(), labels, taints: Vec::new(), available_since: Some(self.now) });
    }

    fn place(&mut self, member: &str, host: &str) {
        self.cluster.pod(member).node = Some(host.into());
        self.cluster.server(member).host = host.into();
        self.cluster.claim(member).is_provisioned = true;
        let on_host = json!({"matchExpressions": [{"key": "name", "operator": "In", "values": [host]}]});
        let disk = Disk { is_local: true, node_selector: json!({"nodeSelectorTerms": [on_host]}), created: self.now };
        self.survey.disks.insert(format!("main-{member}"), disk);
    }

    fn disk(&mut self, member: &str) -> &mut Disk {
        self.survey.disks.get_mut(&format!("main-{member}")).unwrap()
    }

    /// The member's pod is made anew, and finds no node.
    fn unschedule(&mut self, member: &str) {
        self.cluster.stop(member);
        let pod = self.cluster.pod(member);
        *pod = Pod { node: None, created: self.now, ..pod.clone() };
    }

    /// `host1` goes, and `host3` comes. Of its members, only these are affected.
    fn replace_node(&mut self, members: &[&str]) {
        self.survey.nodes.retain(|node| node.name != "host1");
        self.add_node("host3");
        members.iter().for_each(|member| self.unschedule(member));
    }

    fn pass(&mut self, minutes: u64) {
        self.now += Duration::from_mins(minutes);
    }

    fn summarize(&self, observed: Option<&ObservedState>) -> String {
        let decisions = decide(&self.cluster.plan, observed, Some(&self.survey), self.now);
        decisions.into_iter().map(summarize).collect::<Vec<_>>().join(", ")
    }

    fn decisions(&self) -> String {
        self.summarize(Some(&self.cluster.observed))
    }
}

#[test]
fn the_members_of_a_lost_node_are_replaced_one_at_a_time_once_a_node_is_free() {
    let mut scene = Scene::new(json!({}));
    scene.unschedule(MANAGER);
    assert_eq!(scene.decisions(), "", "its node is only cordoned");
    scene.replace_node(&[MANAGER, SHARD]);
    let free = scene.survey.nodes.pop().unwrap();
    scene.pass(60);
    assert_eq!(scene.decisions(), "wait Replacing, wait Replacing");
    scene.survey.nodes.push(free);
    assert_eq!(scene.decisions(), format!("discard {MANAGER}, discard {SHARD}"), "only the first is run");
    assert!(decide(&scene.cluster.plan, Some(&scene.cluster.observed), None, scene.now).is_empty());

    scene.cluster.member(MANAGER).claim = None;
    assert_eq!(scene.decisions(), format!("restart {MANAGER}, wait Replacing, wait ChangingManagers"));
    scene.cluster.start(MANAGER);
    scene.place(MANAGER, "host3");
    scene.cluster.claim(MANAGER).created = scene.now;
    assert_eq!(scene.decisions(), "wait Replacing, wait ChangingManagers");
    let TestCluster { plan, observed } = &scene.cluster;
    let new_id = observed.new_member_id(plan, plan.managers(), &plan.managers().members[1]);
    assert_eq!(new_id, None, "with the old voter's id, the budget would count the empty member as soon as it is ready");
    scene.cluster.remove_server(MANAGER);
    scene.cluster.join(MANAGER);
    assert_eq!(scene.decisions(), format!("discard {SHARD}"));
    scene.unschedule(MANAGER);
    assert_eq!(scene.decisions(), format!("discard {SHARD}"), "the next drain has begun, and waits for the shard");

    scene.cluster.start(SHARD);
    scene.place(SHARD, "host3");
    scene.cluster.server(SHARD).id = MemberId::new("old");
    scene.cluster.server("old").address = "elsewhere".into();
    scene.cluster.claim(SHARD).member_id = None;
    assert_eq!(scene.decisions(), "", "the old store may be on the claim that has no id");
    scene.cluster.join(SHARD);
    assert_eq!(scene.decisions(), "drain store old");
}

#[test]
fn a_disk_that_does_not_mount_is_lost_only_if_its_node_is_newer_than_it() {
    let mut scene = Scene::new(json!({}));
    scene.cluster.stop(SHARD);
    scene.survey.missing_disks.insert(format!("main-{SHARD}"));
    scene.pass(60);
    assert_eq!(scene.decisions(), "");

    scene.survey.nodes.retain(|node| node.name != "host1");
    scene.add_node("host1");
    assert_eq!(scene.decisions(), format!("discard {SHARD}"));
    scene.survey.missing_disks.clear();
    assert_eq!(scene.decisions(), "", "the disk is there, and the pod has another trouble");
}

#[test]
fn a_node_that_is_out_of_service_is_lost_and_a_network_disk_never_is() {
    let mut scene = Scene::new(json!({}));
    scene.add_node("host3");
    scene.unschedule(SHARD);
    let taint =
        Taint { key: "node.kubernetes.io/out-of-service".into(), value: String::new(), effect: "NoExecute".into() };
    scene.survey.nodes[1].taints.push(taint);
    assert_eq!(scene.decisions(), format!("discard {SHARD}"));
    scene.cluster.server(SHARD).up = true;
    assert_eq!(scene.decisions(), "wait Replacing");
    scene.disk(SHARD).is_local = false;
    assert_eq!(scene.decisions(), "");
}

#[test]
fn a_last_copy_and_a_majority_are_never_given_up() {
    let dangers: [fn(&mut TestCluster); 5] = [
        |cluster| cluster.stop("provider-default-0"),
        |cluster| cluster.observed.groups[1].members = vec![MemberId::new(PROVIDER)],
        |cluster| cluster.observed.groups[1].behind.push(MemberId::new("provider-default-0")),
        |cluster| cluster.server("provider-default-0").has_set_aside = true,
        |cluster| {
            cluster.stop("provider-default-0");
            cluster.claim(PROVIDER).member_id = None;
        },
    ];
    for endanger in dangers {
        let mut scene = Scene::new(json!({}));
        scene.replace_node(&[PROVIDER]);
        scene.cluster.server(SHARD).has_set_aside = true;
        assert_eq!(scene.decisions(), format!("discard {PROVIDER}"));
        endanger(&mut scene.cluster);
        assert_eq!(scene.decisions(), "stall DiskNeeded");
    }

    let mut scene = Scene::new(json!({}));
    scene.replace_node(&[MANAGER]);
    assert_eq!(scene.summarize(None), "");
    scene.cluster.observed.serves_any = false;
    assert_eq!(scene.decisions(), "wait Replacing", "the others may be on old backups");
    scene.cluster.stop("version-manager-0");
    assert_eq!(scene.decisions(), "stall DiskNeeded");
    scene.place("version-manager-0", "host1");
    scene.unschedule("version-manager-0");
    assert_eq!(scene.summarize(None), "stall DiskNeeded");
}

#[test]
fn a_set_on_three_hosts_waits_only_a_while_for_a_fourth_and_a_required_anti_affinity_not_at_all() {
    let mut scene = Scene::new(json!({"providerPools": [{"name": "default", "replicas": 4}]}));
    scene.replace_node(&[PROVIDER]);
    scene.place("provider-default-3", "host3");
    assert_eq!(scene.decisions(), "wait Replacing");
    scene.pass(10);
    assert_eq!(scene.decisions(), format!("discard {PROVIDER}"));

    let required = json!({"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "name"}]});
    let mut scene = Scene::new(json!({"pods": {"affinity": {"podAntiAffinity": required}}}));
    scene.replace_node(&[PROVIDER]);
    scene.survey.nodes.pop();
    assert_eq!(scene.decisions(), format!("discard {PROVIDER}"));
}

#[test]
fn members_on_one_host_are_moved_apart_when_a_node_is_free_and_not_again_and_again() {
    let mut scene = Scene::new(json!({}));
    scene.survey.nodes.remove(1);
    scene.place(MANAGER, "host0");
    scene.cluster.server("version-manager-0").leader = true;
    assert_eq!(scene.decisions(), "");
    scene.add_node("host3");
    let moves = format!("discard {MANAGER} to leave version-manager-0");
    assert_eq!(scene.decisions(), moves);
    scene.cluster.claim(MANAGER).is_provisioned = false;
    assert_eq!(scene.decisions(), format!("discard version-manager-0 to leave {MANAGER}"));
    scene.cluster.claim(MANAGER).is_provisioned = true;
    scene.cluster.stop(SHARD);
    assert_eq!(scene.decisions(), "");
    scene.cluster.start(SHARD);
    scene.place(SHARD, "host1");
    scene.cluster.server(SHARD).up = true;

    // A claim that a person has deleted stays for as long as its pod runs.
    scene.cluster.claim(MANAGER).terminating = true;
    assert_eq!(scene.decisions(), "");
    scene.cluster.claim(MANAGER).discarded = true;
    assert_eq!(scene.decisions(), format!("evict {MANAGER}"));

    // The scheduler has put it back.
    let at = scene.now;
    let attempt = |hosts_before| Separation { at, hosts_before };
    scene.cluster.claim(MANAGER).terminating = false;
    scene.cluster.claim("version-manager-0").separation = Separation::parse(&attempt(1).to_string());
    assert_eq!(scene.decisions(), moves, "an attempt that has gained a host holds nothing back");
    scene.cluster.claim("version-manager-0").separation = Separation::parse(&attempt(2).to_string());
    scene.pass(90);
    assert_eq!(scene.decisions(), "");
    scene.add_node("host4");
    assert_eq!(scene.decisions(), moves);
    scene.survey.nodes.pop();
    *scene.disk(MANAGER) = Disk::default();
    assert_eq!(scene.decisions(), format!("evict {MANAGER} to leave version-manager-0"));
}

#[test]
fn a_member_that_is_to_move_stays_while_another_is_lost_and_does_not_hold_up_its_replacement() {
    let mut scene = Scene::new(json!({}));
    let moving = "version-manager-2";
    scene.place(moving, "host0");
    scene.cluster.claim(moving).terminating = true;
    scene.cluster.claim(moving).discarded = true;
    scene.replace_node(&[MANAGER]);
    assert_eq!(scene.decisions(), format!("wait Replacing, discard {MANAGER}"));
    scene.cluster.pod(moving).ready_since = None;
    assert_eq!(scene.decisions(), format!("wait Replacing, discard {MANAGER}"));
}

#[test]
fn a_store_is_moved_only_if_it_holds_nothing_or_its_host_has_a_majority_of_its_group() {
    let mut scene = Scene::new(json!({"providerPools": [{"name": "default", "replicas": 4}]}));
    scene.add_node("host3");
    assert_eq!(scene.decisions(), "");
    scene.cluster.server("provider-default-3").groups = 0;
    scene.cluster.observed.problems.push("a provider is down".into());
    assert_eq!(scene.decisions(), "discard provider-default-3 to leave provider-default-0");

    scene.place("provider-default-3", "host3");
    scene.place(SHARD, "host0");
    assert_eq!(scene.decisions(), "");
    scene.cluster.observed.problems.clear();
    assert_eq!(scene.decisions(), format!("discard {SHARD} to leave metadata-shard-0"));
}
