//! Creating, cloning, growing and deleting volumes.

use blobweave_client::{Client, ErrorKind, Revision, Volume, VolumeInfo, VolumeOptions};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{Api, ResourceExt};

use super::Service;
use super::blocks::{Contents, contents};
use super::request::{CLUSTER, Claim, Class, Source, Wanted};
use crate::capability::{Kind, common_kind};
use crate::clusters::{Clusters, live_volume};
use crate::error::{Error, Result, clipped, missing, required};
use crate::health;
use crate::id::VolumeRef;
use crate::proto::csi::volume_capability::access_mode::Mode;
use crate::proto::csi::{self, validate_volume_capabilities_response::Confirmed};
use crate::size::{STRING_BYTES, SizeRange, signed};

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
            made => made.inspect(|_| tracing::info!(volume = %wanted.id, source = ?wanted.source, "created"))?,
        },
        found => found?,
    };
    let info = volume.info().await?;
    if let Some(difference) = difference(&wanted, &info, volume.options())? {
        return Err(Error::Mismatch(format!("volume {} exists already, {difference}", wanted.id)));
    }
    let volume = csi::Volume {
        capacity_bytes: signed(info.size_bytes),
        volume_id: wanted.id.to_string(),
        content_source: request.volume_content_source,
    };
    Ok(csi::CreateVolumeResponse { volume: Some(volume) })
}

async fn make(service: &Service, client: &Client, wanted: &Wanted) -> Result<Volume> {
    let at = annotated_revision(&service.kube, wanted).await?;
    let (source, revision) = match (&wanted.source, at) {
        (Some(Source::Volume(id)), at) => {
            let (source, info) = live_volume(client, id).await?;
            check_holds(wanted, info.size_bytes)?;
            (source, at.unwrap_or(Revision::Head))
        }
        (_, Some(_)) => {
            return Err(Error::Invalid(format!(
                "the annotation {AT_ANNOTATION} is for a claim whose dataSource is another claim: name one, or remove it"
            )));
        }
        // The source may have grown since the snapshot, so its size says nothing. The cluster checks that the data fits.
        (Some(Source::Snapshot(snapshot)), None) => {
            (client.volume(&snapshot.volume.name).await?, Revision::Tag(snapshot.tag.clone()))
        }
        (None, None) => return Ok(client.create_volume(wanted.new_volume()).await?),
    };
    if wanted.kind.is_block() {
        match contents(&source.at(revision.clone()).await?).await? {
            Contents::Empty => {}
            Contents::Device(blob) => check_holds(wanted, Some(blob.size()))?,
            Contents::Files => {
                return Err(Error::Invalid(format!(
                    "the source is a shared file system, and cannot become {}: use a StorageClass without an fstype",
                    wanted.kind
                )));
            }
        }
    }
    Ok(source.clone_to(revision, wanted.new_volume()).await?)
}

fn check_holds(wanted: &Wanted, source_size: Option<u64>) -> Result<()> {
    match wanted.size.zip(source_size) {
        Some((size, source_size)) if size < source_size => Err(Error::OutOfRange(format!(
            "a clone cannot be smaller than its source: ask for {source_size} bytes or more"
        ))),
        _ => Ok(()),
    }
}

async fn annotated_revision(kube: &kube::Client, wanted: &Wanted) -> Result<Option<Revision>> {
    let Some(Claim { namespace, name: Some(name) }) = &wanted.claim else { return Ok(None) };
    let claims = Api::<PersistentVolumeClaim>::namespaced(kube.clone(), namespace);
    let claim =
        claims.get_metadata_opt(name).await.map_err(Error::kube(format!("read the claim {namespace}/{name}")))?;
    // With a final code, or the provisioner would ask for ever.
    let claim = claim.ok_or_else(|| Error::Precondition(format!("the claim {namespace}/{name} has been deleted")))?;
    let revision = claim.annotations().get(AT_ANNOTATION).map(|text| text.trim().parse()).transpose();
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
        (wanted.sizes.admits(info.size_bytes), "with another size"),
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
    let (volume, _) = clusters.live_volume(&VolumeRef::of_existing(&request.volume_id)?).await?;
    let (confirmed, message) = match (common_kind(&volume_capabilities), contents(&volume.head()).await?) {
        (Err(unsupported), _) => (None, clipped(&unsupported.to_string(), STRING_BYTES)),
        (Ok(kind), Contents::Files) if kind.is_block() => (None, "it is a shared file system".into()),
        (Ok(_), _) => (Some(Confirmed { volume_capabilities }), String::new()),
    };
    Ok(csi::ValidateVolumeCapabilitiesResponse { confirmed, message })
}

pub(super) async fn expand(
    clusters: &Clusters,
    request: csi::ControllerExpandVolumeRequest,
) -> Result<csi::ControllerExpandVolumeResponse> {
    required("volume id", &request.volume_id)?;
    let sizes = SizeRange::parse(request.capacity_range)?;
    let kind = request.volume_capability.as_ref().map(Kind::of).transpose()?;
    let wanted = sizes.wanted(kind.unwrap_or(Kind::Shared))?.ok_or_else(|| missing("capacity range"))?;
    let id = VolumeRef::of_existing(&request.volume_id)?;
    let (volume, info) = clusters.live_volume(&id).await?;
    let size = match info.size_bytes {
        Some(size) if size < wanted => volume.resize(wanted).await?.size_bytes,
        size if !sizes.admits(size) => {
            return Err(Error::OutOfRange(format!("volume {id} is larger, and cannot shrink")));
        }
        size => size.or(Some(wanted)),
    };
    // The mounts of a shared volume take the size from the cluster.
    let node_expansion_required = kind.is_none_or(Kind::is_block);
    Ok(csi::ControllerExpandVolumeResponse { capacity_bytes: signed(size), node_expansion_required })
}

/// Without a cluster, or with capabilities that no volume has, there is room for none.
pub(super) async fn capacity(
    clusters: &Clusters,
    request: csi::GetCapacityRequest,
) -> Result<csi::GetCapacityResponse> {
    // The provisioner asks with a capability that has no access mode.
    let mut capabilities = request.volume_capabilities;
    capabilities.retain(|capability| capability.access_mode.unwrap_or_default().mode() != Mode::Unknown);
    if !request.parameters.contains_key(CLUSTER) || !capabilities.is_empty() && common_kind(&capabilities).is_err() {
        return Ok(csi::GetCapacityResponse { available_capacity: 0 });
    }
    let class = Class::parse(&request.parameters)?;
    let options = class.volume_options()?;
    let free = health::free_bytes(&clusters.client(&class.cluster).await?, &options).await?;
    Ok(csi::GetCapacityResponse { available_capacity: signed(free) })
}

pub(super) async fn health(clusters: &Clusters, volume_id: String) -> Result<csi::ControllerGetVolumeHealthResponse> {
    let problem = health::of_cluster(clusters, &VolumeRef::of_existing(&volume_id)?).await?;
    let volume_health = csi::VolumeHealth { volume_id, health_statuses: problem.into_iter().collect() };
    Ok(csi::ControllerGetVolumeHealthResponse { volume_health: Some(volume_health) })
}

/// The volume's snapshots stay, as Kubernetes expects, and the volume goes with the last of them.
pub(super) async fn delete(clusters: &Clusters, id: &str) -> Result<()> {
    let id = VolumeRef::of_existing(id)?;
    clusters.live_volume(&id).await?.0.delete_keeping_tags().await?;
    tracing::info!(volume = %id, "deleted");
    Ok(())
}
