//! Keeps the annotations of a cluster's pods and claims current. Unlike an operation, this runs in every reconcile.

use blobweave_crds::Topology;
use kube::ResourceExt;

use super::build::labels_of;
use super::fetch::parse_claim;
use super::member::Role;
use super::names::{DATA_VOLUME, DEFAULT_ZONE_LABEL, annotation};
use super::nodes::Disk;
use super::observed_state::ObservedState;
use super::plan::Plan;
use crate::api::{Kind, ObjectVersion, Scope};
use crate::error::{Error, Result};
use crate::manifest::{Manifest, string_map};

/// A manifest that sets these annotations on `object`, and nothing else.
pub(super) fn annotation_patch(kind: Kind, object: &ObjectVersion, annotations: &[(&str, &str)]) -> Manifest {
    let mut patch = Manifest::empty(kind, &object.name);
    patch.metadata.annotations = Some(string_map(annotations));
    patch
}

/// Labels each claim that a pod uses and that a person has made, as from a snapshot, and adds it to the plan. `fetch`
/// finds claims by their labels, and a member without a claim counts as one without data.
pub(super) async fn adopt_claims(scope: &Scope, plan: &mut Plan) -> Result<()> {
    for index in 0..plan.sets.len() {
        let labels = labels_of(plan, &plan.sets[index]);
        let members = plan.sets[index].members.iter_mut();
        for member in members.filter(|member| member.pod.is_some() && member.claim.is_none()) {
            let Some(claim) = scope.get(Kind::CLAIM, &format!("{DATA_VOLUME}-{}", member.name)).await? else {
                continue;
            };
            let claim = ObjectVersion::of(&claim);
            let mut patch = annotation_patch(Kind::CLAIM, &claim, &annotation::NEVER_PRUNE);
            patch.metadata.labels = Some(labels.clone());
            member.claim = Some(parse_claim(&scope.apply_to_existing(&claim.uid, "adopt", patch).await?, Kind::CLAIM));
        }
    }
    Ok(())
}

/// Writes each member's id on its claim, so that the id is still known while the member's pod is down.
pub(super) async fn record_member_ids(scope: &Scope, plan: &mut Plan, observed: &ObservedState) -> Result<()> {
    for index in 0..plan.sets.len() {
        for ordinal in 0..plan.sets[index].members.len() {
            let set = &plan.sets[index];
            let member = &set.members[ordinal];
            let Some(claim) = &member.claim else { continue };
            let Some(id) = observed.new_member_id(plan, set, member) else { continue };

            let patch = annotation_patch(claim.kind(), &claim.object, &[(annotation::MEMBER, id.as_str())]);
            let annotated = scope.apply_to_existing(&claim.object.uid, "member", patch).await?;
            plan.sets[index].members[ordinal].claim = Some(parse_claim(&annotated, claim.kind()));
        }
    }
    Ok(())
}

/// Writes the version of the members' Secret on each pod. Any change to a pod makes the kubelet refresh its Secrets at
/// once, which would otherwise take a minute or two.
pub(super) async fn refresh_mounted_secrets(scope: &Scope, plan: &mut Plan, secret_version: &str) -> Result<()> {
    let pods = plan.sets.iter_mut().flat_map(|set| &mut set.members).filter_map(|member| member.pod.as_mut());
    for pod in pods {
        if pod.terminating || pod.credentials_version.as_deref() == Some(secret_version) {
            continue;
        }
        let patch = annotation_patch(Kind::POD, &pod.object, &[(annotation::CREDENTIALS, secret_version)]);
        pod.object = ObjectVersion::of(&scope.apply_to_existing(&pod.object.uid, "credentials", patch).await?);
    }
    Ok(())
}

/// Asks Karpenter to spare the nodes of members on local disks, which it takes for movable.
///
/// A pod on any other disk is annotated too, with `false`, so that its PersistentVolume is read only once.
pub(super) async fn protect_local_disks(scope: &Scope, plan: &mut Plan) -> Result<()> {
    for member in plan.sets.iter_mut().flat_map(|set| &mut set.members) {
        let pod = member.pod.as_mut().filter(|pod| pod.node.is_some() && !pod.terminating && !pod.has_disruption_hint);
        let Some((pod, name)) = pod.zip(member.claim.as_ref().and_then(|claim| claim.volume.as_ref())) else {
            continue;
        };
        let Some(volume) = scope.cluster_wide().get(Kind::PERSISTENT_VOLUME, name).await? else { continue };
        let is_local = Disk::parse(&volume).is_local.to_string();
        let patch = annotation_patch(Kind::POD, &pod.object, &[(annotation::DO_NOT_DISRUPT, &is_local)]);
        pod.object = ObjectVersion::of(&scope.apply_to_existing(&pod.object.uid, "disruption", patch).await?);
    }
    Ok(())
}

/// Writes the host and zone on each new store's pod, from the labels of its Kubernetes node. The store does not start
/// until then. A Kubernetes node that lacks the host label is reported after the other pods have been served.
pub(super) async fn assign_topology(scope: &Scope, plan: &Plan, topology: &Topology) -> Result<()> {
    let mut outcome = Ok(());
    for set in &plan.sets {
        if set.role == Role::VersionManager {
            continue;
        }
        for member in set.members_to_run() {
            let Some(pod) = member.pod.as_ref().filter(|pod| !pod.has_topology && !pod.terminating) else { continue };
            let Some(node_name) = &pod.node else { continue };
            let Some(node) = scope.cluster_wide().get(Kind::NODE, node_name).await? else { continue };

            let label = |key: &str| node.labels().get(key).map(String::as_str).filter(|value| !value.is_empty());
            let zone = label(topology.zone_label.as_deref().unwrap_or(DEFAULT_ZONE_LABEL)).unwrap_or_default();
            let mut host = node_name.as_str();
            if let Some(key) = &topology.host_label {
                // To guess the host could put two copies on one machine.
                let Some(value) = label(key) else {
                    outcome = Err(node_unlabelled(&pod.object.name, node_name, key));
                    continue;
                };
                host = value;
            }

            let patch = annotation_patch(Kind::POD, &pod.object, &[(annotation::HOST, host), (annotation::ZONE, zone)]);
            scope.apply_to_existing(&pod.object.uid, "place", patch).await?;
        }
    }
    outcome
}

fn node_unlabelled(pod: &str, node: &str, label: &str) -> Error {
    let message = format!("{pod} waits for its Kubernetes node {node} to have the label {label}: add it");
    Error::Stalled { reason: "NodeUnlabelled", message }
}
