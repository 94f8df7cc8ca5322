//! The examples of docs/examples.md, from their own files.

use std::fs;

use serde_json::json;

use crate::csi::objects::BOUND;
use crate::harness::{Kubectl, STORAGE, SYSTEM, Test, claim, run};
use crate::plugin::plugin;

#[test]
#[ignore = "needs Kubernetes"]
fn the_pods_of_a_job_write_one_checkpoint() {
    let test = Test::start("checkpoints");
    test.kubectl.run("apply -f examples/checkpoints/job.yaml");
    test.kubectl.wait("job/train", "condition=Complete");
    assert_eq!(test.kubectl.get("pods", ".items[*].status.phase"), "Succeeded Succeeded Succeeded");
    assert_eq!(plugin(test.kubectl, "ls checkpoints").unwrap(), "step-1\nstep-2");
    let part = |rank: usize| format!("step-2 rank {rank}\n").repeat(1 << 19)[..4 << 20].to_owned();
    let model = plugin(test.kubectl, "get checkpoints/step-2/model -").unwrap();
    assert!(model == [0, 1, 2].map(part).concat().trim_end());
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_dataset_stays_as_it_was_at_its_tag() {
    let test = Test::start("dataset");
    test.kubectl.run("apply -f examples/dataset/source.yaml");
    test.kubectl.wait("pvc/dataset", BOUND);
    for line in ["put examples/dataset dataset", "tag dataset v1", "put examples/checkpoints dataset"] {
        plugin(test.kubectl, line).unwrap();
    }
    test.kubectl.run("apply -f examples/dataset/pinned.yaml");
    test.kubectl.wait("job/evaluate", "condition=Complete");
    let expected = String::from_utf8(run(&["sh", "-c", "cd examples/dataset && sha256sum ./*"])).unwrap();
    assert_eq!(test.kubectl.run("logs job/evaluate"), expected.trim_end());
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_preview_begins_as_the_running_database_and_goes_its_own_way() {
    let test = Test::start("database");
    let kubectl = test.kubectl;
    let sql = |name: &str, text: &str| {
        kubectl.run_with_input(&["exec", &format!("deploy/{name}"), "--", "psql", "-qAtc", text], b"")
    };
    kubectl.run("apply -f examples/database/class.yaml");
    kubectl.run("apply -k examples/database/production");
    kubectl.roll_out("deploy/database");
    sql("database", "create table orders as select generate_series(1, 1000) as id");

    kubectl.run("apply -k examples/database/preview");
    kubectl.roll_out("deploy/database-preview");
    sql("database-preview", "delete from orders where id > 10");
    sql("database", "insert into orders values (1001)");
    assert_eq!(["database", "database-preview"].map(|name| sql(name, "select count(*) from orders")), ["1001", "10"]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_layers_that_flux_applies_make_a_cluster_and_do_not_drift() {
    let (_test, storage) = (Test::start("layers"), Kubectl("storage"));
    let flux = String::from_utf8(run(&["cat", "examples/gitops/flux.yaml"])).unwrap();
    let layers: Vec<_> = flux.lines().filter_map(|line| line.strip_prefix("  path: ")).collect();
    // The other tests share the operator that the chart has installed.
    SYSTEM.run(&format!("apply -k {} --server-side --force-conflicts --dry-run=server", layers[0]));

    let (overlay, one) = (tempfile::tempdir().unwrap(), json!({"replicas": 1}));
    let smaller = json!([
        {"op": "add", "path": "/spec/versionManagers", "value": one},
        {"op": "add", "path": "/spec/metadataShards", "value": one},
        {"op": "replace", "path": "/spec/providerPools/0/replicas", "value": 1},
    ]);
    let one_copy = json!([
        {"op": "add", "path": "/parameters/replicas", "value": "1"},
        {"op": "replace", "path": "/reclaimPolicy", "value": "Delete"},
    ]);
    let patches = [("BlobCluster", smaller), ("StorageClass", one_copy)]
        .map(|(kind, patch)| json!({"target": {"kind": kind}, "patch": patch.to_string()}));
    let kustomization = json!({"resources": ["storage"], "patches": patches});
    fs::write(overlay.path().join("kustomization.yaml"), kustomization.to_string()).unwrap();
    let overlay = overlay.path().to_str().unwrap();
    run(&["cp", "-r", layers[1], overlay]);
    storage.run(&format!("apply -k {overlay} --server-side"));
    storage.apply(&claim("data", "versioned", "1Gi"));
    storage.wait("blobcluster/main", "condition=Ready");
    storage.wait("pvc/data", BOUND);
    assert_eq!(storage.run(&format!("diff -k {overlay} --server-side")), "");
    storage.run(&format!("delete -k {overlay} --wait=false"));
}

#[test]
#[ignore = "needs Kubernetes"]
fn manifests_and_values_from_windows_mean_the_same() {
    let (_test, dir) = (Test::start("windows"), tempfile::tempdir().unwrap());
    let from_windows = |path: &str| {
        let (text, copy) = (String::from_utf8(run(&["cat", path])).unwrap(), dir.path().join("copy.yaml"));
        fs::write(&copy, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
        copy.to_str().unwrap().to_owned()
    };
    for path in ["examples/quick-start/cluster.yaml", "examples/checkpoints/job.yaml"] {
        let read = |path: &str| STORAGE.run(&format!("create -f {path} --dry-run=client -o json"));
        assert_eq!(read(&from_windows(path)), read(path));
    }
    let values = dir.path().join("values.yaml");
    fs::write(&values, "logLevel: debug\nnode:\n  memory: 1Gi\n").unwrap();
    let render = |path: &str| String::from_utf8(run(&["helm", "template", "charts/blobweave", "-f", path])).unwrap();
    let rendered = render(values.to_str().unwrap());
    assert!(rendered.contains("1Gi") && rendered == render(&from_windows(values.to_str().unwrap())));
}
