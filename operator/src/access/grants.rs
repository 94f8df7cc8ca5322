//! The grants in the version managers. Each is named by its `BlobAccess`'s uid, so no later one inherits it.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_client::internal::{Grant, GrantsExt};
use blobweave_client::{Client, ErrorKind};
use kube::ResourceExt;
use kube::api::DynamicObject;

use crate::api::{Kind, text};
use crate::apply::Owner;
use crate::conditions::{Progress, Remark};
use crate::context::Context;
use crate::error::Result;

/// Grants without it are someone else's.
const PREFIX: &str = "blobaccess-";

pub(super) fn name(uid: &str) -> String {
    format!("{PREFIX}{uid}")
}

/// Grants those of `volumes`, which are by claim, that can be granted together. The rest are taken out, with a word
/// on each in `obstacles`.
pub(super) async fn grant(
    client: &Client,
    (name, read_only): (String, bool),
    volumes: &mut BTreeMap<String, String>,
    obstacles: &mut Vec<Progress>,
) -> blobweave_client::Result<()> {
    let mut tenant = None;
    for (claim, volume) in volumes.clone() {
        let info = match async { client.volume(&volume).await?.info().await }.await {
            Err(error) if error.kind() == ErrorKind::VolumeNotFound => None,
            info => Some(info?).filter(|info| !info.retired),
        };
        let obstacle = match info {
            None => {
                Remark::new("VolumeMissing", format!("the claim {claim} names a volume, {volume}, that does not exist"))
            }
            Some(info) if *tenant.get_or_insert_with(|| info.tenant.clone()) == info.tenant => continue,
            Some(_) => {
                let message =
                    format!("the claim {claim} is of another tenant than the rest: give it its own BlobAccess");
                Remark::new("MixedClaims", message)
            }
        };
        volumes.remove(&claim);
        obstacles.push(Progress::Refused(obstacle));
    }
    let names: BTreeSet<&String> = volumes.values().collect();
    let volumes = names.into_iter().cloned().collect();
    let wanted = tenant.map(|tenant| Grant { name: name.clone(), tenant, volumes, read_only });
    match (client.grants().await?.into_iter().find(|grant| grant.name == name), wanted) {
        (found, wanted) if found == wanted => Ok(()),
        (_, Some(wanted)) => client.grant(&wanted).await,
        (_, None) => client.revoke(&name).await,
    }
}

/// Revokes the grants whose `BlobAccess` has gone, or no longer names the `cluster`.
pub(crate) async fn revoke_orphans(context: &Context, cluster: &Owner<'_>, client: &Client) -> Result<()> {
    let key = format!("{}/{}", cluster.scope.namespace, cluster.seen.name);
    let claimed = |access: &DynamicObject| {
        let is_live = access.metadata.deletion_timestamp.is_none() && text(access, "/status/cluster") == Some(&key);
        access.uid().filter(|_| is_live).map(|uid| name(&uid))
    };
    let grants = client.grants().await?.into_iter().map(|grant| grant.name);
    let mut orphans: BTreeSet<String> = grants.filter(|name| name.starts_with(PREFIX)).collect();
    for access in context.accesses.state() {
        claimed(&access).map(|name| orphans.remove(&name));
    }
    if orphans.is_empty() {
        return Ok(());
    }
    // A BlobAccess names its cluster before it is granted anything, so a list made after the grants' misses none.
    let accesses = match cluster.scope.outside().list(Kind::ACCESS, "").await {
        Err(error) if error.code() == Some(404) => Vec::new(),
        listed => listed?,
    };
    let claimed: BTreeSet<String> = accesses.iter().filter_map(claimed).collect();
    for orphan in orphans.difference(&claimed) {
        client.revoke(orphan).await?;
        let message = format!("revoked the grant {orphan}, whose BlobAccess is gone or has no claim in this cluster");
        cluster.announce(&Remark::new("Revoked", message)).await;
    }
    Ok(())
}
