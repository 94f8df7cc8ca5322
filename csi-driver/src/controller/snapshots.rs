//! Snapshots, which are tags.

use blobweave_client::{Client, ErrorKind, Revision, Tag, Volume, VolumeInfo};
use futures::{StreamExt, TryStreamExt};

use super::request::SIDECAR_PREFIX;
use super::{capacity_bytes, unless_gone};
use crate::clusters::Clusters;
use crate::error::{Error, Result, required};
use crate::id::{SnapshotRef, VolumeRef, name_for};
use crate::proto::csi;

/// Volumes whose tags are listed at once.
const CONCURRENCY: usize = 32;

pub(super) async fn create(
    clusters: &Clusters,
    request: csi::CreateSnapshotRequest,
) -> Result<csi::CreateSnapshotResponse> {
    let id = SnapshotRef { tag: name_for(&request.name)?, volume: VolumeRef::of_existing(&request.source_volume_id)? };
    if let Some(key) = request.parameters.keys().find(|key| !key.starts_with(SIDECAR_PREFIX)) {
        return Err(Error::Invalid(format!("a VolumeSnapshotClass takes no parameters: remove {key:?}")));
    }
    let volume = clusters.volume(&id.volume).await?;
    let info = volume.info().await?;
    let tag = match find_tag(&volume, &id.tag).await? {
        Some(earlier) => earlier,
        None => {
            refuse_namesake(volume.client(), &info, &id.tag).await?;
            match volume.tag(Revision::Head, &id.tag).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    find_tag(&volume, &id.tag).await?.ok_or(error)?
                }
                made => made?,
            }
        }
    };
    tracing::info!(snapshot = %id, version = tag.version, "taken");
    let snapshot = csi::Snapshot {
        size_bytes: capacity_bytes(info.size_bytes),
        snapshot_id: id.to_string(),
        source_volume_id: request.source_volume_id,
        creation_time: Some(std::time::SystemTime::from(tag.created).into()),
        ready_to_use: true,
    };
    Ok(csi::CreateSnapshotResponse { snapshot: Some(snapshot) })
}

pub(super) async fn delete(clusters: &Clusters, id: &str) -> Result<()> {
    let Some(id) = SnapshotRef::parse(required("snapshot id", id)?) else { return Ok(()) };
    clusters.volume(&id.volume).await?.untag(&id.tag).await?;
    tracing::info!(snapshot = %id, "deleted");
    Ok(())
}

async fn find_tag(volume: &Volume, name: &str) -> Result<Option<Tag>> {
    Ok(volume.tags().await?.into_iter().find(|tag| tag.name == name))
}

/// A tag's name belongs to one volume, but CSI wants a snapshot's to be unique. Other tenants' are not looked at.
async fn refuse_namesake(client: &Client, source: &VolumeInfo, name: &str) -> Result<()> {
    let mut others = client.volumes().await?;
    others.retain(|other| other.tenant == source.tenant && other.id != source.id);
    let check = |other: VolumeInfo| async move {
        match unless_gone(async { find_tag(&client.volume(&other.name).await?, name).await }.await)? {
            Some(_) => Err(Error::Mismatch(format!("snapshot {name} exists already, of volume {}", other.name))),
            None => Ok(()),
        }
    };
    futures::stream::iter(others).map(Ok).try_for_each_concurrent(CONCURRENCY, check).await
}
