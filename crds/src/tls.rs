//! Who signs a cluster's certificates, and for how long.

use kube::KubeSchema;
use kube::core::Rule;
use serde::{Deserialize, Serialize};

use crate::duration;
use crate::spec::yes;

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[serde(rename_all = "camelCase")]
#[x_kube(
    validation = authority_outlives_certificates(),
    validation = Rule::new("self.enabled || !has(self.authoritySecret)").message("authoritySecret needs TLS enabled")
)]
pub struct Tls {
    /// Whether TLS is on. Without it, any pod that reaches the storage pods can read and change every volume.
    /// It cannot change.
    #[serde(default = "yes")]
    #[x_kube(
        validation = Rule::new("self == oldSelf")
            .message("TLS cannot be switched while the cluster runs: delete the BlobCluster, which keeps its disks, and apply it again")
    )]
    pub enabled: bool,

    /// A Secret of this namespace whose tls.crt and tls.key are the CA to sign with. Unless set, the operator makes one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = "^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    pub authority_secret: Option<String>,

    /// For how long a certificate is valid, such as 90d or 12h. It is renewed half way.
    #[serde(default = "ninety_days")]
    #[schemars(length(max = 16))]
    #[x_kube(validation = duration::at_least(10))]
    pub certificate_lifetime: String,

    /// For how long the operator's own CA is valid: at least four times certificateLifetime. It is replaced before it ends.
    #[serde(default = "five_years")]
    #[schemars(length(max = 16))]
    #[x_kube(validation = duration::at_least(40))]
    pub authority_lifetime: String,
}

fn authority_outlives_certificates() -> Rule {
    let [authority, certificate] = ["self.authorityLifetime", "self.certificateLifetime"].map(duration::seconds);
    Rule::new(format!("has(self.authoritySecret) || {authority} >= 4 * {certificate}")).message(
        "authorityLifetime must be at least four times certificateLifetime, to leave time for replacing the CA",
    )
}

fn ninety_days() -> String {
    "2160h".into()
}

fn five_years() -> String {
    "43800h".into()
}

impl Default for Tls {
    fn default() -> Self {
        Self {
            enabled: yes(),
            authority_secret: None,
            certificate_lifetime: ninety_days(),
            authority_lifetime: five_years(),
        }
    }
}
