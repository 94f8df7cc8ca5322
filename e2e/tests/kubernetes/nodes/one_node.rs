//! The quick start's form for one node, on a cluster that has only IPv6.

use serde_json::Value;

use crate::harness::{STORAGE, SYSTEM, begin_installation, run};
use crate::plugin::plugin;

#[test]
#[ignore = "needs Kubernetes"]
fn one_command_gives_a_shared_volume_on_one_node_with_ipv6_alone() {
    let _report = begin_installation();
    let addresses = STORAGE.get("nodes", r#".items[*].status.addresses[?(@.type=="InternalIP")].address"#);
    assert!(addresses.contains(':') && !addresses.contains(' '), "run `make test-nodes`: the nodes are at {addresses}");

    for _ in 0..2 {
        run(&["examples/one-node/try.sh"]);
    }
    STORAGE.wait("blobcluster/main", "condition=Healthy");
    STORAGE.shell("writer-0", "echo old >/data/file");
    STORAGE.run("apply -f examples/quick-start/snapshot.yaml");
    STORAGE.wait("volumesnapshot/before", "jsonpath={.status.readyToUse}=true");
    STORAGE.shell("writer-1", "head -c 3000000 /dev/urandom >/data/large; echo new >/data/file");
    STORAGE.run("apply -f examples/quick-start/restore.yaml");
    STORAGE.wait("pod/reader", "condition=Ready");
    assert_eq!(STORAGE.shell("reader", "cat /restored/file /data/file; wc -c </data/large"), "old\nnew\n3000000");

    let status: Value = serde_json::from_str(&plugin(STORAGE, "status --json").unwrap()).unwrap();
    let provider = STORAGE.get("pod/main-provider-standard-0", ".status.podIP");
    assert_eq!(status["providers"][0]["address"], format!("[{provider}]:7400"));
    let operator = SYSTEM.get("pods -l app.kubernetes.io/component=operator", ".items[0].status.podIP");
    for address in [provider, operator] {
        assert_eq!(STORAGE.shell("reader", &format!("wget -qO- http://[{address}]:9400/healthz")), "ok");
    }
    let protections = r".spec.priorityClassName}{.metadata.annotations.karpenter\.sh/do-not-disrupt";
    assert_eq!(STORAGE.get("pod/main-provider-standard-0", protections), "blobweave-storagetrue");

    // No other test has an installation of its own, whose operator can stay away for a minute.
    SYSTEM.run("scale deployment/blobweave-operator --replicas=0");
    STORAGE.wait("blobcluster/main", "condition=Healthy=Unknown");
    SYSTEM.run("scale deployment/blobweave-operator --replicas=1");
    STORAGE.wait("blobcluster/main", "condition=Healthy");
}
