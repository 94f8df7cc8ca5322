//! Version managers join and leave one at a time, and only while those that stay are all up.

use super::{Step, Verdict, step, wait};
use crate::cluster::plan::{Plan, Standing};
use crate::cluster::sight::Sight;

const REASON: &str = "ChangingManagers";

pub(super) fn next(plan: &Plan, sight: &Sight) -> Option<Verdict> {
    let set = plan.managers();
    if let Some(member) =
        set.staying().iter().find(|it| it.standing() == Standing::Leaving && sight.server(it).is_some())
    {
        return step(
            Step::Mark(member.claim.clone()?, Standing::Member),
            "Recalling",
            format!("keeping {}", member.name),
        );
    }
    let newcomer = set.staying().iter().find(|member| sight.server(member).is_none_or(|server| server.learner));
    if newcomer.is_none() && set.surplus().is_empty() {
        return None;
    }
    if let Some(stray) = sight.stray(set) {
        let message = format!(
            "version manager {} at {} is none of the pods: wait for the leader to replace it, or run `blobweave \
             manager rm`",
            stray.id, stray.address
        );
        return wait(REASON, message);
    }
    let mut seated = set.staying().iter().filter(|member| sight.server(member).is_some());
    if let Some(member) = seated.find(|member| !sight.is_up(member)) {
        return wait(REASON, format!("waiting for {} to be up and to vote ({})", member.name, plan.where_to_look()));
    }
    match newcomer {
        Some(member) if member.is_ready() && member.standing() == Standing::Member => {
            let message = format!("adding {} to the version managers", member.name);
            step(Step::AddManager { address: plan.endpoint(member) }, REASON, message)
        }
        Some(member) => wait(REASON, format!("waiting for {} to start ({})", member.name, plan.where_to_look())),
        None => {
            let last = set.surplus().last().filter(|last| sight.server(last).is_some())?;
            step(
                Step::RemoveManager(last.claim.clone()?),
                REASON,
                format!("removing {} from the version managers", last.name),
            )
        }
    }
}
