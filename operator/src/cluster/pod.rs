//! The template of a storage pod.

use blobweave_core::units::format_size;
use blobweave_crds::{Location, Medium};
use serde_json::{Value, json};

use super::build::{Builder, manager_list};
use super::plan::{DATA_VOLUME, PORT, Role, bytes, note};
use crate::tls;

const DATA_DIR: &str = "/data";
const CREDENTIALS_DIR: &str = "/credentials";
const SETTINGS_DIR: &str = "/settings";
/// An ephemeral store that is told to stop gets this long to hand its pages over, and more for its size.
const HAND_OVER_SECONDS: u64 = 100;
const HAND_OVER_BYTES_PER_SECOND: u64 = 10 << 20;
const STOPPING_SECONDS: u64 = 20;
const METRICS_PORT: u16 = 9400;
const USER: u32 = 65532;
const HOST_LABEL: &str = "kubernetes.io/hostname";
pub(super) const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

impl Builder<'_> {
    pub fn pod_metadata(&self) -> Value {
        let (mut labels, mut annotations) = (self.set.pods.labels.clone(), self.set.pods.annotations.clone());
        labels.extend(self.labels());
        if self.set.role == Role::VersionManager {
            // The founders must all have the same list, so until the founding a new number does restart them.
            let founders = self.plan.record.as_ref().map_or(self.set.running().len(), |record| record.founders);
            annotations.insert("blobweave.io/founders".into(), founders.to_string());
        }
        json!({"labels": labels, "annotations": annotations})
    }

    pub fn pod(&self) -> Value {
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
            "volumes": self.volumes().into_iter().filter_map(|(volume, _)| volume).collect::<Vec<_>>(),
            "containers": [self.container()],
        });
        if let Some(class) = &own.priority_class_name {
            pod["priorityClassName"] = json!(class);
        }
        if self.set.family().ephemeral {
            pod["terminationGracePeriodSeconds"] = json!(self.hand_over_seconds() + STOPPING_SECONDS);
        }
        pod
    }

    /// Whether the operator tells each pod its host and zone, once it has a Kubernetes node.
    fn is_placed(&self) -> bool {
        self.spec.topology.is_some() && self.set.role != Role::VersionManager
    }

    /// Each with the stem of its flags and of its volumes' names.
    fn archives(&self) -> impl Iterator<Item = (&'static str, &Location)> {
        let own = self.spec.archive.iter().map(|archive| ("archive", &archive.location));
        own.chain(self.spec.restore_from.iter().map(|source| ("restore", source)))
    }

    /// Each with its mount. The StatefulSet adds the data claim's volume.
    fn volumes(&self) -> Vec<(Option<Value>, Value)> {
        let mounted = |name: &str, mut source: Value, path: &str, read_only: bool| {
            source["name"] = json!(name);
            (Some(source), json!({"name": name, "mountPath": path, "readOnly": read_only}))
        };
        let secret = |name: &str| json!({"secret": {"secretName": name, "defaultMode": 0o440}});
        let medium = if self.set.medium == Medium::Memory { "Memory" } else { "" };
        let scratch = json!({"emptyDir": {"medium": medium, "sizeLimit": self.storage().size}});
        let (scratch, data) = mounted(DATA_VOLUME, scratch, DATA_DIR, false);
        let mut volumes = vec![(scratch.filter(|_| self.set.family().ephemeral), data)];
        if self.spec.tls.enabled {
            volumes.push(mounted("credentials", secret(&tls::member_secret(&self.plan.name)), CREDENTIALS_DIR, true));
        }
        if self.is_placed() {
            // The kubelet starts no container whose subPathExpr is empty. So the store waits until it has been placed.
            let (gate, mut mount) = mounted("placed", json!({"emptyDir": {}}), "/placed", true);
            mount["subPathExpr"] = json!("$(HOST)");
            volumes.push((gate, mount));
        }
        for (stem, location) in self.archives() {
            if let Some(name) = &location.secret_name {
                volumes.push(mounted(
                    &format!("{stem}-settings"),
                    secret(name),
                    &format!("{SETTINGS_DIR}/{stem}"),
                    true,
                ));
            }
            if let Some((claim, path)) = location.claim_name.as_ref().zip(location.url.strip_prefix("file://")) {
                volumes.push(mounted(
                    stem,
                    json!({"persistentVolumeClaim": {"claimName": claim}}),
                    path,
                    stem == "restore",
                ));
            }
        }
        volumes
    }

    fn resources(&self) -> Value {
        // On a busy host the request is all that a pod gets, and version managers that answer late lose their leader.
        let cpu = if self.set.role == Role::VersionManager { "150m" } else { "50m" };
        let modest = json!({"requests": {"cpu": cpu, "memory": "256Mi"}});
        let mut resources = self.set.pods.resources.as_ref().map_or(modest, |resources| json!(resources));
        // Pages that are in no claim count as the pod's own.
        if self.set.family().ephemeral {
            let kind = if self.set.medium == Medium::Memory { "memory" } else { "ephemeral-storage" };
            for bound in ["requests", "limits"] {
                let given = resources[bound].get(kind).map(|it| it.as_u64().or(it.as_str().map(bytes)).unwrap_or(0));
                if let Some(given) = given.or((bound == "requests").then_some(0)) {
                    resources[bound][kind] = json!(format_size(given.saturating_add(bytes(&self.storage().size))));
                }
            }
        }
        resources
    }

    fn hand_over_seconds(&self) -> u64 {
        HAND_OVER_SECONDS + bytes(&self.storage().size) / HAND_OVER_BYTES_PER_SECOND
    }

    fn capacity_bytes(&self) -> u64 {
        let size = bytes(&self.storage().size);
        // The kubelet evicts a pod whose folder outgrows its limit, and the store's index needs room beside its pages.
        if self.set.medium == Medium::Ephemeral { size - (size / 4).min(1 << 30) } else { size }
    }

    fn container(&self) -> Value {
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
            "resources": self.resources(),
            "volumeMounts": self.volumes().into_iter().map(|(_, mount)| mount).collect::<Vec<_>>(),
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
                format!("--capacity={}", self.capacity_bytes()),
            ]);
        }
        arguments.extend(self.set.pool.iter().map(|pool| format!("--pool={pool}")));
        if self.set.family().ephemeral {
            arguments.extend(["--ephemeral".into(), format!("--hand-over-for={}s", self.hand_over_seconds())]);
        }
        for (stem, location) in self.archives() {
            arguments.push(format!("--{}={}", if stem == "restore" { "restore-from" } else { stem }, location.url));
            arguments.extend(location.secret_name.as_ref().map(|_| format!("--{stem}-settings={SETTINGS_DIR}/{stem}")));
        }
        let archive = self.spec.archive.iter().filter(|_| self.set.role == Role::VersionManager);
        arguments.extend(archive.map(|archive| format!("--archive-interval={}", archive.interval)));
        arguments
    }
}
