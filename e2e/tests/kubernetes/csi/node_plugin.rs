//! What becomes of mounts when the node plugin that serves them ends.

use serde_json::json;

use crate::harness::{Kubectl, SYSTEM, Test, blobweave, claim, idle_pod, storage_class, until_contains};

fn plugin_on(host: &str) -> String {
    format!("pods -l app.kubernetes.io/component=csi-node --field-selector spec.nodeName={host}")
}

/// Deletes the plugin's pod, which sends it SIGTERM.
pub fn restart(host: &str) {
    assert!(SYSTEM.run(&format!("delete {}", plugin_on(host))).contains("deleted"));
}

/// Sends SIGKILL to the first process of the plugin's container, from a pod that sees the host's processes.
fn kill(kubectl: Kubectl, host: &str) {
    let mut pod = idle_pod("killer", json!([]), json!([]));
    (pod["spec"]["nodeName"], pod["spec"]["hostPID"]) = (json!(host), json!(true));
    kubectl.apply(&pod);
    kubectl.wait("pod/killer", "condition=Ready");
    SYSTEM.wait(&plugin_on(host), "condition=Ready");
    let container = SYSTEM.get(&plugin_on(host), ".items[0].status.containerStatuses[0].containerID");
    let (_, container) = container.split_once("://").unwrap();
    let pid = kubectl.shell("killer", &format!("(grep -ls {container} /proc/[0-9]*/cgroup || true) | cut -d/ -f3"));
    kubectl.shell("killer", &format!("kill -KILL {}", pid.parse::<u32>().unwrap()));
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_plugin_commits_before_it_stops_and_its_successor_replaces_dead_mounts() {
    let mut test = Test::start("node-plugin");
    let kubectl = test.kubectl;
    kubectl.apply(&storage_class(kubectl.0, &json!({"cluster": "default/main", "commitInterval": "never"})));
    kubectl.apply(&claim("data", kubectl.0, "1Gi"));
    kubectl.start_pod("first", &["data"], None);
    let host = kubectl.get("pod/first", ".spec.nodeName");
    let volume = kubectl.get("pvc/data", ".spec.volumeName");
    let committed = || blobweave(&format!("get {volume}/open -"));
    // Its programs get errors, not an empty directory that they would write into.
    let loses_its_mount =
        |pod: &str| until_contains("not connected", || kubectl.try_shell(pod, "ls /data").err().unwrap_or_default());

    test.exclude_others();
    kubectl.shell("first", "({ echo unsynced; sleep 1d; } | dd of=/data/open bs=9) </dev/null &>/dev/null &");
    until_contains("9 bytes", || kubectl.try_shell("first", "stat -c '%s bytes' /data/open").unwrap_or_default());
    assert_eq!(committed().unwrap_or_default(), "");
    restart(&host);
    assert_eq!(committed().unwrap(), "unsynced");
    loses_its_mount("first");

    // The first pod is still there, so the kubelet takes the volume to be staged.
    kubectl.start_pod("second", &["data"], Some(&host));
    assert_eq!(kubectl.shell("second", "echo closed >/data/closed; cat /data/open"), "unsynced");
    kill(kubectl, &host);
    loses_its_mount("second");
    kubectl.start_pod("third", &["data"], Some(&host));
    assert_eq!(kubectl.shell("third", "cat /data/open /data/closed"), "unsynced\nclosed");

    assert!(kubectl.shell("killer", "cat /proc/1/mounts").contains(&volume));
    kubectl.run("delete pod/first pod/second pod/third");
    until_contains("unmounted", || kubectl.shell("killer", &format!("grep {volume} /proc/1/mounts || echo unmounted")));
    kubectl.run(&format!("delete storageclass/{}", kubectl.0));
}
