//! A test's own `BlobCluster`.

use serde_json::{Value, json};

use crate::harness::{Kubectl, until_contains};

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "blobweave.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

/// One member of each role. The pool is `a`.
pub fn smallest() -> Value {
    let one = json!({"replicas": 1});
    json!({"versionManagers": one, "metadataShards": one, "providerPools": [{"name": "a", "replicas": 1}]})
}

/// The status, reason and message of a condition, if it is of the present spec.
pub fn condition(kubectl: Kubectl, what: &str, kind: &str) -> String {
    let object: Value = serde_json::from_str(&kubectl.run(&format!("get {what} -o json"))).unwrap();
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    let found =
        conditions.find(|it| it["type"] == kind && it["observedGeneration"] == object["metadata"]["generation"]);
    found.map(|it| ["status", "reason", "message"].map(|key| it[key].as_str().unwrap()).join(" ")).unwrap_or_default()
}

/// It is called `own`.
#[derive(Clone, Copy)]
pub struct Cluster(pub Kubectl);

impl Cluster {
    #[track_caller]
    pub fn start(kubectl: Kubectl, spec: Value) -> Self {
        Self(kubectl).apply(spec);
        Self(kubectl).ready();
        Self(kubectl)
    }

    /// Its pods request half the usual CPU. With the usual, the tests that overlap fill a node of two cores, and a set
    /// that needs three hosts is put on two.
    #[track_caller]
    pub fn apply(self, mut spec: Value) {
        let requests = |cpu: &str| json!({"requests": {"cpu": cpu, "memory": "256Mi"}});
        spec["pods"]["resources"] = requests("25m");
        spec["versionManagers"]["pods"]["resources"] = requests("75m");
        self.0.apply(&resource("BlobCluster", "own", spec));
    }

    /// Merges this into the spec.
    #[track_caller]
    pub fn edit(self, change: Value) {
        self.0.feed(&["patch", "blobcluster/own", "--type=merge", "-p", &json!({"spec": change}).to_string()], b"");
    }

    /// kubectl, like Flux, takes no condition of an earlier spec.
    #[track_caller]
    pub fn ready(self) {
        self.0.wait("blobcluster/own", "condition=Ready");
    }

    #[track_caller]
    pub fn until(self, kind: &str, wanted: &str) {
        until_contains(wanted, || condition(self.0, "blobcluster/own", kind));
    }

    /// Its pods go, and its data stays.
    #[track_caller]
    pub fn delete(self) {
        self.0.run("delete blobcluster/own --cascade=foreground");
    }

    /// A field of each of its objects of a kind, in the order of their names.
    #[track_caller]
    pub fn each(self, kind: &str, json_path: &str) -> Vec<String> {
        let all = self.0.get(&format!("{kind} -l blobweave.io/cluster=own"), &format!(".items[*]{json_path}"));
        all.split_whitespace().map(String::from).collect()
    }

    #[track_caller]
    pub fn cli(self, arguments: &str) -> String {
        self.feed(arguments, b"")
    }

    #[track_caller]
    pub fn feed(self, arguments: &str, input: &[u8]) -> String {
        let said = self.0.blobweave("own-version-manager-0", arguments, input);
        said.unwrap_or_else(|said| panic!("blobweave {arguments} failed:\n{said}"))
    }

    #[track_caller]
    pub fn status(self) -> Value {
        serde_json::from_str(&self.cli("status --json --wait-healthy=2m")).unwrap()
    }

    /// The messages of its events with this reason.
    #[track_caller]
    pub fn events(self, reason: &str) -> String {
        self.0.get(
            &format!("events --field-selector=involvedObject.kind=BlobCluster,reason={reason}"),
            ".items[*].message",
        )
    }
}
