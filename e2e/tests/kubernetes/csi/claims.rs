//! What can be done with a claim beyond the quick start: clone, grow, delete, and get wrong.

use serde_json::{Value, json};

use crate::harness::{Kubectl, Test, blobweave, claim, storage_class, until_contains};

const BOUND: &str = "jsonpath={.status.phase}=Bound";

fn from(source: Value, name: &str, size: &str) -> Value {
    let mut claim = claim(name, "blobweave", size);
    claim["spec"]["dataSource"] = source;
    claim
}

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

    kubectl.shell("first", "echo one >/data/file");
    blobweave(&format!("tag {volume} first-draft")).unwrap();
    kubectl.shell("first", "echo two >/data/file");
    kubectl.run("apply -f examples/quick-start/snapshot.yaml");
    kubectl.wait("volumesnapshot/before", "jsonpath={.status.readyToUse}=true");
    kubectl.shell("first", "echo three >/data/file");

    let source = json!({"kind": "PersistentVolumeClaim", "name": "data"});
    let mut past = from(source.clone(), "past", "1Gi");
    past["metadata"]["annotations"] = json!({"blobweave.io/at": "first-draft"});
    kubectl.apply(&past);
    kubectl.apply(&from(source, "copy", "1Gi"));
    kubectl.wait("pvc/past pvc/copy", BOUND);
    kubectl.start_pod("second", &["past", "copy"], None);
    assert_eq!(kubectl.shell("second", "cat /past/file /copy/file; echo four >/copy/file"), "one\nthree");
    assert_eq!(kubectl.shell("first", "cat /data/file"), "three");

    let kibibytes = |pod: &str, mount: &str| kubectl.shell(pod, &format!("df -kP {mount} | awk 'END {{print $2}}'"));
    assert_eq!(kibibytes("second", "/copy"), (1 << 20).to_string());
    kubectl.run(r#"patch pvc/copy -p {"spec":{"resources":{"requests":{"storage":"3Gi"}}}}"#);
    kubectl.wait("pvc/copy", "jsonpath={.status.capacity.storage}=3Gi");
    until_contains(&(3 << 20).to_string(), || kibibytes("second", "/copy"));

    blobweave(&format!("tag --delete {volume} first-draft")).unwrap();
    kubectl.run("delete pod/first");
    delete_claim(kubectl, "data");
    let snapshot = json!({"apiGroup": "snapshot.storage.k8s.io", "kind": "VolumeSnapshot", "name": "before"});
    kubectl.apply(&from(snapshot, "restored", "2Gi"));
    kubectl.wait("pvc/restored", BOUND);
    kubectl.start_pod("third", &["restored"], None);
    assert_eq!(kibibytes("third", "/restored"), (2 << 20).to_string());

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
        (
            "ext4",
            json!({"cluster": "default/main", "csi.storage.k8s.io/fstype": "ext4"}),
            "remove csi.storage.k8s.io/fstype",
        ),
        ("block", json!({"cluster": "default/main"}), "use volumeMode: Filesystem"),
    ];
    for (name, parameters, _) in &cases {
        let class = format!("{}-{name}", kubectl.0);
        let mut claim = claim(name, &class, "1Gi");
        claim["spec"]["volumeMode"] = json!(if *name == "block" { "Block" } else { "Filesystem" });
        kubectl
            .apply(&json!({"apiVersion": "v1", "kind": "List", "items": [storage_class(&class, parameters), claim]}));
    }
    for (name, _, remedy) in cases {
        until_contains(remedy, || kubectl.run(&format!("events --for pvc/{name}")));
        assert_eq!(kubectl.get(&format!("pvc/{name}"), ".status.phase"), "Pending");
        kubectl.run(&format!("delete storageclass/{}-{name}", kubectl.0));
    }
}
