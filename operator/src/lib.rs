//! Reconciles each `BlobCluster` into StatefulSets and Services, founds it once, and reports how it is.
//!
//! A reconciliation goes through `fetch`, `validate`, `build`, apply, `observe` and `report`. Validating, building
//! and reporting take no client.

mod build;
mod error;
mod fetch;
mod observe;
mod plan;
mod reconcile;
mod record;
mod report;
mod validate;

use std::sync::Arc;

use blobweave_crds::BlobCluster;
use futures::StreamExt;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use kube::Api;
use kube::api::ListParams;
use kube::runtime::{Controller, controller, watcher};
use tokio_util::sync::CancellationToken;

pub use error::Error;

/// What the operator puts into every storage pod.
#[derive(Debug, Clone)]
pub struct Settings {
    pub image: String,
    pub image_pull_policy: String,
}

/// Clusters that are reconciled at once, so that one that does not answer holds up no other.
const CONCURRENCY: u16 = 16;

/// Runs until `stop`, on the Kubernetes that the pod's service account or the kubeconfig names.
pub async fn run(settings: Settings, stop: CancellationToken) -> Result<(), Error> {
    let kube =
        kube::Client::try_default().await.map_err(Error::kube("find Kubernetes: run in a pod, or set KUBECONFIG"))?;
    let clusters = Api::<BlobCluster>::all(kube.clone());
    // A watch would wait in silence for a CRD or a permission that is missing.
    let first = clusters.list_metadata(&ListParams::default().limit(1)).await;
    first.map_err(Error::kube("list BlobClusters: check that the chart's CRD and roles are installed"))?;

    let ours = watcher::Config::default().labels(plan::CLUSTER_LABEL);
    let controller = Controller::new(clusters, watcher::Config::default())
        .owns(Api::<StatefulSet>::all(kube.clone()), ours.clone())
        .owns(Api::<Service>::all(kube.clone()), ours)
        .with_config(controller::Config::default().concurrency(CONCURRENCY))
        .run(reconcile::reconcile, reconcile::retry, Arc::new(reconcile::Context { kube, settings }))
        .for_each(|outcome| async {
            if let Err(controller::Error::QueueError(error)) = outcome {
                tracing::warn!(%error, "a watch failed, and will be started again");
            }
        });
    tracing::info!("watching BlobClusters in all namespaces");
    // Every step can be repeated, so there is nothing to wait for.
    stop.run_until_cancelled(controller).await;
    Ok(())
}
