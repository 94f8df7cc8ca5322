//! A list, on the host's disk, of what is staged. It only serves to tell people of mounts that were lost.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use blobweave_crds::DRIVER;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use tokio::fs;

use super::staged::Label;
use crate::error::{Error, Result, clipped, explain};
use crate::id::{VolumeRef, hashed};

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
/// The API server refuses a longer one.
const NOTE_BYTES: usize = 1024;

pub(super) struct Ledger {
    dir: PathBuf,
    /// What was staged before the host started is no loss: its pods have gone too.
    boot: String,
    host: String,
    recorder: Recorder,
}

impl Ledger {
    pub async fn open(dir: PathBuf, kube: kube::Client, host: &str) -> Result<Self> {
        fs::create_dir_all(&dir).await.map_err(Error::io("create", &dir))?;
        let boot = fs::read_to_string(BOOT_ID).await.map_err(Error::io("read", BOOT_ID.as_ref()))?;
        let recorder = Recorder::new(kube, Reporter { controller: DRIVER.into(), instance: Some(host.into()) });
        Ok(Self { dir, boot, host: host.into(), recorder })
    }

    fn path(&self, label: &Label) -> PathBuf {
        self.dir.join(hashed("dir-", label.staging.as_os_str().as_bytes()))
    }

    pub async fn enter(&self, label: &Label) {
        let write = async { fs::write(self.path(label), serde_json::to_vec(&(&self.boot, label))?).await };
        if let Err(error) = write.await {
            tracing::warn!(volume = label.volume_id, "cannot write to {}: {error}", self.dir.display());
        }
    }

    pub async fn strike(&self, label: &Label) {
        match fs::remove_file(self.path(label)).await {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!(volume = label.volume_id, "cannot write to {}: {error}", self.dir.display());
            }
            _ => {}
        }
    }

    /// Reports and strikes all that the keeper did not hand over.
    pub async fn settle(&self, kept: &[Label]) -> io::Result<()> {
        let mut entries = fs::read_dir(&self.dir).await?;
        while let Some(entry) = entries.next_entry().await? {
            let path = entry.path();
            if kept.iter().any(|label| self.path(label) == path) {
                continue;
            }
            if let Ok((boot, label)) = serde_json::from_slice::<(String, Label)>(&fs::read(&path).await?)
                && boot == self.boot
            {
                let cause = "its mount ended with the node plugin, since no keeper held it. Writes that were neither \
                             closed nor synced are lost. Delete the pods that use it on this host";
                self.report_loss(&label.volume_id, cause);
            }
            fs::remove_file(path).await?;
        }
        Ok(())
    }

    /// In the log, and as an event of the Kubernetes node.
    pub fn report_loss(&self, volume_id: &str, cause: &str) {
        let note = format!("volume {volume_id}: {cause}");
        tracing::error!("{note}");
        let note = clipped(&note, NOTE_BYTES);
        let reference = |kind: &str, name: &str| ObjectReference {
            api_version: Some("v1".into()),
            kind: Some(kind.into()),
            name: Some(name.into()),
            ..ObjectReference::default()
        };
        // `kubectl describe node` looks for the name in place of the uid. Events that differ only in their note would
        // be merged, so the volume is also the related object.
        let node = ObjectReference { uid: Some(self.host.clone()), ..reference("Node", &self.host) };
        let secondary = VolumeRef::parse(volume_id).map(|id| reference("PersistentVolume", &id.name));
        let (reason, action) = ("MountLost".into(), "Mount".into());
        let event = Event { type_: EventType::Warning, reason, note: Some(note), action, secondary };
        let recorder = self.recorder.clone();
        tokio::spawn(async move {
            if let Err(error) = recorder.publish(&event, &node).await {
                tracing::warn!("cannot record an event: {}", explain(&error));
            }
        });
    }
}
