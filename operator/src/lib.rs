//! Runs the storage pods of each `BlobCluster`, and gives each `BlobAccess` its Secret.
//!
//! Every pass starts from what Kubernetes and the version managers say now, and takes at most one step. So the operator
//! may stop at any moment, and its successor goes on from there.
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod access;
mod api;
mod apply;
mod cluster;
mod conditions;
mod context;
mod controllers;
mod error;
mod leader;
mod metrics;
mod tls;

use kube::api::ListParams;
use tokio_util::sync::CancellationToken;

pub use error::Error;

use crate::api::Kind;
use crate::metrics::Metrics;

#[derive(Debug, Clone)]
pub struct Settings {
    /// Of the storage pods.
    pub image: String,
    pub image_pull_policy: String,
    /// Variables that every storage pod gets.
    pub environment: Vec<(String, String)>,
    /// Of the operator's Lease, and of the CSI driver's service accounts.
    pub namespace: String,
    /// What tells this operator from the others that stand for the Lease.
    pub identity: String,
}

/// Runs until `stop`, on the Kubernetes that the pod's service account or the kubeconfig names.
pub async fn run(settings: Settings, stop: CancellationToken) -> Result<(), Error> {
    let client =
        kube::Client::try_default().await.map_err(Error::kube("find Kubernetes: run in a pod, or set KUBECONFIG"))?;
    // A watch would wait in silence for a CRD or a permission that is missing.
    for kind in [Kind::CLUSTER, Kind::ACCESS] {
        let first = kind.everywhere(&client).list(&ListParams::default().limit(1)).await;
        first.map_err(Error::kube(format!(
            "list {}: check that the chart's CRDs and roles are installed",
            kind.plural
        )))?;
    }
    let metrics = Metrics::new();
    leader::lead(&client, &settings, &metrics, &stop, || controllers::run(&client, &settings, &metrics)).await
}
