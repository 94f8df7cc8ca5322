//! Volumes that cross namespaces: through a `BlobShare`, and as Velero restores them.

use serde_json::{Value, json};

use super::objects::{BOUND, READY_TO_USE, apply_all, from_claim, from_snapshot, grow, owned, volume_id, volume_name};
use crate::harness::{Kubectl, Test, blobweave, claim, wait_for_text};

fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "blobweave.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

#[track_caller]
fn wait_for_reason(kubectl: Kubectl, what: &str, reason: &str) {
    kubectl.watch(what, reason, |object| object["status"]["conditions"][0]["reason"].to_string());
}

fn tenant(kubectl: Kubectl, claim: &str) -> Value {
    let shown = blobweave(&format!("volume show {} --json", volume_name(kubectl, claim))).unwrap();
    serde_json::from_str::<Value>(&shown).unwrap()["tenant"].clone()
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_share_gives_read_only_claims_and_nothing_else_until_it_is_deleted() {
    let tests = [Test::start("owner"), Test::start("reader")];
    let [owner, reader] = [tests[0].kubectl, tests[1].kubectl];
    let share = |name: &str, tag: Option<&str>, namespace: &str| {
        resource("BlobShare", name, json!({"claim": "data", "tag": tag, "namespaces": [namespace]}))
    };
    let on_share = |name: &str, share: &str, mode: &str| {
        let mut claim = claim(name, "blobweave", "1Mi");
        claim["metadata"]["annotations"] = json!({"blobweave.io/share": format!("{}/{share}", owner.0)});
        claim["spec"]["accessModes"] = json!([mode]);
        claim
    };
    let is_refused = |name: &str, cause: &str| {
        wait_for_text(cause, || reader.run(&format!("events --for pvc/{name}")));
        assert_eq!(reader.get(&format!("pvc/{name}"), ".status.phase"), "Pending");
    };

    let shares = [share("live", None, reader.0), share("fixed", Some("v1"), "*"), share("private", None, "others")];
    apply_all(owner, &[&shares[..], &[claim("data", "blobweave", "1Gi")]].concat());
    wait_for_reason(owner, "blobshare/fixed", "TagMissing");
    owner.start_pod("writer", &["data"], None);
    owner.shell("writer", "echo secret >/data/file; echo one >/data/file");
    blobweave(&format!("tag {} v1", volume_name(owner, "data"))).unwrap();
    owner.shell("writer", "echo two >/data/file");
    owner.wait("blobshare/live blobshare/fixed", "condition=Ready");

    let claims = [("live", "live"), ("twin", "live"), ("fixed", "fixed"), ("private", "private")];
    apply_all(reader, &claims.map(|(name, share)| on_share(name, share, "ReadOnlyMany")));
    reader.apply(&on_share("writable", "live", "ReadWriteMany"));
    reader.wait("pvc/live pvc/twin pvc/fixed", BOUND);
    is_refused("private", "there is no BlobShare");
    is_refused("writable", "only the access mode ReadOnlyMany");
    // On the owner's host the kubelet has one volume both writable and read-only.
    reader.start_pod("reader", &["live", "fixed"], Some(&owner.get("pod/writer", ".spec.nodeName")));
    assert_eq!(reader.shell("reader", "cat /live/file /fixed/file"), "two\none");
    let past = |claim| format!("for at in $(seq 0 20); do cat /{claim}/.versions/$at/file 2>/dev/null || true; done");
    assert!(reader.shell("reader", &past("live")).contains("secret"));
    assert!(!reader.shell("reader", &past("fixed")).contains("secret"));
    let is_locked = "if flock -n 4; then echo free; else echo held; fi";
    let lock = format!("flock -x 3; sleep 1d >/dev/null 2>&1 & {is_locked}");
    assert_eq!(reader.shell("reader", &format!("exec 3</live/file 4</live/file; {lock}")), "held");
    assert_eq!(owner.shell("writer", &format!("exec 4</data/file; {is_locked}")), "free");
    for claim in ["live", "fixed"] {
        assert!(reader.try_shell("reader", &format!("touch /{claim}/new")).unwrap_err().contains("Read-only"));
    }

    // No claim that comes from a share leads to the owner's tenant, or changes the owner's volume.
    reader.apply(&from_claim(claim("copy", "blobweave", "1Gi"), "live"));
    for (claim, reason) in [("live", "ForeignClaim"), ("fixed", "ForeignTenant"), ("copy", "ForeignTenant")] {
        reader.apply(&resource("BlobAccess", claim, json!({"claims": [claim]})));
        wait_for_reason(reader, &format!("blobaccess/{claim}"), reason);
        assert!(reader.try_run(&["get", "secret", claim], b"").is_err());
    }
    reader.run(&format!("annotate pv/{} blobweave.io/allow-access=true", volume_name(reader, "copy")));
    grow(reader, "twin", "2Gi");
    wait_for_text("cannot grow", || reader.run("events --for pvc/twin"));
    let twin = volume_name(reader, "twin");
    reader.run("delete pvc/twin");
    reader.wait(&format!("pv/{twin}"), "delete");

    owner.run("delete blobshare/live blobshare/fixed");
    blobweave(&format!("tag --delete {} v1", volume_name(owner, "data"))).unwrap();
    reader.apply(&on_share("late", "live", "ReadOnlyMany"));
    is_refused("late", "there is no BlobShare");
    owner.shell("writer", "echo three >/data/file");
    assert_eq!(reader.shell("reader", "cat /live/file /fixed/file"), "three\none");
    wait_for_reason(reader, "blobaccess/copy", "Granted");
}

/// Velero itself does not run here. The test makes the objects that it makes, in its order.
#[test]
#[ignore = "needs Kubernetes"]
fn velero_restores_a_claim_that_has_grown_and_its_mover_joins_no_tenants() {
    let test = Test::start("velero");
    let kubectl = test.kubectl;
    kubectl.apply(&claim("data", "blobweave", "1Gi"));
    kubectl.start_pod("writer", &["data"], None);
    kubectl.shell("writer", "echo backed up >/data/file");
    kubectl.run("apply -f examples/quick-start/snapshot.yaml");
    kubectl.wait("volumesnapshot/before", READY_TO_USE);
    let content = kubectl.get("volumesnapshot/before", ".status.boundVolumeSnapshotContentName");
    let handle = kubectl.get(&format!("volumesnapshotcontent/{content}"), ".status.snapshotHandle");
    grow(kubectl, "data", "3Gi");
    kubectl.wait("pvc/data", "jsonpath={.status.capacity.storage}=3Gi");

    let snapshot_object = |kind: &str, name: &str, spec: Value| json!({"apiVersion": "snapshot.storage.k8s.io/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let content = json!({
        "driver": "csi.blobweave.io",
        "deletionPolicy": "Retain",
        "source": {"snapshotHandle": handle},
        "volumeSnapshotRef": {"namespace": kubectl.0, "name": "backup"},
    });
    kubectl.apply(&owned(kubectl, snapshot_object("VolumeSnapshotContent", kubectl.0, content)));
    let source = json!({"source": {"volumeSnapshotContentName": kubectl.0}});
    kubectl.apply(&snapshot_object("VolumeSnapshot", "backup", source));
    kubectl.wait("volumesnapshot/backup", READY_TO_USE);
    assert_eq!(kubectl.get("volumesnapshot/backup", ".status.restoreSize"), "1Gi");
    kubectl.apply(&from_snapshot(claim("restored", "blobweave", "1Gi"), "backup"));

    let mover = Kubectl("velero");
    mover.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": mover.0}}));
    let [moved, other] = ["moved", "other"].map(|name| format!("{}-{name}", kubectl.0));
    apply_all(mover, &[&moved, &other].map(|name| owned(kubectl, claim(name, "blobweave", "1Gi"))));
    mover.wait(&format!("pvc/{moved} pvc/{other}"), BOUND);
    assert_ne!(tenant(mover, &moved), tenant(mover, &other));
    let [volume, id] = [volume_name(mover, &moved), volume_id(mover, &moved)];
    let patch = |spec: Value| kubectl.run(&format!("patch pv/{volume} -p {}", json!({"spec": spec})));
    patch(json!({"persistentVolumeReclaimPolicy": "Retain"}));
    mover.run(&format!("delete pvc/{moved}"));
    let mut rebound = claim("moved", "blobweave", "1Gi");
    rebound["spec"]["volumeName"] = json!(volume);
    kubectl.apply(&rebound);
    let claim_ref = json!({"namespace": kubectl.0, "name": "moved", "uid": null, "resourceVersion": null});
    patch(json!({"claimRef": claim_ref}));
    kubectl.wait("pvc/moved pvc/restored", BOUND);
    patch(json!({"persistentVolumeReclaimPolicy": "Delete"}));
    assert_eq!(volume_id(kubectl, "moved"), id);

    kubectl.apply(&resource("BlobAccess", "moved", json!({"claims": ["moved"], "mode": "ReadWrite"})));
    wait_for_reason(kubectl, "blobaccess/moved", "Granted");
    kubectl.apply(&from_claim(claim("copy", "blobweave", "1Gi"), "moved"));
    kubectl.apply(&resource("BlobAccess", "both", json!({"claims": ["moved", "copy"]})));
    wait_for_reason(kubectl, "blobaccess/both", "Granted");
    kubectl.start_pod("reader", &["restored", "moved"], None);
    assert_eq!(kubectl.shell("reader", "cat /restored/file"), "backed up");
}
