//! Carries out a step, and keeps the notes on pods and claims.

use blobweave_client::internal::{Drain, MaintenanceExt};
use blobweave_client::{Client, Config, ErrorKind};
use blobweave_core::id::StoreId;
use blobweave_crds::Topology;
use kube::ResourceExt;
use kube::api::PropagationPolicy;
use serde_json::json;

use super::decide::Step;
use super::fetch;
use super::observe::TIMEOUT;
use super::plan::{Claim, Plan, Role, Standing, note};
use super::pod::ZONE_LABEL;
use super::sight::Sight;
use crate::api::{Kind, Seen};
use crate::apply::Owner;
use crate::error::{Error, Result};

pub(super) struct Hands<'a> {
    pub owner: &'a Owner<'a>,
    /// Steps that need it are decided only when there is one.
    pub cluster: Option<(&'a Client, &'a Config)>,
}

fn failure(kind: ErrorKind, message: &str) -> Error {
    blobweave_client::Error::new(kind, message).into()
}

fn unsafe_removal(claim: &Claim, cause: &blobweave_client::Error) -> Error {
    let message = format!("the member of {} is not removed: {cause:#}", claim.seen.name);
    Error::Refused { reason: "UnsafeRemoval", message }
}

impl Hands<'_> {
    pub async fn take(&self, step: &Step) -> Result<()> {
        let scope = &self.owner.scope;
        match step {
            Step::Mark(claim, standing) => self.mark(claim, *standing).await,
            Step::Drain(claim) => {
                self.mark(claim, Standing::Leaving).await?;
                self.drain(claim, Drain::Begin).await
            }
            Step::Undrain(claim) => self.drain(claim, Drain::Undo).await,
            Step::AddManager { address } => {
                // The leader finishes an addition by itself.
                let added =
                    tokio::time::timeout(TIMEOUT, blobweave_client::internal::add_manager(self.cluster()?.1, address))
                        .await;
                Ok(added.map_err(|_| failure(ErrorKind::Unavailable, "it is catching up"))?.map(drop)?)
            }
            Step::RemoveManager(claim) => {
                self.mark(claim, Standing::Leaving).await?;
                match blobweave_client::internal::remove_manager(
                    self.cluster()?.1,
                    claim.id.as_deref().unwrap_or_default(),
                )
                .await
                {
                    Err(error) if error.kind() == ErrorKind::Conflict => Err(unsafe_removal(claim, &error)),
                    removed => Ok(removed.map(drop)?),
                }
            }
            Step::DeleteClaim(claim) => scope.delete(Kind::CLAIM, &claim.seen, PropagationPolicy::Background).await,
            Step::DeleteSet(name) => {
                // The StatefulSet goes last, since it is what says that the pool was there.
                self.owner.remove(Kind::SERVICE, name).await?;
                self.owner.remove(Kind::STATEFUL_SET, name).await
            }
            Step::Expand(claim, size) => self.expand(claim, size).await,
            Step::Replace(workload) => scope.delete(Kind::STATEFUL_SET, workload, PropagationPolicy::Orphan).await,
            Step::Restart { pod, gently: true } => scope.evict(pod).await,
            Step::Restart { pod, gently: false } => scope.delete(Kind::POD, pod, PropagationPolicy::Background).await,
        }
    }

    fn cluster(&self) -> Result<(&Client, &Config)> {
        self.cluster.ok_or_else(|| failure(ErrorKind::Unavailable, "the version managers do not answer"))
    }

    async fn mark(&self, claim: &Claim, standing: Standing) -> Result<()> {
        if claim.standing != standing {
            // It was decided for the claim as it was seen, which may have been before it was bound.
            let metadata =
                json!({"resourceVersion": claim.seen.version, "annotations": {note::STANDING: standing.as_str()}});
            self.owner.scope.amend(claim.kind(), &claim.seen, "standing", json!({"metadata": metadata})).await?;
        }
        Ok(())
    }

    async fn drain(&self, claim: &Claim, drain: Drain) -> Result<()> {
        let id = claim.id.as_ref().and_then(|id| u64::from_str_radix(id, 16).ok());
        let id = id.ok_or_else(|| failure(ErrorKind::Internal, "the claim names no store"))?;
        match self.cluster()?.0.drain(StoreId(id), drain).await {
            Err(error) if error.kind() == ErrorKind::Invalid => Err(unsafe_removal(claim, &error)),
            drained => Ok(drained.map(drop)?),
        }
    }

    async fn expand(&self, claim: &Claim, size: &str) -> Result<()> {
        let body = json!({"spec": {"resources": {"requests": {"storage": size}}}});
        let Err(error) = self.owner.scope.amend(Kind::CLAIM, &claim.seen, "size", body).await else { return Ok(()) };
        let message = format!(
            "the claim {} cannot grow, so set the size back to {}, or allow expansion: {}",
            claim.seen.name,
            claim.storage.size,
            error.into_refusal()?.message
        );
        Err(Error::Refused { reason: "ExpansionRefused", message })
    }
}

/// Notes on each claim which member it is, so that this is known when its pod is down.
pub(super) async fn note_members(owner: &Owner<'_>, plan: &mut Plan, sight: &Sight) -> Result<()> {
    for at in 0..plan.sets.len() {
        for ordinal in 0..plan.sets[at].members.len() {
            let (set, member) = (&plan.sets[at], &plan.sets[at].members[ordinal]);
            if let (Some(claim), Some(id)) = (&member.claim, sight.identify(plan, set, member)) {
                let body = json!({"metadata": {"annotations": {note::MEMBER: id}}});
                let noted = owner.scope.amend(claim.kind(), &claim.seen, "member", body).await?;
                plan.sets[at].members[ordinal].claim = Some(fetch::claim(&noted, claim.is_pod));
            }
        }
    }
    Ok(())
}

/// Any change to a pod has the kubelet refresh its Secrets now, and not within a minute or two.
pub(super) async fn prompt_kubelets(owner: &Owner<'_>, plan: &mut Plan, version: &str) -> Result<()> {
    let pods = plan.sets.iter_mut().flat_map(|set| &mut set.members).filter_map(|member| member.pod.as_mut());
    for pod in pods.filter(|pod| !pod.deleted && pod.credentials.as_deref() != Some(version)) {
        let body = json!({"metadata": {"annotations": {note::CREDENTIALS: version}}});
        pod.seen = Seen::of(&owner.scope.amend(Kind::POD, &pod.seen, "credentials", body).await?);
    }
    Ok(())
}

/// Tells each new store's pod what the labels of its Kubernetes node say. It does not start without.
pub(super) async fn place(owner: &Owner<'_>, plan: &Plan, topology: &Topology) -> Result<()> {
    let mut outcome = Ok(());
    let stores = plan.running().filter(|(set, _)| set.role != Role::VersionManager);
    let pods: Vec<_> =
        stores.filter_map(|(_, member)| member.pod.as_ref()).filter(|pod| !pod.placed && !pod.deleted).collect();
    for pod in pods {
        let Some(name) = &pod.node else { continue };
        let Some(node) = owner.scope.outside().get(Kind::NODE, name).await? else { continue };
        let label = |key: &str| node.labels().get(key).filter(|value| !value.is_empty());
        let zone = label(topology.zone_label.as_deref().unwrap_or(ZONE_LABEL)).cloned().unwrap_or_default();
        // A guess could put two copies on one machine.
        let Some(host) = topology.host_label.as_deref().map_or(Some(name), label) else {
            let key = topology.host_label.as_deref().unwrap_or_default();
            let message =
                format!("{} waits for its Kubernetes node {name} to have the label {key}: add it", pod.seen.name);
            outcome = Err(Error::Refused { reason: "NodeUnlabelled", message });
            continue;
        };
        let body = json!({"metadata": {"annotations": {note::HOST: host, note::ZONE: zone}}});
        owner.scope.amend(Kind::POD, &pod.seen, "place", body).await?;
    }
    outcome
}
