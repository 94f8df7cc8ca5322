//! Tells administrators that a mount, or its last writes, were lost.

use blobweave_crds::DRIVER;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};

use crate::error::{truncated, with_causes};
use crate::id::VolumeRef;

/// The API server refuses an event with a longer note.
const MAX_NOTE_BYTES: usize = 1024;

pub(super) struct LossReporter {
    node_name: String,
    recorder: Recorder,
}

impl LossReporter {
    pub fn new(kube: kube::Client, node_name: &str) -> Self {
        let reporter = Reporter { controller: DRIVER.into(), instance: Some(node_name.into()) };
        Self { node_name: node_name.into(), recorder: Recorder::new(kube, reporter) }
    }

    /// Logs the loss, and records it in the background as a `MountLost` event of the Kubernetes node.
    pub fn report(&self, volume_id: &str, cause: &str) {
        let note = format!("volume {volume_id}: {cause}");
        tracing::error!("{note}");

        // `kubectl describe node` finds only events whose uid is the node's name.
        let node = ObjectReference { uid: Some(self.node_name.clone()), ..object_reference("Node", &self.node_name) };
        let event = Event {
            type_: EventType::Warning,
            reason: "MountLost".into(),
            note: Some(truncated(&note, MAX_NOTE_BYTES)),
            action: "Mount".into(),
            // Events that differ only in their note are merged, so the volume is also the related object.
            secondary: VolumeRef::parse(volume_id).map(|id| object_reference("PersistentVolume", &id.name)),
        };

        let recorder = self.recorder.clone();
        tokio::spawn(async move {
            if let Err(error) = recorder.publish(&event, &node).await {
                tracing::warn!("cannot record an event: {}", with_causes(&error));
            }
        });
    }
}

fn object_reference(kind: &str, name: &str) -> ObjectReference {
    ObjectReference {
        api_version: Some("v1".into()),
        kind: Some(kind.into()),
        name: Some(name.into()),
        ..ObjectReference::default()
    }
}
