//! The plugin's calls to Kubernetes about claims: finding a claim's volume and cluster, and creating a clone's claim.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use blobweave_client::Version;
use blobweave_crds::{BlobCluster, DRIVER, ReaderHandle, VolumeHandle};
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use k8s_openapi::api::storage::v1::StorageClass;
use kube::runtime::wait::await_condition;
use kube::{Api, ResourceExt};
use serde_json::json;

/// How long `clone` waits for its claim to be bound.
const BIND_TIMEOUT: Duration = Duration::from_secs(60);

/// Identifies a `BlobCluster`. It is displayed as `NAMESPACE/NAME`.
#[derive(PartialEq, Eq)]
pub struct ClusterName {
    pub namespace: String,
    pub name: String,
}

impl ClusterName {
    pub fn of_volume(handle: &VolumeHandle) -> Self {
        Self { namespace: handle.namespace.clone(), name: handle.cluster.clone() }
    }
}

impl fmt::Display for ClusterName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.namespace, self.name)
    }
}

/// The PersistentVolumeClaims of one namespace.
pub struct Claims {
    pub kube: kube::Client,
    pub namespace: String,
}

impl Claims {
    fn api(&self) -> Api<PersistentVolumeClaim> {
        Api::namespaced(self.kube.clone(), &self.namespace)
    }

    async fn get(&self, name: &str) -> Result<PersistentVolumeClaim> {
        let claim = self.api().get_opt(name).await.with_context(|| format!("cannot read claim {name}"))?;
        claim.with_context(|| format!("there is no claim {name} in namespace {}: name another with -n", self.namespace))
    }

    /// The Blobweave volume that a claim is bound to.
    pub async fn volume_of(&self, claim: &str) -> Result<VolumeHandle> {
        let name = self.get(claim).await?.spec.and_then(|spec| spec.volume_name);
        let name = name.with_context(|| format!("claim {claim} is not bound yet: `kubectl describe` it"))?;
        let volume = Api::<PersistentVolume>::all(self.kube.clone()).get(&name).await;
        let volume = volume.with_context(|| format!("cannot read the PersistentVolume of claim {claim}"))?;
        match volume.spec.and_then(|spec| spec.csi) {
            Some(csi) if csi.driver == DRIVER && ReaderHandle::parse(&csi.volume_handle).is_some() => {
                bail!("claim {claim} shows a BlobShare: name the claim of that share's owner")
            }
            Some(csi) if csi.driver == DRIVER => Ok(csi.volume_handle.parse()?),
            _ => bail!("claim {claim} is not Blobweave's: name one whose StorageClass has the provisioner {DRIVER}"),
        }
    }

    /// The cluster of `claim`, or else the cluster that is `named`, or else the only cluster that exists.
    pub async fn choose_cluster(&self, claim: Option<String>, named: Option<String>) -> Result<ClusterName> {
        if let Some(claim) = claim {
            return Ok(ClusterName::of_volume(&self.volume_of(&claim).await?));
        }
        if let Some(named) = named {
            let (namespace, name) = named.split_once('/').unwrap_or((&self.namespace, &named));
            return Ok(ClusterName { namespace: namespace.to_owned(), name: name.to_owned() });
        }

        let resources = Api::<BlobCluster>::all(self.kube.clone()).list(&Default::default()).await;
        let mut clusters = Vec::new();
        for resource in resources.context("cannot list the BlobClusters (name one with --cluster)")? {
            clusters
                .push(ClusterName { namespace: resource.namespace().unwrap_or_default(), name: resource.name_any() });
        }
        if clusters.len() > 1 {
            let names: Vec<_> = clusters.iter().map(ClusterName::to_string).collect();
            bail!("name one of the BlobClusters with --cluster: {}", names.join(", "));
        }
        clusters.pop().context("there is no BlobCluster: apply one")
    }

    /// Whether the claim's StorageClass binds a claim only once a pod uses it.
    pub async fn waits_for_first_consumer(&self, claim: &str) -> Result<bool> {
        let class = self.get(claim).await?.spec.and_then(|spec| spec.storage_class_name).unwrap_or_default();
        let class = Api::<StorageClass>::all(self.kube.clone()).get(&class).await;
        let class = class.with_context(|| format!("cannot read the StorageClass of claim {claim}"))?;
        Ok(class.volume_binding_mode.as_deref() == Some("WaitForFirstConsumer"))
    }

    /// Creates the claim `new` as a clone of `source` at `version`, and waits for it to be bound unless its class waits
    /// for a pod. Returns whether the claim is bound.
    pub async fn clone_claim(&self, source: &str, version: Version, new: &str) -> Result<bool> {
        let spec = self.get(source).await?.spec.unwrap_or_default();
        let waits_for_pod = self.waits_for_first_consumer(source).await?;
        let claim = serde_json::from_value(json!({
            "metadata": {"name": new, "annotations": {"blobweave.io/at": version.to_string()}},
            "spec": {
                "storageClassName": spec.storage_class_name,
                "accessModes": spec.access_modes,
                "volumeMode": spec.volume_mode,
                "resources": spec.resources,
                "dataSource": {"kind": "PersistentVolumeClaim", "name": source},
            },
        }))?;
        self.api().create(&Default::default(), &claim).await.with_context(|| format!("cannot create claim {new}"))?;
        if waits_for_pod {
            return Ok(false);
        }

        let is_bound = |claim: Option<&PersistentVolumeClaim>| {
            claim.and_then(|claim| claim.status.as_ref()?.phase.as_deref()) == Some("Bound")
        };
        let bound = tokio::time::timeout(BIND_TIMEOUT, await_condition(self.api(), new, is_bound));
        Ok(bound.await.is_ok_and(|watched| watched.is_ok()))
    }
}
