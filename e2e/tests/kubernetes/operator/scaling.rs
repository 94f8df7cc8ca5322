//! Members and pools come and go.

use serde_json::{Value, json};

use super::cluster::{Cluster, smallest};
use super::load::Load;
use super::process::Control;
use crate::harness::{Test, wait_for_text};

fn sized(managers: usize, shards: usize, pools: &[(&str, usize)]) -> Value {
    let pools: Vec<Value> = pools.iter().map(|(name, replicas)| json!({"name": name, "replicas": replicas})).collect();
    json!({"versionManagers": {"replicas": managers}, "metadataShards": {"replicas": shards}, "providerPools": pools})
}

/// The cluster's status and Kubernetes must both have `wanted` version managers, metadata shards and providers.
#[track_caller]
fn assert_members(cluster: Cluster, wanted: [usize; 3]) {
    let status = cluster.status();
    assert_eq!(["managers", "metadataShards", "providers"].map(|role| status[role].as_array().unwrap().len()), wanted);
    let counts = ["pods", "pvc"].map(|kind| cluster.field_of_each(kind, ".metadata.name").len());
    assert_eq!(counts, [wanted.iter().sum::<usize>(); 2]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn stores_are_drained_before_they_go_also_across_a_restart_of_the_operator() {
    let test = Test::start("stores");
    let (kubectl, cluster) = (test.kubectl, Cluster(test.kubectl));
    // As under GitOps, the claim is there before the providers that it needs. The provisioner must keep trying.
    cluster.apply(sized(1, 1, &[("a", 1)]));
    let load = Load::apply(kubectl, json!({"replicas": "2"}));
    let events = || kubectl.run("events --for pvc/data");
    wait_for_text("FailedPrecondition desc = replicas=2 needs providers on 2 hosts", events);
    cluster.edit(sized(1, 1, &[("a", 2)]));
    let load = load.started();

    cluster.edit(sized(1, 4, &[("a", 1)]));
    cluster.wait_for(
        "Stalled",
        &format!("volume {} needs providers on 2 hosts, and they would remain on 1", load.volume()),
    );
    wait_for_text("own-provider-a-1 is not removed", || cluster.events("UnsafeRemoval"));
    kubectl.wait("blobcluster/own", "jsonpath={.status.metadataShards}=4/4");
    assert!(cluster.status()["providers"].as_array().unwrap().iter().all(|store| store["draining"] == false));

    // Every page has to move, as the new pool replaces the old in one edit.
    let control = Control::take();
    cluster.edit(sized(1, 3, &[("b", 3)]));
    kubectl.wait("pvc/data-own-provider-a-1", r"jsonpath={.metadata.annotations.blobweave\.io/standing}");
    control.replace_leader();
    drop(control);
    cluster.wait_until_ready();
    assert_members(cluster, [1, 3, 3]);
    assert!(cluster.status()["metadataShards"].as_array().unwrap().iter().all(|shard| shard["storedBytes"] != 0));
    assert!(!kubectl.run("get statefulsets,services -o name").contains("provider-a"));
    load.assert_progress();

    cluster.edit(sized(1, 2, &[("b", 3)]));
    cluster.wait_for("Stalled", "own-metadata-shard-2 is not removed: the cluster has groups of 3 stores");
    cluster.edit(sized(1, 3, &[("b", 3)]));
    cluster.wait_until_ready();
    load.finish(cluster);
}

#[test]
#[ignore = "needs Kubernetes"]
fn version_managers_join_and_leave_one_at_a_time_and_none_returns_with_its_old_disk() {
    let test = Test::start("managers");
    let (kubectl, cluster) = (test.kubectl, Cluster::start(test.kubectl, smallest()));
    let load = Load::start(kubectl, json!({"replicas": "1"}));
    let pods = cluster.field_of_each("pods", ".metadata.uid");
    let last = || kubectl.get("pvc/data-own-version-manager-2", r".metadata.annotations.blobweave\.io/member");

    cluster.edit(json!({"versionManagers": {"replicas": 3}}));
    cluster.wait_until_ready();
    assert_members(cluster, [3, 1, 1]);
    assert_eq!(kubectl.get("blobcluster/own", ".status.endpoints[*]").split(' ').count(), 3);
    let old = last();
    load.assert_progress();

    // Wanted again when it is too late to keep it.
    cluster.edit(json!({"versionManagers": {"replicas": 1}}));
    wait_for_text("stopping own-version-manager-2", || cluster.events("Retiring"));
    cluster.edit(json!({"versionManagers": {"replicas": 3}}));
    cluster.wait_until_ready();
    assert!(last() != old && cluster.cli("manager ls").contains(&last()));

    cluster.edit(json!({"versionManagers": {"replicas": 1}}));
    cluster.wait_until_ready();
    assert_members(cluster, [1, 1, 1]);
    assert_eq!(cluster.field_of_each("pods", ".metadata.uid"), pods, "a change of numbers restarts nobody");
    load.finish(cluster);
}

#[test]
#[ignore = "needs Kubernetes"]
fn claims_grow_where_their_class_allows_it_and_never_shrink() {
    let test = Test::start("disks");
    // Blobweave's is the one class here that can expand a claim, so the pool lives on the quick start's cluster.
    let pool =
        |size: &str| json!([{"name": "a", "replicas": 1, "storage": {"size": size, "storageClassName": "blobweave"}}]);
    let mut spec = smallest();
    spec["providerPools"] = pool("1Gi");
    let (kubectl, cluster) = (test.kubectl, Cluster::start(test.kubectl, spec));
    let load = Load::start(kubectl, json!({"replicas": "1"}));
    let shard = kubectl.get("pod/own-metadata-shard-0", ".metadata.uid");

    cluster.edit(json!({"providerPools": pool("2GiB")}));
    cluster.wait_until_ready();
    assert_eq!(kubectl.get("pvc/data-own-provider-a-0", ".status.capacity.storage"), "2Gi");
    let template = ".spec.volumeClaimTemplates[0].spec.resources.requests.storage";
    assert_eq!(kubectl.get("statefulset/own-provider-a", template), "2Gi");
    assert!(cluster.status()["capacityBytes"].as_u64().unwrap() > 1 << 30);
    load.assert_progress();

    cluster.edit(json!({"providerPools": pool("1Gi")}));
    cluster.wait_for("Stalled", "DiskShrink the claim data-own-provider-a-0 cannot shrink");
    cluster.edit(json!({"providerPools": pool("2Gi"), "metadataShards": {"storage": {"size": "11Gi"}}}));
    cluster.wait_for("Stalled", "ExpansionRefused the claim data-own-metadata-shard-0 cannot grow");
    cluster.edit(json!({"metadataShards": {"storage": {"size": "10Gi"}}}));
    cluster.wait_until_ready();
    assert_eq!(kubectl.get("pod/own-metadata-shard-0", ".metadata.uid"), shard);
    load.finish(cluster);
    cluster.delete();
}
