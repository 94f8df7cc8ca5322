//! The CSI node service. It checks and parses the kubelet's requests, and passes them to [`StagedVolumes`].

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::mount::MountFlags;
use tonic::{Request, Response};

use super::bind_mounts::{self, BindMount};
use super::blocking;
use super::fs_group::FsGroup;
use super::staged_volume::StagingKey;
use super::staging::StagedVolumes;
use crate::capability::{Capability, CapabilityError};
use crate::error::{Error, Reply, Result, missing, required, respond};
use crate::id::VolumeRef;
use crate::proto::csi::node_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, node_server};
use crate::size::{SizeRange, to_csi_int};

pub(super) struct NodeService {
    pub kube: kube::Client,
    pub node_name: String,
    pub volumes: Arc<StagedVolumes>,
}

#[tonic::async_trait]
impl node_server::Node for NodeService {
    async fn node_get_info(&self, _: Request<csi::NodeGetInfoRequest>) -> Reply<csi::NodeGetInfoResponse> {
        Ok(Response::new(csi::NodeGetInfoResponse { node_id: self.node_name.clone() }))
    }

    async fn node_get_capabilities(
        &self,
        _: Request<csi::NodeGetCapabilitiesRequest>,
    ) -> Reply<csi::NodeGetCapabilitiesResponse> {
        let capabilities = [
            rpc::Type::StageUnstageVolume,
            rpc::Type::ExpandVolume,
            rpc::Type::GetVolumeStats,
            rpc::Type::GetVolumeHealth,
            rpc::Type::SingleNodeMultiWriter,
            rpc::Type::VolumeMountGroup,
        ]
        .map(|call| csi::NodeServiceCapability { r#type: Some(Type::Rpc(Rpc { r#type: call.into() })) });
        Ok(Response::new(csi::NodeGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn node_stage_volume(
        &self,
        request: Request<csi::NodeStageVolumeRequest>,
    ) -> Reply<csi::NodeStageVolumeResponse> {
        respond("NodeStageVolume", self.stage(request.into_inner()).await)
    }

    async fn node_publish_volume(
        &self,
        request: Request<csi::NodePublishVolumeRequest>,
    ) -> Reply<csi::NodePublishVolumeResponse> {
        respond("NodePublishVolume", self.publish(request.into_inner()).await)
    }

    async fn node_unpublish_volume(
        &self,
        request: Request<csi::NodeUnpublishVolumeRequest>,
    ) -> Reply<csi::NodeUnpublishVolumeResponse> {
        respond("NodeUnpublishVolume", unpublish(request.into_inner()).await)
    }

    async fn node_unstage_volume(
        &self,
        request: Request<csi::NodeUnstageVolumeRequest>,
    ) -> Reply<csi::NodeUnstageVolumeResponse> {
        respond("NodeUnstageVolume", self.unstage(request.into_inner()).await)
    }

    async fn node_expand_volume(
        &self,
        request: Request<csi::NodeExpandVolumeRequest>,
    ) -> Reply<csi::NodeExpandVolumeResponse> {
        respond("NodeExpandVolume", self.expand(request.into_inner()).await)
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<csi::NodeGetVolumeStatsRequest>,
    ) -> Reply<csi::NodeGetVolumeStatsResponse> {
        respond("NodeGetVolumeStats", self.stats(request.into_inner()).await)
    }

    async fn node_get_volume_health(
        &self,
        request: Request<csi::NodeGetVolumeHealthRequest>,
    ) -> Reply<csi::NodeGetVolumeHealthResponse> {
        respond("NodeGetVolumeHealth", self.health(request.into_inner()).await)
    }
}

impl NodeService {
    async fn stage(&self, request: csi::NodeStageVolumeRequest) -> Result<csi::NodeStageVolumeResponse> {
        let staging_path = absolute_path("staging path", &request.staging_target_path)?;
        let capability = capability_for(&request.volume_id, request.volume_capability.as_ref())?;
        let volume = VolumeRef::to_read(&request.volume_id)?;
        self.volumes.stage(StagingKey { volume, staging_path }, capability).await?;
        Ok(csi::NodeStageVolumeResponse {})
    }

    async fn publish(&self, request: csi::NodePublishVolumeRequest) -> Result<csi::NodePublishVolumeResponse> {
        required("volume id", &request.volume_id)?;
        let target_path = absolute_path("target path", &request.target_path)?;
        let capability = capability_for(&request.volume_id, request.volume_capability.as_ref())?;
        if request.staging_target_path.is_empty() {
            return Err(Error::Precondition(format!("{}: stage the volume first", missing("staging path"))));
        }
        let staging_path = absolute_path("staging path", &request.staging_target_path)?;
        let volume = VolumeRef::to_read(&request.volume_id)?;

        let mut bind = BindMount { target_path, flags: capability.bind_flags, exclusive: capability.exclusive };
        if request.readonly {
            bind.flags |= MountFlags::RDONLY;
        }
        let mut fs_group = None;
        if !bind.is_read_only() {
            fs_group = FsGroup::of_pod(&self.kube, &capability, &request.volume_context, &bind.target_path).await?;
        }
        self.volumes.publish(StagingKey { volume, staging_path }, capability, bind, fs_group).await?;
        Ok(csi::NodePublishVolumeResponse {})
    }

    async fn unstage(&self, request: csi::NodeUnstageVolumeRequest) -> Result<csi::NodeUnstageVolumeResponse> {
        let staging_path = absolute_path("staging path", &request.staging_target_path)?;
        // A volume with a malformed id cannot have been staged. An error would make the kubelet retry for ever.
        if let Ok(volume) = VolumeRef::to_read(required("volume id", &request.volume_id)?) {
            self.volumes.unstage(StagingKey { volume, staging_path }).await?;
        }
        Ok(csi::NodeUnstageVolumeResponse {})
    }

    async fn expand(&self, request: csi::NodeExpandVolumeRequest) -> Result<csi::NodeExpandVolumeResponse> {
        let volume_path = Path::new(required("volume path", &request.volume_path)?);
        let size_range = SizeRange::parse(request.capacity_range)?;
        let id = VolumeRef::from_request(&request.volume_id)?;

        let staged = self.volumes.lock_volume_at(&id, volume_path).await?;
        // The work is spawned, so that it finishes even if the caller cancels the call.
        let size = tokio::spawn(async move { staged.expand().await }).await??;
        if let (Some(size), Some(min_bytes)) = (size, size_range.min_bytes)
            && size < min_bytes
        {
            return Err(Error::OutOfRange(format!("volume {id} has {size} bytes: expand it at the controller first")));
        }
        Ok(csi::NodeExpandVolumeResponse { capacity_bytes: to_csi_int(size) })
    }

    async fn stats(&self, request: csi::NodeGetVolumeStatsRequest) -> Result<csi::NodeGetVolumeStatsResponse> {
        let volume_path = Path::new(required("volume path", &request.volume_path)?);
        let usage = self.volumes.usage(&VolumeRef::to_read(&request.volume_id)?, volume_path).await?;
        Ok(csi::NodeGetVolumeStatsResponse { usage })
    }

    async fn health(&self, request: csi::NodeGetVolumeHealthRequest) -> Result<csi::NodeGetVolumeHealthResponse> {
        let csi::NodeGetVolumeHealthRequest { volume_id, volume_publish_path } = request;
        let target_path = match volume_publish_path.as_str() {
            "" => None,
            text => Some(absolute_path("publish path", text)?),
        };
        let id = VolumeRef::to_read(&volume_id)?;
        let health_statuses = self.volumes.health(&id, target_path.as_deref()).await?;
        Ok(csi::NodeGetVolumeHealthResponse { volume_health: Some(csi::VolumeHealth { volume_id, health_statuses }) })
    }
}

/// A claim on a `BlobShare` is read-only, whatever its PersistentVolume has been changed to say.
fn capability_for(volume_id: &str, capability: Option<&csi::VolumeCapability>) -> Result<Capability> {
    let mut capability = Capability::parse(capability).map_err(CapabilityError::for_node)?;
    if VolumeRef::behind_share(volume_id).is_some() {
        capability.is_of_share = true;
        capability.read_only = true;
        capability.bind_flags |= MountFlags::RDONLY;
    }
    Ok(capability)
}

/// Unpublishing needs neither the cluster nor the staged volume, so a pod can be deleted whatever state they are in.
async fn unpublish(request: csi::NodeUnpublishVolumeRequest) -> Result<csi::NodeUnpublishVolumeResponse> {
    required("volume id", &request.volume_id)?;
    let target_path = absolute_path("target path", &request.target_path)?;
    blocking(move || bind_mounts::unmount_and_remove(&target_path)).await?;
    Ok(csi::NodeUnpublishVolumeResponse {})
}

/// Parses a required path, which must be absolute and end in a name.
fn absolute_path(field: &str, text: &str) -> Result<PathBuf> {
    let path = Path::new(required(field, text)?);
    if !path.is_absolute() || path.file_name().is_none() {
        return Err(Error::Invalid(format!("the {field} {text:?} must be an absolute path")));
    }
    Ok(path.into())
}
