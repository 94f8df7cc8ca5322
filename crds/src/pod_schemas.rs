//! The schemas of those pod settings that mirror a pod's own fields, with the rules that refuse a mistake at once.

use k8s_openapi::api::core::v1::{PodSecurityContext, TopologySpreadConstraint};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

pub(crate) const LABEL_KEY_RULE: &str =
    "self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')";
pub(crate) const LABEL_KEY_MESSAGE: &str = "it must be the key of a label, like topology.kubernetes.io/zone";
const MAX_LABEL_KEY_LENGTH: usize = 317;
const MAX_SPREAD_CONSTRAINTS: usize = 8;
/// The API server takes a rule for the items of a list only if the list has a bound.
const MAX_SYSCTLS: usize = 64;

/// Only the top level of an affinity. The CRD holds this schema four times, and in full it would make the CRD too
/// large for `kubectl apply`. The API server checks the rest when the operator applies the StatefulSet.
pub(crate) fn affinity_schema(_: &mut SchemaGenerator) -> Schema {
    let part = |description: &str| json!({"type": "object", "description": description, "x-kubernetes-preserve-unknown-fields": true});
    let parts = json!({
        "nodeAffinity": part("The Kubernetes nodes to run on."),
        "podAffinity": part("The pods to run beside."),
        "podAntiAffinity": part("The pods to keep away from."),
    });
    json_schema!({"type": "object", "properties": parts})
}

/// Accepts any quantity, and leaves the check to the operator. A pattern cannot say what is wrong. A CEL rule is over
/// the cost budget of older API servers, which price an int-or-string as if it filled a whole request.
pub(crate) fn quantities_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "additionalProperties": {"x-kubernetes-int-or-string": true}})
}

pub(crate) fn service_account_schema(_: &mut SchemaGenerator) -> Schema {
    let is_name = "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')";
    let message =
        "it must be the name of a ServiceAccount: lowercase letters and digits, with dashes or dots between them";
    json_schema!({"type": "string", "maxLength": 253, "x-kubernetes-validations": [rule(is_name, message)]})
}

pub(crate) fn security_context_schema(generator: &mut SchemaGenerator) -> Schema {
    let id = json!({"minimum": 0, "maximum": i32::MAX});
    let profile = json!({
        "properties": {"type": {"enum": ["RuntimeDefault", "Localhost", "Unconfined"]}},
        "x-kubernetes-validations": [rule(
            "(self.type == 'Localhost') == has(self.localhostProfile)",
            "the type Localhost needs a localhostProfile, and no other type takes one",
        )],
    });
    let sysctl = json!({
        "maxLength": 253,
        "x-kubernetes-validations": [rule(
            "self.matches('^[a-z0-9]([-_a-z0-9]*[a-z0-9])?([./][a-z0-9]([-_a-z0-9]*[a-z0-9])?)*$')",
            "it must be the name of a sysctl, such as net.ipv4.tcp_keepalive_time",
        )],
    });
    let limits = json!({
        "properties": {
            "runAsUser": id,
            "runAsGroup": id,
            "fsGroup": id,
            "supplementalGroups": {"items": id},
            "fsGroupChangePolicy": {"enum": ["OnRootMismatch", "Always"]},
            "supplementalGroupsPolicy": {"enum": ["Merge", "Strict"]},
            "seLinuxChangePolicy": {"enum": ["MountOption", "Recursive"]},
            "sysctls": {"maxItems": MAX_SYSCTLS, "items": {"properties": {"name": sysctl}}},
            "seccompProfile": profile,
            "appArmorProfile": profile,
        },
        "x-kubernetes-validations": [rule(
            "self.?runAsUser.orValue(1) != 0 || !self.?runAsNonRoot.orValue(true)",
            "runAsUser: 0 needs runAsNonRoot: false",
        )],
    });
    limited::<PodSecurityContext>(generator, limits)
}

pub(crate) fn spread_constraints_schema(generator: &mut SchemaGenerator) -> Schema {
    let policy = json!({"enum": ["Honor", "Ignore"]});
    let limits = json!({
        "properties": {
            "maxSkew": {"minimum": 1},
            "minDomains": {"minimum": 1},
            "topologyKey": {
                "maxLength": MAX_LABEL_KEY_LENGTH,
                "x-kubernetes-validations": [rule(LABEL_KEY_RULE, LABEL_KEY_MESSAGE)],
            },
            "whenUnsatisfiable": {"enum": ["DoNotSchedule", "ScheduleAnyway"]},
            "nodeAffinityPolicy": policy,
            "nodeTaintsPolicy": policy,
            "labelSelector": {"properties": {"matchExpressions": {"items": {"properties": {
                "operator": {"enum": ["In", "NotIn", "Exists", "DoesNotExist"]},
            }}}}},
        },
        "x-kubernetes-validations": [rule(
            "!has(self.minDomains) || self.whenUnsatisfiable == 'DoNotSchedule'",
            "minDomains needs whenUnsatisfiable: DoNotSchedule",
        )],
    });
    json_schema!({
        "type": "array",
        "maxItems": MAX_SPREAD_CONSTRAINTS,
        "items": limited::<TopologySpreadConstraint>(generator, limits),
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["topologyKey", "whenUnsatisfiable"],
    })
}

fn rule(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

/// The schema of one of Kubernetes' types, with `limits` merged in. Its descriptions are left out, since the CRD would
/// hold pages of them four times.
fn limited<T: JsonSchema>(generator: &mut SchemaGenerator, limits: Value) -> Schema {
    let mut schema = T::json_schema(generator).to_value();
    remove_descriptions(&mut schema);
    merge(&mut schema, limits);
    Schema::try_from(schema).unwrap_or_default()
}

fn remove_descriptions(schema: &mut Value) {
    if let Value::Object(fields) = schema {
        fields.remove("description");
        fields.values_mut().for_each(remove_descriptions);
    }
}

fn merge(target: &mut Value, addition: Value) {
    match addition {
        Value::Object(fields) => fields.into_iter().for_each(|(key, value)| merge(&mut target[key], value)),
        value => *target = value,
    }
}
