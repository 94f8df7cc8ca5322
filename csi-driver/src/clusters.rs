//! Finds a `BlobCluster`'s version managers and credentials, and caches one client for each cluster.
//!
//! Both plugins reach Blobweave only through [`Clusters`].

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use blobweave_client::{Client, Config, Volume, VolumeInfo};
use blobweave_crds::{BlobCluster, BlobClusterStatus};
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::credentials::WatchedCredentials;
use crate::error::{Error, Result};
use crate::id::{ClusterRef, VolumeRef};

pub(crate) struct Clusters {
    kube: kube::Client,
    /// Adds the plugin's own settings to the configuration of each client.
    configure: Box<dyn Fn(Config) -> Config + Send + Sync>,
    cache: Mutex<ConnectionCache>,
}

/// The cluster that a `BlobCluster`'s name stands for, and the credentials that reach it.
///
/// This is stored in each mount's label, so the names of its fields are a stored format.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ClusterAccess {
    pub cluster_id: String,
    /// The name of the admin Secret. `None` means that traffic is plain text.
    pub secret: Option<String>,
}

/// What a `BlobCluster`'s status says about reaching it.
struct ResolvedCluster {
    access: ClusterAccess,
    /// The addresses of the version managers.
    endpoints: Vec<String>,
}

/// A client of one cluster. Its credentials are renewed for as long as any clone of the connection exists.
#[derive(Clone)]
pub(crate) struct Connection {
    pub client: Client,
    pub access: ClusterAccess,
    _credentials: Option<Arc<WatchedCredentials>>,
}

#[derive(Default)]
struct ConnectionCache {
    /// The ids of the clusters that have been seen with credentials. Plain text is refused for them.
    tls_cluster_ids: HashSet<String>,
    connections: HashMap<ClusterRef, CachedConnection>,
}

struct CachedConnection {
    access: ClusterAccess,
    /// Filled by the first caller that connects. Concurrent callers wait for it outside the cache's lock.
    cell: Arc<OnceCell<Connection>>,
}

impl ConnectionCache {
    fn remember_tls(&mut self, access: &ClusterAccess) {
        if access.secret.is_some() {
            self.tls_cluster_ids.insert(access.cluster_id.clone());
        }
    }

    /// The cell for the cluster's connection, which starts empty again whenever `access` changes. A downgrade from TLS
    /// to plain text is an error.
    fn cell_for(&mut self, cluster: &ClusterRef, access: &ClusterAccess) -> Result<Arc<OnceCell<Connection>>> {
        self.remember_tls(access);
        if access.secret.is_none() && self.tls_cluster_ids.contains(&access.cluster_id) {
            return Err(Error::Unavailable(format!(
                "BlobCluster {cluster} no longer names an admin Secret, and plain text is not tried. To turn TLS off, \
                 stop the pods that use the cluster before, and delete the driver's pods afterwards"
            )));
        }

        let unconnected = || CachedConnection { access: access.clone(), cell: Arc::default() };
        let cached = self.connections.entry(cluster.clone()).or_insert_with(unconnected);
        if cached.access != *access {
            *cached = unconnected();
        }
        Ok(cached.cell.clone())
    }
}

impl Clusters {
    pub fn new(kube: kube::Client, configure: impl Fn(Config) -> Config + Send + Sync + 'static) -> Self {
        Self { kube, configure: Box::new(configure), cache: Mutex::default() }
    }

    /// Every `BlobCluster` that has been bootstrapped, sorted.
    pub async fn list(&self) -> Result<Vec<ClusterRef>> {
        let api = Api::<BlobCluster>::all(self.kube.clone());
        let resources = api.list(&ListParams::default()).await.map_err(Error::kube("list the BlobClusters"))?;

        let mut clusters = Vec::new();
        for resource in resources {
            let is_bootstrapped = resource.status.as_ref().is_some_and(|status| status.cluster_id.is_some());
            if is_bootstrapped && let Some(namespace) = resource.namespace() {
                clusters.push(ClusterRef { namespace, name: resource.name_any() });
            }
        }
        clusters.sort();
        Ok(clusters)
    }

    /// Records whether an earlier process reached a cluster over TLS, so that this process does not downgrade it.
    pub fn remember_tls(&self, access: &ClusterAccess) {
        self.cache.lock().remember_tls(access);
    }

    /// The current access to a cluster that was reached with `previous`. The error is `NotFound` if that cluster has
    /// gone for good.
    pub async fn current_access(&self, cluster: &ClusterRef, previous: &ClusterAccess) -> Result<ClusterAccess> {
        // The namespace is checked even while the BlobCluster exists. Deleting a namespace deletes its pods first, and
        // its BlobCluster only after the pods that wait for the cluster have ended.
        self.check_namespace(cluster).await?;
        let current = self.resolve(cluster).await?.access;
        check_same_cluster(cluster, previous, &current)?;
        Ok(current)
    }

    /// Returns the cached connection, or makes one. The `BlobCluster` is read on every call, because its name may have
    /// passed to another cluster.
    pub async fn connect(&self, cluster: &ClusterRef) -> Result<Connection> {
        let resolved = self.resolve(cluster).await?;
        let cell = self.cache.lock().cell_for(cluster, &resolved.access)?;
        cell.get_or_try_init(|| self.open_connection(cluster, resolved)).await.cloned()
    }

    async fn open_connection(&self, cluster: &ClusterRef, resolved: ResolvedCluster) -> Result<Connection> {
        let ResolvedCluster { access, endpoints } = resolved;
        let watched = match &access.secret {
            Some(secret) => Some(WatchedCredentials::start(self.kube.clone(), &cluster.namespace, secret).await?),
            None => None,
        };
        let config = match &watched {
            Some(watched) => Config::new(endpoints).credentials(watched.credentials.clone()),
            None => Config::new(endpoints).insecure(true),
        };
        let client = Client::connect((self.configure)(config)).await?;
        Ok(Connection { client, access, _credentials: watched.map(Arc::new) })
    }

    /// Fails with `NotFound` if the cluster's namespace is deleted or being deleted.
    ///
    /// `NotFound` makes deletions succeed and ends mounts, so it must mean that the data is gone. The data outlives its
    /// `BlobCluster`, but not its namespace.
    async fn check_namespace(&self, cluster: &ClusterRef) -> Result<()> {
        let namespace = Api::<Namespace>::all(self.kube.clone()).get_opt(&cluster.namespace).await;
        match namespace.map_err(Error::kube(format!("read the namespace {}", cluster.namespace)))? {
            Some(namespace) if namespace.metadata.deletion_timestamp.is_none() => Ok(()),
            _ => Err(Error::NotFound(format!("the namespace of BlobCluster {cluster} is deleted, or never existed"))),
        }
    }

    async fn resolve(&self, cluster: &ClusterRef) -> Result<ResolvedCluster> {
        let api = Api::<BlobCluster>::namespaced(self.kube.clone(), &cluster.namespace);
        let resource = api.get_opt(&cluster.name).await.map_err(Error::kube(format!("read BlobCluster {cluster}")))?;
        let Some(resource) = resource else {
            self.cache.lock().connections.remove(cluster);
            self.check_namespace(cluster).await?;
            return Err(Error::Precondition(format!(
                "there is no BlobCluster {cluster}: apply it, or correct the StorageClass's parameter `cluster`"
            )));
        };

        let BlobClusterStatus { cluster_id, admin_secret, endpoints, .. } = resource.status.unwrap_or_default();
        let cluster_id = cluster_id.ok_or_else(|| {
            Error::Unavailable(format!("BlobCluster {cluster} has not been founded yet: its Ready condition says why"))
        })?;
        Ok(ResolvedCluster { access: ClusterAccess { cluster_id, secret: admin_secret }, endpoints })
    }

    pub async fn client(&self, cluster: &ClusterRef) -> Result<Client> {
        Ok(self.connect(cluster).await?.client)
    }

    /// Opens a volume, even one that is deleted except for its snapshots.
    pub async fn volume(&self, id: &VolumeRef) -> Result<Volume> {
        Ok(self.client(&id.cluster).await?.volume(&id.name).await?)
    }

    pub async fn live_volume(&self, id: &VolumeRef) -> Result<LiveVolume> {
        LiveVolume::open(&self.client(&id.cluster).await?, id).await
    }
}

/// Fails with `NotFound` if the name `cluster` has passed to another cluster.
pub(crate) fn check_same_cluster(
    cluster: &ClusterRef,
    previous: &ClusterAccess,
    current: &ClusterAccess,
) -> Result<()> {
    if current.cluster_id != previous.cluster_id {
        return Err(Error::NotFound(format!("BlobCluster {cluster} is another cluster now")));
    }
    Ok(())
}

/// A volume that was not deleted when it was opened.
pub(crate) struct LiveVolume {
    pub volume: Volume,
    pub info: VolumeInfo,
}

impl LiveVolume {
    /// Fails with `NotFound` for a volume that is deleted except for its snapshots.
    pub async fn open(client: &Client, id: &VolumeRef) -> Result<Self> {
        let volume = client.volume(&id.name).await?;
        let info = volume.info().await?;
        if info.retired {
            return Err(Error::NotFound(format!("volume {id} is deleted: only its snapshots can be restored")));
        }
        Ok(Self { volume, info })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(cluster_id: &str, secret: Option<&str>) -> ClusterAccess {
        ClusterAccess { cluster_id: cluster_id.into(), secret: secret.map(Into::into) }
    }

    #[test]
    fn a_cluster_can_gain_credentials_but_not_lose_them() {
        let mut cache = ConnectionCache::default();
        let cluster = ClusterRef::parse("storage/main").unwrap();
        let plain = cache.cell_for(&cluster, &access("one", None)).unwrap();
        assert!(Arc::ptr_eq(&plain, &cache.cell_for(&cluster, &access("one", None)).unwrap()));
        assert!(!Arc::ptr_eq(&plain, &cache.cell_for(&cluster, &access("one", Some("admin"))).unwrap()));

        cache.connections.clear();
        assert!(cache.cell_for(&cluster, &access("one", None)).is_err());
        assert!(cache.cell_for(&cluster, &access("two", None)).is_ok());
    }
}
