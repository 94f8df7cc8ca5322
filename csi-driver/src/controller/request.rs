//! A `CreateVolume` request, checked and typed.

use std::collections::BTreeMap;

use blobweave_client::{NewVolume, VolumeOptions};

use crate::capability;
use crate::error::{Error, Result, missing};
use crate::id::{ClusterRef, SnapshotRef, VolumeRef, name_for};
use crate::proto::csi::volume_content_source::Type;
use crate::proto::csi::{CapacityRange, CreateVolumeRequest};

/// Parameters that begin so come from the sidecars, not from the user.
pub(super) const SIDECAR_PREFIX: &str = "csi.storage.k8s.io/";
const CLAIM_NAMESPACE: &str = "csi.storage.k8s.io/pvc/namespace";
const CLAIM_NAME: &str = "csi.storage.k8s.io/pvc/name";

/// The sizes that a caller accepts.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct SizeRange {
    pub least: Option<u64>,
    pub most: Option<u64>,
}

impl SizeRange {
    pub fn parse(range: CapacityRange) -> Result<Self> {
        let bound = |bytes: i64| match u64::try_from(bytes) {
            Ok(bytes) => Ok(Some(bytes).filter(|bytes| *bytes > 0)),
            Err(_) => Err(Error::Invalid(format!("a size cannot be negative, as {bytes} is"))),
        };
        match (bound(range.required_bytes)?, bound(range.limit_bytes)?) {
            (Some(least), Some(most)) if least > most => {
                Err(Error::Invalid(format!("{least} bytes are required, which is above the limit of {most}")))
            }
            (least, most) => Ok(Self { least, most }),
        }
    }

    /// The size to give, if the caller cares.
    pub fn wanted(self) -> Option<u64> {
        self.least.or(self.most)
    }

    /// `None` is a volume with no limit.
    pub fn admits(self, size: Option<u64>) -> bool {
        (self.least.unwrap_or(0)..=self.most.unwrap_or(u64::MAX)).contains(&size.unwrap_or(u64::MAX))
    }
}

#[derive(Debug)]
pub(super) enum Source {
    Snapshot(SnapshotRef),
    Volume(VolumeRef),
}

impl Source {
    pub fn volume(&self) -> &VolumeRef {
        match self {
            Self::Snapshot(snapshot) => &snapshot.volume,
            Self::Volume(volume) => volume,
        }
    }
}

#[derive(Debug)]
pub(super) struct Claim {
    pub namespace: String,
    pub name: String,
}

#[derive(Debug)]
pub(super) struct Wanted {
    pub id: VolumeRef,
    /// Absent if the caller is not Kubernetes' provisioner.
    pub claim: Option<Claim>,
    pub size: SizeRange,
    pub options: BTreeMap<String, String>,
    pub source: Option<Source>,
}

impl Wanted {
    pub fn parse(request: &CreateVolumeRequest) -> Result<Self> {
        let name = name_for(&request.name)?;
        capability::check_all(&request.volume_capabilities)?;
        if !request.mutable_parameters.is_empty() {
            return Err(Error::Invalid(
                "a VolumeAttributesClass is not supported: use the StorageClass's parameters".into(),
            ));
        }

        let mut options = request.parameters.clone();
        let cluster = options.remove("cluster").as_deref().and_then(ClusterRef::parse).ok_or_else(|| {
            Error::Invalid(
                "the StorageClass must name its BlobCluster with the parameter `cluster: NAMESPACE/NAME`".into(),
            )
        })?;
        let claim = options.remove(CLAIM_NAMESPACE).zip(options.remove(CLAIM_NAME));
        options.retain(|key, _| !key.starts_with(SIDECAR_PREFIX));
        VolumeOptions::default().with(&options)?;

        let source = request.volume_content_source.as_ref().map(|source| match &source.r#type {
            Some(Type::Volume(source)) => VolumeRef::of_existing(&source.volume_id).map(Source::Volume),
            Some(Type::Snapshot(source)) => {
                SnapshotRef::parse(&source.snapshot_id).map(Source::Snapshot).ok_or_else(|| {
                    let id = &source.snapshot_id;
                    Error::NotFound(format!("there is no snapshot {id:?}: an id reads NAMESPACE/CLUSTER/VOLUME@TAG"))
                })
            }
            None => Err(missing("type of content source")),
        });
        let source = source.transpose()?;
        if let Some(other) = source.as_ref().map(|source| &source.volume().cluster).filter(|other| **other != cluster) {
            return Err(Error::Invalid(format!(
                "the source is in cluster {other}, and cannot be cloned into {cluster}: use a StorageClass of {other}"
            )));
        }

        Ok(Self {
            id: VolumeRef { cluster, name },
            claim: claim.map(|(namespace, name)| Claim { namespace, name }),
            size: SizeRange::parse(request.capacity_range.unwrap_or_default())?,
            options,
            source,
        })
    }

    pub fn new_volume(&self) -> NewVolume {
        // A pod may run as any user, and nothing changes the root's owner for it.
        let new = NewVolume::new(&self.id.name).mode(0o777).options(self.options.clone());
        let new = new.size(self.size.wanted().unwrap_or_default());
        match &self.claim {
            Some(claim) => new.tenant(&claim.namespace),
            None => new,
        }
    }
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;
    use crate::proto::csi::volume_capability::{AccessMode, AccessType, MountVolume, access_mode::Mode};
    use crate::proto::csi::volume_content_source::VolumeSource;
    use crate::proto::csi::{VolumeCapability, VolumeContentSource};

    fn request() -> CreateVolumeRequest {
        let parameters = [
            ("cluster", "storage/main"),
            ("compression", "zstd"),
            (CLAIM_NAMESPACE, "team"),
            (CLAIM_NAME, "data"),
            ("csi.storage.k8s.io/pv/name", "pvc-1"),
        ];
        CreateVolumeRequest {
            name: "pvc-1".into(),
            volume_capabilities: vec![VolumeCapability {
                access_type: Some(AccessType::Mount(MountVolume::default())),
                access_mode: Some(AccessMode { mode: Mode::MultiNodeMultiWriter.into() }),
            }],
            parameters: parameters.map(|(key, value)| (key.into(), value.into())).into(),
            ..CreateVolumeRequest::default()
        }
    }

    #[test]
    fn only_the_users_parameters_become_options() {
        let wanted = Wanted::parse(&request()).unwrap();
        assert_eq!(wanted.id.to_string(), "storage/main/pvc-1");
        assert_eq!(wanted.options, [("compression".into(), "zstd".into())].into());
        assert_eq!(wanted.claim.unwrap().namespace, "team");
    }

    #[test]
    fn impossible_sizes_and_sources_are_refused() {
        let code = |request| Wanted::parse(&request).unwrap_err().code();
        for (required_bytes, limit_bytes) in [(-1, 0), (0, -1), (2, 1)] {
            let capacity_range = Some(CapacityRange { required_bytes, limit_bytes });
            assert_eq!(code(CreateVolumeRequest { capacity_range, ..request() }), Code::InvalidArgument);
        }
        for (id, expected) in [("storage/other/pvc-0", Code::InvalidArgument), ("nonsense", Code::NotFound)] {
            let source = VolumeContentSource { r#type: Some(Type::Volume(VolumeSource { volume_id: id.into() })) };
            assert_eq!(code(CreateVolumeRequest { volume_content_source: Some(source), ..request() }), expected);
        }
    }
}
