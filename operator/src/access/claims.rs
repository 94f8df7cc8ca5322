//! Which volume a claim stands for, if it may be opened.

use blobweave_crds::{AccessMode, DRIVER, VolumeHandle};
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::json;

use crate::api::{Kind, Scope, text};
use crate::conditions::{Progress, Remark};
use crate::error::Result;

pub(super) async fn resolve(scope: &Scope, name: &str, mode: AccessMode) -> Result<Result<VolumeHandle, Progress>> {
    let Some(claim) = scope.get(Kind::CLAIM, name).await? else {
        let message = format!("there is no claim {name} in this namespace: create it, or take it out of spec.claims");
        return Ok(Err(Progress::Working(Remark::new("ClaimMissing", message))));
    };
    let volume = match text(&claim, "/spec/volumeName").filter(|volume| !volume.is_empty()) {
        Some(volume) => scope.outside().get(Kind::VOLUME, volume).await?,
        None => None,
    };
    Ok(judge(&claim, volume.as_ref(), mode))
}

/// A claim opens no more through the API than it does when it is mounted.
fn judge(claim: &DynamicObject, volume: Option<&DynamicObject>, mode: AccessMode) -> Result<VolumeHandle, Progress> {
    let name = claim.name_any();
    // Anyone can write any volume's name into a claim. Only the volume's own word counts.
    let is_bound = |volume: &&DynamicObject| {
        text(volume, "/spec/claimRef/uid").is_some_and(|uid| claim.metadata.uid.as_deref() == Some(uid))
    };
    let Some(volume) = volume.filter(is_bound) else {
        let message = format!("the claim {name} is not bound yet: see `kubectl describe pvc {name}`");
        return Err(Progress::Working(Remark::new("ClaimUnbound", message)));
    };
    let refusal = |reason, cause: String| Progress::Refused(Remark::new(reason, format!("the claim {name} {cause}")));
    if text(volume, "/spec/csi/driver") != Some(DRIVER) {
        return Err(refusal("ForeignClaim", "is not served by Blobweave: take it out of spec.claims".into()));
    }
    let spec = &volume.data["spec"];
    let mut options = spec["mountOptions"].as_array().into_iter().flatten().filter_map(|option| option.as_str());
    let is_read_only = spec["csi"]["readOnly"] == true
        || spec["accessModes"] == json!(["ReadOnlyMany"])
        || options.any(|option| option.split(',').any(|option| option.trim() == "ro"));
    if is_read_only && mode == AccessMode::ReadWrite {
        return Err(refusal("ReadOnlyClaim", "is read-only: set the mode to ReadOnly".into()));
    }
    let handle = text(volume, "/spec/csi/volumeHandle").unwrap_or_default().parse();
    handle.map_err(|error| refusal("ForeignClaim", format!("has a faulty PersistentVolume: {error}")))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn a_claim_opens_only_its_own_volume_and_only_as_a_mount_would() {
        let object = |value: Value| serde_json::from_value::<DynamicObject>(value).unwrap();
        let claim = object(json!({"metadata": {"name": "data", "uid": "ours"}}));
        let outcome = |pointer: &str, value: Value, mode| {
            let mut spec = json!({
                "claimRef": {"uid": "ours"},
                "csi": {"driver": DRIVER, "volumeHandle": "storage/main/pvc-1", "readOnly": false},
                "accessModes": ["ReadWriteMany"],
                "mountOptions": [],
            });
            *spec.pointer_mut(pointer).unwrap() = value;
            let judged = judge(&claim, Some(&object(json!({"metadata": {}, "spec": spec}))), mode);
            judged.map_or_else(|no| no.remark().reason.to_owned(), |handle| handle.volume)
        };
        let cases = [
            ("/mountOptions", json!(["noexec"]), "pvc-1", "pvc-1"),
            ("/claimRef/uid", json!("theirs"), "ClaimUnbound", "ClaimUnbound"),
            ("/claimRef", Value::Null, "ClaimUnbound", "ClaimUnbound"),
            ("/csi/driver", json!("other"), "ForeignClaim", "ForeignClaim"),
            ("/csi/volumeHandle", json!("../x"), "ForeignClaim", "ForeignClaim"),
            ("/csi/readOnly", json!(true), "pvc-1", "ReadOnlyClaim"),
            ("/accessModes", json!(["ReadOnlyMany"]), "pvc-1", "ReadOnlyClaim"),
            ("/mountOptions", json!(["noexec,ro"]), "pvc-1", "ReadOnlyClaim"),
        ];
        for (pointer, value, reading, writing) in cases {
            let found = [AccessMode::ReadOnly, AccessMode::ReadWrite].map(|mode| outcome(pointer, value.clone(), mode));
            assert_eq!(found, [reading, writing], "{pointer}");
        }
    }
}
