//! The CSI controller service, which the sidecars call. This file only dispatches to the modules below.
//!
//! Every call is idempotent: a retry finds the volume or tag that an earlier attempt made by its name.

mod claim;
mod contents;
mod create_request;
mod create_volume;
mod group_snapshots;
mod listing;
mod pagination;
mod shares;
mod snapshot_metadata;
mod snapshots;
mod unrecorded_kind;
mod volumes;

use tonic::{Request, Response};

use crate::clusters::Clusters;
use crate::error::{Reply, Result, respond};
use crate::proto::csi::controller_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, controller_server};

pub use listing::ListScope;

pub(crate) struct ControllerService {
    pub kube: kube::Client,
    pub clusters: Clusters,
    /// `None` lists the volumes and snapshots of every cluster.
    pub list_scope: Option<ListScope>,
    pub mover_namespaces: Vec<String>,
}

#[tonic::async_trait]
impl controller_server::Controller for ControllerService {
    async fn controller_get_capabilities(
        &self,
        _: Request<csi::ControllerGetCapabilitiesRequest>,
    ) -> Reply<csi::ControllerGetCapabilitiesResponse> {
        let capabilities = [
            rpc::Type::CreateDeleteVolume,
            rpc::Type::CloneVolume,
            rpc::Type::ExpandVolume,
            rpc::Type::ListVolumes,
            rpc::Type::GetCapacity,
            rpc::Type::GetVolumeHealth,
            rpc::Type::SingleNodeMultiWriter,
            rpc::Type::CreateDeleteSnapshot,
            rpc::Type::GetSnapshot,
            rpc::Type::ListSnapshots,
        ]
        .map(|call| csi::ControllerServiceCapability { r#type: Some(Type::Rpc(Rpc { r#type: call.into() })) });
        Ok(Response::new(csi::ControllerGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn create_volume(&self, request: Request<csi::CreateVolumeRequest>) -> Reply<csi::CreateVolumeResponse> {
        respond("CreateVolume", create_volume::create(self, request.into_inner()).await)
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<csi::ValidateVolumeCapabilitiesRequest>,
    ) -> Reply<csi::ValidateVolumeCapabilitiesResponse> {
        respond(
            "ValidateVolumeCapabilities",
            volumes::validate_capabilities(&self.clusters, request.into_inner()).await,
        )
    }

    async fn controller_expand_volume(
        &self,
        request: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Reply<csi::ControllerExpandVolumeResponse> {
        respond("ControllerExpandVolume", volumes::expand(&self.clusters, request.into_inner()).await)
    }

    async fn delete_volume(&self, request: Request<csi::DeleteVolumeRequest>) -> Reply<csi::DeleteVolumeResponse> {
        let deleted = volumes::delete(&self.clusters, &request.get_ref().volume_id).await;
        respond("DeleteVolume", ignore_not_found(deleted).map(|()| csi::DeleteVolumeResponse {}))
    }

    async fn list_volumes(&self, request: Request<csi::ListVolumesRequest>) -> Reply<csi::ListVolumesResponse> {
        respond("ListVolumes", listing::list_volumes(self, request.into_inner()).await)
    }

    async fn get_capacity(&self, request: Request<csi::GetCapacityRequest>) -> Reply<csi::GetCapacityResponse> {
        respond("GetCapacity", volumes::capacity(&self.clusters, request.into_inner()).await)
    }

    async fn controller_get_volume_health(
        &self,
        request: Request<csi::ControllerGetVolumeHealthRequest>,
    ) -> Reply<csi::ControllerGetVolumeHealthResponse> {
        respond("ControllerGetVolumeHealth", volumes::health(&self.clusters, request.into_inner().volume_id).await)
    }

    async fn create_snapshot(
        &self,
        request: Request<csi::CreateSnapshotRequest>,
    ) -> Reply<csi::CreateSnapshotResponse> {
        respond("CreateSnapshot", snapshots::create(&self.clusters, request.into_inner()).await)
    }

    async fn delete_snapshot(
        &self,
        request: Request<csi::DeleteSnapshotRequest>,
    ) -> Reply<csi::DeleteSnapshotResponse> {
        let deleted = snapshots::delete(&self.clusters, &request.get_ref().snapshot_id).await;
        respond("DeleteSnapshot", ignore_not_found(deleted).map(|()| csi::DeleteSnapshotResponse {}))
    }

    async fn get_snapshot(&self, request: Request<csi::GetSnapshotRequest>) -> Reply<csi::GetSnapshotResponse> {
        let snapshot = snapshots::get(&self.clusters, &request.get_ref().snapshot_id).await;
        respond("GetSnapshot", snapshot.map(|snapshot| csi::GetSnapshotResponse { snapshot: Some(snapshot) }))
    }

    async fn list_snapshots(&self, request: Request<csi::ListSnapshotsRequest>) -> Reply<csi::ListSnapshotsResponse> {
        respond("ListSnapshots", listing::list_snapshots(self, request.into_inner()).await)
    }
}

/// Turns "not found" into an empty success: what does not exist counts as deleted, and has nothing to list.
fn ignore_not_found<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(error) if error.is_not_found() => Ok(T::default()),
        outcome => outcome,
    }
}
