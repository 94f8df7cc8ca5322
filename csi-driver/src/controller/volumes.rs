//! Creating, cloning, growing and deleting volumes.

use blobweave_client::{Client, ErrorKind, Revision, VolumeInfo, VolumeOptions};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{Api, ResourceExt};

use super::request::{Claim, SizeRange, Source, Wanted};
use super::{Service, capacity_bytes};
use crate::capability;
use crate::clusters::Clusters;
use crate::error::{Error, Result, missing, required};
use crate::id::VolumeRef;
use crate::proto::csi::{self, validate_volume_capabilities_response::Confirmed};

/// On a claim whose `dataSource` is another claim: the past version of that one to start from.
const AT_ANNOTATION: &str = "blobweave.io/at";

pub(super) async fn create(service: &Service, request: csi::CreateVolumeRequest) -> Result<csi::CreateVolumeResponse> {
    let wanted = Wanted::parse(&request)?;
    let client = service.clusters.client(&wanted.id.cluster).await?;
    // Looking first lets a repeated request succeed even after its source has gone.
    let volume = match client.volume(&wanted.id.name).await {
        Err(error) if error.kind() == ErrorKind::VolumeNotFound => match make(service, &client, &wanted).await {
            Err(Error::Cluster(error)) if error.kind() == ErrorKind::AlreadyExists => {
                client.volume(&wanted.id.name).await?
            }
            made => made?,
        },
        found => found?,
    };
    let info = volume.info().await?;
    if let Some(difference) = difference(&wanted, &info, volume.options())? {
        return Err(Error::Mismatch(format!("volume {} exists already, {difference}", wanted.id)));
    }
    let volume = csi::Volume {
        capacity_bytes: capacity_bytes(info.size_bytes),
        volume_id: wanted.id.to_string(),
        content_source: request.volume_content_source,
    };
    Ok(csi::CreateVolumeResponse { volume: Some(volume) })
}

async fn make(service: &Service, client: &Client, wanted: &Wanted) -> Result<blobweave_client::Volume> {
    let volume = match &wanted.source {
        None => client.create_volume(wanted.new_volume()).await?,
        // The source may have grown since the snapshot, so its size says nothing. The cluster checks that the data fits.
        Some(Source::Snapshot(snapshot)) => {
            let source = client.volume(&snapshot.volume.name).await?;
            source.clone_to(Revision::Tag(snapshot.tag.clone()), wanted.new_volume()).await?
        }
        Some(Source::Volume(id)) => {
            let (source, info) = service.clusters.live_volume(id).await?;
            if let Some((size, source_size)) = wanted.size.wanted().zip(info.size_bytes)
                && size < source_size
            {
                let message = format!("a clone cannot be smaller than its source: ask for {source_size} bytes or more");
                return Err(Error::OutOfRange(message));
            }
            source.clone_to(starting_point(&service.kube, wanted.claim.as_ref()).await?, wanted.new_volume()).await?
        }
    };
    tracing::info!(volume = %wanted.id, source = ?wanted.source, "created");
    Ok(volume)
}

async fn starting_point(kube: &kube::Client, claim: Option<&Claim>) -> Result<Revision> {
    let Some(Claim { namespace, name }) = claim else { return Ok(Revision::Head) };
    let claims = Api::<PersistentVolumeClaim>::namespaced(kube.clone(), namespace);
    let claim = claims.get_metadata(name).await.map_err(Error::kube(format!("read the claim {namespace}/{name}")))?;
    let revision = claim.annotations().get(AT_ANNOTATION).map_or(Ok(Revision::Head), |text| text.trim().parse());
    revision.map_err(|error| Error::Invalid(format!("annotation {AT_ANNOTATION}: {error}")))
}

/// How a volume of the wanted name is not the wanted volume.
fn difference(wanted: &Wanted, info: &VolumeInfo, options: &VolumeOptions) -> Result<Option<&'static str>> {
    let same_origin = match (&wanted.source, &info.origin) {
        (None, None) => wanted.claim.as_ref().is_none_or(|claim| claim.namespace == info.tenant),
        (Some(Source::Volume(source)), Some(origin)) => origin.volume == source.name,
        (Some(Source::Snapshot(source)), Some(origin)) => {
            origin.volume == source.volume.name && origin.tag.as_ref() == Some(&source.tag)
        }
        _ => false,
    };
    let checks = [
        (!info.retired, "deleted but for its snapshots"),
        (wanted.size.admits(info.size_bytes), "with another size"),
        (options.clone().with(&wanted.options)? == *options, "with other options"),
        (same_origin, "with another source or tenant"),
    ];
    Ok(checks.into_iter().find(|(holds, _)| !holds).map(|(_, difference)| difference))
}

pub(super) async fn validate(
    clusters: &Clusters,
    request: csi::ValidateVolumeCapabilitiesRequest,
) -> Result<csi::ValidateVolumeCapabilitiesResponse> {
    let volume_capabilities = request.volume_capabilities;
    if volume_capabilities.is_empty() {
        return Err(missing("volume capabilities"));
    }
    clusters.live_volume(&VolumeRef::of_existing(&request.volume_id)?).await?;
    let (confirmed, message) = match capability::check_all(&volume_capabilities) {
        Ok(()) => (Some(Confirmed { volume_capabilities }), String::new()),
        Err(unsupported) => (None, unsupported.to_string()),
    };
    Ok(csi::ValidateVolumeCapabilitiesResponse { confirmed, message })
}

pub(super) async fn expand(
    clusters: &Clusters,
    request: csi::ControllerExpandVolumeRequest,
) -> Result<csi::ControllerExpandVolumeResponse> {
    required("volume id", &request.volume_id)?;
    let range = SizeRange::parse(request.capacity_range.unwrap_or_default())?;
    let wanted = range.wanted().ok_or_else(|| missing("capacity range"))?;
    let id = VolumeRef::of_existing(&request.volume_id)?;
    let (volume, info) = clusters.live_volume(&id).await?;
    let size = match info.size_bytes {
        Some(size) if size < wanted => volume.resize(wanted).await?.size_bytes,
        size if !range.admits(size) => {
            return Err(Error::OutOfRange(format!("volume {id} is larger, and cannot shrink")));
        }
        size => size.or(Some(wanted)),
    };
    // Mounts take the size from the cluster.
    Ok(csi::ControllerExpandVolumeResponse { capacity_bytes: capacity_bytes(size), node_expansion_required: false })
}

/// The volume's snapshots stay, as Kubernetes expects, and the volume goes with the last of them.
pub(super) async fn delete(clusters: &Clusters, id: &str) -> Result<()> {
    let id = VolumeRef::of_existing(id)?;
    clusters.live_volume(&id).await?.0.delete_keeping_tags().await?;
    tracing::info!(volume = %id, "deleted");
    Ok(())
}
