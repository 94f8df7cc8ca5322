//! Pods of an old template are replaced one at a time across all sets, each only while the whole cluster is healthy.

use std::time::Duration;

use jiff::Timestamp;

use super::{Step, Verdict, step, wait};
use crate::cluster::budget::Budget;
use crate::cluster::plan::{Member, MemberSet, Plan, Pod, Role};
use crate::cluster::sight::Sight;

const REASON: &str = "Upgrading";
/// For how long every pod must have been ready. One that fails as soon as it is used then stops the upgrade.
const PROVEN: Duration = Duration::from_secs(3);

/// Providers first, where a bad version does the least harm. Members that are to go stay as they are.
fn outdated(plan: &Plan) -> impl Iterator<Item = (&MemberSet, &Member, &Pod)> {
    plan.running().rev().filter_map(|(set, member)| {
        let (pod, revision) = (member.pod.as_ref()?, set.workload.as_ref()?.revision.as_ref()?);
        (member.ordinal < set.wanted && pod.revision != *revision).then_some((set, member, pod))
    })
}

/// An outdated pod that does not work is replaced without the wait for health, which may be waiting for just that.
pub(super) fn mend(plan: &Plan, sight: Option<&Sight>) -> Option<Verdict> {
    let is_outdated = |member: &Member| outdated(plan).any(|(_, other, pod)| other.name == member.name && !pod.deleted);
    let works = |member: &Member| sight.map_or(member.is_ready(), |sight| sight.is_up(member));
    // If new pods do not work either, an old one that may come back is worth more.
    let new_ones_work = |set: &MemberSet| set.staying().iter().all(|member| works(member) || is_outdated(member));
    let (_, member, pod) = outdated(plan).find(|(set, member, pod)| {
        let server = sight.and_then(|sight| sight.server(member));
        let is_down = !works(member) && !server.is_some_and(|server| server.up);
        // One that listens may only have been slow to answer, so it takes more to give up on it.
        let mut peers = plan.sets.iter().filter(|other| member.is_ready() || other.family() == set.family());
        // What an ephemeral store holds would go with its pod, and one that is down cannot hand it over.
        let may_hold_pages = member.id().is_some() && (sight.is_none() || server.is_some_and(|it| it.groups > 0));
        let is_unfounded = plan.record.is_none() && set.role == Role::VersionManager && member.id().is_none();
        let is_broken = is_down && peers.all(new_ones_work) && !(set.family().ephemeral && may_hold_pages);
        !pod.deleted && (is_unfounded || is_broken)
    })?;
    let message = format!("replacing {}, which is out of date and does not serve", member.name);
    step(Step::Restart { pod: pod.seen.clone(), gently: false }, REASON, message)
}

pub(super) fn next(plan: &Plan, sight: Option<&Sight>, now: Timestamp) -> Option<Verdict> {
    let mut unsettled = plan.sets.iter().filter(|set| set.workload.as_ref().is_none_or(|it| it.revision.is_none()));
    if let Some(set) = unsettled.next() {
        return wait("Applying", format!("waiting for Kubernetes to take up the StatefulSet {}", set.name));
    }
    let sight = sight?;
    let leads = |member: &Member| sight.server(member).is_some_and(|server| server.leader);
    let (set, member, pod) = outdated(plan).min_by_key(|(_, member, _)| leads(member))?;
    let left = outdated(plan).count();

    let is_proven = |member: &Member| {
        let since = member.pod.as_ref().and_then(|pod| pod.ready_since);
        sight.is_up(member) && since.is_some_and(|since| since.checked_add(PROVEN).is_ok_and(|proven| proven <= now))
    };
    if let Some((_, absent)) = plan.running().find(|(_, member)| !is_proven(member)) {
        return wait(
            REASON,
            format!("{left} pods are out of date: waiting for {} ({})", absent.name, plan.where_to_look()),
        );
    }
    if let Some(problem) = sight.problems.first() {
        return wait(
            REASON,
            format!("{left} pods are out of date: waiting for the cluster to be healthy, as {problem}"),
        );
    }
    // A budget with nothing to spare, as for a single copy, would refuse for ever. It also keeps node drains out.
    let gently = Budget::of(plan, set.family(), Some(sight)).spare > 0;
    step(
        Step::Restart { pod: pod.seen.clone(), gently },
        REASON,
        format!("restarting {}, one of {left} that are out of date", member.name),
    )
}
