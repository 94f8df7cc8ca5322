//! The CSI controller service. Every call can be repeated, and finds what an earlier one did by its name.

mod request;
mod snapshots;
mod volumes;

use blobweave_client::ErrorKind;
use tonic::{Request, Response, Status};

use crate::clusters::Clusters;
use crate::error::{Error, Result, respond};
use crate::proto::csi::controller_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, controller_server};

pub(crate) struct Service {
    pub kube: kube::Client,
    pub clusters: Clusters,
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl controller_server::Controller for Service {
    async fn controller_get_capabilities(
        &self,
        _: Request<csi::ControllerGetCapabilitiesRequest>,
    ) -> Reply<csi::ControllerGetCapabilitiesResponse> {
        use rpc::Type::{CloneVolume, CreateDeleteSnapshot, CreateDeleteVolume, ExpandVolume};
        let capabilities = [CreateDeleteVolume, CreateDeleteSnapshot, CloneVolume, ExpandVolume]
            .map(|call| csi::ControllerServiceCapability { r#type: Some(Type::Rpc(Rpc { r#type: call.into() })) });
        Ok(Response::new(csi::ControllerGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn create_volume(&self, request: Request<csi::CreateVolumeRequest>) -> Reply<csi::CreateVolumeResponse> {
        respond("CreateVolume", volumes::create(self, request.into_inner()).await)
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<csi::ValidateVolumeCapabilitiesRequest>,
    ) -> Reply<csi::ValidateVolumeCapabilitiesResponse> {
        respond("ValidateVolumeCapabilities", volumes::validate(&self.clusters, request.into_inner()).await)
    }

    async fn controller_expand_volume(
        &self,
        request: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Reply<csi::ControllerExpandVolumeResponse> {
        respond("ControllerExpandVolume", volumes::expand(&self.clusters, request.into_inner()).await)
    }

    async fn delete_volume(&self, request: Request<csi::DeleteVolumeRequest>) -> Reply<csi::DeleteVolumeResponse> {
        let deleted = volumes::delete(&self.clusters, &request.get_ref().volume_id).await;
        respond("DeleteVolume", unless_gone(deleted).map(|()| csi::DeleteVolumeResponse {}))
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
        respond("DeleteSnapshot", unless_gone(deleted).map(|()| csi::DeleteSnapshotResponse {}))
    }
}

/// What does not exist is as good as deleted.
fn unless_gone<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(Error::NotFound(_)) => Ok(T::default()),
        Err(Error::Cluster(error))
            if matches!(error.kind(), ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound) =>
        {
            Ok(T::default())
        }
        outcome => outcome,
    }
}

/// A volume's size as CSI has it, where 0 is "unknown".
fn capacity_bytes(size: Option<u64>) -> i64 {
    size.unwrap_or_default().try_into().unwrap_or(i64::MAX)
}
