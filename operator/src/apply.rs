//! The objects that a resource owns. They are written only when they, or what is wanted of them, have changed.
//!
//! Comparing what is wanted with what is there would never end under a mutating webhook. So each apply's outcome is
//! remembered, and an object that still looks like that is left alone.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use kube::ResourceExt;
use kube::api::{DynamicObject, PropagationPolicy};
use kube::runtime::events::EventType;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::api::{FIELD_MANAGER, Kind, Scope, Seen};
use crate::conditions::{Progress, Remark};
use crate::error::{Error, Result};

/// A digest of each object's last apply, by its owner's uid, its kind and its name.
#[derive(Default)]
pub(crate) struct Applied(Mutex<HashMap<(String, Kind, String), u64>>);

impl Applied {
    pub fn retain(&self, owner_exists: impl Fn(&str) -> bool) {
        self.0.lock().retain(|(owner, ..), _| owner_exists(owner));
    }
}

/// A `BlobCluster` or a `BlobAccess`.
pub(crate) struct Owner<'a> {
    pub scope: Scope,
    pub kind: Kind,
    pub seen: Seen,
    /// The label of its objects. It also marks those of an earlier resource of its name, which are taken over.
    pub label: (&'static str, String),
    pub applied: &'a Applied,
}

impl Owner<'_> {
    fn owns(&self, object: &DynamicObject) -> bool {
        object.labels().get(self.label.0) == Some(&self.label.1)
            || object.owner_references().iter().any(|owner| owner.uid == self.seen.uid)
    }

    /// It refuses an object that is someone else's.
    pub async fn get(&self, kind: Kind, name: &str) -> Result<Option<DynamicObject>> {
        match self.scope.get(kind, name).await? {
            Some(object) if !self.owns(&object) => {
                let (kind, owner) = (kind.name, self.kind.name);
                let message = format!(
                    "{kind} {name} exists and is not this {owner}'s: remove it, or give the {owner} another name"
                );
                Err(Error::Refused { reason: "NameTaken", message })
            }
            found => Ok(found),
        }
    }

    /// Gives the object as it is afterward.
    pub async fn apply(&self, kind: Kind, name: &str, mut body: Value) -> Result<DynamicObject> {
        body["metadata"]["labels"]["app.kubernetes.io/name"] = json!("blobweave");
        body["metadata"]["labels"][self.label.0] = json!(self.label.1);
        // Blocking lets `kubectl delete --cascade=foreground` wait until the pods have gone.
        body["metadata"]["ownerReferences"] = json!([{
            "apiVersion": self.kind.api_version,
            "kind": self.kind.name,
            "name": self.seen.name,
            "uid": self.seen.uid,
            "controller": true,
            "blockOwnerDeletion": true,
        }]);
        let key = (self.seen.uid.clone(), kind, name.to_owned());
        let last = self.applied.0.lock().get(&key).copied();
        match self.get(kind, name).await? {
            Some(live) if live.metadata.deletion_timestamp.is_some() || last == Some(digest(&body, &live)) => Ok(live),
            _ => {
                let live = self.scope.apply(kind, name, FIELD_MANAGER, body.clone()).await?;
                self.applied.0.lock().insert(key, digest(&body, &live));
                Ok(live)
            }
        }
    }

    /// Deletes the object, if there is one and it is ours.
    pub async fn remove(&self, kind: Kind, name: &str) -> Result<()> {
        match self.scope.get(kind, name).await? {
            Some(live) if self.owns(&live) && live.metadata.deletion_timestamp.is_none() => {
                self.scope.delete(kind, &Seen::of(&live), PropagationPolicy::Background).await
            }
            _ => Ok(()),
        }
    }

    pub async fn announce(&self, remark: &Remark) {
        self.scope.announce(self.kind, &self.seen, EventType::Normal, remark).await;
    }

    /// Writes the status, and an event too if there is `news`.
    pub async fn report(&self, status: Value, news: Option<&Progress>) -> Result<()> {
        if self.scope.write_status(self.kind, &self.seen, status).await?
            && let Some(news) = news
        {
            let type_ = if news.is_alarming() { EventType::Warning } else { EventType::Normal };
            self.scope.announce(self.kind, &self.seen, type_, news.remark()).await;
        }
        Ok(())
    }
}

/// Of all that an apply can set. A change of status alone calls for none.
fn digest(wanted: &Value, live: &DynamicObject) -> u64 {
    let fields = live.data.as_object().into_iter().flatten().filter(|(key, _)| *key != "status");
    let metadata = (live.uid(), live.labels(), live.annotations(), live.owner_references());
    let mut hasher = DefaultHasher::new();
    json!([wanted, metadata, fields.collect::<Vec<_>>()]).to_string().hash(&mut hasher);
    hasher.finish()
}
