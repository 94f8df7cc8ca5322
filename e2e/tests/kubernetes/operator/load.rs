//! A pod that keeps writing files, and a pod on another host that verifies each. Either ends at its first error.

use std::io::BufRead;

use serde_json::{Value, json};

use crate::harness::{Kubectl, claim, follow, idle_pod, storage_class};

/// The first file has enough extents for a tree, so that the metadata shards hold something too.
const WRITE: &str = r#"for n in $(seq 70); do
    dd if=/dev/urandom of=/data/holes bs=8192 seek=$((n * 256)) count=1 conv=notrunc status=none
done
for n in $(seq 2000); do
    head -c 70000 /dev/urandom >/tmp/file
    dd if=/tmp/file of=/data/$n conv=fsync bs=70000 status=none
    sha256sum </tmp/file | sed "s,-,/data/$n," >/data/next
    mv /data/next /data/$n.sum
    echo $n
    sleep 1
done"#;
const VERIFY: &str = "for n in $(seq 2000); do
    until [ -e /data/$n.sum ]; do sleep 1; done
    sha256sum -c -s /data/$n.sum
    echo $n
done";

pub struct Load(Kubectl);

impl Load {
    /// Starts both pods on a claim `data` of the namespace's cluster `own`, with these volume options.
    #[track_caller]
    pub fn start(kubectl: Kubectl, options: Value) -> Self {
        Self::apply(kubectl, options).started()
    }

    /// Like `start`, but does not wait for the pods.
    pub fn apply(kubectl: Kubectl, mut options: Value) -> Self {
        options["cluster"] = json!(format!("{}/own", kubectl.0));
        kubectl.apply(&storage_class(kubectl.0, &options));
        kubectl.apply(&claim("data", kubectl.0, "1Gi"));
        for (name, script) in [("writer", WRITE), ("verifier", VERIFY)] {
            let mounts = json!([{"name": "data", "mountPath": "/data"}]);
            let mut pod =
                idle_pod(name, mounts, json!([{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]));
            let anti_affinity =
                json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": {"app": "load"}}});
            pod["metadata"]["labels"] = json!({"app": "load"});
            pod["spec"]["affinity"] =
                json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [anti_affinity]}});
            pod["spec"]["restartPolicy"] = json!("Never");
            pod["spec"]["containers"][0]["command"] =
                json!(["sh", "-euo", "pipefail", "-c", format!("trap exit TERM; {script}")]);
            kubectl.apply(&pod);
        }
        Self(kubectl)
    }

    #[track_caller]
    pub fn started(self) -> Self {
        self.0.wait("pod/writer pod/verifier", "condition=Ready");
        self.assert_progress();
        self
    }

    #[track_caller]
    fn files_written(&self) -> u32 {
        let line = self.0.run("logs writer --tail=1");
        assert!(line.bytes().all(|byte| byte.is_ascii_digit()), "writer: {line}");
        line.parse().unwrap_or_default()
    }

    /// Waits until a file that was begun after this call has been verified.
    #[track_caller]
    pub fn assert_progress(&self) {
        let goal = self.files_written() + 2;
        // The verifier prints each file's number. Anything else is an error message, after which its log ends.
        let verified = follow(&["kubectl", "-n", self.0.0, "logs", "verifier", "--follow", "--tail=1"], |log| {
            log.lines().map_while(|line| line.ok()?.parse::<u32>().ok()).any(|number| number >= goal)
        });
        let phases = self.0.get("pod/writer pod/verifier", ".items[*].status.phase");
        assert!(
            verified && phases == "Running Running",
            "file {goal} was not verified, or a pod has ended ({phases}):
{}",
            self.0.run("logs -l app=load --prefix --tail=3")
        );
    }

    pub fn volume(&self) -> String {
        self.0.get("pvc/data", ".spec.volumeName")
    }

    /// Checks that every copy of every file is still there, and deletes the volume.
    #[track_caller]
    pub fn finish(self, cluster: super::cluster::Cluster) {
        self.assert_progress();
        let volume = self.volume();
        self.0.run("delete pod/verifier pod/writer");
        cluster.cli("fsck");
        self.0.run(&format!("delete pvc/data storageclass/{}", self.0.0));
        self.0.wait(&format!("pv/{volume}"), "delete");
    }
}
