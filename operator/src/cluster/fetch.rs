//! Reads what Kubernetes has of a cluster into its plan.

use blobweave_crds::{Medium, Storage};
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::Value;

use super::plan::{Claim, DATA_VOLUME, Member, MemberSet, Plan, Pod, Role, Standing, Workload};
use super::plan::{POOL_LABEL, PORT, ROLE_LABEL, bytes, note};
use super::record::Record;
use crate::api::{Kind, Seen, text};
use crate::apply::Owner;
use crate::error::{Error, Result};

/// No spec can ask for more, so a higher ordinal is not ours.
const ORDINALS: usize = 1000;

pub(super) async fn fetch(owner: &Owner<'_>, plan: &mut Plan) -> Result<()> {
    let (scope, selector) = (&owner.scope, plan.selector());
    plan.record = Record::read(scope, plan).await?;
    for object in scope.list(Kind::STATEFUL_SET, &selector).await? {
        if let Some(set) = set_of(plan, &object).filter(|set| set.name == object.name_any()) {
            set.workload = Some(workload(&object, &owner.seen));
        }
    }
    // Pods first: whichever is seen then has its claim seen too.
    for object in scope.list(Kind::POD, &selector).await? {
        if let Some(member) = member_of(plan, &object, "") {
            member.pod = Some(pod(&object));
            member.claim = scratch(&object.data["spec"]).map(|_| claim(&object, true));
        }
    }
    for object in scope.list(Kind::CLAIM, &selector).await? {
        if let Some(member) = member_of(plan, &object, &format!("{DATA_VOLUME}-")) {
            member.claim = Some(claim(&object, false));
        }
    }
    // A pool that has left the spec goes on as it was until it is drained.
    for set in plan.sets.iter_mut().filter(|set| set.wanted == 0) {
        if let Some(workload) = &set.workload {
            (set.medium, set.storage, set.pods) = (workload.medium, workload.storage.clone(), workload.pods.clone());
        } else if let Some(claim) = set.members.iter().find_map(|member| member.claim.as_ref()) {
            set.storage = claim.storage.clone();
        }
    }
    plan.sets.retain(|set| set.workload.is_some() || set.wanted > 0 || has_disks(set));
    Ok(())
}

fn has_disks(set: &MemberSet) -> bool {
    set.members.iter().any(|member| member.claim.as_ref().is_some_and(|claim| !claim.is_pod))
}

/// The CRD's rule does not see a pool that leaves the spec and comes back changed.
pub(super) fn check_media(plan: &Plan) -> Result<()> {
    let has_changed = |set: &&MemberSet| {
        set.workload.as_ref().is_some_and(|it| it.medium != set.medium) || (set.family().ephemeral && has_disks(set))
    };
    let Some(set) = plan.sets.iter().find(has_changed) else { return Ok(()) };
    let message = format!("the medium of {} cannot change: give the pool of the new medium another name", set.name);
    Err(Error::Refused { reason: "MediumChanged", message })
}

/// Refuses to start on the disks of an earlier `BlobCluster` with a spec that leaves some out. That is more likely a
/// slip than a wish to move their data and delete them.
pub(super) fn check_adoption(plan: &Plan) -> Result<()> {
    let new = plan.sets.iter().filter(|set| !set.workload.as_ref().is_some_and(|workload| workload.owned));
    // Stores that start with less capacity than they hold would drop history to make room.
    for set in new.clone() {
        let claims =
            set.staying().iter().filter_map(|member| member.claim.as_ref()).filter(|it| it.bound && !it.is_pod);
        let least = claims.map(|claim| &claim.storage.size).min_by_key(|size| bytes(size));
        if let Some(size) = least.filter(|size| bytes(size) > bytes(&set.storage.size)) {
            let message =
                format!("the claims of {} cannot shrink to {}: set the size to {size}", set.name, set.storage.size);
            return Err(Error::Refused { reason: "DiskShrink", message });
        }
    }
    let mut surplus = new.flat_map(MemberSet::surplus).filter_map(|member| member.claim.as_ref());
    let Some(claim) = surplus.find(|claim| claim.bound && !claim.is_pod && claim.standing == Standing::Member) else {
        return Ok(());
    };
    let message = format!(
        "the spec has no member for the claim {}, which may hold the only copy of some data: add its pool or replica to \
         the spec, and take it out once the cluster is ready; or, {}",
        claim.seen.name,
        plan.how_to_start_anew()
    );
    Err(Error::Refused { reason: "MemberMissing", message })
}

fn set_of<'a>(plan: &'a mut Plan, object: &DynamicObject) -> Option<&'a mut MemberSet> {
    let label = |key: &str| object.labels().get(key).map(String::as_str);
    let role = Role::ALL.into_iter().find(|role| Some(role.as_str()) == label(ROLE_LABEL))?;
    let pool = if role == Role::Provider { Some(label(POOL_LABEL)?) } else { None };
    if !plan.sets_of(role).any(|set| set.pool.as_deref() == pool) {
        plan.sets.push(MemberSet::new(&plan.name, role, pool));
    }
    plan.sets.iter_mut().find(|set| set.role == role && set.pool.as_deref() == pool)
}

fn member_of<'a>(plan: &'a mut Plan, object: &DynamicObject, prefix: &str) -> Option<&'a mut Member> {
    let (set, name) = (set_of(plan, object)?, object.name_any());
    let ordinal: usize = name.rsplit_once('-')?.1.parse().ok()?;
    (ordinal < ORDINALS && name == format!("{prefix}{}-{ordinal}", set.name)).then(|| set.member(ordinal))
}

fn storage(spec: &Value) -> Storage {
    Storage {
        size: spec["resources"]["requests"]["storage"].as_str().unwrap_or_default().into(),
        storage_class_name: spec["storageClassName"].as_str().map(Into::into),
    }
}

/// The medium and size of a pod's data, unless that is in a claim.
fn scratch(pod: &Value) -> Option<(Medium, Storage)> {
    let folder = pod["volumes"].as_array()?.iter().find(|volume| volume["name"] == DATA_VOLUME)?.get("emptyDir")?;
    let size = folder["sizeLimit"].as_str().unwrap_or_default().into();
    let medium = if folder["medium"] == "Memory" { Medium::Memory } else { Medium::Ephemeral };
    Some((medium, Storage { size, storage_class_name: None }))
}

pub(super) fn workload(object: &DynamicObject, cluster: &Seen) -> Workload {
    let is_current = object.data["status"]["observedGeneration"].as_i64() == object.metadata.generation
        && object.metadata.deletion_timestamp.is_none();
    let claim_template = object.data["spec"]["volumeClaimTemplates"][0].clone();
    let (medium, storage) = scratch(&object.data["spec"]["template"]["spec"])
        .unwrap_or_else(|| (Medium::Disk, storage(&claim_template["spec"])));
    Workload {
        seen: Seen::of(object),
        owned: object.owner_references().iter().any(|owner| owner.uid == cluster.uid),
        revision: text(object, "/status/updateRevision").filter(|_| is_current).map(Into::into),
        claim_template,
        medium,
        storage,
        pods: object.annotations().get(note::PODS).and_then(|pods| serde_json::from_str(pods).ok()).unwrap_or_default(),
    }
}

fn pod(object: &DynamicObject) -> Pod {
    let deleted = object.metadata.deletion_timestamp.is_some();
    let mut conditions = object.data["status"]["conditions"].as_array().into_iter().flatten();
    let ready = conditions.find(|condition| condition["type"] == "Ready" && condition["status"] == "True" && !deleted);
    Pod {
        seen: Seen::of(object),
        node: text(object, "/spec/nodeName").map(Into::into),
        address: text(object, "/status/podIP").map(|ip| format!("{ip}:{PORT}")),
        ready_since: ready.and_then(|ready| ready["lastTransitionTime"].as_str()?.parse().ok()),
        deleted,
        revision: object.labels().get("controller-revision-hash").cloned().unwrap_or_default(),
        placed: object.annotations().contains_key(note::HOST),
        credentials: object.annotations().get(note::CREDENTIALS).cloned(),
    }
}

pub(super) fn claim(object: &DynamicObject, is_pod: bool) -> Claim {
    let noted = |key: &str| object.annotations().get(key).map(String::as_str);
    Claim {
        seen: Seen::of(object),
        is_pod,
        id: noted(note::MEMBER).map(Into::into),
        standing: Standing::ALL.into_iter().find(|it| Some(it.as_str()) == noted(note::STANDING)).unwrap_or_default(),
        bound: text(object, if is_pod { "/spec/nodeName" } else { "/spec/volumeName" })
            .is_some_and(|name| !name.is_empty()),
        deleted: object.metadata.deletion_timestamp.is_some(),
        storage: storage(&object.data["spec"]),
        capacity_bytes: text(object, "/status/capacity/storage").map_or(0, bytes),
    }
}
