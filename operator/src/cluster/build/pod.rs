//! The pod template of a member set: its metadata, its scheduling and its security context.

use k8s_openapi::api::core::v1::{
    PodAffinityTerm, PodAntiAffinity, PodSecurityContext, PodSpec, PodTemplateSpec, SeccompProfile,
    TopologySpreadConstraint, WeightedPodAffinityTerm,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Map, Value, json};

use super::SetBuilder;
use crate::cluster::member::Role;
use crate::cluster::names::{DEFAULT_HOST_LABEL, DEFAULT_ZONE_LABEL, annotation};
use crate::cluster::quantities::to_bytes;

/// An ephemeral store that is told to stop gets this long to hand its pages over, and more in proportion to its size.
const HAND_OVER_BASE_SECONDS: u64 = 100;
const HAND_OVER_BYTES_PER_SECOND: u64 = 10 << 20;
/// The time from the end of the hand-over until the kubelet kills the store.
const SHUTDOWN_SECONDS: u64 = 20;
/// The unprivileged user and group that the pods run as, unless the spec has a security context.
const USER_ID: i64 = 65532;
/// The highest weight that Kubernetes allows a scheduling preference.
const MAX_AFFINITY_WEIGHT: i32 = 100;

impl SetBuilder<'_> {
    /// The template lacks [`Self::affinity`] and [`Self::resources`], which the caller adds as JSON.
    pub(super) fn pod_template(&self) -> PodTemplateSpec {
        PodTemplateSpec { metadata: Some(self.pod_metadata()), spec: Some(self.pod_spec()) }
    }

    fn pod_metadata(&self) -> ObjectMeta {
        let mut labels = self.set.pod_settings.labels.clone();
        labels.extend(self.labels());

        let mut annotations = self.set.pod_settings.annotations.clone();
        if self.set.role == Role::VersionManager {
            // The version managers must all have the same list at the bootstrap. So until then, a change in their
            // number changes the template and restarts them. Afterward the annotation stays as it is.
            let count = match &self.plan.identity {
                Some(identity) => identity.bootstrap_managers,
                None => self.set.members_to_run().len(),
            };
            annotations.insert(annotation::BOOTSTRAP_MANAGERS.into(), count.to_string());
        }
        ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..ObjectMeta::default() }
    }

    fn pod_spec(&self) -> PodSpec {
        let settings = &self.set.pod_settings;
        let mut node_selector = settings.node_selector.clone();
        node_selector.insert("kubernetes.io/os".into(), "linux".into());

        let storage = self.volumes();
        let mut spec = PodSpec {
            automount_service_account_token: Some(false),
            enable_service_links: Some(false),
            image_pull_secrets: Some(self.spec.image_pull_secrets.clone()),
            node_selector: Some(node_selector),
            tolerations: Some(settings.tolerations.clone().unwrap_or_default()),
            topology_spread_constraints: Some(self.spread_constraints()),
            priority_class_name: settings.priority_class_name.clone().or_else(|| self.settings.priority_class.clone()),
            service_account_name: settings.service_account_name.clone(),
            security_context: Some(self.security_context()),
            volumes: Some(storage.volumes),
            containers: vec![self.container(storage.mounts)],
            ..PodSpec::default()
        };
        if self.set.is_ephemeral() {
            spec.termination_grace_period_seconds = Some((self.hand_over_seconds() + SHUTDOWN_SECONDS) as i64);
        }
        spec
    }

    /// The user's context replaces the ids, and keeps the rest of what the `restricted` Pod Security level asks for.
    fn security_context(&self) -> PodSecurityContext {
        let mut context = self.set.pod_settings.security_context.clone().unwrap_or(PodSecurityContext {
            run_as_user: Some(USER_ID),
            run_as_group: Some(USER_ID),
            fs_group: Some(USER_ID),
            ..PodSecurityContext::default()
        });
        context.run_as_non_root.get_or_insert(true);
        context.fs_group_change_policy.get_or_insert("OnRootMismatch".into());
        context
            .seccomp_profile
            .get_or_insert(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None });
        context
    }

    /// The user's constraints, or else those that spread the pods over hosts and zones.
    ///
    /// The latter and the anti-affinity are only preferences. A pod is tied to the host of its disk, where a hard rule could
    /// leave it pending for ever. Copies stay on distinct hosts either way, because placement goes by `--host`.
    fn spread_constraints(&self) -> Vec<TopologySpreadConstraint> {
        if let Some(mut constraints) = self.set.pod_settings.topology_spread_constraints.clone() {
            for constraint in &mut constraints {
                constraint.label_selector.get_or_insert_with(|| self.selector());
            }
            return constraints;
        }

        let mut keys = vec![self.host_label(), self.zone_label()];
        keys.dedup();
        let constraint = |key: &str| TopologySpreadConstraint {
            topology_key: key.into(),
            max_skew: 1,
            when_unsatisfiable: "ScheduleAnyway".into(),
            label_selector: Some(self.selector()),
            ..TopologySpreadConstraint::default()
        };
        keys.into_iter().map(constraint).collect()
    }

    /// The user's affinity. Unless that has a `podAntiAffinity`, one is added that prefers distinct hosts.
    pub(super) fn affinity(&self) -> Map<String, Value> {
        let same_host = PodAffinityTerm {
            topology_key: self.host_label().into(),
            label_selector: Some(self.selector()),
            ..PodAffinityTerm::default()
        };
        let preference = WeightedPodAffinityTerm { weight: MAX_AFFINITY_WEIGHT, pod_affinity_term: same_host };
        let anti_affinity = PodAntiAffinity {
            preferred_during_scheduling_ignored_during_execution: Some(vec![preference]),
            ..PodAntiAffinity::default()
        };

        let mut affinity = self.set.pod_settings.affinity.clone();
        affinity.entry("podAntiAffinity").or_insert(json!(anti_affinity));
        affinity
    }

    fn host_label(&self) -> &str {
        self.spec.topology.as_ref().and_then(|topology| topology.host_label.as_deref()).unwrap_or(DEFAULT_HOST_LABEL)
    }

    fn zone_label(&self) -> &str {
        self.spec.topology.as_ref().and_then(|topology| topology.zone_label.as_deref()).unwrap_or(DEFAULT_ZONE_LABEL)
    }

    /// Whether the operator annotates each pod with its host and zone, once the pod is scheduled.
    pub(super) fn uses_topology_annotations(&self) -> bool {
        self.spec.topology.is_some() && self.set.role != Role::VersionManager
    }

    pub(super) fn hand_over_seconds(&self) -> u64 {
        HAND_OVER_BASE_SECONDS + to_bytes(&self.storage().size) / HAND_OVER_BYTES_PER_SECOND
    }
}
