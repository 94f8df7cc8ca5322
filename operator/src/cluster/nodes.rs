//! Kubernetes nodes and PersistentVolumes, as far as they decide where a member can run. Nothing here does I/O.
//!
//! Only the scheduler places pods. The operator asks less: whether the node of a disk is still there, and whether there
//! is a node that a set's pods are allowed on.

use std::collections::BTreeMap;

use blobweave_crds::PodSettings;
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::Value;

use super::fetch::{condition, created_at};
use crate::api::elements;

/// The taint by which an administrator or a cloud says that a node has shut down.
const OUT_OF_SERVICE_TAINT: &str = "node.kubernetes.io/out-of-service";
/// The endings of the labels by which drivers of local disks name a node, such as `topology.topolvm.io/node`.
const NODE_NAME_LABEL_ENDINGS: [&str; 3] = ["/hostname", "/node", "/nodename"];

#[derive(Debug, Clone, Default)]
pub(super) struct Node {
    pub name: String,
    pub labels: BTreeMap<String, String>,
    /// Those that keep pods off.
    pub taints: Vec<Taint>,
    /// `None` if the node is not ready, is cordoned, or is being deleted.
    pub available_since: Option<Timestamp>,
}

#[derive(Debug, Clone)]
pub(super) struct Taint {
    pub key: String,
    pub value: String,
    pub effect: String,
}

impl Node {
    pub fn parse(object: &DynamicObject) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let spec = &object.data["spec"];
        let taints =
            (elements(&spec["taints"]).iter().filter(|taint| taint["effect"] != "PreferNoSchedule")).map(|taint| {
                Taint { key: text(&taint["key"]), value: text(&taint["value"]), effect: text(&taint["effect"]) }
            });

        let ready = condition(object, "Ready", "True");
        let is_open = spec["unschedulable"] != true && object.metadata.deletion_timestamp.is_none();
        // This is the creation time. By the time of its Ready condition, a node that flaps would be new again and again.
        let available_since = (ready.is_some() && is_open).then(|| created_at(object));
        Self { name: object.name_any(), labels: object.labels().clone(), taints: taints.collect(), available_since }
    }

    pub fn is_out_of_service(&self) -> bool {
        self.taints.iter().any(|taint| taint.key == OUT_OF_SERVICE_TAINT)
    }

    /// Whether the node takes new pods with these settings, if it has the resources.
    pub fn admits(&self, pods: &PodSettings) -> bool {
        let has_label = |key: &str, value: &str| self.labels.get(key).is_some_and(|own| own == value);
        let affinity =
            pods.affinity.get("nodeAffinity").map(|it| &it["requiredDuringSchedulingIgnoredDuringExecution"]);
        self.available_since.is_some()
            && has_label("kubernetes.io/os", "linux")
            && pods.node_selector.iter().all(|(key, value)| has_label(key, value))
            && affinity.is_none_or(|selector| self.matches(selector))
            && self.taints.iter().all(|taint| taint.is_tolerated_by(pods))
    }

    /// `selector` is Kubernetes' `NodeSelector`. Every node matches null.
    pub fn matches(&self, selector: &Value) -> bool {
        let matches_term = |term: &Value| {
            let (on_labels, on_name) = (elements(&term["matchExpressions"]), elements(&term["matchFields"]));
            let label = |requirement: &Value| self.labels.get(requirement["key"].as_str()?).map(String::as_str);
            on_labels.len() + on_name.len() > 0
                && on_labels.iter().all(|requirement| meets(requirement, label(requirement)))
                && on_name.iter().all(|requirement| meets(requirement, Some(&self.name)))
        };
        selector.is_null() || elements(&selector["nodeSelectorTerms"]).iter().any(matches_term)
    }
}

fn meets(requirement: &Value, found: Option<&str>) -> bool {
    let values = elements(&requirement["values"]);
    let is_listed = found.is_some_and(|found| values.iter().any(|value| value == found));
    let numbers = || Some((found?.parse::<i64>().ok()?, values.first()?.as_str()?.parse::<i64>().ok()?));
    match requirement["operator"].as_str() {
        Some("In") => is_listed,
        Some("NotIn") => !is_listed,
        Some("Exists") => found.is_some(),
        Some("DoesNotExist") => found.is_none(),
        Some("Gt") => numbers().is_some_and(|(found, bound)| found > bound),
        Some("Lt") => numbers().is_some_and(|(found, bound)| found < bound),
        _ => false,
    }
}

impl Taint {
    fn is_tolerated_by(&self, pods: &PodSettings) -> bool {
        let covers = |wanted: &Option<String>, own: &str| wanted.as_deref().is_none_or(|it| it.is_empty() || it == own);
        pods.tolerations.iter().flatten().any(|toleration| {
            let has_value = match toleration.operator.as_deref() {
                Some("Exists") => true,
                None | Some("" | "Equal") => toleration.value.as_deref().unwrap_or_default() == self.value,
                Some(_) => false,
            };
            has_value && covers(&toleration.key, &self.key) && covers(&toleration.effect, &self.effect)
        })
    }
}

/// A member's PersistentVolume.
#[derive(Debug, Clone, Default)]
pub(super) struct Disk {
    /// Whether the disk is part of one node, and goes with it. Any other disk follows its pod.
    pub is_local: bool,
    /// Selects the nodes that reach the disk.
    pub node_selector: Value,
    pub created: Timestamp,
}

impl Disk {
    pub fn parse(volume: &DynamicObject) -> Self {
        let spec = &volume.data["spec"];
        let node_selector = spec["nodeAffinity"]["required"].clone();
        let names_node = |term: &Value| {
            let mut keys = elements(&term["matchExpressions"]).iter().filter_map(|it| it["key"].as_str());
            !elements(&term["matchFields"]).is_empty()
                || keys.any(|key| NODE_NAME_LABEL_ENDINGS.iter().any(|ending| key.ends_with(ending)))
        };
        let is_local = spec["local"].is_object()
            || spec["hostPath"].is_object()
            || elements(&node_selector["nodeSelectorTerms"]).iter().any(names_node);
        Self { is_local, node_selector, created: created_at(volume) }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn selector(key: &str, operator: &str, values: &[&str]) -> Value {
        json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": key, "operator": operator, "values": values}]}]})
    }

    fn node(spec: Value, ready: &str) -> Node {
        let metadata = json!({"name": "n", "labels": {"kubernetes.io/os": "linux", "disks": "4"}});
        let status = json!({"conditions": [{"type": "Ready", "status": ready}]});
        Node::parse(&from_value(json!({"metadata": metadata, "spec": spec, "status": status})).unwrap())
    }

    #[test]
    fn a_node_admits_the_pods_that_select_it_and_tolerate_its_taints() {
        let admits = |node: &Node, pods: Value| node.admits(&from_value(pods).unwrap());
        let plain = node(json!({"taints": [{"key": "a", "effect": "PreferNoSchedule"}]}), "True");
        assert!(admits(&plain, json!({"nodeSelector": {"disks": "4"}})));
        assert!(!admits(&plain, json!({"nodeSelector": {"disks": "5"}})));
        assert!(!admits(&node(json!({}), "Unknown"), json!({})));
        assert!(!admits(&node(json!({"unschedulable": true}), "True"), json!({})));

        for (operator, value, expected) in [
            ("In", "4", true),
            ("NotIn", "4", false),
            ("Exists", "", true),
            ("DoesNotExist", "", false),
            ("Gt", "3", true),
            ("Lt", "3", false),
        ] {
            let required =
                json!({"requiredDuringSchedulingIgnoredDuringExecution": selector("disks", operator, &[value])});
            assert_eq!(admits(&plain, json!({"affinity": {"nodeAffinity": required}})), expected, "{operator}");
        }

        let tainted = node(json!({"taints": [{"key": "storage", "value": "yes", "effect": "NoSchedule"}]}), "True");
        for (toleration, expected) in [
            (json!({"operator": "Exists"}), true),
            (json!({"key": "storage", "value": "yes"}), true),
            (json!({"key": "storage", "value": "no"}), false),
            (json!({"key": "storage", "operator": "Exists", "effect": "NoExecute"}), false),
        ] {
            assert_eq!(admits(&tainted, json!({"tolerations": [toleration]})), expected, "{toleration}");
        }
    }

    #[test]
    fn a_disk_of_a_zone_is_not_local() {
        let is_local = |source: &str, key: &str| {
            let spec = json!({source: {}, "nodeAffinity": {"required": selector(key, "In", &["a"])}});
            Disk::parse(&from_value(json!({"metadata": {}, "spec": spec})).unwrap()).is_local
        };
        assert!(is_local("local", "example.com/machine"));
        assert!(is_local("csi", "topology.topolvm.io/node"));
        assert!(is_local("csi", "kubernetes.io/hostname"));
        assert!(!is_local("csi", "topology.kubernetes.io/zone"));
    }
}
