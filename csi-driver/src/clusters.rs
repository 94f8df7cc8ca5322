//! Finds a `BlobCluster`'s version managers and its credentials, and keeps one client for each cluster.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use blobweave_client::{Client, Config, Volume, VolumeInfo};
use blobweave_crds::{BlobCluster, BlobClusterStatus};
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::credentials::Followed;
use crate::error::{Error, Result};
use crate::id::{ClusterRef, VolumeRef};

pub(crate) struct Clusters {
    kube: kube::Client,
    configure: Box<dyn Fn(Config) -> Config + Send + Sync>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// The ids of the clusters that have had credentials.
    secured: HashSet<String>,
    connections: HashMap<ClusterRef, (Access, Arc<OnceCell<Connection>>)>,
}

/// Which cluster a name stands for, and how it is reached.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct Access {
    pub cluster_id: String,
    /// Without one, traffic is plain text.
    pub secret: Option<String>,
}

/// Its credentials are kept fresh for as long as it, or a clone, exists.
#[derive(Clone)]
pub(crate) struct Connection {
    pub client: Client,
    pub access: Access,
    _credentials: Option<Arc<Followed>>,
}

impl Known {
    fn note(&mut self, access: &Access) {
        if access.secret.is_some() {
            self.secured.insert(access.cluster_id.clone());
        }
    }

    fn admit(&mut self, cluster: &ClusterRef, access: &Access) -> Result<Arc<OnceCell<Connection>>> {
        self.note(access);
        if access.secret.is_none() && self.secured.contains(&access.cluster_id) {
            return Err(Error::Unavailable(format!(
                "BlobCluster {cluster} no longer names an admin Secret, and plain text is not tried. To turn TLS off, \
                 stop the pods that use the cluster before, and delete the driver's pods afterwards"
            )));
        }
        let entry = self.connections.entry(cluster.clone()).or_insert_with(|| (access.clone(), Arc::default()));
        if entry.0 != *access {
            *entry = (access.clone(), Arc::default());
        }
        Ok(entry.1.clone())
    }
}

impl Clusters {
    pub fn new(kube: kube::Client, configure: impl Fn(Config) -> Config + Send + Sync + 'static) -> Self {
        Self { kube, configure: Box::new(configure), known: Mutex::default() }
    }

    /// Those that have been founded, in order.
    pub async fn all(&self) -> Result<Vec<ClusterRef>> {
        let listed = Api::<BlobCluster>::all(self.kube.clone()).list(&ListParams::default()).await;
        let founded = |found: &BlobCluster| found.status.as_ref().is_some_and(|status| status.cluster_id.is_some());
        let name = |found: BlobCluster| Some(ClusterRef { namespace: found.namespace()?, name: found.name_any() });
        let listed = listed.map_err(Error::kube("list the BlobClusters"))?;
        let mut all: Vec<_> = listed.into_iter().filter(founded).filter_map(name).collect();
        all.sort();
        Ok(all)
    }

    /// Takes note of how an earlier process reached a cluster, so that this one does not settle for less.
    pub fn recall(&self, access: &Access) {
        self.known.lock().note(access);
    }

    /// How a cluster that was reached before is reached now. It is not found if it has gone for good.
    pub async fn access_now(&self, cluster: &ClusterRef, before: &Access) -> Result<Access> {
        // A namespace's pods are deleted first, and its BlobCluster only when those that wait for it have ended.
        self.check_namespace(cluster).await?;
        let (now, _) = self.look_up(cluster).await?;
        check_same(cluster, before, &now).map(|()| now)
    }

    /// Reads the `BlobCluster` every time, because its name may have passed to another cluster.
    pub async fn connect(&self, cluster: &ClusterRef) -> Result<Connection> {
        let (access, endpoints) = self.look_up(cluster).await?;
        let connection = self.known.lock().admit(cluster, &access)?;
        let connect = || async {
            let followed = match &access.secret {
                Some(secret) => Some(Arc::new(Followed::start(self.kube.clone(), &cluster.namespace, secret).await?)),
                None => None,
            };
            let config = match &followed {
                Some(followed) => Config::new(endpoints).credentials(followed.credentials.clone()),
                None => Config::new(endpoints).insecure(true),
            };
            let client = Client::connect((self.configure)(config)).await?;
            Ok(Connection { client, access: access.clone(), _credentials: followed })
        };
        connection.get_or_try_init(connect).await.cloned()
    }

    /// "Not found" lets deletions pass and ends mounts. The data outlives its `BlobCluster`, but not its namespace.
    async fn check_namespace(&self, cluster: &ClusterRef) -> Result<()> {
        let namespace = Api::<Namespace>::all(self.kube.clone()).get_opt(&cluster.namespace).await;
        match namespace.map_err(Error::kube(format!("read the namespace {}", cluster.namespace)))? {
            Some(namespace) if namespace.metadata.deletion_timestamp.is_none() => Ok(()),
            _ => Err(Error::NotFound(format!("the namespace of BlobCluster {cluster} is deleted, or never existed"))),
        }
    }

    /// With the version managers' addresses.
    async fn look_up(&self, cluster: &ClusterRef) -> Result<(Access, Vec<String>)> {
        let api = Api::<BlobCluster>::namespaced(self.kube.clone(), &cluster.namespace);
        let Some(resource) =
            api.get_opt(&cluster.name).await.map_err(Error::kube(format!("read BlobCluster {cluster}")))?
        else {
            self.known.lock().connections.remove(cluster);
            self.check_namespace(cluster).await?;
            return Err(Error::Precondition(format!(
                "there is no BlobCluster {cluster}: apply it, or correct the StorageClass's parameter `cluster`"
            )));
        };
        let BlobClusterStatus { cluster_id, admin_secret, endpoints, .. } = resource.status.unwrap_or_default();
        let cluster_id = cluster_id.ok_or_else(|| {
            Error::Unavailable(format!("BlobCluster {cluster} has not been founded yet: its Ready condition says why"))
        })?;
        Ok((Access { cluster_id, secret: admin_secret }, endpoints))
    }

    pub async fn client(&self, cluster: &ClusterRef) -> Result<Client> {
        Ok(self.connect(cluster).await?.client)
    }

    /// The volume, even if it is deleted but for its snapshots.
    pub async fn volume(&self, volume: &VolumeRef) -> Result<Volume> {
        Ok(self.client(&volume.cluster).await?.volume(&volume.name).await?)
    }

    pub async fn live_volume(&self, id: &VolumeRef) -> Result<(Volume, VolumeInfo)> {
        live_volume(&self.client(&id.cluster).await?, id).await
    }
}

pub(crate) fn check_same(cluster: &ClusterRef, before: &Access, now: &Access) -> Result<()> {
    let replaced = || Error::NotFound(format!("BlobCluster {cluster} is another cluster now"));
    (now.cluster_id == before.cluster_id).then_some(()).ok_or_else(replaced)
}

/// The volume, unless it is deleted.
pub(crate) async fn live_volume(client: &Client, id: &VolumeRef) -> Result<(Volume, VolumeInfo)> {
    let volume = client.volume(&id.name).await?;
    let info = volume.info().await?;
    if info.retired {
        return Err(Error::NotFound(format!("volume {id} is deleted: only its snapshots can be restored")));
    }
    Ok((volume, info))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_can_gain_credentials_but_not_lose_them() {
        let (mut known, cluster) = (Known::default(), ClusterRef::parse("storage/main").unwrap());
        let access = |id: &str, secret: Option<&str>| Access { cluster_id: id.into(), secret: secret.map(Into::into) };
        let plain = known.admit(&cluster, &access("one", None)).unwrap();
        assert!(Arc::ptr_eq(&plain, &known.admit(&cluster, &access("one", None)).unwrap()));
        assert!(!Arc::ptr_eq(&plain, &known.admit(&cluster, &access("one", Some("admin"))).unwrap()));
        known.connections.clear();
        assert!(known.admit(&cluster, &access("one", None)).is_err());
        assert!(known.admit(&cluster, &access("two", None)).is_ok());
    }
}
