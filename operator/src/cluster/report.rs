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
pub(super) fn settled(plan: &Plan, sight: &Sight, was_ready: bool) -> Progress {
    match absent(plan, sight).next() {
        Some(member) if !was_ready => {
            Progress::Working(Remark::new("Joining", format!("waiting for {} ({})", member.name, plan.where_to_look())))
        }
        _ if !sight.serving => Progress::Working(Remark::new("NotServing", sight.problems.join("; "))),
        _ => Progress::Done(Remark::new("Serving", "the cluster serves reads and writes, and is as the spec says")),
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
    let health = sight.map_or_else(|| Err(progress.remark().clone()), |sight| health(plan, sight));
    let (Ok(remark) | Err(remark)) = &health;
    let mut all = conditions.of(progress);
    all.insert(1, conditions.one(ConditionType::Healthy, health.is_ok(), remark));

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
        version_managers: ready_of(Role::VersionManager),
        metadata_shards: ready_of(Role::MetadataShard),
        providers: ready_of(Role::Provider),
    }
}
