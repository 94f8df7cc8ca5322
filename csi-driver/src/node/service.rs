//! The node service's calls, checked and typed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::mount::MountFlags;
use tonic::{Request, Response};

use super::binds::{self, Bind};
use super::blocking;
use super::staged::Place;
use super::stages::Stages;
use crate::capability::Capability;
use crate::error::{Error, Reply, Result, missing, required, respond};
use crate::id::VolumeRef;
use crate::proto::csi::node_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, node_server};
use crate::size::{SizeRange, signed};

pub(super) struct Service {
    pub name: String,
    pub stages: Arc<Stages>,
}

#[tonic::async_trait]
impl node_server::Node for Service {
    async fn node_get_info(&self, _: Request<csi::NodeGetInfoRequest>) -> Reply<csi::NodeGetInfoResponse> {
        Ok(Response::new(csi::NodeGetInfoResponse { node_id: self.name.clone() }))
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

impl Service {
    async fn stage(&self, request: csi::NodeStageVolumeRequest) -> Result<csi::NodeStageVolumeResponse> {
        let staging = path("staging path", &request.staging_target_path)?;
        let wanted = Capability::parse(request.volume_capability.as_ref())?;
        self.stages.stage(Place { id: VolumeRef::of_existing(&request.volume_id)?, staging }, wanted, None).await?;
        Ok(csi::NodeStageVolumeResponse {})
    }

    async fn publish(&self, request: csi::NodePublishVolumeRequest) -> Result<csi::NodePublishVolumeResponse> {
        required("volume id", &request.volume_id)?;
        let target = path("target path", &request.target_path)?;
        let wanted = Capability::parse(request.volume_capability.as_ref())?;
        let mut bind = Bind { target, flags: wanted.flags, exclusive: wanted.exclusive };
        if request.readonly {
            bind.flags |= MountFlags::RDONLY;
        }
        if request.staging_target_path.is_empty() {
            return Err(Error::Precondition(format!("{}: stage the volume first", missing("staging path"))));
        }
        let staging = path("staging path", &request.staging_target_path)?;
        // The kubelet does not stage again after a mount is lost, so publishing has to.
        self.stages
            .stage(Place { id: VolumeRef::of_existing(&request.volume_id)?, staging }, wanted, Some(bind))
            .await?;
        Ok(csi::NodePublishVolumeResponse {})
    }

    async fn unstage(&self, request: csi::NodeUnstageVolumeRequest) -> Result<csi::NodeUnstageVolumeResponse> {
        let staging = path("staging path", &request.staging_target_path)?;
        // What is no id of ours is not staged. An error would have the kubelet ask for ever.
        if let Some(id) = VolumeRef::parse(required("volume id", &request.volume_id)?) {
            self.stages.unstage(Place { id, staging }).await?;
        }
        Ok(csi::NodeUnstageVolumeResponse {})
    }

    async fn expand(&self, request: csi::NodeExpandVolumeRequest) -> Result<csi::NodeExpandVolumeResponse> {
        let path = Path::new(required("volume path", &request.volume_path)?);
        let (sizes, id) = (SizeRange::parse(request.capacity_range)?, VolumeRef::of_existing(&request.volume_id)?);
        let staged = self.stages.find(&id, Some(path)).await?.or_not_found(&id, path)?;
        let grow = async move {
            Result::<_>::Ok(match staged.kind().is_block() {
                true => Some(staged.mount.grow().await?),
                false => staged.volume.info().await?.size_bytes,
            })
        };
        let size = tokio::spawn(grow).await??;
        if let Some(size) = size.filter(|size| Some(*size) < sizes.least) {
            return Err(Error::OutOfRange(format!("volume {id} has {size} bytes: expand it at the controller first")));
        }
        Ok(csi::NodeExpandVolumeResponse { capacity_bytes: signed(size) })
    }

    async fn stats(&self, request: csi::NodeGetVolumeStatsRequest) -> Result<csi::NodeGetVolumeStatsResponse> {
        let path = Path::new(required("volume path", &request.volume_path)?);
        let usage = self.stages.usage(&VolumeRef::of_existing(&request.volume_id)?, path).await?;
        Ok(csi::NodeGetVolumeStatsResponse { usage })
    }

    async fn health(&self, request: csi::NodeGetVolumeHealthRequest) -> Result<csi::NodeGetVolumeHealthResponse> {
        let csi::NodeGetVolumeHealthRequest { volume_id, volume_publish_path: published } = request;
        let published = (!published.is_empty()).then(|| path("publish path", &published)).transpose()?;
        let health_statuses = self.stages.health(&VolumeRef::of_existing(&volume_id)?, published.as_deref()).await?;
        Ok(csi::NodeGetVolumeHealthResponse { volume_health: Some(csi::VolumeHealth { volume_id, health_statuses }) })
    }
}

/// Needs neither the cluster nor the stage, so a pod can go whatever has become of them.
async fn unpublish(request: csi::NodeUnpublishVolumeRequest) -> Result<csi::NodeUnpublishVolumeResponse> {
    required("volume id", &request.volume_id)?;
    let target = path("target path", &request.target_path)?;
    blocking(move || binds::unbind(&target)).await?;
    Ok(csi::NodeUnpublishVolumeResponse {})
}

fn path(field: &str, text: &str) -> Result<PathBuf> {
    let path = Path::new(required(field, text)?);
    if !path.is_absolute() || path.file_name().is_none() {
        return Err(Error::Invalid(format!("the {field} {text:?} must be an absolute path")));
    }
    Ok(path.into())
}
