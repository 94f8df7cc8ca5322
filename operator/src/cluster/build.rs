//! The objects that run a set of members, with only the fields that the operator owns.

use std::collections::BTreeMap;

use blobweave_crds::{BlobClusterSpec, Storage};
use serde_json::{Value, json};

use super::plan::{CLUSTER_LABEL, DATA_VOLUME, MemberSet, POOL_LABEL, PORT, Plan, ROLE_LABEL, note};
use crate::Settings;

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
                "volumeClaimTemplates": Vec::from_iter((!self.set.family().ephemeral).then(|| self.claim_template())),
            },
        })
    }

    /// Also the selector, so these can never change. Kubernetes copies them to the claims.
    pub fn labels(&self) -> BTreeMap<String, String> {
        let labels = [
            ("app.kubernetes.io/name", "blobweave"),
            (ROLE_LABEL, self.set.role.as_str()),
            (CLUSTER_LABEL, &self.plan.name),
        ];
        let pool = self.set.pool.as_deref().map(|pool| (POOL_LABEL, pool));
        labels.into_iter().chain(pool).map(|(key, value)| (key.into(), value.into())).collect()
    }

    /// A new size takes a new StatefulSet, which comes only after the claims have been given it.
    pub fn storage(&self) -> &Storage {
        self.set
            .workload
            .as_ref()
            .filter(|_| !self.set.family().ephemeral)
            .map_or(&self.set.storage, |workload| &workload.storage)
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
    fn an_ephemeral_pool_has_no_claims_and_memory_is_asked_for_on_top() {
        let pool = |name: &str, medium: &str| {
            let pods = json!({"resources": {"requests": {"memory": "1Ki"}, "limits": {"memory": 2048}}});
            json!({"name": name, "medium": medium, "storage": {"size": "4Ki"}, "pods": pods})
        };
        let spec = json!({"providerPools": [pool("ram", "Memory"), pool("spot", "Ephemeral")]});
        let sets = build(&spec, &Plan::of(&example::cluster(&spec)));
        let of_pools = |pointer: &str| json!([sets[2].pointer(pointer), sets[3].pointer(pointer)]);
        assert_eq!(of_pools("/volumeClaimTemplates"), json!([[], []]));
        assert_eq!(of_pools("/template/spec/volumes/0/emptyDir/medium"), json!(["Memory", ""]));
        assert_eq!(of_pools("/template/spec/containers/0/resources/requests/memory"), json!(["5Ki", "1Ki"]));
        assert_eq!(of_pools("/template/spec/containers/0/resources/limits/memory"), json!(["6Ki", 2048]));
        assert_eq!(of_pools("/template/spec/containers/0/resources/requests/ephemeral-storage"), json!([null, "4Ki"]));
    }

    #[test]
    fn every_pod_gets_both_archives_and_can_write_only_to_its_own() {
        let spec = json!({
            "archive": {"url": "s3://bucket/new", "secretName": "s3"},
            "restoreFrom": {"url": "file:///mnt/old", "claimName": "old"},
        });
        for set in build(&spec, &Plan::of(&example::cluster(&spec))) {
            let container = &set["template"]["spec"]["containers"][0];
            let has = |list: &str, item: Value| container[list].as_array().unwrap().contains(&item);
            let flags =
                ["--archive=s3://bucket/new", "--archive-settings=/settings/archive", "--restore-from=file:///mnt/old"];
            assert!(flags.into_iter().all(|flag| has("args", json!(flag))));
            assert_eq!(has("args", json!("--archive-interval=5m")), container["name"] == "version-manager");
            assert!(has("volumeMounts", json!({"name": "restore", "mountPath": "/mnt/old", "readOnly": true})));
        }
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
