//! A privileged pod that sees the driver's processes on one host, and reaches its sockets.

use std::process::Stdio;

use blobweave_csi_driver::proto::csi::node_client::NodeClient;
use blobweave_csi_driver::proto::csi::{NodeGetVolumeHealthRequest, NodeGetVolumeStatsRequest, VolumeUsage};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::runtime::Runtime;
use tonic::transport::{Channel, Endpoint};
use tonic::{Response, Status};

use super::objects::{volume_id, volume_name};
use crate::harness::{Kubectl, SYSTEM, idle_pod, try_run, wait_for_text};

pub const KUBELET: &str = "/var/lib/kubelet";
pub const PLUGIN: &str = "/var/lib/kubelet/plugins/csi.blobweave.io";
const CONTROLLER: &str = "pods -l app.kubernetes.io/component=csi-controller";

/// Compiles a C program, statically so that it runs in any pod.
pub fn compile(source: &str) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    let program = dir.path().join("program");
    let command = ["cc", "-static", "-s", "-O1", "-x", "c", "-", "-o", program.to_str().unwrap()];
    try_run(&command, source.as_bytes()).unwrap();
    std::fs::read(program).unwrap()
}

/// The controller's host, once its node plugin has registered, and another.
pub fn hosts() -> (String, String) {
    SYSTEM.wait(CONTROLLER, "condition=Ready");
    let host = SYSTEM.get(CONTROLLER, ".items[0].spec.nodeName");
    wait_for_text("csi.blobweave.io", || SYSTEM.get(&format!("csinode/{host}"), ".spec.drivers[*].name"));
    let all = SYSTEM.get("nodes -l !node-role.kubernetes.io/control-plane", ".items[*].metadata.name");
    let other = all.split(' ').find(|other| *other != host).unwrap().into();
    (host, other)
}

pub fn pods_on(host: &str, component: &str) -> String {
    format!("pods -l app.kubernetes.io/component={component} --field-selector spec.nodeName={host}")
}

pub struct Probe {
    pub kubectl: Kubectl,
    pub host: String,
    runtime: Runtime,
}

impl Probe {
    pub fn start(kubectl: Kubectl, host: &str) -> Self {
        let mut pod = idle_pod("probe", json!([]), json!([]));
        (pod["spec"]["nodeName"], pod["spec"]["hostPID"]) = (json!(host), json!(true));
        pod["spec"]["containers"][0]["securityContext"] = json!({"privileged": true});
        kubectl.apply(&pod);
        let relay = compile(include_str!("relay.c"));
        kubectl.wait("pod/probe", "condition=Ready");
        kubectl.upload("probe", "/tmp/relay", &relay);
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        Self { kubectl, host: host.into(), runtime }
    }

    /// Sends SIGKILL to these components of the driver on this host. All are stopped first, so none sees another die.
    pub fn kill(&self, components: &[&str]) {
        let process = |component: &&str| {
            let pods = pods_on(&self.host, component);
            SYSTEM.wait(&pods, "condition=Ready");
            let container = SYSTEM.get(&pods, ".items[0].status.containerStatuses[0].containerID");
            let (_, container) = container.split_once("://").unwrap();
            let search = format!("(grep -ls {container} /proc/[0-9]*/cgroup || true) | cut -d/ -f3");
            self.kubectl.shell("probe", &search).parse::<u32>().unwrap().to_string()
        };
        let processes = components.iter().map(process).collect::<Vec<_>>().join(" ");
        self.kubectl.shell("probe", &format!("kill -STOP {processes}; kill -KILL {processes}"));
    }

    /// The host's mounts, and the links to loop devices that the driver has made.
    pub fn attachments(&self) -> String {
        let staging = format!("/proc/1/root{KUBELET}/plugins/kubernetes.io/csi/volumeDevices/staging");
        self.kubectl.shell("probe", &format!("cat /proc/1/mounts; ls -d {staging}/*/device 2>/dev/null || true"))
    }

    fn connect(&self, dir: &str) -> Channel {
        let (namespace, dir) = (self.kubectl.0, format!("/proc/1/root{dir}"));
        let relay = tower::service_fn(move |_| {
            let mut command = tokio::process::Command::new("kubectl");
            command.args(["-n", namespace, "exec", "-i", "probe", "--", "/tmp/relay", &dir, "csi.sock"]);
            let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            std::future::ready(
                child.map(|child| TokioIo::new(tokio::io::join(child.stdout.unwrap(), child.stdin.unwrap()))),
            )
        });
        let _runtime = self.runtime.enter();
        Endpoint::from_static("http://localhost").connect_with_connector_lazy(relay)
    }

    /// A channel to the CSI controller. The probe must be on the controller's host.
    pub fn controller(&self) -> Channel {
        let uid = SYSTEM.get(CONTROLLER, ".items[0].metadata.uid");
        self.connect(&format!("{KUBELET}/pods/{uid}/volumes/kubernetes.io~empty-dir/socket"))
    }

    pub fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    pub fn call<T>(&self, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
        self.wait(call).map(Response::into_inner)
    }

    fn published(&self, pod: &str, claim: &str) -> String {
        let (uid, volume) =
            (self.kubectl.get(&format!("pod/{pod}"), ".metadata.uid"), volume_name(self.kubectl, claim));
        match claim.starts_with("raw") {
            true => format!("{KUBELET}/plugins/kubernetes.io/csi/volumeDevices/publish/{volume}/{uid}"),
            false => format!("{KUBELET}/pods/{uid}/volumes/kubernetes.io~csi/{volume}/mount"),
        }
    }

    /// What the node plugin reports of a claim: the usage of bytes, and then of inodes.
    pub fn usage(&self, pod: &str, claim: &str) -> Vec<VolumeUsage> {
        let (volume_id, volume_path) = (volume_id(self.kubectl, claim), self.published(pod, claim));
        let request = NodeGetVolumeStatsRequest { volume_id, volume_path };
        self.call(NodeClient::new(self.connect(PLUGIN)).node_get_volume_stats(request)).unwrap().usage
    }

    /// The reasons of the volume's health problems, in brackets, or the gRPC code if the call failed.
    pub fn health(&self, pod: &str, claim: &str) -> String {
        let (volume_id, volume_publish_path) = (volume_id(self.kubectl, claim), self.published(pod, claim));
        let request = NodeGetVolumeHealthRequest { volume_id, volume_publish_path };
        match self.call(NodeClient::new(self.connect(PLUGIN)).node_get_volume_health(request)) {
            Ok(reply) => {
                let reasons = reply.volume_health.unwrap().health_statuses.into_iter().map(|entry| entry.reason);
                format!("[{}]", reasons.collect::<Vec<_>>().join(" "))
            }
            Err(status) => status.code().to_string(),
        }
    }
}
