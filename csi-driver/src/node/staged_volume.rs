//! One volume that is staged on this host: its mount, and the label from which the next node plugin resumes it.

use std::path::PathBuf;

use blobweave_client::{ErrorKind, Volume};
use blobweave_fs::{BlockOptions, Mount, MountOptions, Worker};
use serde::{Deserialize, Serialize};

use super::bind_mounts::{self, BindSource};
use super::blocking;
use crate::capability::{Capability, VolumeKind};
use crate::clusters::ClusterAccess;
use crate::error::{Error, Result};
use crate::id::VolumeRef;

/// Identifies a staged volume.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StagingKey {
    pub volume: VolumeRef,
    pub staging_path: PathBuf,
}

/// What the next node plugin needs to resume a mount. The keeper holds it as JSON, and so does the mount's record.
///
/// Later releases read that JSON, so fields may be added, but not renamed or removed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct MountLabel {
    pub volume_id: String,
    #[serde(rename = "staging")]
    pub staging_path: PathBuf,
    pub read_only: bool,
    pub access: ClusterAccess,
}

impl MountLabel {
    /// Returns `None` if this release cannot parse the volume's id.
    pub fn staging_key(&self) -> Option<StagingKey> {
        Some(StagingKey { volume: VolumeRef::parse(&self.volume_id)?, staging_path: self.staging_path.clone() })
    }
}

pub(super) struct StagedVolume {
    pub mount: Mount,
    pub volume: Volume,
    pub label: MountLabel,
}

impl StagedVolume {
    /// Mounts a shared volume, or attaches a block volume, at the label's staging path.
    pub async fn mount(worker: &Worker, volume: Volume, label: MountLabel, capability: &Capability) -> Result<Self> {
        // Any mount that is on the staging path died with an earlier process.
        let staging_path = label.staging_path.clone();
        blocking(move || {
            bind_mounts::clear_dead_mounts(&staging_path)?;
            bind_mounts::create_directory(&staging_path)
        })
        .await?;

        let staging_path = &label.staging_path;
        let label_json = serde_json::to_string(&label).map_err(Error::io("describe the mount on", staging_path))?;
        let mount = if capability.kind.is_block() {
            let mut options = BlockOptions::default();
            options.read_only = label.read_only;
            options.mount_options = capability.fs_options.clone();
            options.selinux_context = capability.selinux_context.clone();
            options.label = label_json;
            if let VolumeKind::Formatted(fs_type) = capability.kind {
                options.fs_type = Some(fs_type);
            }
            worker.attach(volume.clone(), staging_path, options).await?
        } else {
            let mut options = MountOptions::default();
            options.read_only = label.read_only;
            options.allow_other = true;
            options.local_locks = capability.is_of_share;
            options.selinux_context = capability.selinux_context.clone();
            options.label = label_json;
            worker.mount(volume.clone(), staging_path, options).await?
        };
        tracing::info!(volume = label.volume_id, "staged as {}", capability.kind);
        Ok(Self { mount, volume, label })
    }

    pub fn kind(&self) -> VolumeKind {
        match (self.mount.fs_type(), self.mount.device()) {
            (Some(fs_type), _) => VolumeKind::Formatted(fs_type),
            (None, Some(_)) => VolumeKind::Device,
            (None, None) => VolumeKind::Shared,
        }
    }

    pub fn bind_source(&self) -> BindSource {
        match self.mount.device() {
            Some(node) if self.mount.fs_type().is_none() => BindSource::Device(node),
            _ => BindSource::Directory(self.label.staging_path.clone()),
        }
    }

    /// Why the volume, as it is staged, does not have `capability`. `None` means that it has.
    pub fn incompatibility(&self, capability: &Capability) -> Option<String> {
        let id = &self.label.volume_id;
        let kind = self.kind();
        if kind != capability.kind {
            Some(format!("volume {id} is staged as {kind}, not as {}", capability.kind))
        } else if self.label.read_only && !capability.read_only {
            Some(format!("volume {id} is staged read-only"))
        } else {
            None
        }
    }

    /// Grows a block volume's device and file system to the size that the controller has set. A shared volume needs no
    /// work. Returns the size, or `None` for an unlimited volume.
    pub async fn expand(&self) -> Result<Option<u64>> {
        if self.kind().is_block() {
            Ok(Some(self.mount.grow().await?))
        } else {
            Ok(self.volume.info().await?.size_bytes)
        }
    }

    /// Commits everything that was written to the mount.
    pub async fn flush(&self) -> Result<()> {
        Ok(ignore_deleted_volume(self.mount.flush().await)?)
    }
}

/// Treats a failure to commit as success if the volume has been deleted, because nobody can read those writes.
pub(super) fn ignore_deleted_volume(outcome: blobweave_client::Result<()>) -> blobweave_client::Result<()> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::VolumeNotFound => Ok(()),
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_of_the_first_release_is_read_and_written_unchanged() {
        let released = concat!(
            r#"{"volume_id":"storage/main/pvc-1","staging":"/staging/pvc-1","read_only":true,"#,
            r#""access":{"cluster_id":"c1","secret":"admin"}}"#
        );
        let label: MountLabel = serde_json::from_str(released).unwrap();
        let key = label.staging_key().unwrap();
        assert_eq!(key.volume.name, "pvc-1");
        assert_eq!(key.staging_path, PathBuf::from("/staging/pvc-1"));
        assert_eq!(serde_json::to_string(&label).unwrap(), released);
    }
}
