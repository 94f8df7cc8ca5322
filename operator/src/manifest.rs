//! An object on its way to the API server: built as a k8s-openapi type, and then turned into JSON.
//!
//! The conversion happens here so that kube's generic client is compiled for `DynamicObject` alone, and not once for
//! each kind.

use std::collections::BTreeMap;

use k8s_openapi::Metadata;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::serde::Serialize;
use kube::api::DynamicObject;
use serde_json::{Value, json};

use crate::api::Kind;

/// The desired state of one object, with only the fields that the operator owns.
#[derive(Debug, Clone)]
pub(crate) struct Manifest {
    pub kind: Kind,
    pub name: String,
    pub metadata: ObjectMeta,
    /// The top-level fields after the metadata, such as `spec` or `data`.
    pub fields: Value,
}

impl Manifest {
    pub fn new<K: Metadata<Ty = ObjectMeta> + Serialize>(name: &str, object: &K) -> Self {
        let fields = without_keys(json!(object), &["apiVersion", "kind", "metadata"]);
        Self { kind: Kind::of::<K>(), name: name.into(), metadata: object.metadata().clone(), fields }
    }

    /// A manifest that sets nothing, for the caller to fill in.
    pub fn empty(kind: Kind, name: &str) -> Self {
        Self { kind, name: name.into(), metadata: ObjectMeta::default(), fields: json!({}) }
    }

    /// The metadata and the other fields as JSON, without the kind and the name.
    pub fn content(&self) -> Value {
        let mut content = self.fields.clone();
        content["metadata"] = json!(self.metadata);
        content
    }

    /// The body of a server-side apply.
    pub fn to_patch(&self) -> Value {
        let mut patch = self.content();
        patch["apiVersion"] = self.kind.api_version.into();
        patch["kind"] = self.kind.name.into();
        patch["metadata"]["name"] = self.name.as_str().into();
        patch
    }

    /// The body of a create.
    pub fn to_object(&self) -> DynamicObject {
        let mut object = DynamicObject::new(&self.name, &self.kind.resource());
        object.metadata = ObjectMeta { name: Some(self.name.clone()), ..self.metadata.clone() };
        object.data = self.fields.clone();
        object
    }
}

pub(crate) fn without_keys(mut object: Value, keys: &[&str]) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|key, _| !keys.contains(&key.as_str()));
    }
    object
}

/// Labels, annotations or a ConfigMap's data, from keys and values.
pub(crate) fn string_map(entries: &[(&str, &str)]) -> BTreeMap<String, String> {
    entries.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}
