//! Pods are replaced one at a time, by the operator or by a node drain.

use serde_json::{Value, json};

use super::cluster::Cluster;
use super::load::Load;
use crate::harness::{Kubectl, Test, wait_for_text};

/// Requests an eviction as `kubectl drain` does. Returns `evicted`, or the refusal.
fn evict(kubectl: Kubectl, pod: &str, for_real: bool) -> String {
    let query = if for_real { "" } else { "?dryRun=All" };
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction{query}", kubectl.0);
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}).to_string();
    kubectl
        .try_run(&["create", "--raw", &path, "-f", "-"], eviction.as_bytes())
        .map_or_else(|output| output, |_| "evicted".into())
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_upgrade_goes_one_pod_at_a_time_and_a_bad_one_stops_at_the_first() {
    let test = Test::start("upgrade");
    let (kubectl, cluster) = (test.kubectl, Cluster::start(test.kubectl, json!({})));
    let load = Load::start(kubectl, json!({}));
    let before = cluster.field_of_each("pods", ".metadata.uid");
    let survivors = || cluster.field_of_each("pods", ".metadata.uid").iter().filter(|pod| before.contains(pod)).count();

    cluster.edit(json!({"pods": {"nodeSelector": {"no": "such-node"}}}));
    cluster.wait_for("Reconciling", "8 pods are out of date: waiting for own-provider-default-2");
    cluster.wait_for("Healthy", "False Degraded own-provider-default-2 is not up");
    load.assert_progress();
    assert_eq!(survivors(), 8);

    let settings = json!({
        "nodeSelector": null,
        "labels": {"team": "storage"},
        "resources": {"requests": {"cpu": "10m"}, "limits": {"memory": 4_294_967_296_u64}},
        "tolerations": [{"key": "storage", "operator": "Exists"}],
    });
    cluster
        .edit(json!({"pods": settings, "versionManagers": {"pods": null}, "imagePullSecrets": [{"name": "registry"}]}));
    cluster.wait_until_ready();
    let pods: Value = serde_json::from_str(&kubectl.run("get pods -l team=storage -o json")).unwrap();
    let mut lifetimes = Vec::new();
    for pod in pods["items"].as_array().unwrap() {
        let spec = &pod["spec"];
        assert_eq!(spec["containers"][0]["resources"]["limits"]["memory"], "4294967296");
        assert_eq!([&spec["tolerations"][0]["key"], &spec["imagePullSecrets"][0]["name"]], ["storage", "registry"]);
        let ready = pod["status"]["conditions"]
            .as_array()
            .unwrap()
            .iter()
            .find(|condition| condition["type"] == "Ready")
            .unwrap();
        assert_eq!(ready["status"], "True");
        lifetimes.push(
            [&pod["metadata"]["creationTimestamp"], &ready["lastTransitionTime"]].map(|time| time.as_str().unwrap()),
        );
    }
    lifetimes.sort_unstable();
    assert_eq!((lifetimes.len(), survivors()), (9, 0));
    assert!(
        lifetimes.windows(2).all(|pair| pair[0][1] < pair[1][0]),
        "each is made after the last was ready: {lifetimes:?}"
    );
    load.finish(cluster);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_node_drain_takes_one_host_at_a_time_and_never_a_last_copy() {
    let test = Test::start("budgets");
    let kubectl = test.kubectl;
    // A label of this test's own.
    let label = format!("{}/machine", kubectl.0);
    let nodes = kubectl.get("nodes -l !node-role.kubernetes.io/control-plane", ".items[*].metadata.name");
    let name = |node: &str| kubectl.run(&format!("label node {node} --overwrite {label}=under-{node}"));
    nodes.split(' ').for_each(|node| drop(name(node)));
    let cluster = Cluster(kubectl);
    cluster.apply(json!({
        "versionManagers": {"replicas": 1},
        "metadataShards": {"replicas": 1},
        "providerPools": [{"name": "a"}, {"name": "b"}],
        "topology": {"hostLabel": label},
    }));
    cluster.wait_until_ready();
    let node_of = |pod: &str| kubectl.get(&format!("pod/{pod}"), ".spec.nodeName");
    let unlabelled = node_of("own-provider-a-0");
    kubectl.run(&format!("label node {unlabelled} {label}-"));
    kubectl.run("delete pod/own-provider-a-0");
    cluster
        .wait_for("Stalled", &format!("own-provider-a-0 waits for its Kubernetes node {unlabelled} to have the label"));
    name(&unlabelled);
    cluster.wait_until_ready();
    for store in cluster.status()["providers"].as_array().unwrap() {
        let node = store["host"].as_str().unwrap().strip_prefix("under-").unwrap();
        assert_eq!(
            store["zone"],
            kubectl.get(&format!("node/{node}"), r".metadata.labels.topology\.kubernetes\.io/zone")
        );
    }
    assert_eq!(kubectl.get("pod/own-provider-a-0", ".status.containerStatuses[0].restartCount"), "0");

    let load = Load::start(kubectl, json!({}));
    const REFUSED: &str = "disruption budget";
    assert!(evict(kubectl, "own-version-manager-0", false).contains(REFUSED));
    wait_for_text(REFUSED, || evict(kubectl, "own-metadata-shard-0", false));

    // Under this quota a pod stays away, as it does while the node with its disk is cordoned.
    kubectl.run("create quota away --hard=pods=0");
    kubectl.wait("quota/away", "jsonpath={.status.hard.pods}=0");
    let drained = node_of("own-provider-a-0");
    let others = ["a-1", "a-2", "b-0", "b-1", "b-2"].map(|pod| format!("own-provider-{pod}"));
    let (there, elsewhere): (Vec<_>, Vec<_>) = others.iter().partition(|pod| node_of(pod) == drained);
    assert!(!there.is_empty());
    for pod in std::iter::once("own-provider-a-0").chain(there.iter().map(|pod| pod.as_str())) {
        wait_for_text("evicted", || evict(kubectl, pod, true));
        assert!(elsewhere.iter().all(|pod| evict(kubectl, pod, false).contains(REFUSED)));
    }
    load.assert_progress();
    kubectl.run("delete quota/away");
    wait_for_text("evicted", || evict(kubectl, elsewhere[0], false));

    cluster.cli("volume create single -o replicas=1");
    cluster.cli_with_input("put - single/file", &[b'x'; 100_000]);
    wait_for_text(REFUSED, || evict(kubectl, elsewhere[0], false));
    cluster.edit(json!({"disruptionBudgets": false}));
    wait_for_text("evicted", || evict(kubectl, "own-version-manager-0", false));
    load.finish(cluster);
    kubectl.run(&format!("label nodes --all {label}-"));
}
