//! Reconciles one `BlobShare`, which takes only a status: the CSI driver reads the spec when a claim names the share.

use std::time::Duration;

use blobweave_client::{Client, ErrorKind};
use blobweave_crds::{BlobShare, BlobShareSpec, BlobShareStatus, SHARE_ANNOTATION, VolumeHandle};
use jiff::Timestamp;
use kube::api::DynamicObject;
use serde_json::json;

use crate::api::{Kind, ObjectVersion, Scope};
use crate::claims::BoundClaim;
use crate::conditions::{Conditions, Explanation, Progress};
use crate::context::{Context, cluster_key};
use crate::error::{Error, Result};

const REQUEUE_WHILE_RECONCILING: Duration = Duration::from_secs(5);
const REQUEUE_WHILE_STEADY: Duration = Duration::from_secs(60);

/// Returns the time until the next reconcile.
pub(crate) async fn reconcile(context: &Context, scope: Scope, object: DynamicObject) -> Result<Duration> {
    let version = ObjectVersion::of(&object);
    let share: BlobShare = object.try_parse().map_err(Error::unparsable)?;
    let previous = share.status.unwrap_or_default();
    let generation = share.metadata.generation;
    let conditions = Conditions { previous: &previous.conditions, generation, now: Timestamp::now() };

    let progress = match find_blocker(context, &scope, &share.spec).await? {
        // An outage says nothing against a tag that was there.
        Some(blocker) if blocker.explanation().reason == "Unreachable" && conditions.was_ready() => {
            return Ok(REQUEUE_WHILE_STEADY);
        }
        Some(blocker) => blocker,
        None => {
            let name = format!("{}/{}", scope.namespace, version.name);
            let message = format!("a ReadOnlyMany claim gets it with the annotation {SHARE_ANNOTATION}: {name}");
            Progress::Ready(Explanation::new("Shared", message))
        }
    };
    let status = BlobShareStatus { observed_generation: generation, conditions: conditions.for_progress(&progress) };
    if status != previous {
        let event = conditions.deserves_event(&progress).then_some(&progress);
        scope.report(Kind::SHARE, &version, json!(status), event).await?;
    }
    Ok(if matches!(progress, Progress::Reconciling(_)) { REQUEUE_WHILE_RECONCILING } else { REQUEUE_WHILE_STEADY })
}

async fn find_blocker(context: &Context, scope: &Scope, spec: &BlobShareSpec) -> Result<Option<Progress>> {
    let handle = match BoundClaim::read(scope, &spec.claim, "spec.claim").await? {
        Ok(bound) => bound.handle,
        Err(blocker) => return Ok(Some(blocker)),
    };
    let Some(tag) = &spec.tag else { return Ok(None) };
    Ok(match has_tag(context, &handle, tag).await {
        Ok(true) => None,
        Ok(false) => {
            let message = format!("the claim {0} has no tag {tag}: run `kubectl blobweave tag {0} {tag}`", spec.claim);
            Some(Progress::reconciling("TagMissing", message))
        }
        Err(error) => Some(Progress::reconciling("Unreachable", format!("cannot look for the tag {tag}: {error:#}"))),
    })
}

async fn has_tag(context: &Context, handle: &VolumeHandle, tag: &str) -> blobweave_client::Result<bool> {
    let key = cluster_key(&handle.namespace, &handle.cluster);
    let config = context.clusters.lock().get(&key).and_then(|cached| cached.config.clone());
    let unknown = || blobweave_client::Error::new(ErrorKind::Unavailable, format!("BlobCluster {key} is not ready"));
    let client = Client::connect(config.ok_or_else(unknown)?).await?;
    let found = async { client.volume(&handle.volume).await?.tags().await }.await;
    client.close().await;
    Ok(found?.iter().any(|found| found.name == tag))
}
