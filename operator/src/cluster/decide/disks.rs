//! Grows the disks of a set. First every claim is expanded. Then the StatefulSet is recreated, because its claim
//! template is immutable.

use super::{Decision, Operation};
use crate::cluster::member::{Claim, Role};
use crate::cluster::plan::MemberSet;
use crate::cluster::quantities::to_bytes;

const REASON: &str = "Resizing";

/// A claim cannot be expanded before it is bound. A later reconcile gets to it.
fn expandable_claims(set: &MemberSet) -> impl Iterator<Item = &Claim> {
    let claims = set.desired_members().iter().filter_map(|member| member.claim.as_ref());
    claims.filter(|claim| claim.bound && !claim.terminating)
}

pub(super) fn resize(set: &MemberSet) -> Option<Decision> {
    let live = set.live.as_ref()?;
    if live.revision.is_none() || set.is_ephemeral() {
        return None;
    }
    let name = &set.name;
    let size = &set.storage.size;

    // The CRD's rule does not see a pool that leaves the spec and comes back changed.
    if set.storage.storage_class_name.is_some() && set.storage.storage_class_name != live.storage.storage_class_name {
        let message = format!("the StorageClass of {name} cannot change: give the pool of the new class another name");
        return Some(Decision::stall("ClassChanged", message));
    }

    let desired_bytes = to_bytes(size);
    let template_bytes = to_bytes(&live.storage.size);
    if desired_bytes < template_bytes
        && let Some(claim) = expandable_claims(set).find(|claim| desired_bytes < to_bytes(&claim.storage.size))
    {
        let advice =
            if set.role == Role::Provider { ". For smaller disks, add a pool and remove this one" } else { "" };
        let message = format!(
            "the claim {} cannot shrink to {size}: set the size back to {}{advice}",
            claim.object.name, live.storage.size
        );
        return Some(Decision::stall("DiskShrink", message));
    }
    if let Some(claim) = expandable_claims(set).find(|claim| to_bytes(&claim.storage.size) < desired_bytes) {
        let message = format!("expanding the claim {} to {size}", claim.object.name);
        return Some(Decision::run(
            Operation::ExpandClaim { claim: claim.clone(), size: size.clone() },
            REASON,
            message,
        ));
    }
    if desired_bytes == template_bytes {
        return None;
    }

    // Without its StatefulSet, a surplus claim would look like one that an earlier BlobCluster has left.
    if !set.surplus_members().is_empty() {
        return Some(Decision::wait(REASON, format!("{name} takes its new size once its surplus members have gone")));
    }
    let message = format!("making the StatefulSet {name} anew for claims of {size}");
    Some(Decision::run(Operation::RecreateStatefulSet(live.object.clone()), REASON, message))
}

/// Waits while the volume of a claim is smaller than the spec asks for.
pub(super) fn await_expansion(set: &MemberSet) -> Option<Decision> {
    let size = &set.storage.size;
    let claim =
        expandable_claims(set).find(|claim| claim.capacity_bytes > 0 && claim.capacity_bytes < to_bytes(size))?;
    let name = &claim.object.name;
    let message = format!("waiting for the claim {name} to reach {size}: see `kubectl describe pvc {name}`");
    Some(Decision::wait(REASON, message))
}
