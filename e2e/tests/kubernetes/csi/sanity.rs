//! The CSI project's conformance suite, against the driver as the chart deployed it.

use serde_json::json;

use crate::harness::{SYSTEM, Test, idle_pod, run, until_contains};

/// How many of the suite's cases apply to the capabilities that the driver declares. Fewer means that one was lost.
const CASES: usize = 48;

#[test]
#[ignore = "needs Kubernetes"]
fn csi_sanity_passes() {
    let test = Test::start("sanity");
    let kubectl = test.kubectl;
    let controller = "pods -l app.kubernetes.io/component=csi-controller";
    SYSTEM.wait(controller, "condition=Ready");
    let host = SYSTEM.get(controller, ".items[0].spec.nodeName");
    until_contains("csi.blobweave.io", || SYSTEM.get(&format!("csinode/{host}"), ".spec.drivers[*].name"));

    // A pod beside the controller reaches both sockets, and sees paths as the node plugin does.
    let plugin = "/var/lib/kubelet/plugins/csi.blobweave.io";
    let uid = SYSTEM.get(controller, ".items[0].metadata.uid");
    let socket = format!("/var/lib/kubelet/pods/{uid}/volumes/kubernetes.io~empty-dir/socket");
    let mut pod = idle_pod(
        "sanity",
        json!([
            {"name": "plugin", "mountPath": plugin, "mountPropagation": "HostToContainer"},
            {"name": "controller", "mountPath": "/controller"},
        ]),
        json!([{"name": "plugin", "hostPath": {"path": plugin}}, {"name": "controller", "hostPath": {"path": socket}}]),
    );
    pod["spec"]["nodeName"] = json!(host);
    kubectl.apply(&pod);
    kubectl.wait("pod/sanity", "condition=Ready");
    kubectl.upload("sanity", "/tmp/csi-sanity", &run(&["sh", "-c", r#"cat "$(command -v csi-sanity)""#]));

    let scratch = format!("{plugin}/{}", kubectl.0);
    let report = kubectl.shell(
        "sanity",
        &format!(
            "echo 'cluster: default/main' >/tmp/parameters
             /tmp/csi-sanity --ginkgo.no-color --ginkgo.seed=1 --csi.testvolumeparameters=/tmp/parameters \
               --csi.endpoint={plugin}/csi.sock --csi.controllerendpoint=/controller/csi.sock \
               --csi.mountdir={scratch}-target --csi.stagingdir={scratch}-staging"
        ),
    );
    assert!(report.contains(&format!("{CASES} Passed | 0 Failed")), "{report}");
    assert!(!kubectl.shell("sanity", "cat /proc/mounts").contains(&scratch), "a mount was left behind");
}
