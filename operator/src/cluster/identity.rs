//! The record that a cluster has been bootstrapped. `fetch` reads it, and the observe stage creates it.

use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::names::{CLUSTER_LABEL, annotation};
use super::plan::Plan;
use crate::api::{Kind, Scope};
use crate::error::{Error, Result};
use crate::manifest::{Manifest, string_map};

const CLUSTER_ID_KEY: &str = "clusterId";
const MANAGERS_KEY: &str = "versionManagers";

/// The record is an immutable ConfigMap without an owner. Like the data claims, it outlives the `BlobCluster` and its
/// status. So version managers that have lost their disks are never taken for those of a new cluster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct IdentityRecord {
    pub cluster_id: String,
    /// How many version managers there were at the bootstrap.
    pub bootstrap_managers: usize,
}

fn config_map_name(plan: &Plan) -> String {
    format!("{}-blobweave-identity", plan.name)
}

impl IdentityRecord {
    /// Returns `None` if there is no record, and fails if another ConfigMap has its name.
    pub async fn read(scope: &Scope, plan: &Plan) -> Result<Option<Self>> {
        let name = config_map_name(plan);
        let Some(config_map) = scope.get(Kind::CONFIG_MAP, &name).await? else { return Ok(None) };
        let data = &config_map.data["data"];
        if let Some(cluster_id) = data[CLUSTER_ID_KEY].as_str()
            && let Some(bootstrap_managers) = data[MANAGERS_KEY].as_str().and_then(|count| count.parse().ok())
        {
            return Ok(Some(Self { cluster_id: cluster_id.into(), bootstrap_managers }));
        }
        Err(Error::name_taken(Kind::CONFIG_MAP, &name, Kind::CLUSTER))
    }

    /// Fails if the cluster has a record already.
    pub async fn create(&self, scope: &Scope, plan: &Plan) -> Result<()> {
        let managers = self.bootstrap_managers.to_string();
        let config_map = ConfigMap {
            metadata: ObjectMeta {
                labels: Some(string_map(&[(CLUSTER_LABEL, &plan.name)])),
                annotations: Some(string_map(&annotation::NEVER_PRUNE)),
                ..ObjectMeta::default()
            },
            immutable: Some(true),
            data: Some(string_map(&[(CLUSTER_ID_KEY, &self.cluster_id), (MANAGERS_KEY, &managers)])),
            ..ConfigMap::default()
        };
        scope.create(&Manifest::new(&config_map_name(plan), &config_map)).await
    }
}
