//! The classes, claims and pods of the driver's tests.

use serde_json::{Value, json};

use crate::harness::{Kubectl, claim, idle_pod, storage_class};

pub const BOUND: &str = "jsonpath={.status.phase}=Bound";
pub const READY_TO_USE: &str = "jsonpath={.status.readyToUse}=true";

pub fn apply_all(kubectl: Kubectl, items: &[Value]) {
    kubectl.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}));
}

/// A StorageClass that goes with the test's namespace. Its cluster is the quick start's, unless it names another.
pub fn class(kubectl: Kubectl, name: &str, mut parameters: Value) -> String {
    parameters.as_object_mut().unwrap().entry("cluster").or_insert(json!("default/main"));
    let name = format!("{}-{name}", kubectl.0);
    let mut class = storage_class(&name, &parameters);
    class["allowVolumeExpansion"] = json!(true);
    kubectl.apply(&owned(kubectl, class));
    name
}

pub fn formatted_class(kubectl: Kubectl, fs_type: &str) -> String {
    class(kubectl, fs_type, json!({"csi.storage.k8s.io/fstype": fs_type}))
}

/// Makes the test's namespace the owner of an object outside it, so that both are deleted together.
pub fn owned(kubectl: Kubectl, mut object: Value) -> Value {
    let uid = kubectl.get(&format!("namespace/{}", kubectl.0), ".metadata.uid");
    object["metadata"]["ownerReferences"] =
        json!([{"apiVersion": "v1", "kind": "Namespace", "name": kubectl.0, "uid": uid}]);
    object
}

pub fn one_host_claim(name: &str, class: &str, size: &str) -> Value {
    let mut claim = claim(name, class, size);
    claim["spec"]["accessModes"] = json!(["ReadWriteOnce"]);
    claim
}

pub fn device_claim(name: &str, size: &str) -> Value {
    let mut claim = one_host_claim(name, "blobweave", size);
    claim["spec"]["volumeMode"] = json!("Block");
    claim
}

pub fn from_claim(mut claim: Value, source: &str) -> Value {
    claim["spec"]["dataSource"] = json!({"kind": "PersistentVolumeClaim", "name": source});
    claim
}

pub fn from_snapshot(mut claim: Value, source: &str) -> Value {
    claim["spec"]["dataSource"] =
        json!({"apiGroup": "snapshot.storage.k8s.io", "kind": "VolumeSnapshot", "name": source});
    claim
}

/// An idle pod that runs as root, with each claim at `/NAME`. A claim whose name begins with `raw` is a block device.
pub fn pod(name: &str, claims: &[&str], host: &str) -> Value {
    let (devices, mounts): (Vec<&str>, _) = claims.iter().partition(|claim| claim.starts_with("raw"));
    let at = |key: &str, claims: Vec<&str>| {
        claims.iter().map(|claim| json!({"name": claim, key: format!("/{claim}")})).collect()
    };
    let volumes = claims.iter().map(|claim| json!({"name": claim, "persistentVolumeClaim": {"claimName": claim}}));
    let mut pod = idle_pod(name, at("mountPath", mounts), volumes.collect());
    pod["spec"]["containers"][0]["volumeDevices"] = at("devicePath", devices);
    pod["spec"]["nodeName"] = json!(host);
    pod
}

pub fn in_group(mut pod: Value, user: u32, group: u32) -> Value {
    pod["spec"]["securityContext"] = json!({"runAsUser": user, "runAsGroup": user, "fsGroup": group});
    pod
}

/// Waits for the claims first: the scheduler does not hold back a pod that names its host, and the kubelet would back off.
#[track_caller]
pub fn start(kubectl: Kubectl, pods: &[Value]) {
    kubectl.wait("pvc --all", BOUND);
    apply_all(kubectl, pods);
    for pod in pods {
        kubectl.wait(&format!("pod/{}", pod["metadata"]["name"].as_str().unwrap()), "condition=Ready");
    }
}

pub fn volume_name(kubectl: Kubectl, claim: &str) -> String {
    kubectl.get(&format!("pvc/{claim}"), ".spec.volumeName")
}

pub fn volume_id(kubectl: Kubectl, claim: &str) -> String {
    kubectl.get(&format!("pv/{}", volume_name(kubectl, claim)), ".spec.csi.volumeHandle")
}

pub fn grow(kubectl: Kubectl, claim: &str, size: &str) {
    kubectl.run(&format!(r#"patch pvc/{claim} -p {{"spec":{{"resources":{{"requests":{{"storage":"{size}"}}}}}}}}"#));
}

pub fn kibibytes(kubectl: Kubectl, pod: &str, mount: &str) -> u64 {
    kubectl.shell(pod, &format!("df -kP {mount} | awk 'END {{print $2}}'")).parse().unwrap()
}
