//! The CSI group controller service. A group snapshot is one tag, put on several volumes atomically.

use std::collections::BTreeSet;

use blobweave_client::{Client, ErrorKind};
use futures::future::try_join_all;
use tonic::{Request, Response};

use super::snapshots::{check_no_parameters, fill_in_present_size, to_csi_snapshot};
use super::{ControllerService, ignore_not_found};
use crate::clusters::{Clusters, LiveVolume};
use crate::error::{Error, Reply, Result, missing, required, respond};
use crate::id::{GroupSnapshotRef, VolumeRef};
use crate::proto::csi::group_controller_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, group_controller_server};

#[tonic::async_trait]
impl group_controller_server::GroupController for ControllerService {
    async fn group_controller_get_capabilities(
        &self,
        _: Request<csi::GroupControllerGetCapabilitiesRequest>,
    ) -> Reply<csi::GroupControllerGetCapabilitiesResponse> {
        let supported = Type::Rpc(Rpc { r#type: rpc::Type::CreateDeleteGetVolumeGroupSnapshot.into() });
        let capabilities = vec![csi::GroupControllerServiceCapability { r#type: Some(supported) }];
        Ok(Response::new(csi::GroupControllerGetCapabilitiesResponse { capabilities }))
    }

    async fn create_volume_group_snapshot(
        &self,
        request: Request<csi::CreateVolumeGroupSnapshotRequest>,
    ) -> Reply<csi::CreateVolumeGroupSnapshotResponse> {
        let group = create(&self.clusters, request.into_inner()).await;
        let reply = |group| csi::CreateVolumeGroupSnapshotResponse { group_snapshot: Some(group) };
        respond("CreateVolumeGroupSnapshot", group.map(reply))
    }

    async fn get_volume_group_snapshot(
        &self,
        request: Request<csi::GetVolumeGroupSnapshotRequest>,
    ) -> Reply<csi::GetVolumeGroupSnapshotResponse> {
        let group = get(&self.clusters, request.into_inner()).await;
        let reply = |group| csi::GetVolumeGroupSnapshotResponse { group_snapshot: Some(group) };
        respond("GetVolumeGroupSnapshot", group.map(reply))
    }

    async fn delete_volume_group_snapshot(
        &self,
        request: Request<csi::DeleteVolumeGroupSnapshotRequest>,
    ) -> Reply<csi::DeleteVolumeGroupSnapshotResponse> {
        let deleted = ignore_not_found(delete(&self.clusters, request.into_inner()).await);
        respond("DeleteVolumeGroupSnapshot", deleted.map(|()| csi::DeleteVolumeGroupSnapshotResponse {}))
    }
}

async fn create(
    clusters: &Clusters,
    request: csi::CreateVolumeGroupSnapshotRequest,
) -> Result<csi::VolumeGroupSnapshot> {
    let name = required("name", &request.name)?;
    check_no_parameters("VolumeGroupSnapshotClass", &request.parameters)?;
    let members = request.source_volume_ids.iter().map(|id| VolumeRef::from_request(id));
    let members = members.collect::<Result<BTreeSet<_>>>()?;
    let first_member = members.first().ok_or_else(|| missing("source volume ids"))?;
    let id = GroupSnapshotRef::from_csi_name(&first_member.cluster, name);
    if let Some(other) = members.iter().find(|member| member.cluster != id.cluster) {
        return Err(Error::Precondition(format!(
            "volumes of the clusters {} and {} cannot be snapshotted at one moment: make a group for each",
            id.cluster, other.cluster
        )));
    }

    let client = clusters.client(&id.cluster).await?;
    if client.tagged(&id.tag).await?.is_empty() {
        let volumes = try_join_all(members.iter().map(|member| LiveVolume::open(&client, member))).await?;
        let volumes: Vec<_> = volumes.into_iter().map(|live| live.volume).collect();
        match client.tag_together(&volumes, &id.tag).await {
            Ok(_) => tracing::info!(group = %id, volumes = volumes.len(), "taken"),
            // A concurrent attempt was first. Its members are checked below.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error.into()),
        }
    }

    let mut group = find(&client, &id).await?;
    for snapshot in &mut group.snapshots {
        fill_in_present_size(&client, snapshot).await?;
    }
    let source_ids = group.snapshots.iter().map(|snapshot| &snapshot.source_volume_id);
    if !is_same_set(source_ids, &request.source_volume_ids) {
        return Err(Error::AlreadyExists(format!("group snapshot {name} exists already, of other volumes")));
    }
    Ok(group)
}

async fn get(clusters: &Clusters, request: csi::GetVolumeGroupSnapshotRequest) -> Result<csi::VolumeGroupSnapshot> {
    let id = GroupSnapshotRef::from_request(&request.group_snapshot_id)?;
    let group = find(&clusters.client(&id.cluster).await?, &id).await?;
    let member_ids = group.snapshots.iter().map(|snapshot| &snapshot.snapshot_id);
    if !request.snapshot_ids.is_empty() && !is_same_set(member_ids, &request.snapshot_ids) {
        return Err(wrong_members(&id));
    }
    Ok(group)
}

async fn delete(clusters: &Clusters, request: csi::DeleteVolumeGroupSnapshotRequest) -> Result<()> {
    let id = GroupSnapshotRef::from_request(&request.group_snapshot_id)?;
    let client = clusters.client(&id.cluster).await?;
    let members = client.tagged(&id.tag).await?;

    // The request must name every member that is left. It may name more, if an earlier attempt deleted some.
    let is_named =
        |volume: &str| request.snapshot_ids.contains(&id.cluster.volume(volume).snapshot(&id.tag).to_string());
    if !request.snapshot_ids.is_empty() && !members.iter().all(|(volume, _)| is_named(volume)) {
        return Err(wrong_members(&id));
    }

    for (volume, _) in members {
        let untag = async { Ok(client.volume(&volume).await?.untag(&id.tag).await?) };
        ignore_not_found(untag.await)?;
    }
    tracing::info!(group = %id, "deleted");
    Ok(())
}

async fn find(client: &Client, id: &GroupSnapshotRef) -> Result<csi::VolumeGroupSnapshot> {
    let mut snapshots = Vec::new();
    for (volume, tag) in client.tagged(&id.tag).await? {
        snapshots.push(to_csi_snapshot(&id.cluster.volume(volume), &tag));
    }
    let first = snapshots.first().ok_or_else(|| Error::NotFound(format!("there is no group snapshot {id}")))?;
    let creation_time = first.creation_time;
    Ok(csi::VolumeGroupSnapshot { group_snapshot_id: id.to_string(), snapshots, creation_time, ready_to_use: true })
}

fn is_same_set<'a>(actual: impl Iterator<Item = &'a String>, requested: &'a [String]) -> bool {
    actual.collect::<BTreeSet<_>>() == requested.iter().collect()
}

fn wrong_members(id: &GroupSnapshotRef) -> Error {
    Error::Invalid(format!("the group snapshot {id} holds other snapshots than the request names"))
}
