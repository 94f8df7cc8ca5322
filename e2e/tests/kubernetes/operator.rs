//! The operator's care for data, and the CRD's rules.

use serde_json::{Value, json};

use crate::harness::{STORAGE, Test};

const READY_REASON: &str = r#".status.conditions[?(@.type=="Ready")].reason"#;

fn cluster(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "blobweave.io/v1alpha1", "kind": "BlobCluster", "metadata": {"name": name}, "spec": spec})
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_is_founded_once_adopted_after_deletion_and_never_founded_again() {
    let mut test = Test::start("operator");
    test.release();
    let kubectl = test.kubectl;
    kubectl.run(&format!("label namespace {} pod-security.kubernetes.io/enforce=restricted", kubectl.0));
    let one = json!({"replicas": 1});
    let small = |pools: &[&str]| {
        let pools: Vec<Value> = pools.iter().map(|pool| json!({"name": pool, "replicas": 1})).collect();
        cluster("small", json!({"versionManagers": one, "metadataShards": one, "providerPools": pools}))
    };
    let reaches = |reason: &str| kubectl.wait("blobcluster/small", &format!("jsonpath={{{READY_REASON}}}={reason}"));
    let id = || kubectl.get("blobcluster/small", ".status.clusterId");
    let claims = || kubectl.get("pvc", ".items[*].metadata.uid");

    kubectl.apply(&small(&["only"]));
    reaches("Serving");
    let (founded, disks) = (id(), claims());
    assert_eq!((founded.len(), disks.split(' ').count()), (32, 3));
    assert_ne!(founded, STORAGE.get("blobcluster/main", ".status.clusterId"));

    kubectl.run("delete blobcluster/small --cascade=foreground");
    assert_eq!((kubectl.run("get statefulsets,services -o name"), claims()), (String::new(), disks.clone()));

    kubectl.apply(&small(&["renamed"]));
    reaches("MemberMissing");
    assert_eq!(kubectl.run("get statefulsets -o name"), "");
    kubectl.run("delete blobcluster/small");

    kubectl.apply(&small(&["only"]));
    reaches("Serving");
    assert_eq!((id(), claims()), (founded.clone(), disks));

    let grown = small(&["only", "more"]);
    kubectl.apply(&grown);
    kubectl.wait("blobcluster/small", "jsonpath={.status.providers}=2/2");
    reaches("Serving");

    // With the status gone as well as the version manager's disk, only the record stands in the way.
    kubectl.run("delete blobcluster/small --cascade=foreground");
    kubectl.run("delete pvc/data-small-version-manager-0");
    kubectl.apply(&grown);
    reaches("ManagersWiped");
    kubectl.wait("blobcluster/small", "condition=Stalled");
    assert_eq!(id(), founded);
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_schema_fills_in_defaults_and_refuses_what_is_unsafe() {
    let test = Test::start("schema");
    let create = |object: Value| {
        test.kubectl.attempt(&["create", "--dry-run=server", "-o", "json", "-f", "-"], object.to_string().as_bytes())
    };
    for empty in [json!({}), Value::Null] {
        let created: Value = serde_json::from_str(&create(cluster("empty", empty)).unwrap()).unwrap();
        assert_eq!(created["spec"]["versionManagers"], json!({"replicas": 3, "storage": {"size": "10Gi"}}));
        assert_eq!(created["spec"]["providerPools"][0]["replicas"], 3);
    }

    let nonsense = [
        ("a.b", json!({}), "the name must begin with a letter"),
        ("even", json!({"versionManagers": {"replicas": 2}}), "1, 3, 5 or 7"),
        ("words", json!({"metadataShards": {"storage": {"size": "lots"}}}), "written like 512Mi"),
        ("tiny", json!({"metadataShards": {"storage": {"size": "10"}}}), "at least 256Mi"),
        ("twice", json!({"providerPools": [{"name": "a"}, {"name": "a"}]}), "Duplicate value"),
    ];
    for (name, spec, cause) in nonsense {
        let said = create(cluster(name, spec)).unwrap_err();
        assert!(said.contains(cause), "{said}");
    }

    let edit = |path: &str, value: Value| {
        let patch = json!([{"op": "add", "path": format!("/spec/{path}"), "value": value}]).to_string();
        STORAGE.attempt(&["patch", "blobcluster/main", "--dry-run=server", "--type=json", "-p", &patch], b"")
    };
    edit("providerPools/0/replicas", json!(4)).unwrap();
    edit("providerPools/-", json!({"name": "more"})).unwrap();
    let unsafe_edits = [
        ("versionManagers/replicas", json!(5), "the number of version managers cannot change"),
        ("metadataShards/replicas", json!(2), "metadata shards cannot be removed"),
        ("providerPools/0/replicas", json!(2), "providers cannot be removed"),
        ("providerPools/0/name", json!("other"), "cannot be removed or renamed"),
        ("providerPools/0/storage/storageClassName", json!("other"), "storage cannot change"),
    ];
    for (path, value, cause) in unsafe_edits {
        let said = edit(path, value).unwrap_err();
        assert!(said.contains(cause), "{said}");
    }
}
