//! The proof that a cluster has been founded.

use kube::api::DynamicObject;
use serde_json::json;

use super::build::KEEP;
use super::plan::{CLUSTER_LABEL, Plan};
use crate::api::{Kind, Scope, text};
use crate::error::{Error, Result};

/// Kept in an immutable ConfigMap that nothing owns. Like the data claims, it outlives the `BlobCluster` and its
/// status, so that version managers that have lost their disks are never taken for new ones.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Record {
    pub cluster_id: String,
    /// How many version managers there were then.
    pub founders: usize,
}

fn name(plan: &Plan) -> String {
    format!("{}-blobweave-identity", plan.name)
}

impl Record {
    pub async fn read(scope: &Scope, plan: &Plan) -> Result<Option<Self>> {
        let Some(map) = scope.get(Kind::CONFIG_MAP, &name(plan)).await? else { return Ok(None) };
        let founders = text(&map, "/data/versionManagers").and_then(|count| count.parse().ok());
        let Some((cluster_id, founders)) = text(&map, "/data/clusterId").zip(founders) else {
            let message = format!(
                "ConfigMap {} exists and is not this BlobCluster's: remove it, or give the BlobCluster another name",
                name(plan)
            );
            return Err(Error::Refused { reason: "NameTaken", message });
        };
        Ok(Some(Self { cluster_id: cluster_id.into(), founders }))
    }

    /// It fails if there is one.
    pub async fn create(&self, scope: &Scope, plan: &Plan) -> Result<()> {
        let data = json!({"clusterId": self.cluster_id, "versionManagers": self.founders.to_string()});
        let mut map = DynamicObject::new(&name(plan), &Kind::CONFIG_MAP.resource());
        map.data = json!({"immutable": true, "data": data});
        map.metadata.labels = Some([(CLUSTER_LABEL.into(), plan.name.clone())].into());
        map.metadata.annotations = Some(KEEP.map(|(key, value)| (key.into(), value.into())).into());
        scope.create(Kind::CONFIG_MAP, &map).await
    }
}
