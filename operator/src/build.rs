//! The objects that run a set of members, with only the fields that the operator owns.

use blobweave_crds::BlobCluster;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::Resource;
use serde_json::{Value, json};

use crate::Settings;
use crate::plan::{CLUSTER_LABEL, DATA_VOLUME, MemberSet, PORT, Plan, Role};

const DATA_DIR: &str = "/data";
const USER: u32 = 65532;
const HOST_LABEL: &str = "kubernetes.io/hostname";
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

pub(crate) struct Builder<'a> {
    pub cluster: &'a BlobCluster,
    pub plan: &'a Plan,
    pub set: &'a MemberSet,
    pub settings: &'a Settings,
}

impl Builder<'_> {
    pub fn service(&self) -> Value {
        json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": self.metadata(),
            "spec": {
                "clusterIP": "None",
                // Version managers must find each other before any of them is of use.
                "publishNotReadyAddresses": true,
                "selector": self.labels(),
                "ports": [{"name": "grpc", "port": PORT, "protocol": "TCP", "appProtocol": "grpc"}],
            },
        })
    }

    pub fn stateful_set(&self) -> Value {
        json!({
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": self.metadata(),
            "spec": {
                "replicas": self.set.replicas,
                "serviceName": self.set.name,
                // A member whose host is down must not keep the later ones from starting.
                "podManagementPolicy": "Parallel",
                "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
                "selector": {"matchLabels": self.labels()},
                "template": {"metadata": {"labels": self.labels()}, "spec": self.pod()},
                "volumeClaimTemplates": [self.claim()],
            },
        })
    }

    fn metadata(&self) -> Value {
        // Blocking lets `kubectl delete --cascade=foreground` wait until the pods have gone.
        let owner = self.cluster.controller_owner_ref(&());
        let owner = owner.map(|owner| OwnerReference { block_owner_deletion: Some(true), ..owner });
        json!({
            "name": self.set.name,
            "labels": self.labels(),
            "ownerReferences": Vec::from_iter(owner),
        })
    }

    /// Also the selector, so these can never change. Kubernetes copies them to the claims.
    fn labels(&self) -> Value {
        let mut labels = json!({
            "app.kubernetes.io/name": "blobweave",
            "app.kubernetes.io/component": self.set.role.as_str(),
            CLUSTER_LABEL: self.plan.name,
        });
        if let Some(pool) = &self.set.pool {
            labels["blobweave.io/pool"] = json!(pool);
        }
        labels
    }

    fn claim(&self) -> Value {
        let mut spec =
            json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": self.set.storage.size}}});
        if let Some(class) = &self.set.storage.storage_class_name {
            spec["storageClassName"] = json!(class);
        }
        json!({"metadata": {"name": DATA_VOLUME}, "spec": spec})
    }

    fn pod(&self) -> Value {
        // Preferences only. A pod is tied to the host of its disk, where a hard rule could leave it pending for ever.
        // Copies stay on distinct hosts either way, because placement goes by `--host`.
        let peers = json!({"matchLabels": self.labels()});
        let spread = [HOST_LABEL, ZONE_LABEL].map(
            |key| json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": peers}),
        );
        json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": self.cluster.spec.image_pull_secrets,
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                {"weight": 100, "podAffinityTerm": {"topologyKey": HOST_LABEL, "labelSelector": peers}},
            ]}},
            "topologySpreadConstraints": spread,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [self.container()],
        })
    }

    fn container(&self) -> Value {
        let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
        json!({
            "name": self.set.role.as_str(),
            "image": self.settings.image,
            "imagePullPolicy": self.settings.image_pull_policy,
            "args": self.arguments(),
            "env": [
                field("POD_IP", "status.podIP"),
                field("NODE_NAME", "spec.nodeName"),
                // Kubernetes 1.35 and later copy this label from the Kubernetes node. Elsewhere the zone is empty.
                field("ZONE", &format!("metadata.labels['{ZONE_LABEL}']")),
            ],
            "ports": [{"name": "grpc", "containerPort": PORT, "protocol": "TCP"}],
            // No liveness probe: killing a member that is only slow makes matters worse.
            "readinessProbe": {"grpc": {"port": PORT}, "periodSeconds": 5, "timeoutSeconds": 5},
            "resources": {"requests": {"cpu": "50m", "memory": "256Mi"}},
            "volumeMounts": [{"name": DATA_VOLUME, "mountPath": DATA_DIR}],
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        })
    }

    fn arguments(&self) -> Vec<String> {
        let mut arguments = vec![
            "serve".into(),
            self.set.role.as_str().into(),
            "--insecure".into(),
            format!("--data-dir={DATA_DIR}"),
            format!("--listen=0.0.0.0:{PORT}"),
            format!("--managers={}", self.plan.endpoints().join(",")),
        ];
        if self.set.role != Role::VersionManager {
            arguments.extend([
                format!("--advertise=$(POD_IP):{PORT}"),
                "--host=$(NODE_NAME)".into(),
                "--zone=$(ZONE)".into(),
                // Some StorageClasses hand out a directory on a larger disk.
                format!("--capacity={}", self.set.storage.size),
            ]);
        }
        arguments.extend(self.set.pool.iter().map(|pool| format!("--pool={pool}")));
        arguments
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::apps::v1::StatefulSet;

    use super::*;
    use crate::plan::example;

    #[test]
    fn a_pool_gets_its_own_disks_and_a_selector_that_matches_no_other_set() {
        let fast = json!({"name": "fast", "replicas": 4, "storage": {"size": "500Gi", "storageClassName": "nvme"}});
        let cluster = example(json!({"providerPools": [{"name": "slow"}, fast]}));
        let plan = Plan::of(&cluster);
        let settings = Settings { image: "image".into(), image_pull_policy: "Never".into() };
        let build = |set| Builder { cluster: &cluster, plan: &plan, set, settings: &settings }.stateful_set();
        let sets = plan.sets().map(|set| serde_json::from_value::<StatefulSet>(build(set)).unwrap().spec);
        let sets: Vec<_> = sets.collect();

        for set in &sets {
            let selector = set.selector.match_labels.as_ref().unwrap();
            let pods = sets.iter().map(|other| other.template.metadata.clone().unwrap().labels.unwrap());
            assert_eq!(pods.filter(|pod| selector.iter().all(|(key, value)| pod.get(key) == Some(value))).count(), 1);
        }
        let class =
            |at: usize| sets[at].volume_claim_templates.clone().unwrap().remove(0).spec.unwrap().storage_class_name;
        assert_eq!((class(2), class(3), sets[3].replicas), (None, Some("nvme".into()), Some(4)));
        let arguments = sets[3].template.spec.clone().unwrap().containers.remove(0).args.unwrap();
        assert!(arguments.contains(&"--pool=fast".into()) && arguments.contains(&"--capacity=500Gi".into()));
    }
}
