//! Group snapshots: one tag, put on several volumes in one step.

use std::collections::BTreeSet;

use blobweave_client::{Client, ErrorKind};
use futures::future::try_join_all;
use tonic::{Request, Response};

use super::snapshots::{describe, refuse_parameters};
use super::{Service, unless_gone};
use crate::clusters::{Clusters, live_volume};
use crate::error::{Error, Reply, Result, missing, required, respond};
use crate::id::{GroupRef, VolumeRef};
use crate::proto::csi::group_controller_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, group_controller_server};

#[tonic::async_trait]
impl group_controller_server::GroupController for Service {
    async fn group_controller_get_capabilities(
        &self,
        _: Request<csi::GroupControllerGetCapabilitiesRequest>,
    ) -> Reply<csi::GroupControllerGetCapabilitiesResponse> {
        let all = Type::Rpc(Rpc { r#type: rpc::Type::CreateDeleteGetVolumeGroupSnapshot.into() });
        let capabilities = vec![csi::GroupControllerServiceCapability { r#type: Some(all) }];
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
        let deleted = unless_gone(delete(&self.clusters, request.into_inner()).await);
        respond("DeleteVolumeGroupSnapshot", deleted.map(|()| csi::DeleteVolumeGroupSnapshotResponse {}))
    }
}

async fn create(
    clusters: &Clusters,
    request: csi::CreateVolumeGroupSnapshotRequest,
) -> Result<csi::VolumeGroupSnapshot> {
    let name = required("name", &request.name)?;
    refuse_parameters("VolumeGroupSnapshotClass", &request.parameters)?;
    let members = request.source_volume_ids.iter().map(|id| VolumeRef::of_existing(id));
    let members = members.collect::<Result<BTreeSet<_>>>()?;
    let id = GroupRef::for_name(&members.first().ok_or_else(|| missing("source volume ids"))?.cluster, name);
    if let Some(other) = members.iter().find(|member| member.cluster != id.cluster) {
        return Err(Error::Precondition(format!(
            "volumes of the clusters {} and {} cannot be snapshotted at one moment: make a group for each",
            id.cluster, other.cluster
        )));
    }
    let client = clusters.client(&id.cluster).await?;
    if client.tagged(&id.tag).await?.is_empty() {
        let volumes = try_join_all(members.iter().map(|member| live_volume(&client, member))).await?;
        let volumes: Vec<_> = volumes.into_iter().map(|(volume, _)| volume).collect();
        match client.tag_together(&volumes, &id.tag).await {
            Ok(_) => tracing::info!(group = %id, volumes = volumes.len(), "taken"),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error.into()),
        }
    }
    let group = find(&client, &id).await?;
    if !is_same_set(group.snapshots.iter().map(|snapshot| &snapshot.source_volume_id), &request.source_volume_ids) {
        return Err(Error::Mismatch(format!("group snapshot {name} exists already, of other volumes")));
    }
    Ok(group)
}

async fn get(clusters: &Clusters, request: csi::GetVolumeGroupSnapshotRequest) -> Result<csi::VolumeGroupSnapshot> {
    let id = GroupRef::of_existing(&request.group_snapshot_id)?;
    let group = find(&clusters.client(&id.cluster).await?, &id).await?;
    let held = group.snapshots.iter().map(|snapshot| &snapshot.snapshot_id);
    if !request.snapshot_ids.is_empty() && !is_same_set(held, &request.snapshot_ids) {
        return Err(other_snapshots(&id));
    }
    Ok(group)
}

async fn delete(clusters: &Clusters, request: csi::DeleteVolumeGroupSnapshotRequest) -> Result<()> {
    let id = GroupRef::of_existing(&request.group_snapshot_id)?;
    let client = clusters.client(&id.cluster).await?;
    let members = client.tagged(&id.tag).await?;
    // The caller may name more than are left, if an earlier call was cut short.
    let is_named =
        |volume: &str| request.snapshot_ids.contains(&id.cluster.volume(volume).snapshot(&id.tag).to_string());
    if !request.snapshot_ids.is_empty() && !members.iter().all(|(volume, _)| is_named(volume)) {
        return Err(other_snapshots(&id));
    }
    for (volume, _) in members {
        unless_gone(async { Ok(client.volume(&volume).await?.untag(&id.tag).await?) }.await)?;
    }
    tracing::info!(group = %id, "deleted");
    Ok(())
}

async fn find(client: &Client, id: &GroupRef) -> Result<csi::VolumeGroupSnapshot> {
    let mut snapshots = Vec::new();
    for (volume, tag) in client.tagged(&id.tag).await? {
        let info = client.volume(&volume).await?.info().await?;
        snapshots.push(describe(&id.cluster.volume(volume), &info, &tag));
    }
    let first = snapshots.first().ok_or_else(|| Error::NotFound(format!("there is no group snapshot {id}")))?;
    let creation_time = first.creation_time;
    Ok(csi::VolumeGroupSnapshot { group_snapshot_id: id.to_string(), snapshots, creation_time, ready_to_use: true })
}

fn is_same_set<'a>(held: impl Iterator<Item = &'a String>, named: &'a [String]) -> bool {
    held.collect::<BTreeSet<_>>() == named.iter().collect()
}

fn other_snapshots(id: &GroupRef) -> Error {
    Error::Invalid(format!("the group snapshot {id} holds other snapshots than the request names"))
}
