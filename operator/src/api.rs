//! The Kubernetes API. Objects are untyped, so that one which does not parse spoils no list and no watch.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{ApiResource, DeleteParams, DynamicObject, EvictParams, ListParams, Patch, PatchParams, PostParams};
use kube::api::{Preconditions, PropagationPolicy};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use crate::conditions::Remark;
use crate::error::{Error, Result};

pub(crate) const FIELD_MANAGER: &str = "blobweave-operator";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Kind {
    pub api_version: &'static str,
    pub name: &'static str,
    pub plural: &'static str,
}

impl Kind {
    pub const CLUSTER: Self = Self::new("blobweave.io/v1alpha1", "BlobCluster", "blobclusters");
    pub const ACCESS: Self = Self::new("blobweave.io/v1alpha1", "BlobAccess", "blobaccesses");
    pub const STATEFUL_SET: Self = Self::new("apps/v1", "StatefulSet", "statefulsets");
    pub const BUDGET: Self = Self::new("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets");
    pub const ROLE: Self = Self::new("rbac.authorization.k8s.io/v1", "Role", "roles");
    pub const ROLE_BINDING: Self = Self::new("rbac.authorization.k8s.io/v1", "RoleBinding", "rolebindings");
    pub const CLAIM: Self = Self::new("v1", "PersistentVolumeClaim", "persistentvolumeclaims");
    pub const CONFIG_MAP: Self = Self::new("v1", "ConfigMap", "configmaps");
    pub const NODE: Self = Self::new("v1", "Node", "nodes");
    pub const POD: Self = Self::new("v1", "Pod", "pods");
    pub const SECRET: Self = Self::new("v1", "Secret", "secrets");
    pub const SERVICE: Self = Self::new("v1", "Service", "services");
    pub const VOLUME: Self = Self::new("v1", "PersistentVolume", "persistentvolumes");

    const fn new(api_version: &'static str, name: &'static str, plural: &'static str) -> Self {
        Self { api_version, name, plural }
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

    pub fn everywhere(self, client: &kube::Client) -> Api<DynamicObject> {
        Api::all_with(client.clone(), &self.resource())
    }
}

/// An object as it was read, so that a later one of its name is never taken for it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Seen {
    pub name: String,
    pub uid: String,
    pub version: String,
}

impl Seen {
    pub fn of(object: &DynamicObject) -> Self {
        let (uid, version) = (object.uid().unwrap_or_default(), object.resource_version().unwrap_or_default());
        Self { name: object.name_any(), uid, version }
    }

    fn unchanged(&self) -> Option<Preconditions> {
        Some(Preconditions { uid: Some(self.uid.clone()), resource_version: Some(self.version.clone()) })
    }
}

/// The API within one namespace, or with an empty one, outside them all.
#[derive(Clone)]
pub(crate) struct Scope {
    pub client: kube::Client,
    pub namespace: String,
}

impl Scope {
    pub fn outside(&self) -> Self {
        Self { client: self.client.clone(), namespace: String::new() }
    }

    fn api(&self, kind: Kind) -> Api<DynamicObject> {
        if self.namespace.is_empty() {
            return kind.everywhere(&self.client);
        }
        Api::namespaced_with(self.client.clone(), &self.namespace, &kind.resource())
    }

    pub async fn get(&self, kind: Kind, name: &str) -> Result<Option<DynamicObject>> {
        self.api(kind).get_opt(name).await.map_err(Error::kube(format!("read {} {name}", kind.name)))
    }

    pub async fn list(&self, kind: Kind, selector: &str) -> Result<Vec<DynamicObject>> {
        let list = self.api(kind).list(&ListParams::default().labels(selector)).await;
        Ok(list.map_err(Error::kube(format!("list {}", kind.plural)))?.items)
    }

    pub async fn create(&self, kind: Kind, object: &DynamicObject) -> Result<()> {
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        let created = self.api(kind).create(&params, object).await;
        created.map(drop).map_err(Error::kube(format!("create {} {}", kind.name, object.name_any())))
    }

    /// Server-side apply. What `manager` applied before and leaves out now is removed.
    pub async fn apply(&self, kind: Kind, name: &str, manager: &str, body: Value) -> Result<DynamicObject> {
        let params = PatchParams::apply(manager).force();
        let applied = self.api(kind).patch(name, &params, &Patch::Apply(complete(kind, name, body))).await;
        applied.map_err(Error::kube(format!("apply {} {name}", kind.name)))
    }

    /// Sets the fields of one `subject` in an object that a StatefulSet has made. It never makes one.
    pub async fn amend(&self, kind: Kind, object: &Seen, subject: &str, mut body: Value) -> Result<DynamicObject> {
        body["metadata"]["uid"] = json!(object.uid);
        self.apply(kind, &object.name, &format!("{FIELD_MANAGER}-{subject}"), body).await
    }

    /// Fails with a conflict if the object has changed since it was seen.
    pub async fn delete(&self, kind: Kind, object: &Seen, dependents: PropagationPolicy) -> Result<()> {
        let params = DeleteParams {
            preconditions: object.unchanged(),
            propagation_policy: Some(dependents),
            ..DeleteParams::default()
        };
        let deleted = self.api(kind).delete_opt(&object.name, &params).await;
        deleted.map(drop).map_err(Error::kube(format!("delete {} {}", kind.name, object.name)))
    }

    pub async fn evict(&self, pod: &Seen) -> Result<()> {
        // The API server changes a pod as it evicts it, so the version cannot be a condition.
        let preconditions = Some(Preconditions { uid: Some(pod.uid.clone()), resource_version: None });
        let delete_options = Some(DeleteParams { preconditions, ..DeleteParams::default() });
        let pods = Api::<k8s_openapi::api::core::v1::Pod>::namespaced(self.client.clone(), &self.namespace);
        let evicted = pods.evict(&pod.name, &EvictParams { delete_options, ..EvictParams::default() }).await;
        evicted.map(drop).map_err(Error::kube(format!("evict pod {}", pod.name)))
    }

    /// Whether it was written. If the resource has changed or gone, the status was not its own, and a pass follows.
    pub async fn write_status(&self, kind: Kind, resource: &Seen, status: Value) -> Result<bool> {
        let body = json!({"metadata": {"resourceVersion": resource.version}, "status": status});
        let (params, patch) = (PatchParams::apply(FIELD_MANAGER).force(), complete(kind, &resource.name, body));
        match self.api(kind).patch_status(&resource.name, &params, &Patch::Apply(patch)).await {
            Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => Ok(false),
            written => written.map(|_| true).map_err(Error::kube("write the status")),
        }
    }

    /// Logs it, and makes an event of it if that can be done.
    pub async fn announce(&self, kind: Kind, resource: &Seen, type_: EventType, remark: &Remark) {
        let Remark { reason, message } = remark.clone();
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
        // A recorder that is kept would count this as a repeat of the last event with its reason, and drop the note.
        let recorder = Recorder::new(self.client.clone(), Reporter::from(FIELD_MANAGER));
        if let Err(error) = recorder.publish(&event, &regarding).await {
            tracing::debug!(%error, "cannot record an event");
        }
    }
}

fn complete(kind: Kind, name: &str, mut body: Value) -> Value {
    (body["apiVersion"], body["kind"]) = (json!(kind.api_version), json!(kind.name));
    body["metadata"]["name"] = json!(name);
    body
}

/// The text at a JSON pointer such as `/spec/nodeName`.
pub(crate) fn text<'a>(object: &'a DynamicObject, pointer: &str) -> Option<&'a str> {
    object.data.pointer(pointer)?.as_str()
}
