//! Object storage that holds cold pages and recovery points.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[x_kube(
    validation = Rule::new("self.url.startsWith('file:') == has(self.claimName)")
        .message("a file:// URL needs claimName, and no other URL takes one")
)]
pub struct Archive {
    #[serde(flatten)]
    pub location: Location,

    /// The time between two recovery points, in h, m or s.
    #[serde(default = "five_minutes")]
    #[schemars(length(max = 16))]
    #[x_kube(
        validation = Rule::new("self.matches('^([0-9]{1,6}[hms])+$') && duration(self) >= duration('1s')")
            .message("the interval must be at least 1s, and written like 5m or 1h")
    )]
    pub interval: String,
}

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct Location {
    /// s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///PATH.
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

    /// The archive holds data, perhaps the only copy of some.
    #[serde(default)]
    pub in_use: bool,

    /// Some data is, or may be, still only in restoreFrom.
    #[serde(default)]
    pub restoring: bool,
}

fn five_minutes() -> String {
    "5m".into()
}
