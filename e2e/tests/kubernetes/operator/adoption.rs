//! Data outlives all that runs it.

use serde_json::json;

use super::cluster::{Cluster, smallest};
use super::load::Load;
use crate::harness::{Disruption, STORAGE, SYSTEM, Test, blobweave, install, run, wait_for_text};

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_is_founded_once_adopted_after_deletion_and_never_founded_again() {
    let test = Test::start("adoption");
    let kubectl = test.kubectl;
    kubectl.run(&format!("label namespace {} pod-security.kubernetes.io/enforce=restricted", kubectl.0));
    let with = |key: &str, value| {
        let mut spec = smallest();
        spec[key] = value;
        spec
    };
    let id = || kubectl.get("blobcluster/own", ".status.clusterId");
    let claims = || kubectl.get("pvc", ".items[*].metadata.uid");

    let cluster = Cluster::start(kubectl, with("topology", json!({})));
    let (first_id, disks) = (id(), claims());
    assert_eq!((first_id.len(), disks.split(' ').count()), (32, 3));
    assert_ne!(first_id, STORAGE.get("blobcluster/main", ".status.clusterId"));
    cluster.cli("volume create kept -o replicas=1");
    cluster.cli_with_input("put - kept/file", &[b'x'; 100_000]);
    // Each cluster has a CA of its own.
    let main = STORAGE.get("blobcluster/main", ".status.endpoints[0]");
    let stray = format!("volume ls --timeout=3s --endpoint={main}");
    wait_for_text("certificate", || kubectl.blobweave("own-provider-a-0", &stray, b"").unwrap_err());

    cluster.delete();
    assert_eq!(
        (kubectl.run("get statefulsets,services,secrets,pdb,roles -o name"), claims()),
        (String::new(), disks.clone())
    );

    cluster.apply(with("providerPools", json!([{"name": "renamed"}])));
    cluster.wait_for("Stalled", "MemberMissing the spec has no member for the claim data-own-provider-a-0");
    assert_eq!(kubectl.run("get statefulsets -o name"), "");
    cluster.delete();

    Cluster::start(kubectl, with("tls", json!({"enabled": false})));
    assert_eq!((id(), claims(), cluster.cli("get kept/file -").len()), (first_id.clone(), disks, 100_000));
    assert_eq!(kubectl.get("blobcluster/own", ".status.adminSecret") + &kubectl.run("get secrets -o name"), "");

    // With the status gone as well as the version manager's disk, only the record stands in the way.
    cluster.delete();
    kubectl.run("delete pvc/data-own-version-manager-0");
    cluster.apply(smallest());
    cluster.wait_for("Stalled", "ManagersWiped");
    assert_eq!(id(), first_id);
}

#[test]
#[ignore = "needs Kubernetes"]
fn data_outlives_an_upgrade_the_chart_and_the_crds_and_no_namespace_waits_for_the_operator() {
    let mut test = Test::start("uninstall");
    let kubectl = test.kubectl;
    let cluster = Cluster::start(kubectl, smallest());
    kubectl.apply(&super::cluster::resource("BlobAccess", "app", json!({"claims": ["data"]})));
    blobweave(&format!("volume create {}", kubectl.0)).unwrap();
    STORAGE.blobweave("main-version-manager-0", &format!("put - {}/file", kubectl.0), &[b'x'; 100_000]).unwrap();
    let read = || blobweave(&format!("get {}/file -", kubectl.0)).unwrap().len();

    test.exclude_others(Disruption::Uninstall);
    let load = Load::start(kubectl, json!({"replicas": "1"}));
    run(&["helm", "upgrade", "blobweave", "charts/blobweave", "-n", SYSTEM.0, "--set=image.tag=next"]);
    let images = || cluster.field_of_each("pods", ".spec.containers[0].image");
    wait_for_text("3", || images().iter().filter(|image| image.ends_with(":next")).count().to_string());
    cluster.wait_until_ready();
    SYSTEM.roll_out("daemonsets,deployments");
    load.finish(cluster);

    run(&["helm", "uninstall", "blobweave", "-n", SYSTEM.0, "--cascade=foreground", "--wait"]);
    assert_eq!(read(), 100_000);
    kubectl.run(&format!("delete namespace {}", kubectl.0));

    let disks = STORAGE.get("pvc -l blobweave.io/cluster=main", ".items[*].metadata.uid");
    STORAGE.run("delete -k crds");
    install();
    assert_eq!((STORAGE.get("pvc -l blobweave.io/cluster=main", ".items[*].metadata.uid"), read()), (disks, 100_000));
    blobweave(&format!("volume rm {}", kubectl.0)).unwrap();
    SYSTEM.roll_out("daemonsets,deployments");
}
