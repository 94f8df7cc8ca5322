//! Larger disks: first every claim, then the StatefulSet, whose claim template cannot change.

use super::{Step, Verdict, refuse, step, wait};
use crate::cluster::plan::{Claim, MemberSet, Role, bytes};

const REASON: &str = "Resizing";

/// One that is not bound cannot be changed. Its turn comes once it is.
fn claims(set: &MemberSet) -> impl Iterator<Item = &Claim> {
    set.staying().iter().filter_map(|member| member.claim.as_ref()).filter(|claim| claim.bound && !claim.deleted)
}

pub(super) fn next(set: &MemberSet) -> Option<Verdict> {
    let workload = set.workload.as_ref().filter(|workload| workload.revision.is_some() && !set.family().ephemeral)?;
    let (name, size) = (&set.name, &set.storage.size);
    // The CRD's rule does not see a pool that leaves the spec and comes back changed.
    if set.storage.storage_class_name.is_some() && set.storage.storage_class_name != workload.storage.storage_class_name
    {
        let message = format!("the StorageClass of {name} cannot change: give the pool of the new class another name");
        return refuse("ClassChanged", message);
    }
    let (wanted, template) = (bytes(size), bytes(&workload.storage.size));
    if let Some(claim) = claims(set).find(|claim| wanted < template && wanted < bytes(&claim.storage.size)) {
        let is_pool = set.family().role == Role::Provider;
        let other_way = if is_pool { ". For smaller disks, add a pool and remove this one" } else { "" };
        let message = format!(
            "the claim {} cannot shrink to {size}: set the size back to {}{other_way}",
            claim.seen.name, workload.storage.size
        );
        return refuse("DiskShrink", message);
    }
    if let Some(claim) = claims(set).find(|claim| bytes(&claim.storage.size) < wanted) {
        let message = format!("expanding the claim {} to {size}", claim.seen.name);
        return step(Step::Expand(claim.clone(), size.clone()), REASON, message);
    }
    if wanted == template {
        return None;
    }
    // Without its StatefulSet, a surplus claim would look like one that an earlier BlobCluster has left.
    if !set.surplus().is_empty() {
        return wait(REASON, format!("{name} takes its new size once its surplus members have gone"));
    }
    step(
        Step::Replace(workload.seen.clone()),
        REASON,
        format!("making the StatefulSet {name} anew for claims of {size}"),
    )
}

pub(super) fn awaited(set: &MemberSet) -> Option<Verdict> {
    let claim =
        claims(set).find(|claim| claim.capacity_bytes > 0 && claim.capacity_bytes < bytes(&set.storage.size))?;
    let name = &claim.seen.name;
    wait(
        REASON,
        format!("waiting for the claim {name} to reach {}: see `kubectl describe pvc {name}`", set.storage.size),
    )
}
