//! A `BlobCluster` as sets of like members, and the names of everything that belongs to them.

use blobweave_crds::{BlobCluster, Storage};
use kube::ResourceExt;

pub(crate) const PORT: u16 = 7400;
/// On every object of a cluster, its data claims included. The value is the cluster's name.
pub(crate) const CLUSTER_LABEL: &str = "blobweave.io/cluster";
/// The name of the claim template, which begins the name of each claim.
pub(crate) const DATA_VOLUME: &str = "data";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    VersionManager,
    MetadataShard,
    Provider,
}

impl Role {
    /// As `blobweave serve` spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::VersionManager => "version-manager",
            Self::MetadataShard => "metadata-shard",
            Self::Provider => "provider",
        }
    }
}

/// The members that one StatefulSet runs.
#[derive(Debug, Clone)]
pub(crate) struct MemberSet {
    /// Of the StatefulSet and of its headless Service.
    pub name: String,
    pub role: Role,
    pub pool: Option<String>,
    pub replicas: usize,
    pub storage: Storage,
}

impl MemberSet {
    pub fn pods(&self) -> impl Iterator<Item = String> {
        (0..self.replicas).map(|ordinal| format!("{}-{ordinal}", self.name))
    }

    pub fn claims(&self) -> impl Iterator<Item = String> {
        self.pods().map(|pod| format!("{DATA_VOLUME}-{pod}"))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Plan {
    pub name: String,
    pub namespace: String,
    pub managers: MemberSet,
    pub stores: Vec<MemberSet>,
}

impl Plan {
    pub fn of(cluster: &BlobCluster) -> Self {
        let (name, spec) = (cluster.name_any(), &cluster.spec);
        let set = |role: Role, pool: Option<&String>, replicas: i32, storage: &Storage| MemberSet {
            name: format!("{name}-{}{}", role.as_str(), pool.map(|pool| format!("-{pool}")).unwrap_or_default()),
            role,
            pool: pool.cloned(),
            replicas: replicas.try_into().unwrap_or_default(),
            storage: storage.clone(),
        };
        let managers = set(Role::VersionManager, None, spec.version_managers.replicas, &spec.version_managers.storage);
        let shards = set(Role::MetadataShard, None, spec.metadata_shards.replicas, &spec.metadata_shards.storage);
        let pools =
            spec.provider_pools.iter().map(|pool| set(Role::Provider, Some(&pool.name), pool.replicas, &pool.storage));
        let stores = std::iter::once(shards).chain(pools).collect();
        Self { name, namespace: cluster.namespace().unwrap_or_default(), managers, stores }
    }

    pub fn sets(&self) -> impl Iterator<Item = &MemberSet> {
        std::iter::once(&self.managers).chain(&self.stores)
    }

    /// The version managers' addresses. They end in `.svc`, so they hold whatever the cluster's DNS domain is.
    pub fn endpoints(&self) -> Vec<String> {
        self.managers.pods().map(|pod| format!("{pod}.{}.{}.svc:{PORT}", self.managers.name, self.namespace)).collect()
    }

    pub fn selector(&self) -> String {
        format!("{CLUSTER_LABEL}={}", self.name)
    }

    pub fn where_to_look(&self) -> String {
        format!("see `kubectl get pods,pvc -n {} -l {}`", self.namespace, self.selector())
    }

    /// How to give up what an earlier cluster of this name has left.
    pub fn how_to_start_anew(&self) -> String {
        format!(
            "to give up its data and start anew, delete the BlobCluster, then `kubectl delete pvc,configmap -n {} -l {}`",
            self.namespace,
            self.selector()
        )
    }
}

/// The cluster `storage/main` with this spec.
#[cfg(test)]
pub(crate) fn example(spec: serde_json::Value) -> BlobCluster {
    let mut cluster = BlobCluster::new("main", serde_json::from_value(spec).unwrap());
    cluster.metadata.namespace = Some("storage".into());
    cluster.metadata.uid = Some("uid".into());
    cluster.metadata.generation = Some(1);
    cluster
}
