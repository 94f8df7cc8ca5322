//! The CSI project's conformance suite, against the node plugin that the chart deployed and a copy of its controller.

use serde_json::{Value, json};

use super::objects::owned;
use super::probe::{PLUGIN, hosts};
use crate::harness::{SYSTEM, Test, idle_pod, run};

/// How many of the suite's cases apply to the capabilities that the driver declares. Fewer means that one was lost.
const CASES: usize = 81;

#[test]
#[ignore = "needs Kubernetes"]
fn csi_sanity_passes_for_mounts_and_devices() {
    let test = Test::start("sanity");
    let name = test.kubectl.0;
    // The suite counts what is listed, so its controller must not list what other tests make meanwhile.
    let driver = SYSTEM.get("deployment/blobweave-csi-controller", ".spec.template.spec.containers[0]");
    let mut driver: Value = serde_json::from_str(&driver).unwrap();
    driver["args"].as_array_mut().unwrap().push(json!(format!("--list-only=default/main/{name}")));
    let mut pod = idle_pod(
        name,
        json!([
            {"name": "plugin", "mountPath": PLUGIN, "mountPropagation": "HostToContainer"},
            {"name": "socket", "mountPath": "/csi"},
        ]),
        json!([{"name": "plugin", "hostPath": {"path": PLUGIN}}, {"name": "socket", "emptyDir": {}}]),
    );
    pod["spec"]["containers"].as_array_mut().unwrap().push(driver);
    let (host, _) = hosts();
    pod["spec"]["nodeName"] = json!(host);
    pod["spec"]["serviceAccountName"] = json!("blobweave-csi-controller");
    SYSTEM.apply(&owned(test.kubectl, pod));
    SYSTEM.wait(&format!("pod/{name}"), "condition=Ready");
    SYSTEM.upload(name, "/tmp/csi-sanity", &run(&["sh", "-c", r#"cat "$(command -v csi-sanity)""#]));

    let scratch = format!("{PLUGIN}/{name}");
    for access in ["mount", "block"] {
        let report = SYSTEM.shell(
            name,
            &format!(
                "echo '{{cluster: default/main, csi.storage.k8s.io/pvc/namespace: {name}}}' >/tmp/parameters
                 /tmp/csi-sanity --ginkgo.no-color --ginkgo.seed=1 --csi.testvolumeparameters=/tmp/parameters \
                   --csi.testvolumeaccesstype={access} --csi.endpoint={PLUGIN}/csi.sock \
                   --csi.controllerendpoint=/csi/csi.sock --csi.mountdir={scratch}-target \
                   --csi.stagingdir={scratch}-staging"
            ),
        );
        assert!(report.contains(&format!("{CASES} Passed | 0 Failed")), "{report}");
        assert!(!SYSTEM.shell(name, "cat /proc/mounts").contains(&scratch), "a mount was left behind");
    }
}
