//! The parts of a `BlobCluster`'s spec that shape its pods: their metadata, resources, scheduling and topology.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Toleration;
use kube::KubeSchema;
use kube::core::Rule;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

#[derive(JsonSchema, Serialize, Deserialize, Debug, Clone, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct PodSettings {
    /// More labels for the pods. The operator's own cannot be replaced.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,

    /// Annotations of the pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,

    /// Each pod's requests and limits. Unless set, it has no limit, and requests 256Mi and 50m of CPU, or 150m for a
    /// version manager.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// Labels that a pod's Kubernetes node must have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,

    /// The taints that the pods tolerate, as in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tolerations: Option<Vec<Toleration>>,

    /// Where the pods are scheduled, as in a pod. A podAntiAffinity replaces the operator's, which prefers distinct hosts.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "affinity_schema")]
    pub affinity: Map<String, Value>,

    /// The pods' PriorityClass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
}

/// Quantities stay as they were written, since Kubernetes takes numbers as well as text.
#[derive(JsonSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
pub struct Resources {
    /// What is set aside for each pod, such as `memory: 4Gi`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "quantities_schema")]
    pub requests: Map<String, Value>,

    /// The most that each pod may use, such as `cpu: 1500m`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "quantities_schema")]
    pub limits: Map<String, Value>,
}

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct Topology {
    /// No two copies of a page go to Kubernetes nodes with the same value of this label. Unless set, each Kubernetes
    /// node is a host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 317))]
    #[x_kube(validation = is_label_key())]
    pub host_label: Option<String>,

    /// Copies go to distinct values of this label where there are enough: topology.kubernetes.io/zone unless set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 317))]
    #[x_kube(validation = is_label_key())]
    pub zone_label: Option<String>,
}

impl PodSettings {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// These settings, with `base` for what they leave out. Maps are merged by key, and every other field is replaced.
    #[must_use]
    pub fn merged_over(&self, base: &Self) -> Self {
        let own = self.clone();
        let base = base.clone();
        Self {
            labels: base.labels.into_iter().chain(own.labels).collect(),
            annotations: base.annotations.into_iter().chain(own.annotations).collect(),
            resources: own.resources.or(base.resources),
            node_selector: base.node_selector.into_iter().chain(own.node_selector).collect(),
            tolerations: own.tolerations.or(base.tolerations),
            affinity: base.affinity.into_iter().chain(own.affinity).collect(),
            priority_class_name: own.priority_class_name.or(base.priority_class_name),
        }
    }
}

fn is_label_key() -> Rule {
    Rule::new("self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')")
        .message("it must be the key of a label, like topology.kubernetes.io/zone")
}

/// Only the top level of an affinity. The CRD holds this schema four times, and in full it would make the CRD too
/// large for `kubectl apply`. The API server checks the rest when the operator applies the StatefulSet.
fn affinity_schema(_: &mut SchemaGenerator) -> Schema {
    let part = |description: &str| json!({"type": "object", "description": description, "x-kubernetes-preserve-unknown-fields": true});
    let parts = json!({
        "nodeAffinity": part("The Kubernetes nodes to run on."),
        "podAffinity": part("The pods to run beside."),
        "podAntiAffinity": part("The pods to keep away from."),
    });
    json_schema!({"type": "object", "properties": parts})
}

/// Accepts any quantity, and leaves the check to the operator. A pattern cannot say what is wrong. A CEL rule is over
/// the cost budget of older API servers, which price an int-or-string as if it filled a whole request.
fn quantities_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "additionalProperties": {"x-kubernetes-int-or-string": true}})
}
