//! What to do next, from the plan and from what the cluster says. Nothing here takes a client, or remembers.

mod disks;
mod managers;
mod restarts;
mod stores;
#[cfg(test)]
mod tests;

use jiff::Timestamp;

use super::plan::{Claim, Family, Member, MemberSet, Plan, Role, Standing};
use super::sight::Sight;
use crate::api::Seen;
use crate::conditions::Remark;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Step {
    Mark(Claim, Standing),
    /// Marks the claim as leaving first.
    Drain(Claim),
    Undrain(Claim),
    AddManager {
        address: String,
    },
    /// Marks the claim as leaving first.
    RemoveManager(Claim),
    DeleteClaim(Claim),
    /// The Service and StatefulSet of a pool that has no member left.
    DeleteSet(String),
    Expand(Claim, String),
    /// Deletes a StatefulSet but not its pods, so that the next pass makes it with another claim template.
    Replace(Seen),
    /// An eviction, if `gently`, cannot cross with a node drain.
    Restart {
        pod: Seen,
        gently: bool,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Verdict {
    /// With what it is for.
    Do(Step, Remark),
    Wait(Remark),
    Refuse(Remark),
}

fn step(step: Step, reason: &'static str, message: String) -> Option<Verdict> {
    Some(Verdict::Do(step, Remark::new(reason, message)))
}

fn wait(reason: &'static str, message: String) -> Option<Verdict> {
    Some(Verdict::Wait(Remark::new(reason, message)))
}

fn refuse(reason: &'static str, message: String) -> Option<Verdict> {
    Some(Verdict::Refuse(Remark::new(reason, message)))
}

/// A verdict on each matter that is not settled, the most pressing first. One that waits holds up no other: a drain may
/// need the larger disks, and those the restarts.
pub(super) fn decide(plan: &Plan, sight: Option<&Sight>, now: Timestamp) -> Vec<Verdict> {
    let mut verdicts = vec![restarts::mend(plan, sight)];
    verdicts.extend(plan.sets.iter().map(|set| dismiss(set, sight)));
    if let Some(sight) = sight {
        verdicts.push(managers::next(plan, sight));
        verdicts.extend([Family::SHARDS, Family::PROVIDERS, Family::EPHEMERAL].map(|it| stores::next(plan, it, sight)));
    }
    verdicts.extend(plan.sets.iter().map(disks::next));
    verdicts.push(restarts::next(plan, sight, now));
    verdicts.extend(plan.sets.iter().map(disks::awaited));
    verdicts.into_iter().flatten().collect()
}

/// The end of a member's way out: its pod stops, and its claim is deleted, so that none comes back with an old disk.
fn dismiss(set: &MemberSet, sight: Option<&Sight>) -> Option<Verdict> {
    let can_spare = |member: &Member, claim: &Claim| match sight {
        _ if !claim.bound => Some(true),
        sight => sight.map(|sight| sight.can_spare(set, member)),
    };
    // A StatefulSet gives up only its last pod. A version manager that has left cannot be called back.
    if let Some(last) = set.running().last()
        && let Some(claim) = &last.claim
        && (last.ordinal >= set.wanted || (set.role == Role::VersionManager && claim.standing == Standing::Leaving))
        && can_spare(last, claim) == Some(true)
    {
        let message = format!("stopping {}, of which the cluster needs nothing", last.name);
        return step(Step::Mark(claim.clone(), Standing::Retired), "Retiring", message);
    }
    if let Some(member) = set.members.iter().find(|member| member.standing() == Standing::Retired) {
        let (claim, name) = (member.claim.clone()?, &member.name);
        let is_forgotten = sight.is_none_or(|sight| sight.server(member).is_none());
        return match can_spare(member, &claim) {
            Some(false) if !claim.deleted => {
                let message = format!("starting {name} again, since the cluster may need it after all");
                step(Step::Mark(claim, Standing::Leaving), "Recalling", message)
            }
            Some(true) if member.pod.is_none() && is_forgotten && !claim.deleted => {
                let message = format!("deleting the claim {}, which holds nothing that is needed", claim.seen.name);
                step(Step::DeleteClaim(claim), "Retiring", message)
            }
            _ => wait("Retiring", format!("waiting for {name} and its claim to go")),
        };
    }
    let is_over = set.wanted == 0 && set.members.iter().all(|member| member.claim.is_none());
    is_over
        .then(|| step(Step::DeleteSet(set.name.clone()), "Retiring", format!("deleting the empty pool {}", set.name)))?
}
