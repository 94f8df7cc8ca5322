//! The Kubernetes objects that tests of every kind make.

use serde_json::{Value, json};

/// A pod that does nothing, for `kubectl exec`.
pub fn idle_pod(name: &str, mounts: Value, volumes: Value) -> Value {
    let command = ["sh", "-c", "trap exit TERM; sleep 1d & wait"];
    let container = json!({
        "name": "shell", "image": "busybox", "imagePullPolicy": "IfNotPresent", "command": command, "volumeMounts": mounts,
    });
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": {"containers": [container], "volumes": volumes}})
}

pub fn storage_class(name: &str, parameters: &Value) -> Value {
    json!({
        "apiVersion": "storage.k8s.io/v1",
        "kind": "StorageClass",
        "metadata": {"name": name},
        "provisioner": "csi.blobweave.io",
        "parameters": parameters,
    })
}

pub fn claim(name: &str, class: &str, size: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "metadata": {"name": name},
        "spec": {"storageClassName": class, "accessModes": ["ReadWriteMany"], "resources": {"requests": {"storage": size}}},
    })
}
