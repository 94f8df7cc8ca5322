//! Turns what was seen into the `BlobCluster`'s status.

use blobweave_crds::{BlobCluster, BlobClusterStatus, ConditionType};

use super::plan::{Member, Plan, Role};
use super::sight::Sight;
use crate::conditions::{Conditions, Progress, Remark};
use crate::tls;

fn absent<'a>(plan: &'a Plan, sight: &'a Sight) -> impl Iterator<Item = &'a Member> {
    plan.sets.iter().flat_map(|set| set.staying()).filter(|member| !sight.is_up(member))
}

/// How a cluster is that has no step left to take.
///
/// It is ready only once every member has been up, since a claim made sooner might find too few hosts for its copies, and
/// an upgrade is not over sooner. After that, a member that fails costs only its health.
pub(super) fn settled(cluster: &BlobCluster, plan: &Plan, sight: &Sight, was_ready: bool) -> Progress {
    match absent(plan, sight).next() {
        Some(member) if !was_ready => {
            Progress::Working(Remark::new("Joining", format!("waiting for {} ({})", member.name, plan.where_to_look())))
        }
        _ if !sight.serving => {
            let reason =
                if cluster.spec.restore_from.is_some() && is_restoring(sight) { "Restoring" } else { "NotServing" };
            Progress::Working(Remark::new(reason, sight.problems.join("; ")))
        }
        _ => Progress::Done(Remark::new("Serving", "the cluster serves reads and writes, and is as the spec says")),
    }
}

/// Until the catalogue is in, a cluster has no groups.
fn is_restoring(sight: &Sight) -> bool {
    sight.groups.is_empty() || sight.archive.as_ref().is_some_and(|(archive, _)| archive.restoring)
}

fn archiving(sight: &Sight) -> Result<Remark, Remark> {
    match &sight.archive {
        Some((_, Some(problem))) => Err(Remark::new("Failing", problem)),
        Some((archive, None)) if archive.recovery_point.is_some() => {
            Ok(Remark::new("Current", "recovery points are being made"))
        }
        _ => Err(Remark::new("Beginning", "the archive has no recovery point yet")),
    }
}

fn health(plan: &Plan, sight: &Sight) -> Result<Remark, Remark> {
    let absent = absent(plan, sight).map(|member| format!("{} is not up", member.name));
    let problems: Vec<String> = absent.chain(sight.problems.iter().cloned()).collect();
    if problems.is_empty() {
        return Ok(Remark::new("AllUp", "every member is up, and no copy is missing"));
    }
    Err(Remark::new(if sight.serving { "Degraded" } else { "NotServing" }, problems.join("; ")))
}

pub(super) fn status(
    cluster: &BlobCluster,
    plan: &Plan,
    sight: Option<&Sight>,
    progress: &Progress,
    conditions: &Conditions,
) -> BlobClusterStatus {
    let judged = |kind: ConditionType, judge: &dyn Fn(&Sight) -> Result<Remark, Remark>| {
        let outcome = sight.map_or_else(|| Err(progress.remark().clone()), judge);
        let (Ok(remark) | Err(remark)) = &outcome;
        conditions.one(kind, outcome.is_ok(), remark)
    };
    let mut all = conditions.of(progress);
    all.insert(1, judged(ConditionType::Healthy, &|sight| health(plan, sight)));
    all.extend(cluster.spec.archive.as_ref().map(|_| judged(ConditionType::Archiving, &archiving)));

    let ready_of = |role: Role| {
        let ready = plan.sets_of(role).flat_map(|set| &set.members).filter(|member| member.is_ready()).count();
        Some(format!("{ready}/{}", plan.sets_of(role).map(|set| set.wanted).sum::<usize>()))
    };
    let has_archive = cluster.spec.archive.is_some() || cluster.spec.restore_from.is_some();
    let known_id = || cluster.status.as_ref()?.cluster_id.clone();
    BlobClusterStatus {
        observed_generation: cluster.metadata.generation,
        conditions: all,
        cluster_id: plan.record.as_ref().map(|record| record.cluster_id.clone()).or_else(known_id),
        endpoints: plan.endpoints(plan.managers().staying()),
        admin_secret: cluster.spec.tls.enabled.then(|| tls::admin_secret(&plan.name)),
        // The CRD's rules go by it, so it must not be lost while the cluster is away.
        archive: sight
            .and_then(|sight| Some(sight.archive.clone()?.0))
            .or_else(|| cluster.status.as_ref()?.archive.clone().filter(|_| has_archive)),
        version_managers: ready_of(Role::VersionManager),
        metadata_shards: ready_of(Role::MetadataShard),
        providers: ready_of(Role::Provider),
    }
}
