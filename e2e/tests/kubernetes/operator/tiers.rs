//! Pools that end with their pods, and a cluster that is restored after the loss of every disk.

use serde_json::{Value, json};

use super::cluster::{Cluster, smallest};
use super::load::Load;
use crate::harness::{Kubectl, Test, claim, run, wait_until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_pool_in_memory_keeps_its_data_while_its_pods_are_replaced() {
    let test = Test::start("memory");
    let with = |replicas: usize| {
        let mut spec = smallest();
        let memory = json!({"name": "ram", "medium": "Memory", "replicas": replicas, "storage": {"size": "256Mi"}});
        let scratch = json!({"name": "scratch", "medium": "Ephemeral", "replicas": 1, "storage": {"size": "1Gi"}});
        spec["providerPools"].as_array_mut().unwrap().extend([memory, scratch]);
        spec
    };
    let (kubectl, cluster) = (test.kubectl, Cluster::start(test.kubectl, with(2)));
    assert_eq!(cluster.field_of_each("pvc", ".metadata.name").len(), 3);
    cluster.cli("volume create spare -o pool=scratch -o replicas=1");
    cluster.cli_with_input("put - spare/file", &[b'x'; 100_000]);
    assert_eq!(cluster.cli("get spare/file -").len(), 100_000);
    // With one copy, only the hand-over can save it.
    let load = Load::start(kubectl, json!({"pool": "ram", "replicas": "1"}));

    for pod in ["pod/own-provider-ram-0", "pod/own-provider-ram-1"] {
        let store = || kubectl.get(pod, r".metadata.annotations.blobweave\.io/member");
        let old = store();
        kubectl.run(&format!("delete {pod}"));
        kubectl.wait(pod, "create");
        wait_until(|| ![old.clone(), String::new()].contains(&store()));
        cluster.status();
        load.assert_progress();
    }
    cluster.edit(with(1));
    cluster.wait_until_ready();
    assert_eq!(cluster.field_of_each("pods", ".metadata.name").len(), 5);
    load.finish(cluster);
}

/// Runs an S3 server in a pod, with the bucket `bucket`, and puts its settings into the Secret `s3`.
fn start_s3(kubectl: Kubectl) {
    kubectl.start_pod("s3", &[], None);
    // The pod has no C library of its own.
    let program = r#"program=$(command -v s3s-fs); tar -ch --transform='s,.*/,,' "$program" $(ldd "$program" | grep -o '/[^ ]*')"#;
    kubectl.upload("s3", "/tmp/s3.tar", &run(&["sh", "-ec", program]));
    let serve = "cd /tmp; tar -xf s3.tar; mkdir -p root/bucket; ./ld-* --library-path . ./s3s-fs --host 0.0.0.0 \
                 --access-key test --secret-key test-secret root </dev/null &>log &";
    kubectl.shell("s3", serve);
    let settings = json!({
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test-secret",
        "AWS_ENDPOINT": format!("http://{}:8014", kubectl.get("pod/s3", ".status.podIP")),
        "AWS_ALLOW_HTTP": "true",
    });
    kubectl.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s3"}, "stringData": settings}));
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_that_has_lost_every_disk_is_restored_from_its_archive() {
    let test = Test::start("archive");
    let kubectl = test.kubectl;
    start_s3(kubectl);
    let at = |prefix: &str| json!({"url": format!("s3://bucket/{prefix}"), "secretName": "s3"});
    let archiving = |prefix: &str| {
        let mut spec = smallest();
        spec["archive"] = at(prefix);
        spec["archive"]["interval"] = json!("2s");
        spec
    };
    let cluster = Cluster::start(kubectl, archiving("first"));
    let contents: String = (0..40_000).map(|line| format!("{line}\n")).collect();
    cluster.cli("volume create kept -o replicas=1");
    cluster.cli_with_input("put - kept/file", contents.as_bytes());
    let written = jiff::Timestamp::now();
    cluster.wait_for("Archiving", "True");
    let point = || kubectl.get("blobcluster/own", ".status.archive.recoveryPoint").parse::<jiff::Timestamp>().unwrap();
    wait_until(|| point() > written);
    let removal = ["patch", "blobcluster/own", "--type=merge", "-p", r#"{"spec": {"archive": null}}"#];
    assert!(kubectl.try_run(&removal, b"").unwrap_err().contains("the archive cannot be removed"));

    let lost = kubectl.get("blobcluster/own", ".status.clusterId");
    cluster.delete();
    kubectl.run("delete pvc,configmap -l blobweave.io/cluster=own");

    // It is told to write to its source under another name, and so must be told that this is not its own.
    let mut spec: Value = archiving("first/");
    spec["restoreFrom"] = at("first");
    Cluster::start(kubectl, spec);
    assert_ne!(kubectl.get("blobcluster/own", ".status.clusterId"), lost);
    cluster.wait_for("Archiving", "False Failing");
    cluster.edit(archiving("second"));
    cluster.wait_until_ready();
    cluster.wait_for("Archiving", "True");
    kubectl.wait("blobcluster/own", "jsonpath={.status.archive.restoring}=false");
    cluster.edit(json!({"restoreFrom": null}));
    cluster.wait_until_ready();

    let volume = json!({
        "capacity": {"storage": "1Gi"},
        "accessModes": ["ReadWriteMany"],
        "claimRef": {"namespace": kubectl.0, "name": "data"},
        "csi": {"driver": "csi.blobweave.io", "volumeHandle": format!("{}/own/kept", kubectl.0)},
    });
    kubectl.apply(
        &json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": kubectl.0}, "spec": volume}),
    );
    kubectl.apply(&claim("data", "", "1Gi"));
    kubectl.start_pod("reader", &["data"], None);
    assert!(kubectl.shell("reader", "cat /data/file") == contents.trim_end());
    kubectl.run(&format!("delete pod/reader pvc/data pv/{}", kubectl.0));
}
