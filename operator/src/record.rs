//! The proof that a cluster has been founded.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::ObjectMeta;

use crate::plan::{CLUSTER_LABEL, Plan};

const CLUSTER_ID: &str = "clusterId";
const VERSION_MANAGERS: &str = "versionManagers";

/// Kept in an immutable ConfigMap that nothing owns. Like the data claims, it outlives the `BlobCluster` and its
/// status, so that version managers that have lost their disks are never taken for new ones.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Record {
    pub cluster_id: String,
    pub version_managers: usize,
}

impl Record {
    pub fn name(plan: &Plan) -> String {
        format!("{}-blobweave-identity", plan.name)
    }

    pub fn read(map: &ConfigMap) -> Option<Self> {
        let data = map.data.as_ref()?;
        Some(Self {
            cluster_id: data.get(CLUSTER_ID)?.clone(),
            version_managers: data.get(VERSION_MANAGERS)?.parse().ok()?,
        })
    }

    pub fn to_config_map(&self, plan: &Plan) -> ConfigMap {
        let data = [(CLUSTER_ID, self.cluster_id.clone()), (VERSION_MANAGERS, self.version_managers.to_string())];
        ConfigMap {
            metadata: ObjectMeta {
                name: Some(Self::name(plan)),
                labels: Some([(CLUSTER_LABEL.into(), plan.name.clone())].into()),
                ..ObjectMeta::default()
            },
            immutable: Some(true),
            data: Some(data.map(|(key, value)| (key.into(), value)).into()),
            ..ConfigMap::default()
        }
    }
}
