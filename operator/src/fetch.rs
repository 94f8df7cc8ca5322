//! Reads what Kubernetes already has of a cluster.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Service};
use kube::api::ListParams;
use kube::{Api, ResourceExt};

use crate::Error;
use crate::plan::{CLUSTER_LABEL, Plan};
use crate::record::Record;

#[derive(Debug, Default)]
pub(crate) struct Existing {
    pub record: Option<Record>,
    /// The names of the cluster's data claims.
    pub claims: Vec<String>,
    /// Objects that have a name which the cluster needs, and are not its own.
    pub strangers: Vec<String>,
    /// By the name of the StatefulSet.
    pub ready_pods: BTreeMap<String, usize>,
}

pub(crate) async fn fetch(kube: &kube::Client, plan: &Plan) -> Result<Existing, Error> {
    let mut existing = Existing::default();
    let is_stranger = |labels: &BTreeMap<String, String>| labels.get(CLUSTER_LABEL) != Some(&plan.name);

    let maps = Api::<ConfigMap>::namespaced(kube.clone(), &plan.namespace);
    if let Some(map) = maps.get_opt(&Record::name(plan)).await.map_err(Error::kube("read the cluster's identity"))? {
        existing.record = Record::read(&map);
        if existing.record.is_none() {
            existing.strangers.push(format!("ConfigMap {}", map.name_any()));
        }
    }

    let claims = Api::<PersistentVolumeClaim>::namespaced(kube.clone(), &plan.namespace);
    let ours = ListParams::default().labels(&plan.selector());
    let claims = claims.list_metadata(&ours).await.map_err(Error::kube("list the data claims"))?;
    existing.claims = claims.iter().map(ResourceExt::name_any).collect();

    let services = Api::<Service>::namespaced(kube.clone(), &plan.namespace);
    let stateful_sets = Api::<StatefulSet>::namespaced(kube.clone(), &plan.namespace);
    for name in plan.sets().map(|set| &set.name) {
        let service = services.get_metadata_opt(name).await.map_err(Error::kube(format!("read Service {name}")))?;
        if service.is_some_and(|service| is_stranger(service.labels())) {
            existing.strangers.push(format!("Service {name}"));
        }
        match stateful_sets.get_opt(name).await.map_err(Error::kube(format!("read StatefulSet {name}")))? {
            Some(set) if is_stranger(set.labels()) => existing.strangers.push(format!("StatefulSet {name}")),
            Some(set) => {
                let ready = set.status.and_then(|status| status.ready_replicas).unwrap_or_default();
                existing.ready_pods.insert(name.clone(), ready.try_into().unwrap_or_default());
            }
            None => {}
        }
    }
    Ok(existing)
}
