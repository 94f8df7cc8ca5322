//! A test's own `BlobCluster`.

use serde_json::{Value, json};

use crate::harness::Kubectl;

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "blobweave.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

/// One member of each role. The pool is `a`.
pub fn smallest() -> Value {
    let one = json!({"replicas": 1});
    json!({"versionManagers": one, "metadataShards": one, "providerPools": [{"name": "a", "replicas": 1}]})
}

/// Waits until the status, reason and message of an object's condition contain `wanted`.
#[track_caller]
pub fn wait_for_condition(kubectl: Kubectl, what: &str, kind: &str, wanted: &str) {
    kubectl.watch(what, wanted, |object| condition(object, kind));
}

/// Empty unless the operator set the condition for the object's current generation.
fn condition(object: &Value, kind: &str) -> String {
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    let found = conditions.find(|condition| {
        condition["type"] == kind && condition["observedGeneration"] == object["metadata"]["generation"]
    });
    found
        .map(|found| ["status", "reason", "message"].map(|key| found[key].as_str().unwrap()).join(" "))
        .unwrap_or_default()
}

/// The `BlobCluster` named `own` in a test's namespace.
#[derive(Clone, Copy)]
pub struct Cluster(pub Kubectl);

impl Cluster {
    #[track_caller]
    pub fn start(kubectl: Kubectl, spec: Value) -> Self {
        Self(kubectl).apply(spec);
        Self(kubectl).wait_until_ready();
        Self(kubectl)
    }

    /// The pods request half the default CPU. With the default, the tests that overlap fill a node of two cores, and a set
    /// that needs three hosts is put on two.
    #[track_caller]
    pub fn apply(self, mut spec: Value) {
        let requests = |cpu: &str| json!({"requests": {"cpu": cpu, "memory": "256Mi"}});
        spec["pods"]["resources"] = requests("25m");
        spec["versionManagers"]["pods"]["resources"] = requests("75m");
        self.0.apply(&resource("BlobCluster", "own", spec));
    }

    /// Merges `change` into the spec.
    #[track_caller]
    pub fn edit(self, change: Value) {
        self.0.run_with_input(
            &["patch", "blobcluster/own", "--type=merge", "-p", &json!({"spec": change}).to_string()],
            b"",
        );
    }

    /// Like Flux, kubectl ignores a condition that was set for an earlier generation.
    #[track_caller]
    pub fn wait_until_ready(self) {
        self.0.wait("blobcluster/own", "condition=Ready");
    }

    #[track_caller]
    pub fn wait_for(self, kind: &str, wanted: &str) {
        wait_for_condition(self.0, "blobcluster/own", kind, wanted);
    }

    /// Deletes the resource and its pods. The claims, and so the data, stay.
    #[track_caller]
    pub fn delete(self) {
        self.0.run("delete blobcluster/own --cascade=foreground");
    }

    /// One field of each of the cluster's objects of a kind, in the order of their names.
    #[track_caller]
    pub fn field_of_each(self, kind: &str, json_path: &str) -> Vec<String> {
        let all = self.0.get(&format!("{kind} -l blobweave.io/cluster=own"), &format!(".items[*]{json_path}"));
        all.split_whitespace().map(String::from).collect()
    }

    #[track_caller]
    pub fn cli(self, arguments: &str) -> String {
        self.cli_with_input(arguments, b"")
    }

    #[track_caller]
    pub fn cli_with_input(self, arguments: &str, input: &[u8]) -> String {
        let output = self.0.blobweave("own-version-manager-0", arguments, input);
        output.unwrap_or_else(|output| panic!("blobweave {arguments} failed:\n{output}"))
    }

    #[track_caller]
    pub fn status(self) -> Value {
        serde_json::from_str(&self.cli("status --json --wait-healthy=2m")).unwrap()
    }

    /// The messages of the cluster's events with this reason.
    #[track_caller]
    pub fn events(self, reason: &str) -> String {
        self.0.get(
            &format!("events --field-selector=involvedObject.kind=BlobCluster,reason={reason}"),
            ".items[*].message",
        )
    }
}
