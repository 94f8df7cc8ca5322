//! `ListVolumes` and `ListSnapshots`, which go through the clusters and their volumes in the order of ids.

use std::str::FromStr;

use blobweave_client::{Client, VolumeInfo};

use super::pagination::{ListReply, Paginator};
use super::snapshots::{self, to_csi_snapshot};
use super::{ControllerService, ignore_not_found};
use crate::error::{Error, Result};
use crate::id::{ClusterRef, SnapshotRef, VolumeRef};
use crate::proto::csi::{self, list_snapshots_response, list_volumes_response};
use crate::size::to_csi_int;

type SnapshotPaginator = Paginator<SnapshotRef, csi::Snapshot>;

/// The one tenant of one cluster that listings are limited to. It is written `NAMESPACE/CLUSTER/TENANT`.
#[derive(Debug, Clone)]
pub struct ListScope {
    cluster: ClusterRef,
    tenant: String,
}

impl FromStr for ListScope {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // A scope has the syntax of a volume's id.
        match VolumeRef::parse(text) {
            Some(VolumeRef { cluster, name }) => Ok(Self { cluster, tenant: name }),
            None => Err(Error::Invalid(format!("{text:?} does not read NAMESPACE/CLUSTER/TENANT"))),
        }
    }
}

pub(super) async fn list_volumes(
    service: &ControllerService,
    request: csi::ListVolumesRequest,
) -> Result<csi::ListVolumesResponse> {
    let mut paginator = Paginator::new(request.max_entries, &request.starting_token, VolumeRef::parse)?;
    for cluster in clusters_in_scope(service, paginator.start_after()).await? {
        let client = service.clusters.client(&cluster).await?;
        for info in volumes_in_scope(service, &client).await? {
            if info.retired {
                continue;
            }
            let id = cluster.volume(&info.name);
            let capacity_bytes = to_csi_int(info.size_bytes);
            let volume = csi::Volume { capacity_bytes, volume_id: id.to_string(), content_source: None };
            paginator.push(id, list_volumes_response::Entry { volume: Some(volume) });
        }
        if paginator.is_complete() {
            break;
        }
    }

    let ListReply { entries, next_token } = paginator.finish();
    Ok(csi::ListVolumesResponse { entries, next_token })
}

/// Lists every tag as a snapshot, also one that the driver did not make, because any tag can be restored.
pub(super) async fn list_snapshots(
    service: &ControllerService,
    request: csi::ListSnapshotsRequest,
) -> Result<csi::ListSnapshotsResponse> {
    let mut paginator = Paginator::new(request.max_entries, &request.starting_token, SnapshotRef::parse)?;
    let source_id = &request.source_volume_id;
    if !request.snapshot_id.is_empty() {
        let snapshot = ignore_not_found(snapshots::get(&service.clusters, &request.snapshot_id).await.map(Some))?;
        if let Some(snapshot) = snapshot
            && (source_id.is_empty() || snapshot.source_volume_id == *source_id)
            && let Some(id) = SnapshotRef::parse(&request.snapshot_id)
        {
            paginator.push(id, snapshot);
        }
    } else if source_id.is_empty() {
        push_all_snapshots(service, &mut paginator).await?;
    } else if let Some(source) = VolumeRef::parse(source_id) {
        let push = async {
            let client = service.clusters.client(&source.cluster).await?;
            push_snapshots_of(&client, &source, &mut paginator).await
        };
        ignore_not_found(push.await)?;
    }

    let ListReply { entries, next_token } = paginator.finish();
    let entries = entries.into_iter().map(|snapshot| list_snapshots_response::Entry { snapshot: Some(snapshot) });
    Ok(csi::ListSnapshotsResponse { entries: entries.collect(), next_token })
}

async fn push_all_snapshots(service: &ControllerService, paginator: &mut SnapshotPaginator) -> Result<()> {
    let first_volume = paginator.start_after().map(|snapshot| snapshot.volume.clone());
    for cluster in clusters_in_scope(service, first_volume.as_ref()).await? {
        let client = service.clusters.client(&cluster).await?;
        for info in volumes_in_scope(service, &client).await? {
            let id = cluster.volume(info.name);
            if first_volume.as_ref().is_none_or(|first| id >= *first) {
                ignore_not_found(push_snapshots_of(&client, &id, paginator).await)?;
            }
            if paginator.is_complete() {
                return Ok(());
            }
        }
    }
    Ok(())
}

async fn push_snapshots_of(client: &Client, id: &VolumeRef, paginator: &mut SnapshotPaginator) -> Result<()> {
    for tag in client.volume(&id.name).await?.tags().await? {
        paginator.push(id.snapshot(&tag.name), to_csi_snapshot(id, &tag));
    }
    Ok(())
}

/// The clusters to list, sorted. Those before the cluster of `first_volume` were covered by earlier replies.
async fn clusters_in_scope(service: &ControllerService, first_volume: Option<&VolumeRef>) -> Result<Vec<ClusterRef>> {
    let mut clusters = match &service.list_scope {
        Some(scope) => vec![scope.cluster.clone()],
        None => service.clusters.list().await?,
    };
    if let Some(first) = first_volume {
        clusters.retain(|cluster| *cluster >= first.cluster);
    }
    Ok(clusters)
}

async fn volumes_in_scope(service: &ControllerService, client: &Client) -> Result<Vec<VolumeInfo>> {
    let mut volumes = client.volumes().await?;
    if let Some(scope) = &service.list_scope {
        volumes.retain(|info| info.tenant == scope.tenant);
    }
    Ok(volumes)
}
