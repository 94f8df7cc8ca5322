//! Checks of the spec against what Kubernetes has, which the CRD's rules cannot make. They guard the apply stage.

use super::member::{Claim, Lifecycle, Member};
use super::plan::{MemberSet, Plan};
use super::quantities::to_bytes;
use crate::error::{Error, Result};

/// Refuses a change of a pool's medium. The CRD's rule does not see a pool that leaves the spec and comes back changed.
pub(super) fn check_media(plan: &Plan) -> Result<()> {
    for set in &plan.sets {
        let differs_from_live = set.live.as_ref().is_some_and(|live| live.medium != set.medium);
        if differs_from_live || (set.is_ephemeral() && set.has_disks()) {
            let message =
                format!("the medium of {} cannot change: give the pool of the new medium another name", set.name);
            return Err(Error::Stalled { reason: "MediumChanged", message });
        }
    }
    Ok(())
}

/// Refuses to adopt the claims of an earlier `BlobCluster` with a spec that shrinks them or leaves some out.
pub(super) fn check_adoption(plan: &Plan) -> Result<()> {
    let is_new = |set: &&MemberSet| !set.live.as_ref().is_some_and(|live| live.owned);
    let new_sets: Vec<&MemberSet> = plan.sets.iter().filter(is_new).collect();

    // A store that starts with less capacity than it has filled would drop history to free space.
    for set in &new_sets {
        let sizes = bound_disks(set.desired_members()).map(|claim| &claim.storage.size);
        if let Some(smallest) = sizes.min_by_key(|size| to_bytes(size))
            && to_bytes(smallest) > to_bytes(&set.storage.size)
        {
            let message =
                format!("the claims of {} cannot shrink to {}: set the size to {smallest}", set.name, set.storage.size);
            return Err(Error::Stalled { reason: "DiskShrink", message });
        }
    }

    // A claim that is left out is more likely a mistake than a request to move its data and delete it.
    for set in &new_sets {
        if let Some(claim) = bound_disks(set.surplus_members()).find(|claim| claim.lifecycle == Lifecycle::Active) {
            let message = format!(
                "the spec has no member for the claim {}, which may hold the only copy of some data: add its pool or \
                 replica to the spec, and take it out once the cluster is ready; or, {}",
                claim.object.name,
                plan.reset_hint()
            );
            return Err(Error::Stalled { reason: "MemberMissing", message });
        }
    }
    Ok(())
}

fn bound_disks(members: &[Member]) -> impl Iterator<Item = &Claim> {
    members.iter().filter_map(|member| member.claim.as_ref()).filter(|claim| claim.is_bound_disk())
}
