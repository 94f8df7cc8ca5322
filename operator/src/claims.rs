//! Finds the Blobweave volume behind a PersistentVolumeClaim that a `BlobAccess` or a `BlobShare` names.

use blobweave_crds::{DRIVER, ReaderHandle, VolumeHandle};
use kube::ResourceExt;
use kube::api::DynamicObject;

use crate::api::{Kind, Scope, string_at};
use crate::conditions::Progress;
use crate::error::Result;

pub(crate) struct BoundClaim {
    pub handle: VolumeHandle,
    pub persistent_volume: DynamicObject,
}

impl BoundClaim {
    /// The inner error says why the claim has no volume. `field` is where the resource names the claim.
    pub async fn read(scope: &Scope, name: &str, field: &str) -> Result<Result<Self, Progress>> {
        let Some(claim) = scope.get(Kind::CLAIM, name).await? else {
            let message = format!("there is no claim {name} in this namespace: create it, or change {field}");
            return Ok(Err(Progress::reconciling("ClaimMissing", message)));
        };
        let volume = match string_at(&claim, "/spec/volumeName").filter(|volume| !volume.is_empty()) {
            Some(volume) => scope.cluster_wide().get(Kind::PERSISTENT_VOLUME, volume).await?,
            None => None,
        };
        Ok(Self::check(&claim, volume, field))
    }

    /// `volume` is the PersistentVolume that the claim names.
    pub fn check(claim: &DynamicObject, volume: Option<DynamicObject>, field: &str) -> Result<Self, Progress> {
        let name = claim.name_any();
        let Some(volume) = volume.filter(|volume| is_bound_to(volume, claim)) else {
            let message = format!("the claim {name} is not bound yet: see `kubectl describe pvc {name}`");
            return Err(Progress::reconciling("ClaimUnbound", message));
        };

        let deny = |cause: &str| Progress::stalled("ForeignClaim", format!("the claim {name} {cause}"));
        let handle = string_at(&volume, "/spec/csi/volumeHandle").unwrap_or_default();
        if string_at(&volume, "/spec/csi/driver") != Some(DRIVER) {
            return Err(deny(&format!("is not served by Blobweave: change {field}")));
        } else if ReaderHandle::parse(handle).is_some() {
            return Err(deny(&format!("shows a BlobShare, and can only be mounted or cloned: change {field}")));
        }
        let handle = handle.parse().map_err(|error| deny(&format!("has a faulty PersistentVolume: {error}")))?;
        Ok(Self { handle, persistent_volume: volume })
    }
}

/// Anyone can write any volume's name into a claim, so only the volume's reference to the claim proves the binding.
fn is_bound_to(volume: &DynamicObject, claim: &DynamicObject) -> bool {
    string_at(volume, "/spec/claimRef/uid").is_some_and(|uid| claim.metadata.uid.as_deref() == Some(uid))
}
