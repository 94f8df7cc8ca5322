//! `CreateVolume` for a claim that names a `BlobShare`.
//!
//! A claim on a tag gets a clone, which outlives the tag. A claim on the newest version gets no volume of its own: its
//! id is a `ReaderHandle`, which names the owner's volume and with which nothing can be changed.

use blobweave_client::{Client, NewVolume, Revision, VolumeInfo};
use blobweave_crds::{BlobShare, BlobShareSpec, DRIVER, SHARE_ANNOTATION, is_dns_label, is_object_name};
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::Api;

use super::create_request::{CreateRequest, Target};
use super::create_volume::clone_volume;
use crate::clusters::LiveVolume;
use crate::error::{Error, Result};
use crate::id::VolumeRef;
use crate::proto::csi;
use crate::size::to_csi_int;

/// A reader's clone keeps every file, and takes no space from the owner's tenant.
const CLONE_OPTIONS: [(&str, &str); 2] = [("expireAfter", "off"), ("reserve", "false")];

/// `name` is the value of the claim's annotation, and `reader` the claim's namespace.
pub(super) async fn create(
    kube: &kube::Client,
    client: &Client,
    request: &CreateRequest,
    name: &str,
    reader: &str,
) -> Result<csi::Volume> {
    if !request.is_read_only {
        let message =
            format!("a claim with the annotation {SHARE_ANNOTATION} must have only the access mode ReadOnlyMany");
        return Err(Error::Invalid(message));
    }
    let (owner, share) = find_share(kube, name, reader).await?;
    let id = shared_volume(kube, owner, &share.claim).await?.ok_or_else(|| {
        Error::Precondition(format!("BlobShare {name} has no volume to share: its Ready condition tells its owner why"))
    })?;
    if id.cluster != request.id.cluster {
        return Err(Error::Invalid(format!(
            "BlobShare {name} is in cluster {0}: use a StorageClass of {0}",
            id.cluster
        )));
    }
    let LiveVolume { volume, info } = LiveVolume::open(client, &id).await?;
    check_kind(name, &info, request)?;

    let (id, size) = match share.tag {
        None => (id.reader_handle(&request.id.name)?, request.size.max(info.size_bytes)),
        Some(tag) => {
            let size = request.size.max(info.size_bytes).filter(|_| info.size_bytes.is_some());
            let claim = request.claim.as_ref().map(ToString::to_string).unwrap_or_default();
            let new = NewVolume::new(&request.id.name).size(size.unwrap_or(0)).kind(request.kind.recorded());
            let new = CLONE_OPTIONS.into_iter().fold(new.claim(claim), |new, (key, value)| new.option(key, value));
            clone_volume(kube, &id, &volume, Revision::Tag(tag), Target { kind: request.kind, size, new }).await?;
            (request.id.to_string(), size)
        }
    };
    tracing::info!(volume = id, share = name, "created");
    Ok(csi::Volume { capacity_bytes: to_csi_int(size), volume_id: id, content_source: None })
}

/// Gives the share's namespace too. A share that is for others is refused in the same words as one that does not exist.
async fn find_share<'a>(kube: &kube::Client, name: &'a str, reader: &str) -> Result<(&'a str, BlobShareSpec)> {
    let (namespace, share) =
        name.split_once('/').filter(|(namespace, share)| is_dns_label(namespace) && is_object_name(share)).ok_or_else(
            || Error::Invalid(format!("the annotation {SHARE_ANNOTATION} is {name:?}: write NAMESPACE/NAME")),
        )?;
    let found = Api::<BlobShare>::namespaced(kube.clone(), namespace).get_opt(share).await;
    match found.map_err(Error::kube(format!("read BlobShare {name}")))? {
        Some(found) if found.metadata.deletion_timestamp.is_none() && found.spec.admits(reader) => {
            Ok((namespace, found.spec))
        }
        _ => Err(Error::Precondition(format!(
            "there is no BlobShare {name} for the namespace {reader}: ask its owner to list that in spec.namespaces"
        ))),
    }
}

/// `None` unless the claim is bound to a volume of its own. So a claim on a share's newest version is not passed on.
async fn shared_volume(kube: &kube::Client, namespace: &str, name: &str) -> Result<Option<VolumeRef>> {
    let claim = Api::<PersistentVolumeClaim>::namespaced(kube.clone(), namespace).get_opt(name).await;
    let Some(claim) = claim.map_err(Error::kube("read the claim that is shared"))? else { return Ok(None) };
    let Some(name) = claim.spec.and_then(|spec| spec.volume_name).filter(|name| !name.is_empty()) else {
        return Ok(None);
    };
    let volume = Api::<PersistentVolume>::all(kube.clone()).get_opt(&name).await;
    let spec = volume.map_err(Error::kube("read the PersistentVolume that is shared"))?.and_then(|volume| volume.spec);
    // Anyone can write any volume's name into a claim, so only the volume's reference to the claim proves the binding.
    let bound = spec.filter(|spec| spec.claim_ref.as_ref().is_some_and(|bound| bound.uid == claim.metadata.uid));
    let source = bound.and_then(|spec| spec.csi).filter(|source| source.driver == DRIVER);
    Ok(source.and_then(|source| VolumeRef::parse(&source.volume_handle)))
}

fn check_kind(name: &str, info: &VolumeInfo, request: &CreateRequest) -> Result<()> {
    use blobweave_client::VolumeKind::{Formatted, Raw};
    let Some(kind) = info.kind.filter(|kind| *kind != request.kind.recorded()) else { return Ok(()) };
    let remedy = match kind {
        Raw => "a block device: set volumeMode: Block",
        Formatted => "ext4 or xfs: use a StorageClass with the owner's fstype",
        _ => "a shared file system: use a StorageClass without an fstype, and no volumeMode",
    };
    Err(Error::Invalid(format!("BlobShare {name} is {remedy}")))
}
