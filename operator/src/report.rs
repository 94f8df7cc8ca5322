//! Turns what was seen into the `BlobCluster`'s status.

use blobweave_crds::{BlobCluster, BlobClusterStatus, ConditionType};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use crate::error::Refusal;
use crate::fetch::Existing;
use crate::plan::{Plan, Role};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum State {
    /// Nothing moves until a person acts.
    Refused(Refusal),
    /// Not serving, for a cause that may pass by itself.
    Waiting { reason: &'static str, message: String },
    /// With what keeps it from being healthy, if anything.
    Serving { problems: Vec<String> },
}

/// The first few problems: a condition's message has a limit.
pub(crate) fn summary(problems: &[String]) -> String {
    problems[..problems.len().min(10)].join("; ")
}

pub(crate) fn status(
    cluster: &BlobCluster,
    plan: &Plan,
    existing: &Existing,
    state: &State,
    now: &Time,
) -> BlobClusterStatus {
    let before = cluster.status.clone().unwrap_or_default();
    let condition = |kind: ConditionType, holds: bool, reason: &str, message: &str| {
        let status = if holds { "True" } else { "False" };
        let unchanged = before.condition(kind).filter(|old| old.status == status);
        Condition {
            type_: kind.as_str().into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: cluster.metadata.generation,
            last_transition_time: unchanged.map_or(now, |old| &old.last_transition_time).clone(),
        }
    };

    let (serving, reason, message) = match state {
        State::Refused(Refusal { reason, message }) | State::Waiting { reason, message } => {
            (false, *reason, &**message)
        }
        State::Serving { .. } => (true, "Serving", "the cluster serves reads and writes"),
    };
    let healthy = match state {
        State::Serving { problems } if problems.is_empty() => {
            condition(ConditionType::Healthy, true, "AllUp", "every member is up, and no copy is missing")
        }
        State::Serving { problems } => condition(ConditionType::Healthy, false, "Degraded", &summary(problems)),
        _ => condition(ConditionType::Healthy, false, reason, message),
    };
    let mut conditions = vec![condition(ConditionType::Ready, serving, reason, message), healthy];
    if matches!(state, State::Refused(_)) {
        conditions.push(condition(ConditionType::Stalled, true, reason, message));
    }

    let ready_of = |role: Role| {
        let sets = || plan.sets().filter(|set| set.role == role);
        let ready: usize = sets().filter_map(|set| existing.ready_pods.get(&set.name)).sum();
        Some(format!("{ready}/{}", sets().map(|set| set.replicas).sum::<usize>()))
    };
    BlobClusterStatus {
        observed_generation: cluster.metadata.generation,
        conditions,
        cluster_id: existing.record.as_ref().map(|record| record.cluster_id.clone()).or(before.cluster_id),
        endpoints: plan.endpoints(),
        admin_secret: None,
        version_managers: ready_of(Role::VersionManager),
        metadata_shards: ready_of(Role::MetadataShard),
        providers: ready_of(Role::Provider),
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;

    use super::*;
    use crate::plan::example;

    #[test]
    fn a_condition_keeps_its_time_until_it_flips() {
        let mut cluster = example(serde_json::json!({}));
        let plan = Plan::of(&cluster);
        let mut report = |second: i64, state: State| {
            let now = Time(Timestamp::from_second(second).unwrap());
            let status = status(&cluster, &plan, &Existing::default(), &state, &now);
            let seen = status
                .conditions
                .iter()
                .map(|c| format!("{}={}@{}", c.type_, c.status, c.last_transition_time.0.as_second()));
            let seen = seen.collect::<Vec<_>>().join(" ");
            cluster.status = Some(status);
            seen
        };
        let refused = State::Refused(Refusal { reason: "NameTaken", message: String::new() });
        assert_eq!(report(1, refused), "Ready=False@1 Healthy=False@1 Stalled=True@1");
        assert_eq!(
            report(2, State::Serving { problems: vec!["a store is down".into()] }),
            "Ready=True@2 Healthy=False@1"
        );
        assert_eq!(report(3, State::Serving { problems: vec![] }), "Ready=True@2 Healthy=True@3");
    }
}
