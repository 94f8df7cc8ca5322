//! The objects that run a set of members, with only the fields that the operator owns.

use std::collections::BTreeMap;

use blobweave_crds::{BlobClusterSpec, Storage};
use serde_json::{Value, json};

use super::plan::{CLUSTER_LABEL, DATA_VOLUME, MemberSet, POOL_LABEL, PORT, Plan, ROLE_LABEL, Role, bytes, note};
use crate::{Settings, tls};

const DATA_DIR: &str = "/data";
const CREDENTIALS_DIR: &str = "/credentials";
const METRICS_PORT: u16 = 9400;
const USER: u32 = 65532;
const HOST_LABEL: &str = "kubernetes.io/hostname";
pub(super) const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// On what holds data, in case a GitOps tool takes it for its own and finds it in no repository.
pub(super) const KEEP: [(&str, &str); 3] = [
    ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
    ("argocd.argoproj.io/compare-options", "IgnoreExtraneous"),
    ("kustomize.toolkit.fluxcd.io/prune", "disabled"),
];

/// The ConfigMap that lists the version managers. Pods read it as they start and learn of later changes from the
/// cluster, so a change of their number restarts nothing.
pub(super) fn manager_list(plan: &Plan) -> (String, Value) {
    let managers = plan.endpoints(plan.managers().running()).join(",");
    (format!("{}-blobweave-managers", plan.name), json!({"data": {"managers": managers}}))
}

pub(super) struct Builder<'a> {
    pub spec: &'a BlobClusterSpec,
    pub plan: &'a Plan,
    pub set: &'a MemberSet,
    pub settings: &'a Settings,
}

impl Builder<'_> {
    pub fn service(&self) -> Value {
        json!({
            "metadata": {"labels": self.labels()},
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
            "metadata": {"labels": self.labels(), "annotations": {note::PODS: json!(self.set.pods).to_string()}},
            "spec": {
                "replicas": self.set.running().len(),
                "serviceName": self.set.name,
                // A member whose host is down must not keep the later ones from starting.
                "podManagementPolicy": "Parallel",
                // The operator replaces pods, since it alone knows of the other sets and of the cluster's health.
                "updateStrategy": {"type": "OnDelete"},
                "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
                "selector": {"matchLabels": self.labels()},
                "template": {"metadata": self.pod_metadata(), "spec": self.pod()},
                "volumeClaimTemplates": [self.claim_template()],
            },
        })
    }

    /// Also the selector, so these can never change. Kubernetes copies them to the claims.
    fn labels(&self) -> BTreeMap<String, String> {
        let labels = [
            ("app.kubernetes.io/name", "blobweave"),
            (ROLE_LABEL, self.set.role.as_str()),
            (CLUSTER_LABEL, &self.plan.name),
        ];
        let pool = self.set.pool.as_deref().map(|pool| (POOL_LABEL, pool));
        labels.into_iter().chain(pool).map(|(key, value)| (key.into(), value.into())).collect()
    }

    /// A new size takes a new StatefulSet, which comes only after the claims have been given it.
    fn storage(&self) -> &Storage {
        self.set.workload.as_ref().map_or(&self.set.storage, |workload| &workload.storage)
    }

    fn claim_template(&self) -> Value {
        if let Some(workload) = &self.set.workload {
            return workload.claim_template.clone();
        }
        let Storage { size, storage_class_name } = self.storage();
        let mut spec = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}});
        if let Some(class) = storage_class_name {
            spec["storageClassName"] = json!(class);
        }
        json!({"metadata": {"name": DATA_VOLUME, "annotations": BTreeMap::from(KEEP)}, "spec": spec})
    }

    fn pod_metadata(&self) -> Value {
        let (mut labels, mut annotations) = (self.set.pods.labels.clone(), self.set.pods.annotations.clone());
        labels.extend(self.labels());
        if self.set.role == Role::VersionManager {
            // The founders must all have the same list, so until the founding a new number does restart them.
            let founders = self.plan.record.as_ref().map_or(self.set.running().len(), |record| record.founders);
            annotations.insert("blobweave.io/founders".into(), founders.to_string());
        }
        json!({"labels": labels, "annotations": annotations})
    }

    fn pod(&self) -> Value {
        let (own, topology) = (&self.set.pods, self.spec.topology.as_ref());
        let host = topology.and_then(|topology| topology.host_label.as_deref()).unwrap_or(HOST_LABEL);
        let zone = topology.and_then(|topology| topology.zone_label.as_deref()).unwrap_or(ZONE_LABEL);
        // Preferences only. A pod is tied to the host of its disk, where a hard rule could leave it pending for ever.
        // Copies stay on distinct hosts either way, because placement goes by `--host`.
        let peers = json!({"matchLabels": self.labels()});
        let spread = std::iter::once(host).chain((zone != host).then_some(zone)).map(
            |key| json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": peers}),
        );
        let mut affinity = own.affinity.clone();
        affinity.entry("podAntiAffinity").or_insert(json!({"preferredDuringSchedulingIgnoredDuringExecution": [
            {"weight": 100, "podAffinityTerm": {"topologyKey": host, "labelSelector": peers}},
        ]}));
        let mut node_selector = own.node_selector.clone();
        node_selector.insert("kubernetes.io/os".into(), "linux".into());

        let mut pod = json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": self.spec.image_pull_secrets,
            "nodeSelector": node_selector,
            "affinity": affinity,
            "tolerations": own.tolerations.clone().unwrap_or_default(),
            "topologySpreadConstraints": spread.collect::<Vec<_>>(),
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "volumes": self.volumes().into_iter().map(|(volume, _)| volume).collect::<Vec<_>>(),
            "containers": [self.container()],
        });
        if let Some(class) = &own.priority_class_name {
            pod["priorityClassName"] = json!(class);
        }
        pod
    }

    /// Whether the operator tells each pod its host and zone, once it has a Kubernetes node.
    fn is_placed(&self) -> bool {
        self.spec.topology.is_some() && self.set.role != Role::VersionManager
    }

    /// Beside the data claim, each with its mount.
    fn volumes(&self) -> Vec<(Value, Value)> {
        let secret = json!({"secretName": tls::member_secret(&self.plan.name), "defaultMode": 0o440});
        let credentials = (
            json!({"name": "credentials", "secret": secret}),
            json!({"name": "credentials", "mountPath": CREDENTIALS_DIR, "readOnly": true}),
        );
        // The kubelet starts no container whose subPathExpr is empty. So the store waits until it has been placed.
        let gate = (
            json!({"name": "placed", "emptyDir": {}}),
            json!({"name": "placed", "mountPath": "/placed", "subPathExpr": "$(HOST)", "readOnly": true}),
        );
        self.spec.tls.enabled.then_some(credentials).into_iter().chain(self.is_placed().then_some(gate)).collect()
    }

    fn container(&self) -> Value {
        let mut mounts = vec![json!({"name": DATA_VOLUME, "mountPath": DATA_DIR})];
        mounts.extend(self.volumes().into_iter().map(|(_, mount)| mount));
        let modest = json!({"requests": {"cpu": "50m", "memory": "256Mi"}});
        json!({
            "name": self.set.role.as_str(),
            "image": self.settings.image,
            "imagePullPolicy": self.settings.image_pull_policy,
            "args": self.arguments(),
            "env": self.environment(),
            "ports": [
                {"name": "grpc", "containerPort": PORT, "protocol": "TCP"},
                {"name": "metrics", "containerPort": METRICS_PORT, "protocol": "TCP"},
            ],
            // No liveness probe: killing a member that is only slow makes matters worse.
            "readinessProbe": {"grpc": {"port": PORT}, "periodSeconds": 3, "timeoutSeconds": 5},
            "resources": self.set.pods.resources.as_ref().map_or(modest, |resources| json!(resources)),
            "volumeMounts": mounts,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        })
    }

    /// It also suits the command line, in `kubectl exec`.
    fn environment(&self) -> Vec<Value> {
        let value = |name: &str, value: &str| json!({"name": name, "value": value});
        let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
        let (host, zone) = if self.is_placed() {
            [note::HOST, note::ZONE].map(|key| format!("metadata.annotations['{key}']")).into()
        } else {
            // Kubernetes 1.35 and later copy this label from the Kubernetes node. Elsewhere the zone is empty.
            ("spec.nodeName".to_owned(), format!("metadata.labels['{ZONE_LABEL}']"))
        };
        let managers = json!({"configMapKeyRef": {"name": manager_list(self.plan).0, "key": "managers"}});
        let mut environment = vec![
            field("POD_IP", "status.podIP"),
            field("HOST", &host),
            field("ZONE", &zone),
            json!({"name": "BLOBWEAVE_ENDPOINT", "valueFrom": managers}),
            if self.spec.tls.enabled {
                value("BLOBWEAVE_CREDENTIALS", CREDENTIALS_DIR)
            } else {
                value("BLOBWEAVE_INSECURE", "1")
            },
            value("BLOBWEAVE_METRICS_LISTEN", &format!("0.0.0.0:{METRICS_PORT}")),
        ];
        environment.extend(self.settings.environment.iter().map(|(name, text)| value(name, text)));
        environment
    }

    fn arguments(&self) -> Vec<String> {
        let mut arguments = vec![
            "serve".into(),
            self.set.role.as_str().into(),
            format!("--data-dir={DATA_DIR}"),
            format!("--listen=0.0.0.0:{PORT}"),
            "--managers=$(BLOBWEAVE_ENDPOINT)".into(),
        ];
        if self.set.role != Role::VersionManager {
            arguments.extend([
                format!("--advertise=$(POD_IP):{PORT}"),
                "--host=$(HOST)".into(),
                "--zone=$(ZONE)".into(),
                // Some StorageClasses hand out a directory on a larger disk.
                format!("--capacity={}", bytes(&self.storage().size)),
            ]);
        }
        arguments.extend(self.set.pool.iter().map(|pool| format!("--pool={pool}")));
        arguments
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::example::{self, World};

    fn build(spec: &Value, plan: &Plan) -> Vec<Value> {
        let settings = Settings {
            image: "image".into(),
            image_pull_policy: "Never".into(),
            environment: Vec::new(),
            namespace: "system".into(),
            identity: "one".into(),
        };
        let spec = &example::cluster(spec).spec;
        plan.sets
            .iter()
            .map(|set| Builder { spec, plan, set, settings: &settings }.stateful_set()["spec"].clone())
            .collect()
    }

    #[test]
    fn a_pool_gets_its_own_disks_and_settings_and_a_selector_that_matches_no_other_set() {
        let all = json!({"labels": {"team": "a", ROLE_LABEL: "provider"}, "priorityClassName": "high"});
        let own =
            json!({"labels": {"team": "b"}, "affinity": {"nodeAffinity": {}}, "resources": {"limits": {"cpu": 2}}});
        let fast =
            json!({"name": "fast", "replicas": 4, "storage": {"size": "1Ki", "storageClassName": "nvme"}, "pods": own});
        let spec = json!({"pods": all, "providerPools": [{"name": "slow"}, fast]});
        let sets = build(&spec, &Plan::of(&example::cluster(&spec)));

        for selector in sets.iter().map(|set| set["selector"]["matchLabels"].as_object().unwrap()) {
            let pods = sets.iter().map(|other| &other["template"]["metadata"]["labels"]);
            assert_eq!(pods.filter(|pod| selector.iter().all(|(key, value)| pod[key] == *value)).count(), 1);
        }
        let of_pools = |pointer: &str| json!([sets[2].pointer(pointer), sets[3].pointer(pointer)]);
        assert_eq!(of_pools("/replicas"), json!([3, 4]));
        assert_eq!(of_pools("/volumeClaimTemplates/0/spec/storageClassName"), json!([null, "nvme"]));
        assert_eq!(of_pools("/template/metadata/labels/team"), json!(["a", "b"]));
        assert_eq!(of_pools("/template/spec/priorityClassName"), json!(["high", "high"]));
        assert_eq!(of_pools("/template/spec/containers/0/resources/limits/cpu"), json!([null, 2]));
        let pod = &sets[3]["template"]["spec"];
        assert!(pod["affinity"]["nodeAffinity"].is_object() && pod["affinity"]["podAntiAffinity"].is_object());
        let arguments = pod["containers"][0]["args"].as_array().unwrap();
        assert!(arguments.contains(&json!("--pool=fast")) && arguments.contains(&json!("--capacity=1024")));
    }

    #[test]
    fn no_change_of_numbers_restarts_a_founded_clusters_pods() {
        let templates = |spec: Value| {
            let plan = World::new(json!({})).wanting(spec.clone()).plan;
            build(&spec, &plan).iter().map(|set| set["template"].clone()).collect::<Vec<_>>()
        };
        let more = json!({"versionManagers": {"replicas": 5}, "metadataShards": {"replicas": 4}});
        assert_eq!(templates(json!({})), templates(more));
    }
}
