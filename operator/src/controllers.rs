//! The controllers: what each one watches, and how a change leads to a reconcile and a requeue.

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

use crate::api::{Kind, elements, string_at};
use crate::cluster::CLUSTER_LABEL;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::owner::ApplyCache;
use crate::{Settings, access, cluster, share};

/// How many resources of one kind are reconciled at once, so that a cluster that does not answer blocks no other.
const CONCURRENCY: u16 = 32;
/// Changes come in bursts, and those within this time share one reconcile.
const DEBOUNCE: Duration = Duration::from_millis(200);
const REQUEUE_AFTER_ERROR: Duration = Duration::from_secs(2);
const PRUNE_INTERVAL: Duration = Duration::from_secs(10);

/// Runs the controllers until the future is dropped.
pub(crate) async fn run(client: &kube::Client, settings: &Settings, metrics: &Metrics) {
    let clusters = cluster_controller(client);
    let accesses = access_controller(client);
    let context = Arc::new(Context {
        client: client.clone(),
        settings: settings.clone(),
        metrics: metrics.clone(),
        apply_cache: ApplyCache::default(),
        clusters: metrics.clusters.clone(),
        accesses: accesses.store(),
        leader_since: Timestamp::now(),
    });
    let pruning = prune_caches(clusters.store(), &context);
    tokio::join!(
        run_controller(Kind::CLUSTER, clusters, &context),
        run_controller(Kind::ACCESS, accesses, &context),
        run_controller(Kind::SHARE, new_controller(client, Kind::SHARE), &context),
        pruning
    );
}

fn new_controller(client: &kube::Client, kind: Kind) -> Controller<DynamicObject> {
    let config = controller::Config::default().concurrency(CONCURRENCY).debounce(DEBOUNCE);
    Controller::new_with(kind.unscoped_api(client), watcher::Config::default(), kind.resource()).with_config(config)
}

fn cluster_ref(namespace: &str, name: &str) -> ObjectRef<DynamicObject> {
    ObjectRef::new_with(name, Kind::CLUSTER.resource()).within(namespace)
}

/// Reconciles a `BlobCluster` when one of its main objects changes, or a `BlobAccess` that names it.
fn cluster_controller(client: &kube::Client) -> Controller<DynamicObject> {
    let mut controller = new_controller(client, Kind::CLUSTER);
    // The cluster's other objects need no watch: the periodic requeue soon finds an edit to them.
    for kind in [Kind::STATEFUL_SET, Kind::POD, Kind::CLAIM, Kind::SECRET] {
        let labelled = watcher::Config::default().labels(CLUSTER_LABEL);
        let cluster_of_object =
            |object: DynamicObject| Some(cluster_ref(&object.namespace()?, object.labels().get(CLUSTER_LABEL)?));
        controller = controller.watches_with(kind.unscoped_api(client), kind.resource(), labelled, cluster_of_object);
    }

    let cluster_of_access = |access: DynamicObject| {
        let (namespace, name) = string_at(&access, "/status/cluster")?.split_once('/')?;
        Some(cluster_ref(namespace, name))
    };
    let accesses = Kind::ACCESS.unscoped_api(client);
    controller.watches_with(accesses, Kind::ACCESS.resource(), watcher::Config::default(), cluster_of_access)
}

/// Reconciles a `BlobAccess` when a claim that it lists changes.
fn access_controller(client: &kube::Client) -> Controller<DynamicObject> {
    let controller = new_controller(client, Kind::ACCESS);
    let accesses = controller.store();
    let accesses_of_claim = move |claim: DynamicObject| -> Vec<_> {
        let listing = accesses.state().into_iter().filter(|access| lists_claim(access, &claim));
        listing.map(|access| ObjectRef::from_obj_with(&*access, Kind::ACCESS.resource())).collect()
    };
    let claims = Kind::CLAIM.unscoped_api(client);
    controller.watches_with(claims, Kind::CLAIM.resource(), watcher::Config::default(), accesses_of_claim)
}

fn lists_claim(access: &DynamicObject, claim: &DynamicObject) -> bool {
    access.metadata.namespace == claim.metadata.namespace
        && elements(&access.data["spec"]["claims"]).iter().any(|name| *name == claim.name_any())
}

async fn run_controller(kind: Kind, controller: Controller<DynamicObject>, context: &Arc<Context>) {
    let reconcile_and_count = move |object: Arc<DynamicObject>, context: Arc<Context>| async move {
        let outcome = reconcile(kind, &object, &context).await;
        context.metrics.count_reconcile(kind, outcome.is_err());
        outcome
    };
    let requeue_after_error = move |object: Arc<DynamicObject>, error: &Error, _| {
        let namespace = object.namespace();
        let name = object.name_any();
        tracing::warn!(kind = kind.name, namespace, name, "will try again: {}", error.with_causes());
        Action::requeue(REQUEUE_AFTER_ERROR)
    };
    let log_failed_watch = |outcome| async move {
        if let Err(controller::Error::QueueError(error)) = outcome {
            tracing::warn!(%error, "a watch failed, and will be started again");
        }
    };
    controller.run(reconcile_and_count, requeue_after_error, context.clone()).for_each(log_failed_watch).await;
}

async fn reconcile(kind: Kind, cached: &DynamicObject, context: &Context) -> Result<Action> {
    // The watch may lag, and no operation may follow from an old spec. So the resource is read again.
    let scope = context.scope(&cached.namespace().unwrap_or_default());
    let live = scope.get(kind, &cached.name_any()).await?;

    // Kubernetes deletes what a deleted resource owned. There is no finalizer, so no order of deletion can get stuck.
    let Some(object) = live.filter(|object| object.metadata.deletion_timestamp.is_none()) else {
        return Ok(Action::await_change());
    };
    let requeue_after = match kind {
        Kind::CLUSTER => cluster::reconcile(context, scope, object).await?,
        Kind::ACCESS => access::reconcile(context, scope, object).await?,
        _ => share::reconcile(context, scope, object).await?,
    };
    Ok(Action::requeue(requeue_after))
}

/// Drops deleted resources from the caches, since no reconcile runs for them.
async fn prune_caches(clusters: Store<DynamicObject>, context: &Context) {
    loop {
        tokio::time::sleep(PRUNE_INTERVAL).await;
        let resources = clusters.state().into_iter().chain(context.accesses.state());
        let uids: BTreeSet<String> = resources.filter_map(|resource| resource.uid()).collect();
        context.apply_cache.retain(|owner_uid| uids.contains(owner_uid));
        context.clusters.lock().retain(|_, cluster| uids.contains(&cluster.uid));
    }
}
