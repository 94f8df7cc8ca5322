//! Creates, finds and deletes CSI snapshots. A snapshot is a tag on its source volume.

use std::collections::BTreeMap;

use blobweave_client::{Client, ErrorKind, Revision, Tag};

use super::create_request::SIDECAR_PREFIX;
use crate::clusters::{Clusters, LiveVolume};
use crate::error::{Error, Result, required};
use crate::id::{SnapshotRef, VolumeRef};
use crate::proto::csi;
use crate::size::to_csi_int;

pub(super) async fn create(
    clusters: &Clusters,
    request: csi::CreateSnapshotRequest,
) -> Result<csi::CreateSnapshotResponse> {
    let name = required("name", &request.name)?;
    let source = VolumeRef::from_request(&request.source_volume_id)?;
    let id = SnapshotRef::from_csi_name(&source, name);
    check_no_parameters("VolumeSnapshotClass", &request.parameters)?;

    // A tag's name is unique only within its volume, but CSI requires a snapshot's name to be unique among all volumes.
    let client = clusters.client(&source.cluster).await?;
    let tagged = client.tagged(&id.tag).await?;
    if tagged.is_empty() {
        let volume = LiveVolume::open(&client, &source).await?.volume;
        match volume.tag(Revision::Head, &id.tag).await {
            Ok(tag) => tracing::info!(snapshot = %id, version = tag.version, "taken"),
            // A concurrent attempt was first.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error.into()),
        }
    } else if !tagged.iter().any(|(volume, _)| *volume == source.name) {
        return Err(Error::AlreadyExists(format!("snapshot {name} exists already, of another volume")));
    }
    let mut snapshot = find(&client, &id).await?;
    fill_in_present_size(&client, &mut snapshot).await?;
    Ok(csi::CreateSnapshotResponse { snapshot: Some(snapshot) })
}

/// Call this for a snapshot that has just been taken. Below feature level 2 its tag has no size.
pub(super) async fn fill_in_present_size(client: &Client, snapshot: &mut csi::Snapshot) -> Result<()> {
    if snapshot.size_bytes == 0 {
        let volume = client.volume(&VolumeRef::from_request(&snapshot.source_volume_id)?.name).await?;
        snapshot.size_bytes = to_csi_int(volume.info().await?.size_bytes);
    }
    Ok(())
}

pub(super) async fn get(clusters: &Clusters, id: &str) -> Result<csi::Snapshot> {
    let id = SnapshotRef::from_request(id)?;
    find(&clusters.client(&id.volume.cluster).await?, &id).await
}

pub(super) async fn delete(clusters: &Clusters, id: &str) -> Result<()> {
    let id = SnapshotRef::from_request(id)?;
    if let Some(group) = id.group() {
        return Err(Error::Invalid(format!("snapshot {id} is part of the group snapshot {group}: delete that")));
    }
    clusters.volume(&id.volume).await?.untag(&id.tag).await?;
    tracing::info!(snapshot = %id, "deleted");
    Ok(())
}

async fn find(client: &Client, id: &SnapshotRef) -> Result<csi::Snapshot> {
    let found = client.tagged(&id.tag).await?.into_iter().find(|(volume, _)| *volume == id.volume.name);
    let (_, tag) = found.ok_or_else(|| Error::NotFound(format!("there is no snapshot {id}")))?;
    Ok(to_csi_snapshot(&id.volume, &tag))
}

/// Kubernetes restores a snapshot only into a claim of at least its size. So a tag without one has 0, for "unknown", and
/// not the size that its volume may have grown to.
pub(super) fn to_csi_snapshot(volume: &VolumeRef, tag: &Tag) -> csi::Snapshot {
    let id = volume.snapshot(&tag.name);
    csi::Snapshot {
        size_bytes: to_csi_int(tag.size_bytes),
        snapshot_id: id.to_string(),
        source_volume_id: volume.to_string(),
        creation_time: Some(std::time::SystemTime::from(tag.created).into()),
        ready_to_use: true,
        group_snapshot_id: id.group().map(|group| group.to_string()).unwrap_or_default(),
    }
}

/// Refuses any parameter that a user gave. `class` is the kind of the Kubernetes object that has them.
pub(super) fn check_no_parameters(class: &str, parameters: &BTreeMap<String, String>) -> Result<()> {
    match parameters.keys().find(|key| !key.starts_with(SIDECAR_PREFIX)) {
        Some(key) => Err(Error::Invalid(format!("a {class} takes no parameters: remove {key:?}"))),
        None => Ok(()),
    }
}
