//! Parses a `CreateVolume` request, with its StorageClass's parameters. Nothing here calls a cluster.

use std::collections::BTreeMap;
use std::fmt;

use blobweave_client::{NewVolume, VolumeOptions};
use blobweave_crds::own_tenant;
use blobweave_fs::BLOCK_DEFAULTS;

use crate::capability::{Capability, VolumeKind, common_kind};
use crate::error::{Error, Result, missing, required};
use crate::id::{ClusterRef, SnapshotRef, VolumeRef};
use crate::proto::csi::volume_content_source::Type;
use crate::proto::csi::{CreateVolumeRequest, VolumeContentSource};
use crate::size::SizeRange;

/// Parameters with this prefix come from the sidecars, not from the user.
pub(super) const SIDECAR_PREFIX: &str = "csi.storage.k8s.io/";
pub(super) const CLUSTER_KEY: &str = "cluster";
/// The older key for `csi.storage.k8s.io/fstype`. The provisioner accepts it in upper or lower case, and then passes it
/// on to the driver as well.
const LEGACY_FS_TYPE_KEY: &str = "fstype";
const CLAIM_NAMESPACE_KEY: &str = "csi.storage.k8s.io/pvc/namespace";
const CLAIM_NAME_KEY: &str = "csi.storage.k8s.io/pvc/name";
/// Everyone may write to the root of a shared volume, because a pod may run as any user, with or without an `fsGroup`.
pub(super) const SHARED_ROOT_MODE: u32 = 0o777;

/// A StorageClass's parameters.
pub(super) struct ClassParameters {
    pub cluster: ClusterRef,
    /// The volume options, not yet checked.
    pub options: BTreeMap<String, String>,
}

impl ClassParameters {
    pub fn parse(parameters: &BTreeMap<String, String>) -> Result<Self> {
        let mut options: BTreeMap<String, String> = parameters
            .iter()
            .filter(|(key, _)| !key.starts_with(SIDECAR_PREFIX) && !key.eq_ignore_ascii_case(LEGACY_FS_TYPE_KEY))
            .map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned()))
            .collect();
        let given = options.remove(CLUSTER_KEY);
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

/// What a new volume is cloned from.
#[derive(Debug)]
pub(super) enum ContentSource {
    Snapshot(SnapshotRef),
    Volume(VolumeRef),
}

impl ContentSource {
    fn parse(source: &VolumeContentSource) -> Result<Self> {
        match &source.r#type {
            Some(Type::Volume(source)) => VolumeRef::to_read(&source.volume_id).map(Self::Volume),
            Some(Type::Snapshot(source)) => SnapshotRef::from_request(&source.snapshot_id).map(Self::Snapshot),
            None => Err(missing("type of content source")),
        }
    }

    pub fn volume(&self) -> &VolumeRef {
        match self {
            Self::Snapshot(snapshot) => &snapshot.volume,
            Self::Volume(volume) => volume,
        }
    }
}

/// The PersistentVolumeClaim that a volume is created for.
#[derive(Debug)]
pub(super) struct ClaimRef {
    pub namespace: String,
    pub name: Option<String>,
}

/// `NAMESPACE/NAME`, or nothing if the name is not known.
impl fmt::Display for ClaimRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.as_ref().map_or(Ok(()), |name| write!(out, "{}/{name}", self.namespace))
    }
}

#[derive(Debug)]
pub(super) struct CreateRequest {
    pub id: VolumeRef,
    pub kind: VolumeKind,
    /// None of the access modes can write.
    pub is_read_only: bool,
    /// That of an empty volume: the claim's namespace, as a rule.
    pub tenant: Option<String>,
    /// `None` if the caller is not Kubernetes' provisioner.
    pub claim: Option<ClaimRef>,
    pub size_range: SizeRange,
    /// With `None`, a clone inherits its source's size, and any other volume is unlimited.
    pub size: Option<u64>,
    pub options: BTreeMap<String, String>,
    pub source: Option<ContentSource>,
}

/// The volume that is to be made.
pub(super) struct Target {
    pub kind: VolumeKind,
    pub size: Option<u64>,
    /// All of it, in the SDK's terms.
    pub new: NewVolume,
}

impl CreateRequest {
    pub fn parse(request: &CreateVolumeRequest) -> Result<Self> {
        let name = required("name", &request.name)?;
        let kind = common_kind(&request.volume_capabilities)?;
        if !request.mutable_parameters.is_empty() {
            return Err(Error::Invalid(
                "a VolumeAttributesClass is not supported: use the StorageClass's parameters".into(),
            ));
        }

        let class = ClassParameters::parse(&request.parameters)?;
        if class.volume_options()?.expire_after.is_some() && kind.is_block() {
            return Err(Error::Invalid(format!("expireAfter would remove all of {kind}: use a class without it")));
        }
        let ClassParameters { cluster, options } = class;
        let claim = request.parameters.get(CLAIM_NAMESPACE_KEY).map(|namespace| ClaimRef {
            namespace: namespace.clone(),
            name: request.parameters.get(CLAIM_NAME_KEY).cloned(),
        });

        let source = request.volume_content_source.as_ref().map(ContentSource::parse).transpose()?;
        if let Some(source) = &source
            && source.volume().cluster != cluster
        {
            let other = &source.volume().cluster;
            return Err(Error::Invalid(format!(
                "the source is in cluster {other}, and cannot be cloned into {cluster}: use a StorageClass of {other}"
            )));
        }

        let size_range = SizeRange::parse(request.capacity_range)?;
        let size = match source {
            Some(_) => size_range.choose_size(kind)?,
            None => size_range.size_for_empty_volume(kind)?,
        };
        let mut capabilities = request.volume_capabilities.iter().map(Some).map(Capability::parse);
        let is_read_only = capabilities.all(|parsed| parsed.is_ok_and(|capability| capability.read_only));
        let id = VolumeRef::from_csi_name(&cluster, name);
        let tenant = claim.as_ref().map(|claim| claim.namespace.clone());
        Ok(Self { id, kind, is_read_only, tenant, claim, size_range, size, options, source })
    }

    /// A data mover fills a claim in its own namespace, and then binds the volume to a claim in another. The teams that
    /// it restores must not end up in one tenant.
    pub fn isolate_if_for_mover(&mut self, mover_namespaces: &[String]) {
        if self.claim.as_ref().is_some_and(|claim| mover_namespaces.contains(&claim.namespace)) {
            self.tenant = Some(own_tenant(&self.id.name));
        }
    }

    pub fn target(&self) -> Target {
        let mut new = NewVolume::new(&self.id.name).size(self.size.unwrap_or_default()).kind(self.kind.recorded());
        if !self.kind.is_block() {
            new = new.mode(SHARED_ROOT_MODE);
        } else if self.source.is_none() {
            for (key, value) in BLOCK_DEFAULTS {
                new = new.option(key, value);
            }
        }
        if let Some((claim, tenant)) = self.claim.as_ref().zip(self.tenant.as_ref()) {
            new = new.tenant(tenant).claim(claim.to_string());
        }
        Target { kind: self.kind, size: self.size, new: new.options(self.options.clone()) }
    }
}

#[cfg(test)]
mod tests {
    use blobweave_fs::FsType;
    use tonic::Code;

    use super::*;
    use crate::capability::tests::mount_capability;
    use crate::proto::csi::CapacityRange;
    use crate::proto::csi::volume_capability::access_mode::Mode;
    use crate::proto::csi::volume_content_source::VolumeSource;

    fn request() -> CreateVolumeRequest {
        let parameters = [
            ("cluster", "storage/main"),
            ("compression", "zstd"),
            (CLAIM_NAMESPACE_KEY, "team"),
            (CLAIM_NAME_KEY, "data"),
            ("csi.storage.k8s.io/pv/name", "pvc-1"),
        ];
        CreateVolumeRequest {
            name: "pvc-1".into(),
            volume_capabilities: vec![mount_capability(Mode::MultiNodeMultiWriter, "", &[])],
            parameters: parameters.map(|(key, value)| (key.into(), value.into())).into(),
            ..CreateVolumeRequest::default()
        }
    }

    #[test]
    fn only_the_users_parameters_become_options() {
        let parsed = CreateRequest::parse(&request()).unwrap();
        assert_eq!(parsed.id.to_string(), "storage/main/pvc-1");
        assert_eq!(parsed.options, [("compression".into(), "zstd".into())].into());
        assert_eq!(parsed.claim.unwrap().namespace, "team");
    }

    fn with_parameter(key: &str, value: &str) -> Result<CreateRequest> {
        let mut request = request();
        request.parameters.insert(key.into(), value.into());
        CreateRequest::parse(&request)
    }

    #[test]
    fn parameters_are_read_as_people_write_them() {
        for (key, written, canonical) in [
            ("compression", "LZ4", "lz4"),
            ("compression", " zstd ", "zstd"),
            ("compression", "ZSTD:19\r\n", "zstd:19"),
            ("reserve", "True", "true"),
            ("pageSize", "64KiB", "64Ki"),
            ("pageSize", "0.5Mi", "512Ki"),
        ] {
            let options = VolumeOptions::default().with(&with_parameter(key, written).unwrap().options).unwrap();
            assert_eq!(options.to_map()[key], canonical);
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
            let error = with_parameter(key, value).unwrap_err();
            assert_eq!(error.code(), Code::InvalidArgument);
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    #[test]
    fn the_older_key_for_a_file_system_is_no_volume_option() {
        for (key, value) in [("fsType", "EXT4"), ("fstype", " ext4 ")] {
            let mut request = request();
            request.parameters.insert(key.into(), value.into());
            request.volume_capabilities = vec![mount_capability(Mode::SingleNodeWriter, value, &[])];
            let parsed = CreateRequest::parse(&request).unwrap();
            assert_eq!((parsed.kind, parsed.options.len()), (VolumeKind::Formatted(FsType::Ext4), 1));
        }
    }

    #[test]
    fn impossible_sizes_and_sources_are_refused() {
        let code = |request| CreateRequest::parse(&request).unwrap_err().code();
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
        assert!(CreateRequest::parse(&expiring).is_ok());
        expiring.volume_capabilities = vec![mount_capability(Mode::SingleNodeWriter, "ext4", &[])];
        assert_eq!(code(expiring), Code::InvalidArgument);
    }
}
