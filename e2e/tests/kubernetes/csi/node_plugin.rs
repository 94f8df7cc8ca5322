//! What becomes of mounts when the node plugin, its keeper or their cluster goes away.

use serde_json::{Value, json};

use super::objects::{apply_all, class, device_claim, formatted_class, one_host_claim, owned, pod, start, volume_name};
use super::probe::{PLUGIN, Probe, compile, hosts, pods_on};
use crate::harness::{Disruption, Kubectl, SYSTEM, Test, blobweave, claim, run, wait_for_text, wait_until};

const CLAIMS: [&str; 4] = ["shared", "ext4", "xfs", "raw"];
/// More rounds than a writer's ring buffer holds, so that it has read back all that it wrote before.
const ROUNDS: u64 = 20;

/// Deletes the plugin's pod, which sends it SIGTERM.
pub fn restart(host: &str) {
    assert!(SYSTEM.run(&format!("delete {}", pods_on(host, "csi-node"))).contains("deleted"));
}

fn path_in(claim: &str) -> String {
    if claim == "raw" { "/raw".into() } else { format!("/{claim}/rings") }
}

/// Programs in one pod that each keep a descriptor and a mapping, and check all that they write.
struct Writers {
    kubectl: Kubectl,
    pod: &'static str,
    claims: &'static [&'static str],
}

impl Writers {
    fn start(kubectl: Kubectl, pod: &'static str, claims: &'static [&'static str], program: &[u8]) -> Self {
        kubectl.upload(pod, "/tmp/writer", program);
        let start = |claim: &&str| format!("/tmp/writer {} </dev/null &>/tmp/{claim}.log &\n", path_in(claim));
        kubectl.shell(pod, &claims.iter().map(start).collect::<String>());
        Self { kubectl, pod, claims }
    }

    /// The last line that each writer has printed.
    fn last_lines(&self) -> Vec<String> {
        let script =
            format!("for claim in {}; do (echo 0; cat /tmp/$claim.log) | tail -n 1; done", self.claims.join(" "));
        self.kubectl.shell(self.pod, &script).lines().map(Into::into).collect()
    }

    #[track_caller]
    fn assert_progress_after(&self, event: &str) {
        let rounds = || {
            let output = self.last_lines();
            let rounds: Result<Vec<u64>, _> = output.iter().map(|line| line.parse()).collect();
            rounds.unwrap_or_else(|_| panic!("after {event}, the writers of {:?} say {output:?}", self.claims))
        };
        let before = rounds();
        wait_for_text("true", || {
            let now = rounds();
            let have_progressed = before.iter().zip(&now).all(|(before, now)| *now >= before + ROUNDS);
            format!("after {event}, {before:?} became {now:?}: {have_progressed}")
        });
    }

    /// Stops the writers, and returns a script that verifies what they wrote.
    fn stop(self) -> String {
        self.kubectl.shell(self.pod, "kill $(pidof writer)");
        wait_for_text("true", || {
            let output = self.last_lines();
            format!("{output:?} {}", output.iter().all(|line| line.starts_with("ended after ")))
        });
        let check = |(claim, output): (&&str, String)| format!("/tmp/writer {} {}\n", path_in(claim), &output[12..]);
        self.claims.iter().zip(self.last_lines()).map(check).collect()
    }
}

/// Leaves a write in `/CLAIM/open` that is neither closed nor synced.
fn write_and_hold(kubectl: Kubectl, pod: &str, claim: &str) {
    kubectl
        .shell(pod, &format!("({{ echo unsynced; sleep 1d; }} | dd of=/{claim}/open bs=9) </dev/null &>/dev/null &"));
    let size = format!("stat -c '%s bytes' /{claim}/open");
    wait_for_text("9 bytes", || kubectl.try_shell(pod, &size).unwrap_or_default());
}

/// A second cluster, as small as a cluster can be.
fn side_cluster() -> Value {
    let one = json!({"replicas": 1, "storage": {"size": "256Mi"}});
    let pool = json!({"name": "pool", "replicas": 1, "storage": {"size": "256Mi"}});
    let spec = json!({
        "versionManagers": one, "metadataShards": one, "providerPools": [pool],
    });
    json!({"apiVersion": "blobweave.io/v1alpha1", "kind": "BlobCluster", "metadata": {"name": "side"}, "spec": spec})
}

/// Replaces the pods of the node plugin and the keeper through Helm, and turns the read cache on.
fn upgrade_chart() {
    let generation: u32 = SYSTEM.get("daemonset/blobweave-csi-keeper", ".metadata.generation").parse().unwrap();
    let values = format!("node.memory={}Mi,keeper.resources.requests.memory={}Mi", 400 + generation, 16 + generation);
    let values = format!("{values},node.readCache.hostPath={PLUGIN}/cache,node.readCache.size=64Mi");
    run(&["helm", "upgrade", "blobweave", "charts/blobweave", "-n", SYSTEM.0, "--reuse-values", "--set", &values]);
    for name in ["csi-keeper", "csi-node"] {
        SYSTEM.roll_out(&format!("daemonset/blobweave-{name}"));
    }
}

fn driver_pods(host: &str) -> Vec<String> {
    let of = |component| SYSTEM.get(&pods_on(host, component), ".items[*].metadata.name");
    format!("{} {}", of("csi-node"), of("csi-keeper")).split(' ').map(Into::into).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn pods_lose_no_write_unless_plugin_and_keeper_die_together() {
    let mut test = Test::start("node-plugin");
    let kubectl = test.kubectl;
    let side = Kubectl(format!("{}-side", kubectl.0).leak());
    kubectl.apply(&owned(kubectl, json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": side.0}})));
    side.apply(&side_cluster());
    let never = class(kubectl, "never", json!({"commitInterval": "never"}));
    let remote = json!({"cluster": format!("{}/side", side.0), "replicas": "1", "commitInterval": "never"});
    let mut remote_ext4 = remote.clone();
    remote_ext4["csi.storage.k8s.io/fstype"] = json!("ext4");
    let (remote, program) = (class(kubectl, "side", remote), compile(include_str!("writer.c")));
    side.wait("blobcluster/side", "condition=Ready");
    apply_all(
        kubectl,
        &[
            claim("shared", &never, "1Gi"),
            one_host_claim("ext4", &formatted_class(kubectl, "ext4"), "32Mi"),
            one_host_claim("xfs", &formatted_class(kubectl, "xfs"), "300Mi"),
            device_claim("raw", "16Mi"),
            claim("far", &remote, "16Mi"),
            claim("left", &remote, "16Mi"),
        ],
    );
    side.apply(&one_host_claim("ext4", &class(kubectl, "side-ext4", remote_ext4), "32Mi"));
    let (host, other_host) = hosts();
    let (probe, other_probe) = (Probe::start(kubectl, &host), Probe::start(side, &other_host));
    start(kubectl, &[pod("near", &CLAIMS, &host), pod("far", &["far"], &host), pod("leaver", &["left"], &other_host)]);
    start(side, &[pod("inside", &["ext4"], &other_host)]);

    test.exclude_others(Disruption::LostMounts);
    let inside = Writers::start(side, "inside", &["ext4"], &program);
    let near = Writers::start(kubectl, "near", &CLAIMS, &program);
    let far = Writers::start(kubectl, "far", &["far"], &program);
    write_and_hold(kubectl, "near", "shared");
    write_and_hold(kubectl, "leaver", "left");
    let committed = |volume: &str| blobweave(&format!("get {volume}/open -")).unwrap();
    let (shared, left) = (volume_name(kubectl, "shared"), volume_name(kubectl, "left"));
    wait_for_text("[]", || probe.health("near", "shared"));
    far.assert_progress_after("the start");
    inside.assert_progress_after("the start");

    // A pod can go while its cluster is unavailable, but its volume stays staged until its write is durable.
    side.run("delete blobcluster/side --cascade=foreground");
    side.wait("pods -l blobweave.io/cluster=side", "delete");
    assert_eq!(probe.health("far", "far"), "[ClusterUnreachable]");
    kubectl.run("delete pod/leaver --wait=false");
    // That cluster holds up no other's mounts.
    probe.kill(&["csi-node"]);
    near.assert_progress_after("SIGKILL");
    kubectl.wait("pod/leaver", "delete");
    assert!(other_probe.attachments().contains(&left));
    // The cluster comes back with another CA, of which the plugin that has not restarted must learn by itself.
    side.apply(&side_cluster());
    far.assert_progress_after("SIGKILL while the cluster was away");
    inside.assert_progress_after("the cluster's return");
    wait_until(|| !other_probe.attachments().contains(&left));

    SYSTEM.run(&format!("delete {}", pods_on(&host, "csi-keeper")));
    restart(&host);
    near.assert_progress_after("the deletion of the keeper's pod and the plugin's");

    let before = driver_pods(&host);
    upgrade_chart();
    before.iter().for_each(|pod| SYSTEM.wait(&format!("pod/{pod}"), "delete"));
    near.assert_progress_after("an upgrade");
    far.assert_progress_after("an upgrade");

    // All along, it was the journal that held this write.
    assert_eq!((committed(&shared), kubectl.shell("near", "cat /shared/open")), (String::new(), "unsynced".into()));
    let check = near.stop() + &far.stop();
    kubectl.shell("near", "kill $(pidof dd)");
    wait_for_text("unsynced", || committed(&shared));

    // Pods get errors, not an empty directory that they would write into.
    probe.kill(&["csi-node", "csi-keeper"]);
    wait_for_text("not connected", || kubectl.try_shell("near", "ls /shared").err().unwrap_or_default());
    for claim in CLAIMS {
        wait_for_text("[MountLost]", || probe.health("near", claim));
        let note = format!("{}: its mount ended", volume_name(kubectl, claim));
        wait_for_text(&note, || kubectl.run("get events -A --field-selector reason=MountLost"));
    }
    // The first pod is still there, so the kubelet takes the volumes to be staged.
    let all = ["shared", "ext4", "xfs", "raw", "far", "left"];
    start(kubectl, &[pod("fresh", &all, &host)]);
    kubectl.upload("fresh", "/tmp/writer", &program);
    assert_eq!(kubectl.shell("fresh", &format!("{check} cat /left/open; echo late >/ext4/note")), "unsynced");
    assert_ne!(kubectl.shell("probe", &format!("find /proc/1/root{PLUGIN}/cache -type f -size +1k")), "");
    assert_eq!([probe.health("fresh", "raw"), probe.health("near", "raw")], ["[]", "[MountLost]"]);

    // Unstaging commits what was not synced, and leaves nothing.
    let volumes = all.map(|claim| volume_name(kubectl, claim));
    kubectl.run("delete pod/near pod/far pod/fresh");
    wait_until(|| {
        let attachments = probe.attachments();
        !volumes.iter().any(|volume| attachments.contains(volume))
    });
    start(kubectl, &[pod("elsewhere", &["ext4", "far"], &other_host)]);
    assert_eq!(kubectl.shell("elsewhere", "cat /ext4/note"), "late");

    // A cluster's data goes with its namespace, and then nothing waits for it, not even the writer in there.
    side.run(&format!("delete namespace/{} --wait=false", side.0));
    side.wait(&format!("namespace/{}", side.0), "delete");
    assert!(kubectl.try_shell("elsewhere", "touch /far/new").is_err_and(|output| output.contains("touch: /far/new")));
    kubectl.run("delete pod/elsewhere pod/probe pvc/far pvc/left");
    let probe = Probe::start(kubectl, &other_host);
    wait_until(|| !probe.attachments().contains(&volumes[4]));
    kubectl.wait(&format!("pv/{} pv/{left}", volumes[4]), "delete");
}
