//! The decide stage: compares the desired and the observed state, and lists what to do or to wait for.
//!
//! Everything here is a pure function of its arguments, and keeps no state between reconciles. Each submodule looks
//! after one concern, and returns `None` if it has nothing to do or to wait for.

mod disks;
mod managers;
#[cfg(test)]
mod node_tests;
mod replacement;
mod retirement;
mod rollout;
mod separation;
mod stores;
#[cfg(test)]
mod tests;

use std::time::Duration;

use jiff::Timestamp;

pub(super) use self::separation::crowded_members;
use super::member::{Claim, Lifecycle, MemberClass, MemberId, Separation};
use super::observed_state::ObservedState;
use super::plan::Plan;
use super::survey::Survey;
use crate::api::ObjectVersion;
use crate::conditions::Explanation;

/// One change to the cluster, which the act stage carries out.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Operation {
    SetLifecycle(Claim, Lifecycle),
    /// Sets the claim to `Leaving`, and then begins to drain its store.
    Drain(Claim),
    Undrain(Claim),
    AddManager {
        address: String,
    },
    /// Sets the claim to `Leaving`, and then removes its version manager from the Raft group.
    RemoveManager(Claim),
    DeleteClaim(Claim),
    /// Marks the claim as discarded and deletes it, so that its member starts again with an empty disk.
    DiscardClaim(Claim),
    /// Begins to drain a store that is down, and whose claim has gone.
    DrainReplaced(MemberId),
    /// Notes the attempt on the claim of the member that stays on a shared host, and then makes the other leave.
    Separate {
        staying: Claim,
        attempt: Separation,
        departure: Box<Operation>,
    },
    /// Deletes the Service and the StatefulSet of a pool that has no member left.
    DeleteSet {
        name: String,
    },
    ExpandClaim {
        claim: Claim,
        size: String,
    },
    /// Deletes a StatefulSet but not its pods, so that the next reconcile creates it with another claim template.
    RecreateStatefulSet(ObjectVersion),
    /// Restarts a pod through its disruption budget, so that the restart cannot race with a node drain.
    EvictPod(ObjectVersion),
    /// Restarts a pod whatever its disruption budget says.
    DeletePod(ObjectVersion),
}

/// Each decision has the explanation that the status and the events show for it.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Decision {
    Run(Box<Operation>, Explanation),
    Wait(Explanation),
    /// A person must act.
    Stall(Explanation),
}

impl Decision {
    fn run(operation: Operation, reason: &'static str, message: String) -> Self {
        Self::Run(Box::new(operation), Explanation::new(reason, message))
    }

    fn wait(reason: &'static str, message: String) -> Self {
        Self::Wait(Explanation::new(reason, message))
    }

    fn stall(reason: &'static str, message: String) -> Self {
        Self::Stall(Explanation::new(reason, message))
    }
}

/// Returns a decision for each concern that is not in its desired state, the most urgent first.
///
/// A concern that waits blocks no other, because they may depend on each other: a drain may need the larger disks, and
/// those may need the rollout.
///
/// Without a `survey`, no member is replaced or moved.
pub(super) fn decide(
    plan: &Plan,
    observed: Option<&ObservedState>,
    survey: Option<&Survey>,
    now: Timestamp,
) -> Vec<Decision> {
    let mut decisions = vec![rollout::replace_broken_pod(plan, observed)];
    if let Some(survey) = survey {
        decisions.extend(plan.sets.iter().map(|set| replacement::release_claim(plan, set, observed)));
        decisions.extend(replacement::replace_lost(plan, observed, survey, now).into_iter().map(Some));
    }
    decisions.extend(plan.sets.iter().map(|set| retirement::retire(set, observed)));
    if let Some(observed) = observed {
        decisions.push(managers::change_membership(plan, observed));
        decisions.extend(MemberClass::STORES.map(|class| stores::drain_surplus(plan, class, observed)));
    }
    decisions.extend(plan.sets.iter().map(disks::resize));
    decisions.push(rollout::restart_next_pod(plan, observed, now));
    decisions.extend(plan.sets.iter().map(disks::await_expansion));
    if let (Some(observed), Some(survey)) = (observed, survey) {
        // A move is never urgent, and a rollout or a drain may make it needless.
        if decisions.iter().all(Option::is_none) {
            decisions.push(separation::separate(plan, observed, survey, now));
        }
        decisions.extend(plan.sets.iter().map(|set| replacement::drain_replaced(plan, set, observed)));
    }
    decisions.into_iter().flatten().collect()
}

pub(super) fn has_passed(since: Timestamp, duration: Duration, now: Timestamp) -> bool {
    since.checked_add(duration).is_ok_and(|end| end <= now)
}
