//! Stores that are not wanted are drained, if those that stay can take what they hold.

use std::collections::BTreeSet;

use super::{Step, Verdict, refuse, step, wait};
use crate::cluster::plan::{Family, Member, MemberSet, Plan, Role, Standing};
use crate::cluster::sight::{Server, Sight};

const REASON: &str = "Draining";

pub(super) fn next(plan: &Plan, family: Family, sight: &Sight) -> Option<Verdict> {
    let staying = || plan.sets_in(family).flat_map(MemberSet::staying);
    if let Some(member) = staying().find(|member| member.standing() == Standing::Leaving) {
        let (claim, message) = (member.claim.clone()?, format!("putting {} back into use", member.name));
        let is_draining = sight.server(member).is_some_and(|store| store.draining);
        return step(
            if is_draining { Step::Undrain(claim) } else { Step::Mark(claim, Standing::Member) },
            "Recalling",
            message,
        );
    }

    let surplus = plan.sets_in(family).flat_map(MemberSet::surplus);
    let leaving: Vec<(&Member, &Server)> = surplus.filter_map(|member| Some((member, sight.server(member)?))).collect();
    // All are drained together, so that nothing moves to a store that is itself to go.
    if let Some((member, _)) = leaving.iter().rev().find(|(_, store)| !store.draining) {
        if let Some(absent) = staying().find(|member| !sight.is_up(member)) {
            return wait(
                REASON,
                format!("waiting for {} to be up before any drain ({})", absent.name, plan.where_to_look()),
            );
        }
        let staying: Vec<&Server> =
            staying().filter_map(|member| sight.server(member)).filter(|it| !it.draining).collect();
        let leaving: Vec<&Server> = leaving.iter().map(|(_, store)| *store).collect();
        if let Some(cause) = obstacle(plan, family, &staying, &leaving, sight) {
            return refuse(
                "UnsafeRemoval",
                format!("{} is not removed: {cause}. Add stores, or put it back in the spec", member.name),
            );
        }
        return step(Step::Drain(member.claim.clone()?), REASON, format!("draining {}", member.name));
    }
    if let Some((member, store)) = leaving.iter().rev().find(|(_, store)| store.groups > 0) {
        return wait(REASON, format!("{} is being drained, and is still in {} groups", member.name, store.groups));
    }
    let stray = plan.sets_in(family).filter(|set| !set.surplus().is_empty()).find_map(|set| sight.stray(set))?;
    let message = format!(
        "store {} at {} holds data and may be any of the pods: waiting for it to be up",
        stray.id, stray.address
    );
    wait(REASON, message)
}

/// The version managers check each drain alone. This checks them as a whole, so that none begins if not all can end.
fn obstacle(plan: &Plan, family: Family, staying: &[&Server], leaving: &[&Server], sight: &Sight) -> Option<String> {
    let hosts = |pool: Option<&String>| {
        let stores = staying.iter().filter(|store| pool.is_none() || store.pool.as_ref() == pool);
        stores.map(|store| &store.host).collect::<BTreeSet<_>>().len()
    };
    let mut volumes = sight
        .volumes
        .iter()
        .filter(|volume| family == Family { role: Role::Provider, ephemeral: plan.is_ephemeral(volume.pool.as_ref()) });
    if let Some(volume) = volumes.find(|volume| hosts(volume.pool.as_ref()) < volume.copies) {
        let pool = volume.pool.as_ref().map(|pool| format!(" of pool {pool}")).unwrap_or_default();
        let (name, copies, left) = (&volume.name, volume.copies, hosts(volume.pool.as_ref()));
        return Some(format!("volume {name} needs providers{pool} on {copies} hosts, and they would remain on {left}"));
    }
    // What no volume names is garbage, and the disks take it.
    if family.ephemeral && staying.is_empty() {
        return None;
    }
    // Shards share a host if they must.
    let places = if family.role == Role::Provider { hosts(None) } else { staying.len() };
    let affected = sight.groups.iter().filter(|group| leaving.iter().any(|store| group.members.contains(&store.id)));
    let copies = affected.map(|group| group.members.len()).max().unwrap_or_default();
    if places < copies {
        return Some(format!(
            "the cluster has groups of {copies} stores, and there would be a place for only {places}"
        ));
    }
    // Once a drain has begun, what it has moved counts twice until it ends.
    let to_move = leaving.iter().map(|store| store.stored_bytes).fold(0, u64::saturating_add);
    let room = staying.iter().map(|store| store.free_bytes).fold(0, u64::saturating_add);
    (to_move > room && leaving.iter().all(|store| !store.draining))
        .then(|| format!("{to_move} bytes would have to move, and the other stores have room for {room}"))
}
