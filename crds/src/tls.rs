//! The `tls` section of a `BlobCluster`: which CA signs its certificates, and for how long they are valid.

use kube::KubeSchema;
use kube::core::Rule;
use serde::{Deserialize, Serialize};

use crate::duration;
use crate::spec::enabled_by_default;

#[derive(KubeSchema, Serialize, Deserialize, Debug, Clone, PartialEq)]
#[serde(rename_all = "camelCase")]
#[x_kube(
    validation = authority_outlives_certificates(),
    validation = Rule::new("self.enabled || !has(self.authoritySecret)").message("authoritySecret needs TLS enabled")
)]
pub struct Tls {
    /// Whether TLS is on. Without it, any pod that reaches the storage pods can read and change every volume.
    /// It cannot change.
    #[serde(default = "enabled_by_default")]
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
    #[serde(default = "default_certificate_lifetime")]
    #[schemars(length(max = 16))]
    #[x_kube(validation = duration::at_least(10))]
    pub certificate_lifetime: String,

    /// For how long the operator's own CA is valid: at least four times certificateLifetime. It is replaced before it ends.
    #[serde(default = "default_authority_lifetime")]
    #[schemars(length(max = 16))]
    #[x_kube(validation = duration::at_least(40))]
    pub authority_lifetime: String,
}

fn authority_outlives_certificates() -> Rule {
    let authority = duration::in_seconds("self.authorityLifetime");
    let certificate = duration::in_seconds("self.certificateLifetime");
    Rule::new(format!("has(self.authoritySecret) || {authority} >= 4 * {certificate}")).message(
        "authorityLifetime must be at least four times certificateLifetime, to leave time for replacing the CA",
    )
}

/// 90 days.
fn default_certificate_lifetime() -> String {
    "2160h".into()
}

/// Five years.
fn default_authority_lifetime() -> String {
    "43800h".into()
}

impl Default for Tls {
    fn default() -> Self {
        Self {
            enabled: enabled_by_default(),
            authority_secret: None,
            certificate_lifetime: default_certificate_lifetime(),
            authority_lifetime: default_authority_lifetime(),
        }
    }
}
