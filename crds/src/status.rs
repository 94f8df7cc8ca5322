//! The status of a `BlobCluster`, which the operator writes, and the types of condition that all resources have.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use crate::ArchiveStatus;

/// The cluster as the operator last saw it.
#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct BlobClusterStatus {
    /// The generation of the spec that this status describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready: the cluster serves, and is as the spec says. Healthy: nothing is down or missing. Reconciling: the
    /// operator is at work. Stalled: it needs a person's help. Archiving: recovery points are being made.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,

    /// The cluster's id, chosen when it was founded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,

    /// The version managers' addresses, for clients within Kubernetes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub endpoints: Vec<String>,

    /// The Secret of this namespace that holds an administrator's credentials. Without it, traffic is plain text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admin_secret: Option<String>,

    /// How far the archive has got.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub archive: Option<ArchiveStatus>,

    /// How many version managers' pods are ready, out of how many.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version_managers: Option<String>,

    /// How many metadata shards' pods are ready, out of how many.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata_shards: Option<String>,

    /// How many providers' pods are ready, out of how many.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub providers: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ConditionType {
    Ready,
    Healthy,
    Reconciling,
    Stalled,
    Archiving,
}

impl ConditionType {
    /// The condition of this type, if there is one.
    pub fn find_in(self, conditions: &[Condition]) -> Option<&Condition> {
        conditions.iter().find(|condition| condition.type_ == self.as_str())
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ready => "Ready",
            Self::Healthy => "Healthy",
            Self::Reconciling => "Reconciling",
            Self::Stalled => "Stalled",
            Self::Archiving => "Archiving",
        }
    }
}
