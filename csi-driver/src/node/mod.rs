//! The CSI node service. Staging mounts a volume once on this host; publishing binds that mount into a pod's directory.

mod binds;
mod stages;
mod table;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::mount::MountFlags;
use tonic::{Request, Response, Status};

use crate::capability::mount_flags;
use crate::error::{Error, Result, missing, required, respond};
use crate::id::VolumeRef;
use crate::proto::csi::node_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::{self, node_server};

pub(crate) use stages::Stages;

pub(crate) struct Service {
    pub name: String,
    pub stages: Arc<Stages>,
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl node_server::Node for Service {
    async fn node_get_info(&self, _: Request<csi::NodeGetInfoRequest>) -> Reply<csi::NodeGetInfoResponse> {
        Ok(Response::new(csi::NodeGetInfoResponse { node_id: self.name.clone() }))
    }

    async fn node_get_capabilities(
        &self,
        _: Request<csi::NodeGetCapabilitiesRequest>,
    ) -> Reply<csi::NodeGetCapabilitiesResponse> {
        let stage = Type::Rpc(Rpc { r#type: rpc::Type::StageUnstageVolume.into() });
        let capabilities = vec![csi::NodeServiceCapability { r#type: Some(stage) }];
        Ok(Response::new(csi::NodeGetCapabilitiesResponse { capabilities }))
    }

    async fn node_stage_volume(
        &self,
        request: Request<csi::NodeStageVolumeRequest>,
    ) -> Reply<csi::NodeStageVolumeResponse> {
        respond("NodeStageVolume", self.stage(request.into_inner()).await.map(|()| csi::NodeStageVolumeResponse {}))
    }

    async fn node_publish_volume(
        &self,
        request: Request<csi::NodePublishVolumeRequest>,
    ) -> Reply<csi::NodePublishVolumeResponse> {
        respond(
            "NodePublishVolume",
            self.publish(request.into_inner()).await.map(|()| csi::NodePublishVolumeResponse {}),
        )
    }

    async fn node_unpublish_volume(
        &self,
        request: Request<csi::NodeUnpublishVolumeRequest>,
    ) -> Reply<csi::NodeUnpublishVolumeResponse> {
        respond(
            "NodeUnpublishVolume",
            unpublish(request.into_inner()).await.map(|()| csi::NodeUnpublishVolumeResponse {}),
        )
    }

    async fn node_unstage_volume(
        &self,
        request: Request<csi::NodeUnstageVolumeRequest>,
    ) -> Reply<csi::NodeUnstageVolumeResponse> {
        respond(
            "NodeUnstageVolume",
            self.unstage(request.into_inner()).await.map(|()| csi::NodeUnstageVolumeResponse {}),
        )
    }
}

impl Service {
    async fn stage(&self, request: csi::NodeStageVolumeRequest) -> Result<()> {
        let staging = path("staging path", &request.staging_target_path)?;
        mount_flags(request.volume_capability.as_ref())?;
        self.stages.stage(VolumeRef::of_existing(&request.volume_id)?, staging, None).await
    }

    async fn publish(&self, request: csi::NodePublishVolumeRequest) -> Result<()> {
        required("volume id", &request.volume_id)?;
        let target = path("target path", &request.target_path)?;
        let mut flags = mount_flags(request.volume_capability.as_ref())?;
        if request.readonly {
            flags |= MountFlags::RDONLY;
        }
        if request.staging_target_path.is_empty() {
            return Err(Error::Precondition(format!("{}: stage the volume first", missing("staging path"))));
        }
        let staging = path("staging path", &request.staging_target_path)?;
        // The kubelet does not stage again after this plugin restarts, so publishing has to.
        self.stages
            .stage(VolumeRef::of_existing(&request.volume_id)?, staging, Some(binds::Bind { target, flags }))
            .await
    }

    async fn unstage(&self, request: csi::NodeUnstageVolumeRequest) -> Result<()> {
        required("volume id", &request.volume_id)?;
        self.stages.unstage(request.volume_id, path("staging path", &request.staging_target_path)?).await
    }
}

/// Needs neither the cluster nor the stage, so a pod can go whatever has become of them.
async fn unpublish(request: csi::NodeUnpublishVolumeRequest) -> Result<()> {
    required("volume id", &request.volume_id)?;
    let target = path("target path", &request.target_path)?;
    blocking(move || binds::unbind(&target)).await
}

fn path(field: &str, text: &str) -> Result<PathBuf> {
    let path = Path::new(required(field, text)?);
    if !path.is_absolute() || path.file_name().is_none() {
        return Err(Error::Invalid(format!("the {field} {text:?} must be an absolute path to a directory")));
    }
    Ok(path.into())
}

/// A system call on a mount may wait for this very process to answer FUSE, so none runs on the runtime's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}
