//! A pod that writes files without end, and one on another host that checks each. Either fails at its first error.

use serde_json::{Value, json};

use crate::harness::{Kubectl, claim, idle_pod, storage_class, until_contains};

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
    /// On a claim `data` of the namespace's cluster `own`, with these volume options.
    pub fn start(kubectl: Kubectl, options: Value) -> Self {
        Self::apply(kubectl, options).started()
    }

    /// The same, without waiting for anything.
    pub fn apply(kubectl: Kubectl, mut options: Value) -> Self {
        options["cluster"] = json!(format!("{}/own", kubectl.0));
        kubectl.apply(&storage_class(kubectl.0, &options));
        kubectl.apply(&claim("data", kubectl.0, "1Gi"));
        for (name, script) in [("writer", WRITE), ("verifier", VERIFY)] {
            let mounts = json!([{"name": "data", "mountPath": "/data"}]);
            let mut pod =
                idle_pod(name, mounts, json!([{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]));
            let apart =
                json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": {"app": "load"}}});
            pod["metadata"]["labels"] = json!({"app": "load"});
            pod["spec"]["affinity"] =
                json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}});
            pod["spec"]["restartPolicy"] = json!("Never");
            pod["spec"]["containers"][0]["command"] =
                json!(["sh", "-euo", "pipefail", "-c", format!("trap exit TERM; {script}")]);
            kubectl.apply(&pod);
        }
        Self(kubectl)
    }

    pub fn started(self) -> Self {
        self.0.wait("pod/writer pod/verifier", "condition=Ready");
        self.goes_on();
        self
    }

    #[track_caller]
    fn count(&self, pod: &str) -> u32 {
        let said = self.0.run(&format!("logs {pod} --tail=1"));
        assert!(said.bytes().all(|byte| byte.is_ascii_digit()), "{pod}: {said}");
        said.parse().unwrap_or_default()
    }

    /// Waits until a file that was begun after this call has been checked.
    #[track_caller]
    pub fn goes_on(&self) {
        let goal = self.count("writer") + 2;
        until_contains("true", || {
            let phases = self.0.get("pod/writer pod/verifier", ".items[*].status.phase");
            assert_eq!(phases, "Running Running", "{}", self.0.run("logs -l app=load --prefix --tail=3"));
            (self.count("verifier") >= goal).to_string()
        });
    }

    pub fn volume(&self) -> String {
        self.0.get("pvc/data", ".spec.volumeName")
    }

    /// Every copy of every file must still be there. The volume is deleted.
    #[track_caller]
    pub fn finish(self, cluster: super::cluster::Cluster) {
        self.goes_on();
        let volume = self.volume();
        self.0.run("delete pod/verifier pod/writer");
        cluster.cli("fsck");
        self.0.run(&format!("delete pvc/data storageclass/{}", self.0.0));
        self.0.wait(&format!("pv/{volume}"), "delete");
    }
}
