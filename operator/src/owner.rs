//! Reads, applies and deletes the objects that a `BlobCluster` or a `BlobAccess` owns, and writes its status.
//!
//! An object is applied only if its desired or its live state has changed. Comparing the two with each other would
//! never converge under a mutating webhook. So a digest of both is cached after each apply, and an object whose digest
//! is still the same is left alone.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use kube::api::{DynamicObject, PropagationPolicy};
use kube::runtime::events::EventType;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::api::{Kind, ObjectVersion, Scope};
use crate::conditions::{Explanation, Progress};
use crate::error::{Error, Result};
use crate::manifest::Manifest;

#[derive(Clone)]
pub(crate) struct Label {
    pub key: &'static str,
    pub value: String,
}

impl Label {
    /// The label of every object that the operator applies.
    pub fn application() -> Self {
        Self { key: "app.kubernetes.io/name", value: "blobweave".into() }
    }
}

#[derive(PartialEq, Eq, Hash)]
struct CacheKey {
    owner_uid: String,
    kind: Kind,
    name: String,
}

/// The digest of each object after its last apply. It is only in memory, so a new leader applies each object once.
#[derive(Default)]
pub(crate) struct ApplyCache {
    digests: Mutex<HashMap<CacheKey, u64>>,
}

impl ApplyCache {
    /// Keeps the entries for whose owner's uid `owner_exists` is true.
    pub fn retain(&self, owner_exists: impl Fn(&str) -> bool) {
        self.digests.lock().retain(|key, _| owner_exists(&key.owner_uid));
    }
}

/// The `BlobCluster` or `BlobAccess` that is being reconciled.
pub(crate) struct Owner<'a> {
    pub scope: Scope,
    pub kind: Kind,
    pub object: ObjectVersion,
    /// The label of the owned objects. Those of an earlier resource of the same name have it too, and are adopted.
    pub label: Label,
    pub apply_cache: &'a ApplyCache,
}

impl Owner<'_> {
    fn owns(&self, object: &DynamicObject) -> bool {
        object.labels().get(self.label.key) == Some(&self.label.value)
            || object.owner_references().iter().any(|owner| owner.uid == self.object.uid)
    }

    fn reference(&self) -> OwnerReference {
        OwnerReference {
            api_version: self.kind.api_version.into(),
            kind: self.kind.name.into(),
            name: self.object.name.clone(),
            uid: self.object.uid.clone(),
            controller: Some(true),
            // This lets `kubectl delete --cascade=foreground` wait until the pods have gone.
            block_owner_deletion: Some(true),
        }
    }

    /// Returns `None` if there is no such object, and fails if it belongs to someone else.
    pub async fn get(&self, kind: Kind, name: &str) -> Result<Option<DynamicObject>> {
        match self.scope.get(kind, name).await? {
            Some(object) if !self.owns(&object) => Err(Error::name_taken(kind, name, self.kind)),
            found => Ok(found),
        }
    }

    /// Adds the owner's labels and reference, applies the manifest if need be, and returns the live object.
    pub async fn apply(&self, mut manifest: Manifest) -> Result<DynamicObject> {
        for label in [Label::application(), self.label.clone()] {
            manifest.metadata.labels.get_or_insert_default().insert(label.key.into(), label.value);
        }
        manifest.metadata.owner_references = Some(vec![self.reference()]);

        let key = CacheKey { owner_uid: self.object.uid.clone(), kind: manifest.kind, name: manifest.name.clone() };
        let last_digest = self.apply_cache.digests.lock().get(&key).copied();
        if let Some(live) = self.get(manifest.kind, &manifest.name).await?
            && (live.metadata.deletion_timestamp.is_some() || last_digest == Some(digest(&manifest, &live)))
        {
            return Ok(live);
        }

        let live = self.scope.apply(&manifest).await?;
        self.apply_cache.digests.lock().insert(key, digest(&manifest, &live));
        Ok(live)
    }

    /// Deletes the object, if it exists and belongs to this owner.
    pub async fn delete_if_owned(&self, kind: Kind, name: &str) -> Result<()> {
        match self.scope.get(kind, name).await? {
            Some(live) if self.owns(&live) && live.metadata.deletion_timestamp.is_none() => {
                self.scope.delete(kind, &ObjectVersion::of(&live), PropagationPolicy::Background).await
            }
            _ => Ok(()),
        }
    }

    pub async fn record_event(&self, explanation: &Explanation) {
        self.scope.record_event(self.kind, &self.object, EventType::Normal, explanation).await;
    }

    /// Writes the status. If that takes effect, `event` is recorded too.
    pub async fn write_status(&self, status: Value, event: Option<&Progress>) -> Result<()> {
        self.scope.report(self.kind, &self.object, status, event).await
    }
}

/// Hashes the manifest, and every part of the live object that an apply can set. A change of status calls for no apply.
fn digest(desired: &Manifest, live: &DynamicObject) -> u64 {
    let fields: Vec<_> = live.data.as_object().into_iter().flatten().filter(|(key, _)| *key != "status").collect();
    let metadata = json!([live.uid(), live.labels(), live.annotations(), live.owner_references()]);
    let mut hasher = DefaultHasher::new();
    json!([desired.content(), metadata, fields]).to_string().hash(&mut hasher);
    hasher.finish()
}
