//! A `CreateVolume` request, checked and typed.

use std::collections::BTreeMap;

use blobweave_client::{NewVolume, VolumeOptions};
use blobweave_fs::BLOCK_DEFAULTS;

use crate::capability::{Kind, common_kind};
use crate::error::{Error, Result, missing, required};
use crate::id::{ClusterRef, SnapshotRef, VolumeRef};
use crate::proto::csi::CreateVolumeRequest;
use crate::proto::csi::volume_content_source::Type;
use crate::size::SizeRange;

/// Parameters that begin so come from the sidecars, not from the user.
pub(super) const SIDECAR_PREFIX: &str = "csi.storage.k8s.io/";
pub(super) const CLUSTER: &str = "cluster";
/// The older key for `csi.storage.k8s.io/fstype`. The provisioner heeds it in any case, and then passes it on as well.
const FS_TYPE: &str = "fstype";
const CLAIM_NAMESPACE: &str = "csi.storage.k8s.io/pvc/namespace";
const CLAIM_NAME: &str = "csi.storage.k8s.io/pvc/name";

/// A StorageClass's parameters.
pub(super) struct Class {
    pub cluster: ClusterRef,
    pub options: BTreeMap<String, String>,
}

impl Class {
    pub fn parse(parameters: &BTreeMap<String, String>) -> Result<Self> {
        let mut options: BTreeMap<String, String> = parameters
            .iter()
            .filter(|(key, _)| !key.starts_with(SIDECAR_PREFIX) && !key.eq_ignore_ascii_case(FS_TYPE))
            .map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned()))
            .collect();
        let given = options.remove(CLUSTER);
        let cluster = given.as_deref().and_then(ClusterRef::parse).ok_or_else(|| {
            let instead = given.as_ref().map(|given| format!(", not as {given:?}")).unwrap_or_default();
            Error::Invalid(format!(
                "the StorageClass must name its BlobCluster with the parameter `cluster: NAMESPACE/NAME`{instead}"
            ))
        })?;
        Ok(Self { cluster, options })
    }

    pub fn volume_options(&self) -> Result<VolumeOptions> {
        Ok(VolumeOptions::default().with(&self.options)?)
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
    pub name: Option<String>,
}

#[derive(Debug)]
pub(super) struct Wanted {
    pub id: VolumeRef,
    pub kind: Kind,
    /// Absent if the caller is not Kubernetes' provisioner.
    pub claim: Option<Claim>,
    pub sizes: SizeRange,
    /// With none, a clone has its source's, and another volume has no limit.
    pub size: Option<u64>,
    pub options: BTreeMap<String, String>,
    pub source: Option<Source>,
}

impl Wanted {
    pub fn parse(request: &CreateVolumeRequest) -> Result<Self> {
        let name = required("name", &request.name)?;
        let kind = common_kind(&request.volume_capabilities)?;
        if !request.mutable_parameters.is_empty() {
            return Err(Error::Invalid(
                "a VolumeAttributesClass is not supported: use the StorageClass's parameters".into(),
            ));
        }

        let class = Class::parse(&request.parameters)?;
        if class.volume_options()?.expire_after.is_some() && kind.is_block() {
            return Err(Error::Invalid(format!("expireAfter would remove all of {kind}: use a class without it")));
        }
        let Class { cluster, options } = class;
        let claim = (request.parameters.get(CLAIM_NAMESPACE).cloned())
            .map(|namespace| Claim { namespace, name: request.parameters.get(CLAIM_NAME).cloned() });

        let source = request.volume_content_source.as_ref().map(|source| match &source.r#type {
            Some(Type::Volume(source)) => VolumeRef::of_existing(&source.volume_id).map(Source::Volume),
            Some(Type::Snapshot(source)) => SnapshotRef::of_existing(&source.snapshot_id).map(Source::Snapshot),
            None => Err(missing("type of content source")),
        });
        let source = source.transpose()?;
        if let Some(other) = source.as_ref().map(|source| &source.volume().cluster).filter(|other| **other != cluster) {
            return Err(Error::Invalid(format!(
                "the source is in cluster {other}, and cannot be cloned into {cluster}: use a StorageClass of {other}"
            )));
        }

        let sizes = SizeRange::parse(request.capacity_range)?;
        Ok(Self {
            id: VolumeRef::for_name(&cluster, name),
            kind,
            claim,
            sizes,
            size: if source.is_some() { sizes.wanted(kind) } else { sizes.for_empty(kind) }?,
            options,
            source,
        })
    }

    pub fn new_volume(&self) -> NewVolume {
        let mut new = NewVolume::new(&self.id.name).size(self.size.unwrap_or_default());
        if !self.kind.is_block() {
            // A pod may run as any user, with or without an fsGroup.
            new = new.mode(0o777);
        } else if self.source.is_none() {
            new = BLOCK_DEFAULTS.into_iter().fold(new, |new, (key, value)| new.option(key, value));
        }
        if let Some(Claim { namespace, name }) = &self.claim {
            new = new
                .tenant(namespace)
                .claim(name.as_ref().map(|name| format!("{namespace}/{name}")).unwrap_or_default());
        }
        new.options(self.options.clone())
    }
}

#[cfg(test)]
mod tests {
    use blobweave_fs::FsType;
    use tonic::Code;

    use super::*;
    use crate::capability::tests::mount;
    use crate::proto::csi::volume_capability::access_mode::Mode;
    use crate::proto::csi::volume_content_source::VolumeSource;
    use crate::proto::csi::{CapacityRange, VolumeContentSource};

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
            volume_capabilities: vec![mount(Mode::MultiNodeMultiWriter, "", &[])],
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

    fn with_parameter(key: &str, value: &str) -> Result<Wanted> {
        let mut request = request();
        request.parameters.insert(key.into(), value.into());
        Wanted::parse(&request)
    }

    #[test]
    fn parameters_are_read_as_people_write_them() {
        for (key, written, clean) in [
            ("compression", "LZ4", "lz4"),
            ("compression", " zstd ", "zstd"),
            ("compression", "ZSTD:19\r\n", "zstd:19"),
            ("reserve", "True", "true"),
            ("pageSize", "64KiB", "64Ki"),
            ("pageSize", "0.5Mi", "512Ki"),
        ] {
            let options = VolumeOptions::default().with(&with_parameter(key, written).unwrap().options).unwrap();
            assert_eq!(options.to_map()[key], clean);
        }
        assert_eq!(with_parameter("cluster", " a/b\n").unwrap().id.to_string(), "a/b/pvc-1");
    }

    #[test]
    fn a_wrong_parameter_is_refused_with_its_cause() {
        for (key, value, cause) in [
            ("pageSize", "10GiB", "10GiB is not a power of two"),
            ("pageSize", "1.5Ti", "did you mean 64Mi?"),
            ("reserve", "10GiB", "option reserve"),
            ("Compression", "lz4", "did you mean compression?"),
            ("cluster", "main", "NAMESPACE/NAME`, not as \"main\""),
        ] {
            let refusal = with_parameter(key, value).unwrap_err();
            assert_eq!(refusal.code(), Code::InvalidArgument);
            assert!(refusal.to_string().contains(cause), "{refusal}");
        }
    }

    #[test]
    fn the_older_key_for_a_file_system_is_no_volume_option() {
        for (key, value) in [("fsType", "EXT4"), ("fstype", " ext4 ")] {
            let mut request = request();
            request.parameters.insert(key.into(), value.into());
            request.volume_capabilities = vec![mount(Mode::SingleNodeWriter, value, &[])];
            let wanted = Wanted::parse(&request).unwrap();
            assert_eq!((wanted.kind, wanted.options.len()), (Kind::Formatted(FsType::Ext4), 1));
        }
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
        let mut expiring = request();
        expiring.parameters.insert("expireAfter".into(), "7d".into());
        assert!(Wanted::parse(&expiring).is_ok());
        expiring.volume_capabilities = vec![mount(Mode::SingleNodeWriter, "ext4", &[])];
        assert_eq!(code(expiring), Code::InvalidArgument);
    }
}
