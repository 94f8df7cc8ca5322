//! The watches, and the passes that they start.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher;

use crate::api::{Kind, text};
use crate::apply::Applied;
use crate::cluster::CLUSTER_LABEL;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::{Settings, access, cluster};

/// Resources of one kind that are reconciled at once, so that a cluster that does not answer holds up no other.
const CONCURRENCY: u16 = 32;
/// Changes come in bursts.
const DEBOUNCE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);
const TIDY: Duration = Duration::from_secs(10);

/// It never ends by itself.
pub(crate) async fn run(client: &kube::Client, settings: &Settings, metrics: &Metrics) {
    let all = watcher::Config::default;
    let controller = |kind: Kind| {
        let config = controller::Config::default().concurrency(CONCURRENCY).debounce(DEBOUNCE);
        Controller::new_with(kind.everywhere(client), all(), kind.resource()).with_config(config)
    };
    let cluster = |namespace: &str, name: &str| ObjectRef::new_with(name, Kind::CLUSTER.resource()).within(namespace);

    // Edits to the other objects of a cluster are found by the next pass, which is never far off.
    let mut clusters = controller(Kind::CLUSTER);
    for kind in [Kind::STATEFUL_SET, Kind::POD, Kind::CLAIM, Kind::SECRET] {
        let labelled =
            move |object: DynamicObject| Some(cluster(&object.namespace()?, object.labels().get(CLUSTER_LABEL)?));
        clusters =
            clusters.watches_with(kind.everywhere(client), kind.resource(), all().labels(CLUSTER_LABEL), labelled);
    }
    let granting = move |access: DynamicObject| {
        text(&access, "/status/cluster")?.split_once('/').map(|(namespace, name)| cluster(namespace, name))
    };
    let clusters = clusters.watches_with(Kind::ACCESS.everywhere(client), Kind::ACCESS.resource(), all(), granting);

    let accesses = controller(Kind::ACCESS);
    let known = accesses.store();
    let naming = move |claim: DynamicObject| -> Vec<_> {
        let names_it = |access: &Arc<DynamicObject>| {
            let mut claims = access.data["spec"]["claims"].as_array().into_iter().flatten();
            access.metadata.namespace == claim.metadata.namespace && claims.any(|name| *name == claim.name_any())
        };
        let found = known.state().into_iter().filter(names_it);
        found.map(|access| ObjectRef::from_obj_with(&*access, Kind::ACCESS.resource())).collect()
    };
    let accesses = accesses.watches_with(Kind::CLAIM.everywhere(client), Kind::CLAIM.resource(), all(), naming);

    let context = Arc::new(Context {
        client: client.clone(),
        settings: settings.clone(),
        metrics: metrics.clone(),
        applied: Applied::default(),
        clusters: metrics.clusters.clone(),
        accesses: accesses.store(),
        started: Timestamp::now(),
    });
    let tidying = tidy(clusters.store(), &context);
    tokio::join!(drive(Kind::CLUSTER, clusters, &context), drive(Kind::ACCESS, accesses, &context), tidying);
}

async fn drive(kind: Kind, controller: Controller<DynamicObject>, context: &Arc<Context>) {
    let reconcile = move |object: Arc<DynamicObject>, context: Arc<Context>| async move {
        let outcome = pass(kind, &object, &context).await;
        context.metrics.count_pass(kind, outcome.is_err());
        outcome
    };
    let retry = move |object: Arc<DynamicObject>, error: &Error, _| {
        let (namespace, name) = (object.namespace(), object.name_any());
        tracing::warn!(kind = kind.name, namespace, name, "will try again: {}", error.in_full());
        Action::requeue(RETRY)
    };
    let outcomes = controller.run(reconcile, retry, context.clone());
    let note = |outcome| async move {
        if let Err(controller::Error::QueueError(error)) = outcome {
            tracing::warn!(%error, "a watch failed, and will be started again");
        }
    };
    outcomes.for_each(note).await;
}

async fn pass(kind: Kind, object: &DynamicObject, context: &Context) -> Result<Action> {
    // The watch may lag, and no step must follow from an old spec.
    let scope = context.within(&object.namespace().unwrap_or_default());
    let fresh = scope.get(kind, &object.name_any()).await?;
    // Kubernetes removes what it owned. There is no finalizer, so no order of deletion can leave anything stuck.
    let Some(object) = fresh.filter(|object| object.metadata.deletion_timestamp.is_none()) else {
        return Ok(Action::await_change());
    };
    let pause = if kind == Kind::CLUSTER {
        cluster::reconcile(context, scope, object).await?
    } else {
        access::reconcile(context, scope, object).await?
    };
    Ok(Action::requeue(pause))
}

/// Forgets resources that have gone, since no pass is made for them.
async fn tidy(clusters: Store<DynamicObject>, context: &Context) {
    loop {
        tokio::time::sleep(TIDY).await;
        let resources = clusters.state().into_iter().chain(context.accesses.state());
        let uids: BTreeSet<String> = resources.filter_map(|resource| resource.uid()).collect();
        context.applied.retain(|owner| uids.contains(owner));
        context.clusters.lock().retain(|_, known| uids.contains(&known.uid));
    }
}
