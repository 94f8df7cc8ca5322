//! The calls that the reconcilers make to the Kubernetes API server.
//!
//! Objects are read untyped, so that one which does not parse breaks no list and no watch. They are written from a
//! [`Manifest`].

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{
    ConfigMap, Node, ObjectReference, PersistentVolume, PersistentVolumeClaim, Pod, Secret, Service,
};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, EvictParams, ListParams, Patch, PatchParams, PostParams, Preconditions,
    PropagationPolicy,
};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, ResourceExt};
use serde_json::Value;

use crate::conditions::{Explanation, Progress};
use crate::error::{Error, Result};
use crate::manifest::Manifest;

const FIELD_MANAGER: &str = "blobweave-operator";

/// A kind of Kubernetes object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Kind {
    pub api_version: &'static str,
    pub name: &'static str,
    pub plural: &'static str,
}

impl Kind {
    pub const CLUSTER: Self = Self::custom("BlobCluster", "blobclusters");
    pub const ACCESS: Self = Self::custom("BlobAccess", "blobaccesses");
    pub const SHARE: Self = Self::custom("BlobShare", "blobshares");
    pub const STATEFUL_SET: Self = Self::of::<StatefulSet>();
    pub const BUDGET: Self = Self::of::<PodDisruptionBudget>();
    pub const CLAIM: Self = Self::of::<PersistentVolumeClaim>();
    pub const CONFIG_MAP: Self = Self::of::<ConfigMap>();
    const EVENT: Self = Self::of::<k8s_openapi::api::core::v1::Event>();
    pub const NODE: Self = Self::of::<Node>();
    pub const POD: Self = Self::of::<Pod>();
    pub const SECRET: Self = Self::of::<Secret>();
    pub const SERVICE: Self = Self::of::<Service>();
    pub const PERSISTENT_VOLUME: Self = Self::of::<PersistentVolume>();

    pub const fn of<K: k8s_openapi::Resource>() -> Self {
        Self { api_version: K::API_VERSION, name: K::KIND, plural: K::URL_PATH_SEGMENT }
    }

    const fn custom(name: &'static str, plural: &'static str) -> Self {
        Self { api_version: "blobweave.io/v1alpha1", name, plural }
    }

    pub fn resource(self) -> ApiResource {
        let (group, version) = self.api_version.split_once('/').unwrap_or(("", self.api_version));
        ApiResource {
            group: group.into(),
            version: version.into(),
            api_version: self.api_version.into(),
            kind: self.name.into(),
            plural: self.plural.into(),
        }
    }

    /// The API for this kind across all namespaces, or for a kind that has no namespace.
    pub fn unscoped_api(self, client: &kube::Client) -> Api<DynamicObject> {
        Api::all_with(client.clone(), &self.resource())
    }
}

/// Identifies an object as it was read, so that a later object of the same name is never taken for it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ObjectVersion {
    pub name: String,
    pub uid: String,
    pub resource_version: String,
}

impl ObjectVersion {
    pub fn of(object: &DynamicObject) -> Self {
        Self {
            name: object.name_any(),
            uid: object.uid().unwrap_or_default(),
            resource_version: object.resource_version().unwrap_or_default(),
        }
    }
}

/// The API within one namespace.
#[derive(Clone)]
pub(crate) struct Scope {
    pub client: kube::Client,
    /// Empty for all namespaces, and for kinds that have none.
    pub namespace: String,
}

impl Scope {
    pub fn cluster_wide(&self) -> Self {
        Self { client: self.client.clone(), namespace: String::new() }
    }

    fn api(&self, kind: Kind) -> Api<DynamicObject> {
        if self.namespace.is_empty() {
            return kind.unscoped_api(&self.client);
        }
        Api::namespaced_with(self.client.clone(), &self.namespace, &kind.resource())
    }

    /// Returns `None` if there is no such object.
    pub async fn get(&self, kind: Kind, name: &str) -> Result<Option<DynamicObject>> {
        self.api(kind).get_opt(name).await.map_err(Error::kube(format!("read {} {name}", kind.name)))
    }

    pub async fn list(&self, kind: Kind, label_selector: &str) -> Result<Vec<DynamicObject>> {
        let list = self.api(kind).list(&ListParams::default().labels(label_selector)).await;
        Ok(list.map_err(Error::kube(format!("list {}", kind.plural)))?.items)
    }

    /// The messages of an object's events that have this reason.
    pub async fn event_messages(&self, object: &ObjectVersion, reason: &str) -> Result<Vec<String>> {
        let selected = ListParams::default().fields(&format!("involvedObject.uid={},reason={reason}", object.uid));
        let events = self.api(Kind::EVENT).list(&selected).await;
        let events = events.map_err(Error::kube(format!("list the events of {}", object.name)))?;
        Ok(events.iter().filter_map(|event| string_at(event, "/message").map(Into::into)).collect())
    }

    /// Fails if the object exists.
    pub async fn create(&self, manifest: &Manifest) -> Result<()> {
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        let created = self.api(manifest.kind).create(&params, &manifest.to_object()).await;
        created.map(drop).map_err(Error::kube(format!("create {} {}", manifest.kind.name, manifest.name)))
    }

    /// A server-side apply, which returns the object as stored. Kubernetes removes the fields that the previous apply
    /// set and this one leaves out.
    pub async fn apply(&self, manifest: &Manifest) -> Result<DynamicObject> {
        self.apply_as(FIELD_MANAGER, manifest).await
    }

    /// Sets some fields of a pod or claim that a StatefulSet has created.
    ///
    /// Each `purpose` has a field manager of its own, so that one apply does not remove the fields of another. The
    /// `uid` keeps the apply from creating the object if it has gone.
    pub async fn apply_to_existing(&self, uid: &str, purpose: &str, mut manifest: Manifest) -> Result<DynamicObject> {
        manifest.metadata.uid = Some(uid.into());
        self.apply_as(&format!("{FIELD_MANAGER}-{purpose}"), &manifest).await
    }

    async fn apply_as(&self, field_manager: &str, manifest: &Manifest) -> Result<DynamicObject> {
        let params = PatchParams::apply(field_manager).force();
        let patch = Patch::Apply(manifest.to_patch());
        let applied = self.api(manifest.kind).patch(&manifest.name, &params, &patch).await;
        applied.map_err(Error::kube(format!("apply {} {}", manifest.kind.name, manifest.name)))
    }

    /// Fails with a conflict if the object has changed since it was read.
    pub async fn delete(&self, kind: Kind, object: &ObjectVersion, propagation: PropagationPolicy) -> Result<()> {
        let unchanged =
            Preconditions { uid: Some(object.uid.clone()), resource_version: Some(object.resource_version.clone()) };
        let params = DeleteParams {
            preconditions: Some(unchanged),
            propagation_policy: Some(propagation),
            ..DeleteParams::default()
        };
        let deleted = self.api(kind).delete_opt(&object.name, &params).await;
        deleted.map(drop).map_err(Error::kube(format!("delete {} {}", kind.name, object.name)))
    }

    pub async fn evict(&self, pod: &ObjectVersion) -> Result<()> {
        // The API server changes a pod as it evicts it, so the resource version cannot be a precondition.
        let preconditions = Some(Preconditions { uid: Some(pod.uid.clone()), resource_version: None });
        let delete_options = Some(DeleteParams { preconditions, ..DeleteParams::default() });
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.namespace);
        let evicted = pods.evict(&pod.name, &EvictParams { delete_options, ..EvictParams::default() }).await;
        evicted.map(drop).map_err(Error::kube(format!("evict pod {}", pod.name)))
    }

    /// Writes a resource's status. If that takes effect, `event` is recorded too.
    pub async fn report(
        &self,
        kind: Kind,
        resource: &ObjectVersion,
        status: Value,
        event: Option<&Progress>,
    ) -> Result<()> {
        if self.write_status(kind, resource, status).await?
            && let Some(progress) = event
        {
            let type_ = if progress.is_warning() { EventType::Warning } else { EventType::Normal };
            self.record_event(kind, resource, type_, progress.explanation()).await;
        }
        Ok(())
    }

    /// Returns whether the status was written. It is not if the resource has changed or gone since it was read: the
    /// status would describe an older spec, and the change starts another reconcile.
    async fn write_status(&self, kind: Kind, resource: &ObjectVersion, status: Value) -> Result<bool> {
        let mut manifest = Manifest::empty(kind, &resource.name);
        manifest.metadata.resource_version = Some(resource.resource_version.clone());
        manifest.fields["status"] = status;

        let params = PatchParams::apply(FIELD_MANAGER).force();
        let patch = Patch::Apply(manifest.to_patch());
        match self.api(kind).patch_status(&resource.name, &params, &patch).await {
            Ok(_) => Ok(true),
            Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => Ok(false),
            Err(error) => Err(Error::kube("write the status")(error)),
        }
    }

    /// Logs the explanation and publishes it as an event. A failure to publish is only logged.
    pub async fn record_event(&self, kind: Kind, resource: &ObjectVersion, type_: EventType, why: &Explanation) {
        let Explanation { reason, message } = why.clone();
        tracing::info!(kind = kind.name, namespace = self.namespace, name = resource.name, reason, "{message}");

        let regarding = ObjectReference {
            api_version: Some(kind.api_version.into()),
            kind: Some(kind.name.into()),
            namespace: Some(self.namespace.clone()),
            name: Some(resource.name.clone()),
            uid: Some(resource.uid.clone()),
            ..ObjectReference::default()
        };
        let event =
            Event { type_, reason: reason.into(), note: Some(message), action: "Reconcile".into(), secondary: None };
        // A shared recorder would count this as a repeat of the last event with the same reason, and drop its note.
        let recorder = Recorder::new(self.client.clone(), Reporter::from(FIELD_MANAGER));
        if let Err(error) = recorder.publish(&event, &regarding).await {
            tracing::debug!(%error, "cannot record an event");
        }
    }
}

/// The string at a JSON pointer such as `/spec/nodeName`.
pub(crate) fn string_at<'a>(object: &'a DynamicObject, pointer: &str) -> Option<&'a str> {
    object.data.pointer(pointer)?.as_str()
}

/// The elements of a JSON array. Any other value, such as that of a missing field, has none.
pub(crate) fn elements(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}
