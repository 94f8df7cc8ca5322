//! Finds a `BlobCluster`'s version managers, and keeps one client for each cluster.

use std::collections::HashMap;
use std::sync::Arc;

use blobweave_client::{Client, Config, Volume, VolumeInfo};
use blobweave_crds::BlobCluster;
use kube::Api;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::error::{Error, Result};
use crate::id::{ClusterRef, VolumeRef};

pub(crate) struct Clusters {
    kube: kube::Client,
    configure: Box<dyn Fn(Config) -> Config + Send + Sync>,
    connections: Mutex<HashMap<ClusterRef, Connection>>,
}

#[derive(Default)]
struct Connection {
    cluster_id: String,
    client: Arc<OnceCell<Client>>,
}

impl Clusters {
    pub fn new(kube: kube::Client, configure: impl Fn(Config) -> Config + Send + Sync + 'static) -> Self {
        Self { kube, configure: Box::new(configure), connections: Mutex::default() }
    }

    /// Reads the `BlobCluster` every time, because its name may have passed to another cluster.
    pub async fn client(&self, cluster: &ClusterRef) -> Result<Client> {
        let api = Api::<BlobCluster>::namespaced(self.kube.clone(), &cluster.namespace);
        let Some(resource) =
            api.get_opt(&cluster.name).await.map_err(Error::kube(format!("read BlobCluster {cluster}")))?
        else {
            self.connections.lock().remove(cluster);
            // Not "not found", which would let a deletion pass: the data outlives its BlobCluster.
            return Err(Error::Precondition(format!(
                "there is no BlobCluster {cluster}: apply it, or correct the StorageClass's parameter `cluster`"
            )));
        };
        let status = resource.status.unwrap_or_default();
        let cluster_id = status.cluster_id.ok_or_else(|| {
            Error::Unavailable(format!("BlobCluster {cluster} has not been founded yet: its Ready condition says why"))
        })?;
        let client = {
            let mut connections = self.connections.lock();
            let connection = connections.entry(cluster.clone()).or_default();
            if connection.cluster_id != cluster_id {
                *connection = Connection { cluster_id, client: Arc::default() };
            }
            connection.client.clone()
        };
        let connect = || Client::connect((self.configure)(Config::new(status.endpoints).insecure(true)));
        Ok(client.get_or_try_init(connect).await?.clone())
    }

    /// The volume, even if it is deleted but for its snapshots.
    pub async fn volume(&self, volume: &VolumeRef) -> Result<Volume> {
        Ok(self.client(&volume.cluster).await?.volume(&volume.name).await?)
    }

    /// The volume, unless it is deleted.
    pub async fn live_volume(&self, id: &VolumeRef) -> Result<(Volume, VolumeInfo)> {
        let volume = self.volume(id).await?;
        let info = volume.info().await?;
        if info.retired {
            return Err(Error::NotFound(format!("volume {id} is deleted: only its snapshots can be restored")));
        }
        Ok((volume, info))
    }
}
