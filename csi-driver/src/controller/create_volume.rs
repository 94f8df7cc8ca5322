//! `CreateVolume`: creates an empty volume, or clones one from a volume or a snapshot.

use blobweave_client::{Client, ErrorKind, Revision, Volume, VolumeInfo, VolumeOptions};

use super::claim::Claim;
use super::contents::VolumeContents;
use super::create_request::{ContentSource, CreateRequest, Target};
use super::{ControllerService, shares, unrecorded_kind};
use crate::capability::VolumeKind;
use crate::clusters::LiveVolume;
use crate::error::{Error, Result};
use crate::id::VolumeRef;
use crate::proto::csi;
use crate::size::to_csi_int;

pub(super) async fn create(
    service: &ControllerService,
    csi_request: csi::CreateVolumeRequest,
) -> Result<csi::CreateVolumeResponse> {
    let mut request = CreateRequest::parse(&csi_request)?;
    request.isolate_if_for_mover(&service.mover_namespaces);
    let kube = &service.kube;
    let client = service.clusters.client(&request.id.cluster).await?;

    // The volume is looked up first, so that a retry succeeds even after the source or the claim has been deleted.
    let volume = match client.volume(&request.id.name).await {
        Err(error) if error.kind() == ErrorKind::VolumeNotFound => {
            let claim = Claim::read(kube, request.claim.as_ref()).await?;
            if let Some((share, reader)) = claim.as_ref().and_then(|claim| claim.share(&request)) {
                let volume = shares::create(kube, &client, &request, share, reader).await?;
                return Ok(csi::CreateVolumeResponse { volume: Some(volume) });
            }
            create_or_open(kube, &client, &request, claim).await?
        }
        opened => opened?,
    };

    let info = volume.info().await?;
    if let Some(mismatch) = describe_mismatch(&request, &info, volume.options())? {
        return Err(Error::AlreadyExists(format!("volume {} exists already, {mismatch}", request.id)));
    }

    let volume = csi::Volume {
        capacity_bytes: to_csi_int(info.size_bytes),
        volume_id: request.id.to_string(),
        content_source: csi_request.volume_content_source,
    };
    Ok(csi::CreateVolumeResponse { volume: Some(volume) })
}

async fn create_or_open(
    kube: &kube::Client,
    client: &Client,
    request: &CreateRequest,
    claim: Option<Claim>,
) -> Result<Volume> {
    match create_or_clone(kube, client, request, claim).await {
        Ok(volume) => {
            tracing::info!(volume = %request.id, source = ?request.source, "created");
            Ok(volume)
        }
        // A concurrent attempt was first.
        Err(Error::Cluster(error)) if error.kind() == ErrorKind::AlreadyExists => {
            Ok(client.volume(&request.id.name).await?)
        }
        Err(error) => Err(error),
    }
}

async fn create_or_clone(
    kube: &kube::Client,
    client: &Client,
    request: &CreateRequest,
    claim: Option<Claim>,
) -> Result<Volume> {
    if let Some(claim) = &claim {
        claim.check_is_no_disk_of(&request.id.cluster)?;
        if !matches!(request.source, Some(ContentSource::Volume(_))) {
            claim.warn_of_unused_revision(kube).await;
        }
    }
    match &request.source {
        Some(ContentSource::Volume(id)) => {
            let annotated = claim.as_ref().map(Claim::annotated_revision).transpose()?.flatten();
            let source = LiveVolume::open(client, id).await?;
            check_source_fits(request.size, source.info.size_bytes)?;
            clone_volume(kube, id, &source.volume, annotated.unwrap_or(Revision::Head), request.target()).await
        }
        Some(ContentSource::Snapshot(snapshot)) => {
            // The source's size is not checked, because the source may have grown since the snapshot. The cluster
            // checks that the data fits.
            let source = client.volume(&snapshot.volume.name).await?;
            clone_volume(kube, &snapshot.volume, &source, Revision::Tag(snapshot.tag.clone()), request.target()).await
        }
        None => Ok(client.create_volume(request.target().new).await?),
    }
}

/// The cluster refuses a clone whose kind would need a conversion.
pub(super) async fn clone_volume(
    kube: &kube::Client,
    source_id: &VolumeRef,
    source: &Volume,
    mut revision: Revision,
    Target { kind, size, new }: Target,
) -> Result<Volume> {
    if kind.is_block() {
        let info = source.info().await?;
        let must_vet = info.kind.is_none() && matches!(kind, VolumeKind::Formatted(_));
        if must_vet && revision == Revision::Head {
            source.flush_mounts().await?;
        }
        let view = source.at(revision.clone()).await?;
        // An empty source may gain a disk at any moment, so the clone is of the very version that is vetted.
        if let Some(version) = view.version().filter(|_| must_vet && !matches!(revision, Revision::Tag(_))) {
            revision = Revision::Number(version);
        }
        match VolumeContents::inspect(&view).await? {
            VolumeContents::Empty => {}
            VolumeContents::BlockImage(image) => {
                check_source_fits(size, Some(image.size()))?;
                if must_vet {
                    unrecorded_kind::check_was_formatted(kube, source_id, &info, &view, image.attributes()).await?;
                }
            }
            VolumeContents::Files => {
                return Err(Error::Invalid(format!(
                    "the source is a shared file system, and cannot become {kind}: use a StorageClass without an fstype"
                )));
            }
        }
    }
    Ok(source.clone_to(revision, new).await?)
}

fn check_source_fits(size: Option<u64>, source_size: Option<u64>) -> Result<()> {
    match (size, source_size) {
        (Some(size), Some(source_size)) if size < source_size => Err(Error::OutOfRange(format!(
            "a clone cannot be smaller than its source: ask for {source_size} bytes or more"
        ))),
        _ => Ok(()),
    }
}

/// How the volume that has the requested name differs from the request, or `None` if it satisfies the request.
fn describe_mismatch(
    request: &CreateRequest,
    info: &VolumeInfo,
    options: &VolumeOptions,
) -> Result<Option<&'static str>> {
    // Only a claim on a `BlobShare` gets a clone without asking for one, and that has its source's options.
    let is_of_share = request.source.is_none() && request.is_read_only && info.origin.is_some();
    let has_same_options = is_of_share || options.clone().with(&request.options)? == *options;
    let has_same_origin = match (&request.source, &info.origin) {
        (None, None) => {
            request.claim.as_ref().is_none_or(|claim| claim.namespace == info.tenant)
                || request.tenant.as_ref() == Some(&info.tenant)
        }
        (Some(ContentSource::Volume(source)), Some(origin)) => origin.volume == source.name,
        (Some(ContentSource::Snapshot(source)), Some(origin)) => {
            origin.volume == source.volume.name && origin.tag.as_ref() == Some(&source.tag)
        }
        _ => is_of_share,
    };

    Ok(if info.retired {
        Some("deleted but for its snapshots")
    } else if !request.size_range.contains(info.size_bytes) {
        Some("with another size")
    } else if info.kind.is_some_and(|kind| kind != request.kind.recorded()) {
        Some("of another kind")
    } else if !has_same_options {
        Some("with other options")
    } else if !has_same_origin {
        Some("with another source or tenant")
    } else {
        None
    })
}
