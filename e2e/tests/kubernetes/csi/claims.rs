//! What can be done with a claim beyond the quick start: clone, grow, delete, and get wrong.

use blobweave_csi_driver::proto::csi::GetCapacityRequest;
use blobweave_csi_driver::proto::csi::controller_client::ControllerClient;
use serde_json::{Value, json};

use super::objects::{
    BOUND, READY_TO_USE, apply_all, from_claim, from_snapshot, grow, in_group, kibibytes, owned, pod, start,
};
use super::probe::{Probe, hosts};
use crate::harness::{Kubectl, STORAGE, Test, blobweave, claim, storage_class, wait_for_text};

/// Deletes a claim, and waits until its PersistentVolume has gone, which is after the driver has agreed.
fn delete_claim(kubectl: Kubectl, name: &str) -> String {
    let volume = kubectl.get(&format!("pvc/{name}"), ".spec.volumeName");
    assert!(blobweave("volume ls").unwrap().contains(&volume));
    kubectl.run(&format!("delete pvc/{name}"));
    kubectl.wait(&format!("pv/{volume}"), "delete");
    volume
}

#[test]
#[ignore = "needs Kubernetes"]
fn claims_are_cloned_grown_and_deleted_and_a_snapshot_outlives_its_claim() {
    let test = Test::start("claims");
    let kubectl = test.kubectl;
    kubectl.apply(&claim("data", "blobweave", "1Gi"));
    kubectl.wait("pvc/data", BOUND);
    kubectl.start_pod("first", &["data"], None);
    let volume = kubectl.get("pvc/data", ".spec.volumeName");
    let shown: Value = serde_json::from_str(&blobweave(&format!("volume show {volume} --json")).unwrap()).unwrap();
    assert_eq!(shown["tenant"], kubectl.0);
    assert_eq!(shown["claim"], format!("{}/data", kubectl.0));

    kubectl.shell("first", "echo one >/data/file");
    blobweave(&format!("tag {volume} first-draft")).unwrap();
    kubectl.shell("first", "echo two >/data/file");
    kubectl.run("apply -f examples/quick-start/snapshot.yaml");
    kubectl.wait("volumesnapshot/before", READY_TO_USE);
    kubectl.shell("first", "echo three >/data/file");

    let mut past = from_claim(claim("past", "blobweave", "1Gi"), "data");
    past["metadata"]["annotations"] = json!({"blobweave.io/at": "first-draft"});
    kubectl.apply(&past);
    kubectl.apply(&from_claim(claim("copy", "blobweave", "1Gi"), "data"));
    kubectl.wait("pvc/past pvc/copy", BOUND);
    kubectl.start_pod("second", &["past", "copy"], None);
    assert_eq!(kubectl.shell("second", "cat /past/file /copy/file; echo four >/copy/file"), "one\nthree");
    assert_eq!(kubectl.shell("first", "cat /data/file"), "three");

    assert_eq!(kibibytes(kubectl, "second", "/copy"), 1 << 20);
    grow(kubectl, "copy", "3Gi");
    kubectl.wait("pvc/copy", "jsonpath={.status.capacity.storage}=3Gi");
    wait_for_text(&(3 << 20).to_string(), || kibibytes(kubectl, "second", "/copy").to_string());

    blobweave(&format!("tag --delete {volume} first-draft")).unwrap();
    kubectl.run("delete pod/first");
    delete_claim(kubectl, "data");
    // Velero keeps the annotations of a claim that was a clone.
    let mut restored = from_snapshot(claim("restored", "blobweave", "2Gi"), "before");
    restored["metadata"]["annotations"] = json!({"blobweave.io/at": "first-draft"});
    kubectl.apply(&restored);
    kubectl.wait("pvc/restored", BOUND);
    assert!(kubectl.run("events --for pvc/restored").contains("blobweave.io/at is ignored"));
    kubectl.start_pod("third", &["restored"], None);
    assert_eq!(kibibytes(kubectl, "third", "/restored"), 2 << 20);

    // With its last snapshot the deleted volume goes too. What was made from it is unharmed.
    kubectl.run("delete volumesnapshot/before");
    assert!(blobweave(&format!("volume show {volume}")).unwrap_err().contains(&volume));
    assert_eq!(kubectl.shell("third", "cat /restored/file"), "two");
    assert_eq!(kubectl.shell("second", "cat /past/file /copy/file"), "one\nfour");

    kubectl.run("delete pod/second");
    let copy = delete_claim(kubectl, "copy");
    assert!(!blobweave("volume ls").unwrap().contains(&copy));
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_claim_that_cannot_be_served_gets_an_event_that_says_why() {
    let test = Test::start("mistakes");
    let kubectl = test.kubectl;
    let cases = [
        ("typo", json!({"cluster": "default/main", "replica": "2"}), "did you mean replicas?"),
        ("copies", json!({"cluster": "default/main", "replicas": "9"}), "hosts"),
        ("unnamed", json!({}), "cluster: NAMESPACE/NAME"),
        ("absent", json!({"cluster": "default/nowhere"}), "there is no BlobCluster default/nowhere"),
        ("btrfs", json!({"cluster": "default/main", "csi.storage.k8s.io/fstype": "btrfs"}), "to ext4 or xfs"),
        ("ext4", json!({"cluster": "default/main", "csi.storage.k8s.io/fstype": "ext4"}), "one host at a time"),
        ("block", json!({"cluster": "default/main"}), "one host at a time"),
    ];
    for (name, parameters, _) in &cases {
        let class = format!("{}-{name}", kubectl.0);
        let mut claim = claim(name, &class, "1Gi");
        claim["spec"]["volumeMode"] = json!(if *name == "block" { "Block" } else { "Filesystem" });
        apply_all(kubectl, &[storage_class(&class, parameters), claim]);
    }
    for (name, _, remedy) in cases {
        wait_for_text(remedy, || kubectl.run(&format!("events --for pvc/{name}")));
        assert_eq!(kubectl.get(&format!("pvc/{name}"), ".status.phase"), "Pending");
        kubectl.run(&format!("delete storageclass/{}-{name}", kubectl.0));
    }

    // As when the cluster's own class has become the default one.
    let mut disk = claim(kubectl.0, "blobweave", "1Gi");
    disk["metadata"]["labels"] = json!({"blobweave.io/cluster": "main"});
    STORAGE.apply(&owned(kubectl, disk));
    wait_for_text("cannot be stored on itself", || STORAGE.run(&format!("events --for pvc/{}", kubectl.0)));
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_claim_is_given_to_a_pods_group_and_reports_its_usage() {
    let test = Test::start("access");
    let kubectl = test.kubectl;
    let mut own = claim("own", "blobweave", "1Gi");
    own["spec"]["accessModes"] = json!(["ReadWriteOncePod"]);
    kubectl.apply(&own);
    let (host, _) = hosts();
    let probe = Probe::start(kubectl, &host);
    start(kubectl, &[pod("root", &["own"], &host)]);
    kubectl.shell("root", "chmod 700 /own; head -c 3000000 /dev/urandom >/own/old");
    let usage = probe.usage("root", "own");
    assert_eq!((usage[0].total, usage[0].used, usage[0].available), (1 << 30, 3_000_000, (1 << 30) - 3_000_000));
    assert_eq!(usage[1].used.to_string(), kubectl.shell("root", "df -iP /own | awk 'END {print $3}'"));

    let mut copy = from_claim(claim("copy", "blobweave", "1Gi"), "own");
    copy["spec"]["accessModes"] = json!(["ReadOnlyMany"]);
    kubectl.apply(&copy);
    kubectl.wait("pvc/copy", BOUND);
    kubectl.run("delete pod/root");
    start(
        kubectl,
        &[in_group(pod("member", &["own"], &host), 1000, 2000), in_group(pod("reader", &["copy"], &host), 0, 2000)],
    );
    let owners =
        kubectl.shell("member", "mkdir /own/dir; touch /own/dir/new; cd /own; stat -c '%n %u:%g' . old dir/new");
    assert_eq!(owners, ". 0:2000\nold 0:2000\ndir/new 1000:2000");
    assert_eq!(kubectl.shell("reader", "stat -c '%a %g' /copy; wc -c </copy/old"), "700 0\n3000000");
    assert!(kubectl.try_shell("reader", "touch /copy/new").unwrap_err().contains("Read-only file system"));

    let mut controller = ControllerClient::new(probe.controller());
    let mut capacity = |replicas: &str| {
        let parameters =
            [("cluster", "default/main"), ("replicas", replicas)].map(|(key, value)| (key.into(), value.into()));
        let request = GetCapacityRequest { parameters: parameters.into(), ..Default::default() };
        probe.call(controller.get_capacity(request)).unwrap().available_capacity
    };
    let [one, three, nine] = ["1", "3", "9"].map(&mut capacity);
    assert!(one > 2 * three && three > 0 && nine == 0, "{one} {three} {nine}");
}
