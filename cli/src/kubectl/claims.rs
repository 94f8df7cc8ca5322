//! From claims to their volumes and clusters.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use blobweave_client::Version;
use blobweave_crds::{BlobCluster, DRIVER, VolumeHandle};
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use k8s_openapi::api::storage::v1::StorageClass;
use kube::runtime::wait::await_condition;
use kube::{Api, ResourceExt};
use serde_json::json;

const BINDING: Duration = Duration::from_secs(60);

/// A BlobCluster's namespace and name.
pub type ClusterName = (String, String);

/// Those of one namespace.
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

    pub async fn volume(&self, claim: &str) -> Result<VolumeHandle> {
        let name = (self.get(claim).await?.spec.and_then(|spec| spec.volume_name))
            .with_context(|| format!("claim {claim} is not bound yet: `kubectl describe` it"))?;
        let volume = Api::<PersistentVolume>::all(self.kube.clone()).get(&name).await;
        let volume = volume.with_context(|| format!("cannot read the PersistentVolume of claim {claim}"))?;
        match volume.spec.and_then(|spec| spec.csi) {
            Some(csi) if csi.driver == DRIVER => Ok(csi.volume_handle.parse()?),
            _ => bail!("claim {claim} is not Blobweave's: name one whose StorageClass has the provisioner {DRIVER}"),
        }
    }

    /// The cluster of a claim, or the one that is named, or the only one.
    pub async fn cluster(&self, claim: Option<String>, named: Option<String>) -> Result<ClusterName> {
        if let Some(claim) = claim {
            return self.volume(&claim).await.map(|handle| (handle.namespace, handle.cluster));
        }
        if let Some(named) = named {
            let (namespace, name) = named.split_once('/').unwrap_or((&self.namespace, &named));
            return Ok((namespace.to_owned(), name.to_owned()));
        }
        let all = Api::<BlobCluster>::all(self.kube.clone()).list(&Default::default()).await;
        let all = all.context("cannot list the BlobClusters (name one with --cluster)")?;
        let mut all: Vec<_> = all.iter().map(|it| (it.namespace().unwrap_or_default(), it.name_any())).collect();
        if all.len() > 1 {
            let names: Vec<_> = all.iter().map(|(namespace, name)| format!("{namespace}/{name}")).collect();
            bail!("name one of the BlobClusters with --cluster: {}", names.join(", "));
        }
        all.pop().context("there is no BlobCluster: apply one")
    }

    /// Whether claims of this one's class are bound only when a pod uses them.
    pub async fn binds_late(&self, claim: &str) -> Result<bool> {
        let class = self.get(claim).await?.spec.and_then(|spec| spec.storage_class_name).unwrap_or_default();
        let class = Api::<StorageClass>::all(self.kube.clone()).get(&class).await;
        let class = class.with_context(|| format!("cannot read the StorageClass of claim {claim}"))?;
        Ok(class.volume_binding_mode.as_deref() == Some("WaitForFirstConsumer"))
    }

    /// Returns whether the new claim is bound.
    pub async fn clone_claim(&self, source: &str, version: Version, new: &str) -> Result<bool> {
        let (spec, binds_late) = (self.get(source).await?.spec.unwrap_or_default(), self.binds_late(source).await?);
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
        let is_bound = |claim: Option<&PersistentVolumeClaim>| {
            claim.and_then(|claim| claim.status.as_ref()?.phase.as_deref()) == Some("Bound")
        };
        let bound = tokio::time::timeout(BINDING, await_condition(self.api(), new, is_bound));
        Ok(!binds_late && bound.await.is_ok_and(|watched| watched.is_ok()))
    }
}
