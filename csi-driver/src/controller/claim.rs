//! The PersistentVolumeClaim that a volume is created for, which says more than the CSI request does.

use blobweave_client::Revision;
use blobweave_crds::{CLUSTER_LABEL, DRIVER, SHARE_ANNOTATION};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, Resource, ResourceExt};

use super::create_request::{ClaimRef, CreateRequest};
use crate::error::{Error, Result, with_causes};
use crate::id::ClusterRef;

/// On a claim whose `dataSource` is another claim, this annotation names the version of that claim to clone.
const AT_ANNOTATION: &str = "blobweave.io/at";

pub(super) struct Claim(PersistentVolumeClaim);

impl Claim {
    /// Returns `None` if the request names no claim.
    pub async fn read(kube: &kube::Client, claim: Option<&ClaimRef>) -> Result<Option<Self>> {
        let Some(ClaimRef { namespace, name: Some(name) }) = claim else { return Ok(None) };
        let claims = Api::<PersistentVolumeClaim>::namespaced(kube.clone(), namespace);
        let claim = claims.get_opt(name).await.map_err(Error::kube(format!("read the claim {namespace}/{name}")))?;
        // A deleted claim needs a final gRPC code. With any other, the provisioner would retry for ever.
        let claim =
            claim.ok_or_else(|| Error::Precondition(format!("the claim {namespace}/{name} has been deleted")))?;
        Ok(Some(Self(claim)))
    }

    /// A member on a volume of its own cluster is no copy of anything, and a majority of them could never start. That
    /// happens when the cluster's StorageClass has become the default one.
    pub fn check_is_no_disk_of(&self, cluster: &ClusterRef) -> Result<()> {
        let is_beside = self.0.namespace().as_ref() == Some(&cluster.namespace);
        if is_beside && self.0.labels().get(CLUSTER_LABEL) == Some(&cluster.name) {
            return Err(Error::Invalid(format!(
                "the claim is a disk of {cluster}, which cannot be stored on itself: make another StorageClass the \
                 default, and delete the claim and its pod"
            )));
        }
        Ok(())
    }

    /// The `BlobShare` that the claim names, and the claim's namespace. A `dataSource` comes first, because Velero
    /// keeps the annotation when it restores a claim from a snapshot.
    pub fn share(&self, request: &CreateRequest) -> Option<(&str, &str)> {
        let share = self.0.annotations().get(SHARE_ANNOTATION).filter(|_| request.source.is_none())?;
        Some((share.trim(), self.0.metadata.namespace.as_deref()?))
    }

    /// The revision in the claim's [`AT_ANNOTATION`], if it has one.
    pub fn annotated_revision(&self) -> Result<Option<Revision>> {
        let Some(text) = self.0.annotations().get(AT_ANNOTATION) else { return Ok(None) };
        let revision = text.trim().parse::<Revision>();
        revision.map(Some).map_err(|error| Error::Invalid(format!("annotation {AT_ANNOTATION}: {error}")))
    }

    /// Call this for a claim whose source is no claim. The annotation cannot be refused there, because Velero keeps it
    /// when it restores a claim that was a clone.
    pub async fn warn_of_unused_revision(&self, kube: &kube::Client) {
        if !self.0.annotations().contains_key(AT_ANNOTATION) {
            return;
        }
        let event = Event {
            type_: EventType::Warning,
            reason: "AnnotationIgnored".into(),
            note: Some(format!("{AT_ANNOTATION} is ignored: it is for a claim whose dataSource is another claim")),
            action: "Provision".into(),
            secondary: None,
        };
        let recorder = Recorder::new(kube.clone(), Reporter::from(DRIVER));
        if let Err(error) = recorder.publish(&event, &self.0.object_ref(&())).await {
            tracing::warn!("cannot record an event: {}", with_causes(&error));
        }
    }
}
