//! The archive in a `BlobCluster`'s spec and status: the object storage that holds cold pages and recovery points.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::KubeSchema;
use kube::core::Rule;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::duration;

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[x_kube(validation = file_url_needs_claim())]
pub struct Archive {
    #[serde(flatten)]
    pub location: Location,

    /// The time between two recovery points, such as 90s, 1h or 1d.
    #[serde(default = "default_interval")]
    #[schemars(length(max = 16))]
    #[x_kube(validation = duration::at_least(1))]
    pub interval: String,
}

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct Location {
    /// Where the archive is: s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///PATH.
    #[schemars(length(max = 512))]
    #[x_kube(
        validation = Rule::new("self.matches('^((s3|gs|az)://|file:///)[A-Za-z0-9][-A-Za-z0-9._=/]*$')")
            .message("the URL must begin with s3://, gs://, az:// or file:///, and go on with letters, digits and -._=/")
    )]
    pub url: String,

    /// A Secret of this namespace with a key for each setting, such as AWS_ACCESS_KEY_ID or AWS_ENDPOINT.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,

    /// For file:///PATH, a ReadWriteMany claim of this namespace, which every storage pod mounts at PATH.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub claim_name: Option<String>,
}

#[derive(JsonSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct ArchiveStatus {
    /// The moment to which the cluster can be restored from its archive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovery_point: Option<Time>,

    /// Whether the archive holds data, perhaps the only copy of some.
    #[serde(default)]
    pub in_use: bool,

    /// Whether some data is, or may be, still only in restoreFrom.
    #[serde(default)]
    pub restoring: bool,
}

/// The rule that a [`Location`] has a claim if, and only if, its URL is that of a file.
pub(crate) fn file_url_needs_claim() -> Rule {
    Rule::new("self.url.startsWith('file:') == has(self.claimName)")
        .message("a file:// URL needs claimName, and no other URL takes one")
}

fn default_interval() -> String {
    "5m".into()
}
