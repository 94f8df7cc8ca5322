//! `kubectl blobweave`, from outside the cluster.

use blobweave_e2e::built;
use serde_json::Value;

use crate::harness::{Kubectl, Test, claim, try_run};

/// Runs `kubectl blobweave` in a namespace. The line is split at spaces.
pub fn plugin(kubectl: Kubectl, line: &str) -> Result<String, String> {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(built("blobweave"), dir.path().join("kubectl-blobweave")).unwrap();
    let path = format!("PATH={}:{}", dir.path().display(), std::env::var("PATH").unwrap());
    let command = ["env", &path, "kubectl", "blobweave", "-n", kubectl.0].into_iter().chain(line.split(' '));
    try_run(&command.collect::<Vec<_>>(), b"").map(|output| String::from_utf8(output).unwrap().trim_end().to_owned())
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_plugin_works_on_the_names_of_claims() {
    let test = Test::start("plugin");
    let attempt = |line: &str| plugin(test.kubectl, line);
    let plugin = |line: &str| attempt(line).unwrap_or_else(|output| panic!("`{line}` failed: {output}"));
    test.kubectl.apply(&claim("data", "blobweave", "1Gi"));
    test.kubectl.start_pod("writer", &["data"], None);
    test.kubectl.shell("writer", "echo old >/data/file");
    let old = plugin("tag data before");
    test.kubectl.shell("writer", "echo newer >/data/file");

    let status: Value = serde_json::from_str(&plugin("status data --wait-healthy 4m --json")).unwrap();
    assert_eq!(status["providers"].as_array().unwrap().len(), 3);
    assert!(plugin("log data/file").contains("[before] file"));
    assert!(plugin(&format!("diff data@{old} data")).starts_with("changed  file"));
    assert_eq!(plugin("get data/file -"), "newer");
    assert!(plugin("locate data").contains(&test.kubectl.get("pod/writer", ".spec.nodeName")));
    assert!(attempt("log absent").unwrap_err().contains("there is no claim absent"));
    assert!(
        attempt("clone data@absent preview").unwrap_err().contains("no tag absent (`kubectl blobweave tag data` lists")
    );
    assert!(attempt("get data@9999/file -").unwrap_err().contains("`kubectl blobweave log data`"));

    assert_eq!(plugin("clone data@before preview"), old);
    test.kubectl.start_pod("reader", &["preview"], None);
    assert_eq!(test.kubectl.shell("reader", "cat /preview/file"), "old");
    plugin("rollback data@before");
    assert_eq!(test.kubectl.shell("writer", "cat /data/file"), "old");
}
