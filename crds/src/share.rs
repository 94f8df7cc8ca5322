//! The `BlobShare` resource, by which a claim's namespace lets others make read-only claims on it.
//!
//! The doc comments on the types become the descriptions in the CRD, which `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema};
use serde::{Deserialize, Serialize};

/// On a new claim, this names the `BlobShare` that the claim is to show, as `NAMESPACE/NAME`.
pub const SHARE_ANNOTATION: &str = "blobweave.io/share";
const EVERY_NAMESPACE: &str = "*";

/// What is shared, and with whom. An edit holds for new claims only.
#[allow(clippy::duplicated_attributes, reason = "columns share their type")]
#[derive(CustomResource, KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[kube(
    group = "blobweave.io",
    version = "v1alpha1",
    kind = "BlobShare",
    namespaced,
    status = "BlobShareStatus",
    doc = "Lets other namespaces make read-only claims on a claim, or on one of its tags. Deleting it stops new claims.",
    category = "blobweave",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Claim", type_ = "string", json_path = ".spec.claim"),
    printcolumn(name = "Tag", type_ = "string", json_path = ".spec.tag"),
    printcolumn(name = "Namespaces", type_ = "string", json_path = ".spec.namespaces"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        priority = 1,
        json_path = ".status.conditions[?(@.type==\"Ready\")].message"
    )
)]
pub struct BlobShareSpec {
    /// The name of a PersistentVolumeClaim of this namespace.
    #[schemars(length(max = 253))]
    #[x_kube(
        validation = Rule::new("self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')")
            .message("it must be the name of a claim of this namespace: lowercase letters, digits, dashes and dots")
    )]
    pub claim: String,

    /// The tag that readers get. Without it, they follow the claim as it changes, and can read its past versions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    #[x_kube(
        validation = Rule::new("self.matches('^[A-Za-z0-9][-A-Za-z0-9_.]*$')")
            .message("it must be the name of a tag: letters, digits, '-', '_' and '.'"),
        validation = Rule::new("!self.matches('^([0-9]+|[0-9]{4}-[0-9]{2}-[0-9]{2})$')")
            .message("it must be the name of a tag, and not a version or a date: tag that version first")
    )]
    pub tag: Option<String>,

    /// The namespaces that may make claims on it. `*` stands for all.
    #[schemars(length(min = 1, max = 256), inner(length(max = 63)))]
    #[x_kube(
        merge_strategy = ListMerge::Set,
        validation = Rule::new("self.all(name, name.matches('^([*]|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$'))")
            .message("each must be the name of a namespace, or a lone * for all")
    )]
    pub namespaces: Vec<String>,
}

impl BlobShareSpec {
    pub fn admits(&self, namespace: &str) -> bool {
        self.namespaces.iter().any(|listed| listed == namespace || listed == EVERY_NAMESPACE)
    }
}

/// Whether claims can be made on the share.
#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct BlobShareStatus {
    /// The generation of the spec that this status describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready: the claim and the tag exist. Reconciling: not yet. Stalled: the claim cannot be shared.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,
}
