//! Creates, updates and revokes grants in the version managers.
//!
//! A grant is named after the uid of its `BlobAccess`, so a later `BlobAccess` of the same name does not inherit it.

use std::collections::BTreeSet;

use blobweave_client::internal::{Grant, GrantsExt};
use blobweave_client::{Client, ErrorKind, VolumeInfo};
use blobweave_crds::{AccessMode, is_object_name, volume_of_tenant};
use kube::ResourceExt;
use kube::api::DynamicObject;

use super::VolumesByClaim;
use super::claims::ANY_TENANT_ANNOTATION;
use crate::api::{Kind, Scope, string_at};
use crate::conditions::{Explanation, Progress};
use crate::context::{Context, cluster_key};
use crate::error::Result;
use crate::owner::Owner;

/// The operator leaves alone the grants whose names lack this prefix.
const NAME_PREFIX: &str = "blobaccess-";

pub(super) fn grant_name(access_uid: &str) -> String {
    format!("{NAME_PREFIX}{access_uid}")
}

pub(super) struct GrantRequest<'a> {
    pub name: &'a str,
    pub mode: AccessMode,
    /// That of the `BlobAccess`.
    pub scope: &'a Scope,
    /// The claims whose volumes may be of another namespace's tenant.
    pub of_any_tenant: &'a BTreeSet<String>,
}

/// Makes the grant cover those of `volumes` that exist and share one tenant, or revokes it if there are none.
/// Each other volume is removed from `volumes`, and the reason is added to `blockers`.
pub(super) async fn reconcile_grant(
    client: &Client,
    GrantRequest { name, mode, scope, of_any_tenant }: GrantRequest<'_>,
    volumes: &mut VolumesByClaim,
    blockers: &mut Vec<Progress>,
) -> blobweave_client::Result<()> {
    // The first volume that exists decides the tenant.
    let mut tenant = None;
    for (claim, volume) in volumes.clone() {
        let Some(info) = find_volume(client, &volume).await? else {
            let message = format!("the claim {claim} names a volume, {volume}, that does not exist");
            blockers.push(Progress::stalled("VolumeMissing", message));
            volumes.remove(&claim);
            continue;
        };
        // A grant can read any page of its tenant whose hash it knows.
        if !of_any_tenant.contains(&claim) && !is_own_tenant(scope, &info.tenant).await? {
            let message = format!(
                "the claim {claim} is of the tenant {}, and not of this namespace: mount it instead, or have an \
                 administrator annotate its PersistentVolume with {ANY_TENANT_ANNOTATION}=true",
                info.tenant
            );
            blockers.push(Progress::stalled("ForeignTenant", message));
            volumes.remove(&claim);
        } else if *tenant.get_or_insert_with(|| info.tenant.clone()) != info.tenant {
            let message = format!("the claim {claim} is of another tenant than the rest: give it its own BlobAccess");
            blockers.push(Progress::stalled("MixedClaims", message));
            volumes.remove(&claim);
        }
    }

    let distinct_volumes: BTreeSet<&String> = volumes.values().collect();
    let desired = tenant.map(|tenant| Grant {
        name: name.into(),
        tenant,
        volumes: distinct_volumes.into_iter().cloned().collect(),
        read_only: mode == AccessMode::ReadOnly,
    });
    let observed = client.grants().await?.into_iter().find(|grant| grant.name == name);
    if observed == desired {
        return Ok(());
    }
    match desired {
        Some(desired) => client.grant(&desired).await,
        None => client.revoke(name).await,
    }
}

/// Whether the tenant is that of the namespace, or was made for a volume that a data mover has restored into it.
async fn is_own_tenant(scope: &Scope, tenant: &str) -> blobweave_client::Result<bool> {
    let Some(name) = volume_of_tenant(tenant).filter(|name| is_object_name(name)) else {
        return Ok(tenant == scope.namespace);
    };
    let volume = scope.cluster_wide().get(Kind::PERSISTENT_VOLUME, name).await;
    let volume = volume.map_err(|error| blobweave_client::Error::new(ErrorKind::Unavailable, error.with_causes()))?;
    Ok(volume.is_some_and(|volume| string_at(&volume, "/spec/claimRef/namespace") == Some(&scope.namespace)))
}

/// Returns `None` if the volume does not exist, or is retired.
async fn find_volume(client: &Client, name: &str) -> blobweave_client::Result<Option<VolumeInfo>> {
    let info = async { client.volume(name).await?.info().await };
    match info.await {
        Ok(info) if info.retired => Ok(None),
        Ok(info) => Ok(Some(info)),
        Err(error) if error.kind() == ErrorKind::VolumeNotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Revokes the grants whose `BlobAccess` has gone, or no longer names `cluster`. The cluster's reconcile calls this.
pub(crate) async fn revoke_orphaned_grants(context: &Context, cluster: &Owner<'_>, client: &Client) -> Result<()> {
    let key = cluster_key(&cluster.scope.namespace, &cluster.object.name);
    let names = client.grants().await?.into_iter().map(|grant| grant.name);
    let mut orphans: BTreeSet<String> = names.filter(|name| name.starts_with(NAME_PREFIX)).collect();
    for access in context.accesses.state() {
        if let Some(name) = grant_in_use(&access, &key) {
            orphans.remove(&name);
        }
    }
    if orphans.is_empty() {
        return Ok(());
    }

    // The watch's cache may lag, so the API server has the last word. A BlobAccess names its cluster before it is
    // granted anything, so a list that is made after the list of grants misses no owner.
    let accesses = match cluster.scope.cluster_wide().list(Kind::ACCESS, "").await {
        Err(error) if error.is_not_found() => Vec::new(),
        listed => listed?,
    };
    let in_use: BTreeSet<String> = accesses.iter().filter_map(|access| grant_in_use(access, &key)).collect();
    for orphan in orphans.difference(&in_use) {
        client.revoke(orphan).await?;
        let message = format!("revoked the grant {orphan}, whose BlobAccess is gone or has no claim in this cluster");
        cluster.record_event(&Explanation::new("Revoked", message)).await;
    }
    Ok(())
}

/// The name of the grant of `access`, or `None` if it is being deleted or does not name this cluster.
fn grant_in_use(access: &DynamicObject, cluster_key: &str) -> Option<String> {
    if access.metadata.deletion_timestamp.is_some() || string_at(access, "/status/cluster") != Some(cluster_key) {
        return None;
    }
    Some(grant_name(&access.uid()?))
}
