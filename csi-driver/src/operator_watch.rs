//! Keeps a dead operator from leaving `Healthy` true on its clusters. Only another process can do that, so the
//! controller plugin watches the operator's Lease. An operator that comes back writes the condition anew.

use std::time::Duration;

use blobweave_crds::{BlobCluster, ConditionType, OPERATOR_LEASE};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::api::{ListParams, Patch, PatchParams};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::error::{Error, Result, with_causes};

const POLL_INTERVAL: Duration = Duration::from_secs(10);
/// Four terms of the Lease, which is enough for another operator to take over or for the same to restart.
const SILENCE: Duration = Duration::from_secs(60);
const FIELD_MANAGER: &str = "blobweave-csi-controller";

/// Never returns. The silence is timed here, so no two clocks are compared.
pub(crate) async fn run(kube: &kube::Client, namespace: &str) {
    let leases = Api::<Lease>::namespaced(kube.clone(), namespace);
    let mut last_renewal = None;
    let mut silent_since = Instant::now();
    loop {
        sleep(POLL_INTERVAL).await;
        match leases.get_opt(OPERATOR_LEASE).await.map(|lease| lease?.spec?.renew_time) {
            Ok(renewal) if renewal == last_renewal => {}
            // An operator cannot renew either while the API server is away.
            outcome => (last_renewal, silent_since) = (outcome.ok().flatten(), Instant::now()),
        }
        if silent_since.elapsed() >= SILENCE
            && let Err(error) = mark_health_unknown(kube, namespace).await
        {
            tracing::warn!("the operator is silent, and its clusters do not say so: {}", with_causes(&error));
        }
    }
}

async fn mark_health_unknown(kube: &kube::Client, operator_namespace: &str) -> Result<()> {
    let clusters = Api::<BlobCluster>::all(kube.clone()).list(&ListParams::default()).await;
    for cluster in clusters.map_err(Error::kube("list the BlobClusters"))? {
        let healthy = cluster.status.as_ref().and_then(|status| ConditionType::Healthy.find_in(&status.conditions));
        let Some(healthy) = healthy.filter(|healthy| healthy.status == "True") else { continue };
        let unknown = Condition {
            status: "Unknown".into(),
            reason: "OperatorSilent".into(),
            message: format!("no operator has run for a minute: see `kubectl -n {operator_namespace} get pods`"),
            last_transition_time: Time(Timestamp::now()),
            ..healthy.clone()
        };
        let patch = json!({
            "apiVersion": BlobCluster::api_version(&()),
            "kind": BlobCluster::kind(&()),
            "metadata": {"resourceVersion": cluster.resource_version()},
            "status": {"conditions": [unknown]},
        });
        let api = Api::<BlobCluster>::namespaced(kube.clone(), &cluster.namespace().unwrap_or_default());
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let patched = api.patch_status(&cluster.name_any(), &params, &Patch::Apply(patch)).await;
        patched.map_err(Error::kube(format!("write the status of BlobCluster {}", cluster.name_any())))?;
    }
    Ok(())
}
