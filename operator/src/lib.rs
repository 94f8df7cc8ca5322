//! The Kubernetes operator. It runs the storage pods of each `BlobCluster`, and gives each `BlobAccess` its Secret.
//!
//! [`run`] takes part in the leader election (`leader`). The leader starts the `controllers`, whose reconcilers are in
//! `cluster`, `access` and `share`. Each reconcile reads its state afresh from Kubernetes and the version managers, and runs at
//! most one operation on the cluster. So the operator may stop at any moment, and its successor goes on from there.
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod access;
mod api;
mod claims;
mod cluster;
mod conditions;
mod context;
mod controllers;
mod error;
mod leader;
mod manifest;
mod metrics;
mod owner;
mod share;
mod tls;

use futures::future::LocalBoxFuture;
use kube::api::ListParams;
use tokio_util::sync::CancellationToken;

use crate::api::Kind;
pub use crate::error::Error;
use crate::metrics::Metrics;

#[derive(Debug, Clone)]
pub struct Settings {
    /// The image of the storage pods.
    pub image: String,
    pub image_pull_policy: String,
    /// The PriorityClass of the storage pods whose spec names none.
    pub priority_class: Option<String>,
    /// The names and values of environment variables that every storage pod gets.
    pub environment: Vec<(String, String)>,
    /// Whether a pod's first address is IPv6. That is the same for all pods of one Kubernetes cluster.
    pub pods_have_ipv6: bool,
    /// The namespace of the operator's Lease, and of the CSI driver's service accounts.
    pub namespace: String,
    /// This operator's name in the leader election.
    pub identity: String,
}

/// Runs until `stop` is cancelled, against the Kubernetes that the pod's service account or the kubeconfig names.
pub fn run(settings: Settings, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), Error>> {
    Box::pin(async move {
        let client = kube::Client::try_default()
            .await
            .map_err(Error::kube("find Kubernetes: run in a pod, or set KUBECONFIG"))?;

        // A watch would retry in silence if a CRD or a permission were missing, so list each kind once first.
        for kind in [Kind::CLUSTER, Kind::ACCESS] {
            let action = format!("list {}: check that the chart's CRDs and roles are installed", kind.plural);
            kind.unscoped_api(&client).list(&ListParams::default().limit(1)).await.map_err(Error::kube(action))?;
        }

        let metrics = Metrics::new();
        let controllers = || controllers::run(&client, &settings, &metrics);
        leader::run_while_leader(&client, &settings, &metrics, &stop, controllers).await
    })
}
