//! Turns what was seen into the `BlobCluster`'s status.

use blobweave_crds::{ArchiveStatus, BlobCluster, BlobClusterStatus, ConditionType};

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
    if let Some(field) = unnamed_archive(cluster, sight) {
        let message = format!(
            "some data is only in an archive that the spec does not name: apply the BlobCluster anew with its {field}"
        );
        return Progress::Refused(Remark::new("ArchiveMissing", message));
    }
    let is_restoring = archive(cluster, Some(sight)).is_some_and(|archive| archive.restoring);
    match absent(plan, sight).next() {
        Some(member) if !was_ready => {
            Progress::Working(Remark::new("Joining", format!("waiting for {} ({})", member.name, plan.where_to_look())))
        }
        _ if !sight.serving => {
            let reason = if is_restoring { "Restoring" } else { "NotServing" };
            Progress::Working(Remark::new(reason, sight.problems.join("; ")))
        }
        _ => Progress::Done(Remark::new("Serving", "the cluster serves reads and writes, and is as the spec says")),
    }
}

/// The CRD's rules do not see a `BlobCluster` that is deleted and applied again without it.
fn unnamed_archive(cluster: &BlobCluster, sight: &Sight) -> Option<&'static str> {
    let (archive, problem) = sight.archive.as_ref()?;
    let lacks_own = archive.in_use && problem.is_some() && cluster.spec.archive.is_none();
    lacks_own
        .then_some("archive")
        .or((archive.restoring && cluster.spec.restore_from.is_none()).then_some("restoreFrom"))
}

/// The CRD's rules go by it, so it stays as it was while the cluster does not serve. A restore lasts from the start.
fn archive(cluster: &BlobCluster, sight: Option<&Sight>) -> Option<ArchiveStatus> {
    let (is_kept, is_restored) = (cluster.spec.archive.is_some(), cluster.spec.restore_from.is_some());
    let blank = |restoring| ArchiveStatus { recovery_point: None, in_use: false, restoring };
    let status = match sight.filter(|sight| sight.serving) {
        Some(sight) => sight.archive.clone().map_or(blank(false), |(archive, _)| archive),
        None => cluster.status.as_ref().and_then(|status| status.archive.clone()).unwrap_or(blank(is_restored)),
    };
    (is_kept || is_restored).then_some(status)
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

    let known_id = || cluster.status.as_ref()?.cluster_id.clone();
    BlobClusterStatus {
        observed_generation: cluster.metadata.generation,
        conditions: all,
        cluster_id: plan.record.as_ref().map(|record| record.cluster_id.clone()).or_else(known_id),
        endpoints: plan.endpoints(plan.managers().staying()),
        admin_secret: cluster.spec.tls.enabled.then(|| tls::admin_secret(&plan.name)),
        archive: archive(cluster, sight),
        version_managers: ready_of(Role::VersionManager),
        metadata_shards: ready_of(Role::MetadataShard),
        providers: ready_of(Role::Provider),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::cluster::example::{self, World};

    #[test]
    fn a_restore_lasts_until_the_cluster_serves_with_nothing_left_and_needs_its_source_until_then() {
        let cluster = example::cluster(&json!({"restoreFrom": {"url": "s3://old"}}));
        let World { plan, mut sight } = World::new(json!({}));
        let is_restoring = |sight: Option<&Sight>| archive(&cluster, sight).unwrap().restoring;
        assert!(is_restoring(None) && !is_restoring(Some(&sight)));
        sight.serving = false;
        assert_eq!(settled(&cluster, &plan, &sight, false).remark().reason, "Restoring");

        sight.serving = true;
        sight.archive = Some((ArchiveStatus { recovery_point: None, in_use: false, restoring: true }, None));
        assert!(is_restoring(Some(&sight)));
        let reason = |cluster: &BlobCluster| settled(cluster, &plan, &sight, false).remark().reason;
        assert_eq!([reason(&cluster), reason(&example::cluster(&json!({})))], ["Serving", "ArchiveMissing"]);
    }
}
