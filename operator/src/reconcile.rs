//! One pass over one `BlobCluster`.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use blobweave_crds::{BlobCluster, BlobClusterStatus};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use k8s_openapi::serde::de::DeserializeOwned;
use kube::api::{Patch, PatchParams, PostParams};
use kube::runtime::controller::Action;
use kube::{Api, Resource, ResourceExt};
use serde_json::{Value, json};

use crate::build::Builder;
use crate::error::Refusal;
use crate::fetch::{Existing, fetch};
use crate::plan::Plan;
use crate::record::Record;
use crate::report::{self, State};
use crate::validate::validate;
use crate::{Error, Settings, observe};

const FIELD_MANAGER: &str = "blobweave-operator";
/// Kubernetes has no event for what happens inside a cluster, so each is asked again after a while.
const WHILE_WAITING: Duration = Duration::from_secs(2);
const WHILE_SETTLED: Duration = Duration::from_secs(10);

pub(crate) struct Context {
    pub kube: kube::Client,
    pub settings: Settings,
}

pub(crate) async fn reconcile(cluster: Arc<BlobCluster>, context: Arc<Context>) -> Result<Action, Error> {
    // Kubernetes removes the StatefulSets and Services. There is no finalizer, since nothing else must go.
    if cluster.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let plan = Plan::of(&cluster);
    let mut existing = fetch(&context.kube, &plan).await?;
    let state = match validate(&plan, &existing) {
        Err(refusal) => State::Refused(refusal),
        Ok(()) => match converge(&context, &cluster, &plan, &mut existing).await {
            Ok(state) => state,
            Err(error) => State::Refused(Refusal { reason: "Rejected", message: error.rejection().ok_or(error)? }),
        },
    };
    let status = report::status(&cluster, &plan, &existing, &state, &Time(Timestamp::now()));
    if cluster.status.as_ref().is_none_or(|before| before.conditions != status.conditions) {
        tracing::info!(namespace = plan.namespace, cluster = plan.name, ?state, "conditions changed");
    }
    if cluster.status.as_ref() != Some(&status) {
        write_status(&context.kube, &cluster, &plan, status).await?;
    }
    Ok(Action::requeue(if matches!(state, State::Waiting { .. }) { WHILE_WAITING } else { WHILE_SETTLED }))
}

pub(crate) fn retry(cluster: Arc<BlobCluster>, error: &Error, _: Arc<Context>) -> Action {
    let error: &dyn std::error::Error = error;
    tracing::warn!(namespace = cluster.namespace(), cluster = cluster.name_any(), error, "will try again");
    Action::requeue(WHILE_WAITING)
}

async fn converge(
    context: &Context,
    cluster: &BlobCluster,
    plan: &Plan,
    existing: &mut Existing,
) -> Result<State, Error> {
    for set in plan.sets() {
        let builder = Builder { cluster, plan, set, settings: &context.settings };
        apply::<Service>(&context.kube, plan, &set.name, builder.service()).await?;
        apply::<StatefulSet>(&context.kube, plan, &set.name, builder.stateful_set()).await?;
    }

    if let Some(record) = &existing.record {
        return Ok(observe::state(plan, &record.cluster_id).await);
    }
    // The status stands in for a record that someone has deleted.
    let cluster_id = match cluster.status.as_ref().and_then(|status| status.cluster_id.clone()) {
        Some(known) => known,
        None => match observe::found_or_adopt(plan).await {
            Ok(id) => id,
            Err(state) => return Ok(state),
        },
    };
    // The id reaches the status, which the CSI driver waits for, only after this. So no volume precedes the record.
    let record = Record { cluster_id, version_managers: plan.managers.replicas };
    let maps = Api::<ConfigMap>::namespaced(context.kube.clone(), &plan.namespace);
    let created = maps.create(&PostParams::default(), &record.to_config_map(plan)).await;
    created.map_err(Error::kube("record the cluster's identity"))?;
    Ok(observe::state(plan, &existing.record.insert(record).cluster_id).await)
}

async fn apply<K>(kube: &kube::Client, plan: &Plan, name: &str, object: Value) -> Result<(), Error>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + DeserializeOwned + Debug,
{
    let api = Api::<K>::namespaced(kube.clone(), &plan.namespace);
    let applied = api.patch_metadata(name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(object)).await;
    applied.map(drop).map_err(Error::kube(format!("apply {} {name}", K::kind(&()))))
}

async fn write_status(
    kube: &kube::Client,
    cluster: &BlobCluster,
    plan: &Plan,
    status: BlobClusterStatus,
) -> Result<(), Error> {
    let object = json!({
        "apiVersion": BlobCluster::api_version(&()),
        "kind": BlobCluster::kind(&()),
        // A newer BlobCluster of the same name must not inherit this one's cluster id, or its Ready.
        "metadata": {"resourceVersion": cluster.resource_version()},
        "status": status,
    });
    let api = Api::<BlobCluster>::namespaced(kube.clone(), &plan.namespace);
    match api.patch_status(&plan.name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(object)).await {
        // It has changed or gone, and the watch will say which.
        Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => Ok(()),
        written => written.map(drop).map_err(Error::kube("write the status")),
    }
}
