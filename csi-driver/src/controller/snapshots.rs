//! Snapshots, which are tags.

use std::collections::BTreeMap;

use blobweave_client::{Client, ErrorKind, Revision, Tag, VolumeInfo};

use super::request::SIDECAR_PREFIX;
use crate::clusters::{Clusters, live_volume};
use crate::error::{Error, Result, required};
use crate::id::{SnapshotRef, VolumeRef};
use crate::proto::csi;
use crate::size::signed;

pub(super) async fn create(
    clusters: &Clusters,
    request: csi::CreateSnapshotRequest,
) -> Result<csi::CreateSnapshotResponse> {
    let name = required("name", &request.name)?;
    let id = SnapshotRef::for_name(&VolumeRef::of_existing(&request.source_volume_id)?, name);
    refuse_parameters("VolumeSnapshotClass", &request.parameters)?;
    let client = clusters.client(&id.volume.cluster).await?;
    // A tag's name belongs to one volume, but CSI wants a snapshot's to be unique.
    match &client.tagged(&id.tag).await?[..] {
        [] => match live_volume(&client, &id.volume).await?.0.tag(Revision::Head, &id.tag).await {
            Ok(tag) => tracing::info!(snapshot = %id, version = tag.version, "taken"),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error.into()),
        },
        tagged if tagged.iter().any(|(volume, _)| *volume == id.volume.name) => {}
        _ => return Err(Error::Mismatch(format!("snapshot {name} exists already, of another volume"))),
    }
    Ok(csi::CreateSnapshotResponse { snapshot: Some(find(&client, &id).await?) })
}

pub(super) async fn get(clusters: &Clusters, id: &str) -> Result<csi::Snapshot> {
    let id = SnapshotRef::of_existing(id)?;
    find(&clusters.client(&id.volume.cluster).await?, &id).await
}

pub(super) async fn delete(clusters: &Clusters, id: &str) -> Result<()> {
    let id = SnapshotRef::of_existing(id)?;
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
    Ok(describe(&id.volume, &client.volume(&id.volume.name).await?.info().await?, &tag))
}

pub(super) fn describe(volume: &VolumeRef, info: &VolumeInfo, tag: &Tag) -> csi::Snapshot {
    let id = volume.snapshot(&tag.name);
    csi::Snapshot {
        size_bytes: signed(info.size_bytes),
        snapshot_id: id.to_string(),
        source_volume_id: volume.to_string(),
        creation_time: Some(std::time::SystemTime::from(tag.created).into()),
        ready_to_use: true,
        group_snapshot_id: id.group().map(|group| group.to_string()).unwrap_or_default(),
    }
}

pub(super) fn refuse_parameters(class: &str, parameters: &BTreeMap<String, String>) -> Result<()> {
    match parameters.keys().find(|key| !key.starts_with(SIDECAR_PREFIX)) {
        Some(key) => Err(Error::Invalid(format!("a {class} takes no parameters: remove {key:?}"))),
        None => Ok(()),
    }
}
