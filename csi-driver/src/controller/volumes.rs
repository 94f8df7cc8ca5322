//! The controller's calls on volumes that exist (validate, expand, health and delete), and `GetCapacity`.

use super::contents::VolumeContents;
use super::create_request::{CLUSTER_KEY, ClassParameters};
use crate::capability::{VolumeKind, common_kind};
use crate::clusters::{Clusters, LiveVolume};
use crate::error::{Error, Result, missing, required, truncated};
use crate::health;
use crate::id::VolumeRef;
use crate::proto::csi;
use crate::proto::csi::validate_volume_capabilities_response::Confirmed;
use crate::proto::csi::volume_capability::access_mode::Mode;
use crate::size::{MAX_STRING_BYTES, SizeRange, to_csi_int};

pub(super) async fn validate_capabilities(
    clusters: &Clusters,
    request: csi::ValidateVolumeCapabilitiesRequest,
) -> Result<csi::ValidateVolumeCapabilitiesResponse> {
    let volume_capabilities = request.volume_capabilities;
    if volume_capabilities.is_empty() {
        return Err(missing("volume capabilities"));
    }
    let LiveVolume { volume, info } = clusters.live_volume(&VolumeRef::to_read(&request.volume_id)?).await?;
    let contents = VolumeContents::inspect(&volume.head()).await?;

    // An unsupported capability is an answer to this call, not an error.
    let unconfirmed = |message| csi::ValidateVolumeCapabilitiesResponse { confirmed: None, message };
    Ok(match (common_kind(&volume_capabilities), contents) {
        (Err(unsupported), _) => unconfirmed(truncated(&unsupported.to_string(), MAX_STRING_BYTES)),
        (Ok(kind), VolumeContents::Files) if kind.is_block() => unconfirmed("it is a shared file system".into()),
        (Ok(kind), VolumeContents::BlockImage(_)) if info.kind.is_some_and(|own| own != kind.recorded()) => {
            unconfirmed(format!("it cannot serve as {kind} until an administrator converts it"))
        }
        (Ok(_), _) => csi::ValidateVolumeCapabilitiesResponse {
            confirmed: Some(Confirmed { volume_capabilities }),
            message: String::new(),
        },
    })
}

pub(super) async fn expand(
    clusters: &Clusters,
    request: csi::ControllerExpandVolumeRequest,
) -> Result<csi::ControllerExpandVolumeResponse> {
    required("volume id", &request.volume_id)?;
    let size_range = SizeRange::parse(request.capacity_range)?;
    let kind = request.volume_capability.as_ref().map(VolumeKind::from_capability).transpose()?;
    let new_size =
        size_range.choose_size(kind.unwrap_or(VolumeKind::Shared))?.ok_or_else(|| missing("capacity range"))?;
    let id = VolumeRef::from_request(&request.volume_id)?;

    let LiveVolume { volume, info } = clusters.live_volume(&id).await?;
    let size = match info.size_bytes {
        Some(size) if size < new_size => volume.resize(new_size).await?.size_bytes,
        size if !size_range.contains(size) => {
            return Err(Error::OutOfRange(format!("volume {id} is larger, and cannot shrink")));
        }
        Some(size) => Some(size),
        // An unlimited volume stays unlimited, and reports the size that was asked for.
        None => Some(new_size),
    };

    // A shared volume needs no work on the host, because its mounts read the size from the cluster.
    let node_expansion_required = kind.is_none_or(VolumeKind::is_block);
    Ok(csi::ControllerExpandVolumeResponse { capacity_bytes: to_csi_int(size), node_expansion_required })
}

/// The free space for volumes of one StorageClass. It is 0 if the request names no cluster, or has capabilities that no
/// volume supports.
pub(super) async fn capacity(
    clusters: &Clusters,
    request: csi::GetCapacityRequest,
) -> Result<csi::GetCapacityResponse> {
    // The provisioner sends a capability that has no access mode, which must not count as unsupported.
    let mut capabilities = request.volume_capabilities;
    capabilities.retain(|capability| capability.access_mode.unwrap_or_default().mode() != Mode::Unknown);
    let is_unsupported = !capabilities.is_empty() && common_kind(&capabilities).is_err();
    if is_unsupported || !request.parameters.contains_key(CLUSTER_KEY) {
        return Ok(csi::GetCapacityResponse { available_capacity: 0 });
    }

    let class = ClassParameters::parse(&request.parameters)?;
    let options = class.volume_options()?;
    let free_bytes = health::free_bytes(&clusters.client(&class.cluster).await?, &options).await?;
    Ok(csi::GetCapacityResponse { available_capacity: to_csi_int(free_bytes) })
}

pub(super) async fn health(clusters: &Clusters, volume_id: String) -> Result<csi::ControllerGetVolumeHealthResponse> {
    let problem = health::cluster_problem(clusters, &VolumeRef::to_read(&volume_id)?).await?;
    let volume_health = csi::VolumeHealth { volume_id, health_statuses: Vec::from_iter(problem) };
    Ok(csi::ControllerGetVolumeHealthResponse { volume_health: Some(volume_health) })
}

/// Deletes a volume but keeps its snapshots, as Kubernetes expects. The cluster removes the rest of the volume with its
/// last snapshot.
pub(super) async fn delete(clusters: &Clusters, id: &str) -> Result<()> {
    // A claim on a `BlobShare` has no volume of its own.
    if VolumeRef::behind_share(id).is_some() {
        return Ok(());
    }
    let id = VolumeRef::from_request(id)?;
    clusters.live_volume(&id).await?.volume.delete_keeping_tags().await?;
    tracing::info!(volume = %id, "deleted");
    Ok(())
}
