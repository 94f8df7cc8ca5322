//! The `BlobAccess` resource, which gives an application credentials for the gRPC API.
//!
//! The doc comments on the types become the descriptions in the CRD, which `kubectl explain` shows.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Which claims the Secret opens, and for what.
#[allow(clippy::duplicated_attributes, reason = "columns share their type")]
#[derive(CustomResource, KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[kube(
    group = "blobweave.io",
    version = "v1alpha1",
    kind = "BlobAccess",
    plural = "blobaccesses",
    namespaced,
    status = "BlobAccessStatus",
    doc = "Credentials for Blobweave's gRPC API, in a Secret of the same name. Deleting it revokes them.",
    category = "blobweave",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"),
    printcolumn(name = "Claims", type_ = "string", json_path = ".spec.claims"),
    printcolumn(name = "Cluster", type_ = "string", json_path = ".status.cluster"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        priority = 1,
        json_path = ".status.conditions[?(@.type==\"Ready\")].message"
    )
)]
pub struct BlobAccessSpec {
    /// The names of the PersistentVolumeClaims to open: of this namespace, and all served by one BlobCluster.
    // A key in a Secret has at most 253 characters, and that of a claim is `volume.` and the claim's name.
    #[schemars(
        length(min = 1, max = 64),
        inner(length(max = 246), regex(pattern = "^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))
    )]
    #[x_kube(merge_strategy = ListMerge::Set)]
    pub claims: Vec<String>,

    /// Whether the Secret may only read those claims (ReadOnly), or also change them (ReadWrite).
    #[serde(default)]
    pub mode: AccessMode,
}

#[derive(JsonSchema, Serialize, Deserialize, Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum AccessMode {
    #[default]
    ReadOnly,
    ReadWrite,
}

/// What has been granted.
#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct BlobAccessStatus {
    /// The generation of the spec that this status describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready: the Secret opens every claim. Reconciling: not yet. Stalled: the operator needs a person's help.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,

    /// NAMESPACE/NAME of the BlobCluster that serves the claims.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,

    /// The volume of each claim that is granted, by the claim's name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub volumes: BTreeMap<String, String>,
}
