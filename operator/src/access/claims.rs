//! Checks that a `BlobAccess` may open a claim's volume.

use blobweave_crds::{AccessMode, VolumeHandle};
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::json;

use crate::api::{Scope, elements, string_at};
use crate::claims::BoundClaim;
use crate::conditions::Progress;
use crate::error::Result;

/// With this annotation on a PersistentVolume, an administrator lets a `BlobAccess` have another namespace's tenant.
pub(super) const ANY_TENANT_ANNOTATION: &str = "blobweave.io/allow-access";
const PROVISIONED_ANNOTATION: &str = "pv.kubernetes.io/provisioned-by";
const FIELD: &str = "spec.claims";

pub(super) struct Grantable {
    pub handle: VolumeHandle,
    /// The volume has a file system that hosts' kernels mount, and the grant may write.
    pub is_writable_disk: bool,
    /// An administrator has written the PersistentVolume, or annotated it.
    pub allows_any_tenant: bool,
}

/// The inner error says why the claim cannot be granted.
pub(super) async fn resolve(scope: &Scope, name: &str, mode: AccessMode) -> Result<Result<Grantable, Progress>> {
    Ok(BoundClaim::read(scope, name, FIELD).await?.and_then(|bound| authorize(name, bound, mode)))
}

/// A claim opens no more through the API than it does when it is mounted.
fn authorize(name: &str, claim: BoundClaim, mode: AccessMode) -> Result<Grantable, Progress> {
    let BoundClaim { handle, persistent_volume: volume } = claim;
    let writes = mode == AccessMode::ReadWrite;
    if writes && is_read_only(&volume) {
        return Err(Progress::stalled(
            "ReadOnlyClaim",
            format!("the claim {name} is read-only: set the mode to ReadOnly"),
        ));
    }
    let annotations = volume.annotations();
    let allows_any_tenant = !annotations.contains_key(PROVISIONED_ANNOTATION)
        || annotations.get(ANY_TENANT_ANNOTATION).is_some_and(|value| value == "true");
    Ok(Grantable { handle, is_writable_disk: writes && is_formatted(&volume), allows_any_tenant })
}

fn is_formatted(volume: &DynamicObject) -> bool {
    string_at(volume, "/spec/csi/fsType").is_some_and(|fs_type| !fs_type.trim().is_empty())
        && string_at(volume, "/spec/volumeMode") != Some("Block")
}

fn is_read_only(volume: &DynamicObject) -> bool {
    let spec = &volume.data["spec"];
    let mut mount_options = elements(&spec["mountOptions"]).iter().filter_map(|entry| entry.as_str());
    spec["csi"]["readOnly"] == true
        || spec["accessModes"] == json!(["ReadOnlyMany"])
        || mount_options.any(|entry| entry.split(',').any(|option| option.trim() == "ro"))
}

#[cfg(test)]
mod tests {
    use blobweave_crds::DRIVER;
    use serde_json::Value;

    use super::*;

    #[test]
    fn a_claim_opens_only_its_own_volume_and_only_as_a_mount_would() {
        let object = |value: Value| serde_json::from_value::<DynamicObject>(value).unwrap();
        let claim = object(json!({"metadata": {"name": "data", "uid": "ours"}}));
        let volume_or_reason = |pointer: &str, value: &Value, mode| {
            let mut spec = json!({
                "claimRef": {"uid": "ours"},
                "csi": {"driver": DRIVER, "volumeHandle": "storage/main/pvc-1", "readOnly": false, "fsType": ""},
                "accessModes": ["ReadWriteMany"],
                "mountOptions": [],
            });
            *spec.pointer_mut(pointer).unwrap() = value.clone();
            let bound = BoundClaim::check(&claim, Some(object(json!({"metadata": {}, "spec": spec}))), FIELD);
            match bound.and_then(|bound| authorize("data", bound, mode)) {
                Ok(Grantable { handle, is_writable_disk: false, .. }) => handle.volume,
                Ok(Grantable { handle, .. }) => format!("the disk of {}", handle.volume),
                Err(blocker) => blocker.explanation().reason.to_owned(),
            }
        };
        let cases = [
            ("/mountOptions", json!(["noexec"]), "pvc-1", "pvc-1"),
            ("/claimRef/uid", json!("theirs"), "ClaimUnbound", "ClaimUnbound"),
            ("/claimRef", Value::Null, "ClaimUnbound", "ClaimUnbound"),
            ("/csi/driver", json!("other"), "ForeignClaim", "ForeignClaim"),
            ("/csi/volumeHandle", json!("../x"), "ForeignClaim", "ForeignClaim"),
            ("/csi/volumeHandle", json!("storage/main/pvc-1~reader"), "ForeignClaim", "ForeignClaim"),
            ("/csi/fsType", json!("ext4"), "pvc-1", "the disk of pvc-1"),
            ("/csi/readOnly", json!(true), "pvc-1", "ReadOnlyClaim"),
            ("/accessModes", json!(["ReadOnlyMany"]), "pvc-1", "ReadOnlyClaim"),
            ("/mountOptions", json!(["noexec,ro"]), "pvc-1", "ReadOnlyClaim"),
        ];
        for (pointer, value, when_reading, when_writing) in cases {
            assert_eq!(volume_or_reason(pointer, &value, AccessMode::ReadOnly), when_reading, "{pointer}");
            assert_eq!(volume_or_reason(pointer, &value, AccessMode::ReadWrite), when_writing, "{pointer}");
        }
    }
}
