//! The fetch stage: reads a cluster's identity record, StatefulSets, pods and claims from Kubernetes into its plan.

use std::net::SocketAddr;

use blobweave_crds::{Medium, PROVISIONER_ANNOTATION, Storage};
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::Value;

use super::identity::IdentityRecord;
use super::member::{Claim, Lifecycle, Member, MemberId, Pod, Role, Separation};
use super::names::{DATA_VOLUME, GRPC_PORT, POOL_LABEL, ROLE_LABEL, annotation};
use super::plan::{LiveStatefulSet, MemberSet, Plan};
use super::quantities::to_bytes;
use crate::api::{Kind, ObjectVersion, elements, string_at};
use crate::error::Result;
use crate::owner::Owner;

/// The CRD allows no more replicas, so an object with a higher ordinal is not the cluster's.
const MAX_REPLICAS: usize = 1000;
/// The label in which the StatefulSet controller gives a pod the hash of its template.
const REVISION_LABEL: &str = "controller-revision-hash";

pub(super) async fn fetch(owner: &Owner<'_>, plan: &mut Plan) -> Result<()> {
    let scope = &owner.scope;
    let selector = plan.selector();
    plan.identity = IdentityRecord::read(scope, plan).await?;

    for object in scope.list(Kind::STATEFUL_SET, &selector).await? {
        if let Some(set) = find_or_add_set(plan, &object)
            && set.name == object.name_any()
        {
            set.live = Some(parse_stateful_set(&object, &owner.object));
        }
    }
    // Pods are listed before claims, so that the claim of every listed pod is listed too.
    for object in scope.list(Kind::POD, &selector).await? {
        if let Some(member) = find_or_add_member(plan, &object, "") {
            member.pod = Some(parse_pod(&object));
            let is_ephemeral = ephemeral_volume(&object.data["spec"]).is_some();
            member.claim = is_ephemeral.then(|| parse_claim(&object, Kind::POD));
        }
    }
    for object in scope.list(Kind::CLAIM, &selector).await? {
        if let Some(member) = find_or_add_member(plan, &object, &format!("{DATA_VOLUME}-")) {
            member.claim = Some(parse_claim(&object, Kind::CLAIM));
        }
    }

    // A pool that has left the spec keeps its last settings until it is drained.
    for set in plan.sets.iter_mut().filter(|set| set.desired_replicas == 0) {
        if let Some(live) = &set.live {
            set.medium = live.medium;
            set.storage = live.storage.clone();
            set.pod_settings = live.pod_settings.clone();
        } else if let Some(claim) = set.members.iter().find_map(|member| member.claim.as_ref()) {
            set.storage = claim.storage.clone();
        }
    }
    plan.sets.retain(|set| set.live.is_some() || set.desired_replicas > 0 || set.has_disks());
    Ok(())
}

/// The set that the object's labels name, or `None` if they name none. A pool that the spec lacks is added to the plan.
fn find_or_add_set<'a>(plan: &'a mut Plan, object: &DynamicObject) -> Option<&'a mut MemberSet> {
    let label = |key: &str| object.labels().get(key).map(String::as_str);
    let role = Role::ALL.into_iter().find(|role| Some(role.as_str()) == label(ROLE_LABEL))?;
    let pool = if role == Role::Provider { Some(label(POOL_LABEL)?) } else { None };
    if !plan.sets_with_role(role).any(|set| set.pool.as_deref() == pool) {
        plan.sets.push(MemberSet::empty(&plan.name, role, pool));
    }
    plan.sets.iter_mut().find(|set| set.role == role && set.pool.as_deref() == pool)
}

/// The member that a pod or claim belongs to, or `None` if its name is not `prefix` and the name of a member.
fn find_or_add_member<'a>(plan: &'a mut Plan, object: &DynamicObject, prefix: &str) -> Option<&'a mut Member> {
    let set = find_or_add_set(plan, object)?;
    let name = object.name_any();
    let (_, ordinal) = name.rsplit_once('-')?;
    let ordinal: usize = ordinal.parse().ok()?;
    if ordinal >= MAX_REPLICAS || name != format!("{prefix}{}-{ordinal}", set.name) {
        return None;
    }
    Some(set.ensure_member(ordinal))
}

fn requested_storage(claim_spec: &Value) -> Storage {
    Storage {
        size: claim_spec["resources"]["requests"]["storage"].as_str().unwrap_or_default().into(),
        storage_class_name: claim_spec["storageClassName"].as_str().map(Into::into),
    }
}

/// Where a member keeps its data.
struct DataVolume {
    medium: Medium,
    storage: Storage,
}

/// The `emptyDir` that holds a pod's data, or `None` if the data is in a claim.
fn ephemeral_volume(pod_spec: &Value) -> Option<DataVolume> {
    let volume = elements(&pod_spec["volumes"]).iter().find(|volume| volume["name"] == DATA_VOLUME)?;
    let empty_dir = volume.get("emptyDir")?;
    Some(DataVolume {
        medium: if empty_dir["medium"] == "Memory" { Medium::Memory } else { Medium::Ephemeral },
        storage: Storage { size: empty_dir["sizeLimit"].as_str().unwrap_or_default().into(), storage_class_name: None },
    })
}

pub(super) fn parse_stateful_set(object: &DynamicObject, cluster: &ObjectVersion) -> LiveStatefulSet {
    let status_is_current = object.data["status"]["observedGeneration"].as_i64() == object.metadata.generation
        && object.metadata.deletion_timestamp.is_none();
    let claim_template = object.data["spec"]["volumeClaimTemplates"][0].clone();
    let DataVolume { medium, storage } = ephemeral_volume(&object.data["spec"]["template"]["spec"])
        .unwrap_or_else(|| DataVolume { medium: Medium::Disk, storage: requested_storage(&claim_template["spec"]) });
    let pod_settings = object.annotations().get(annotation::POD_SETTINGS);
    LiveStatefulSet {
        object: ObjectVersion::of(object),
        owned: object.owner_references().iter().any(|owner| owner.uid == cluster.uid),
        revision: string_at(object, "/status/updateRevision").filter(|_| status_is_current).map(Into::into),
        replicas: object.data["spec"]["replicas"].as_u64().map_or(0, |count| count.min(MAX_REPLICAS as u64) as usize),
        claim_template,
        medium,
        storage,
        pod_settings: pod_settings.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default(),
    }
}

pub(super) fn created_at(object: &DynamicObject) -> Timestamp {
    object.metadata.creation_timestamp.as_ref().map(|time| time.0).unwrap_or_default()
}

/// A condition of a pod or a node, if it has this status.
pub(super) fn condition<'a>(object: &'a DynamicObject, type_: &str, status: &str) -> Option<&'a Value> {
    elements(&object.data["status"]["conditions"]).iter().find(|it| it["type"] == type_ && it["status"] == status)
}

fn parse_pod(object: &DynamicObject) -> Pod {
    let terminating = object.metadata.deletion_timestamp.is_some();
    let since = |type_, status| condition(object, type_, status)?["lastTransitionTime"].as_str()?.parse().ok();
    let ip = string_at(object, "/status/podIP").and_then(|ip| ip.parse().ok());
    Pod {
        object: ObjectVersion::of(object),
        node: string_at(object, "/spec/nodeName").map(Into::into),
        created: created_at(object),
        address: ip.map(|ip| SocketAddr::new(ip, GRPC_PORT).to_string()),
        ready_since: if terminating { None } else { since("Ready", "True") },
        terminating,
        revision: object.labels().get(REVISION_LABEL).cloned().unwrap_or_default(),
        has_topology: object.annotations().contains_key(annotation::HOST),
        has_disruption_hint: object.annotations().contains_key(annotation::DO_NOT_DISRUPT),
        unmounted_since: since("PodReadyToStartContainers", "False"),
        credentials_version: object.annotations().get(annotation::CREDENTIALS).cloned(),
    }
}

/// `kind` is that of `object`: a PersistentVolumeClaim, or the pod of an ephemeral pool.
pub(super) fn parse_claim(object: &DynamicObject, kind: Kind) -> Claim {
    debug_assert!(kind == Kind::CLAIM || kind == Kind::POD);
    let is_pod = kind == Kind::POD;
    let annotations = object.annotations();
    let bound_to = string_at(object, if is_pod { "/spec/nodeName" } else { "/spec/volumeName" });
    Claim {
        object: ObjectVersion::of(object),
        is_pod,
        member_id: annotations.get(annotation::MEMBER).map(MemberId::new),
        lifecycle: annotations.get(annotation::LIFECYCLE).and_then(|text| Lifecycle::parse(text)).unwrap_or_default(),
        bound: bound_to.is_some_and(|name| !name.is_empty()),
        volume: string_at(object, "/spec/volumeName").filter(|name| !name.is_empty()).map(Into::into),
        created: created_at(object),
        terminating: object.metadata.deletion_timestamp.is_some(),
        discarded: annotations.contains_key(annotation::DISCARDED),
        is_provisioned: annotations.contains_key(PROVISIONER_ANNOTATION),
        separation: annotations.get(annotation::SEPARATION).and_then(|text| Separation::parse(text)),
        storage: requested_storage(&object.data["spec"]),
        capacity_bytes: string_at(object, "/status/capacity/storage").map_or(0, to_bytes),
    }
}
