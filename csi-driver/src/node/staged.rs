//! One volume that this host serves.

use std::path::PathBuf;
use std::time::Duration;

use blobweave_client::{Commit, ErrorKind, InodeId, SetAttributes, Volume};
use blobweave_fs::{BlockOptions, Mount, MountOptions, Worker};
use serde::{Deserialize, Serialize};

use super::binds::{self, Origin};
use super::blocking;
use crate::capability::{Capability, Kind};
use crate::clusters::Access;
use crate::error::{Error, Result};
use crate::id::VolumeRef;

/// For how long a mount may show attributes that were changed from elsewhere.
const ATTRIBUTES_LINGER: Duration = Duration::from_secs(1);
/// All rights for the group, and new files get that group.
const GROUP_BITS: u32 = 0o2070;

/// A volume, and where it is staged.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub id: VolumeRef,
    pub staging: PathBuf,
}

/// What the next process needs in order to serve a mount. Later releases read it, so fields can only be added.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Label {
    pub volume_id: String,
    pub staging: PathBuf,
    pub read_only: bool,
    pub access: Access,
}

impl Label {
    pub fn place(&self) -> Option<Place> {
        Some(Place { id: VolumeRef::parse(&self.volume_id)?, staging: self.staging.clone() })
    }
}

pub(super) struct Staged {
    pub mount: Mount,
    pub volume: Volume,
    pub label: Label,
}

impl Staged {
    pub async fn mount(worker: &Worker, volume: Volume, label: Label, wanted: &Capability) -> Result<Self> {
        let (staging, read_only) = (&label.staging, label.read_only);
        // Whatever is there died with an earlier process.
        let path = staging.clone();
        blocking(move || binds::clear_dead(&path).and_then(|()| binds::make_directory(&path))).await?;

        let text = serde_json::to_string(&label).map_err(Error::io("describe the mount on", staging))?;
        let mount = if wanted.kind.is_block() {
            let mut options = BlockOptions::default();
            (options.read_only, options.mount_options, options.label) = (read_only, wanted.options.clone(), text);
            if let Kind::Formatted(fs_type) = wanted.kind {
                options.fs_type = Some(fs_type);
            }
            worker.attach(volume.clone(), staging, options).await?
        } else {
            let mut options = MountOptions::default();
            (options.read_only, options.allow_other, options.label) = (read_only, true, text);
            worker.mount(volume.clone(), staging, options).await?
        };
        tracing::info!(volume = label.volume_id, "staged as {}", wanted.kind);
        Ok(Self { mount, volume, label })
    }

    pub fn kind(&self) -> Kind {
        match (self.mount.fs_type(), self.mount.device()) {
            (Some(fs_type), _) => Kind::Formatted(fs_type),
            (None, Some(_)) => Kind::Device,
            (None, None) => Kind::Shared,
        }
    }

    pub fn origin(&self) -> Origin {
        match self.mount.device().filter(|_| self.mount.fs_type().is_none()) {
            Some(node) => Origin::Device(node),
            None => Origin::Directory(self.label.staging.clone()),
        }
    }

    /// How it falls short of a capability, if it does.
    pub fn shortfall(&self, wanted: &Capability) -> Option<String> {
        let (id, kind) = (&self.label.volume_id, self.kind());
        if kind != wanted.kind {
            return Some(format!("volume {id} is staged as {kind}, not as {}", wanted.kind));
        }
        (self.label.read_only && !wanted.read_only).then(|| format!("volume {id} is staged read-only"))
    }

    /// Gives the root directory, and with it all that is made from now on, to a pod's `fsGroup`.
    pub async fn admit_group(&self, group: u32) -> Result<()> {
        if self.kind().is_block() {
            return Ok(self.mount.set_group(group, GROUP_BITS).await?);
        }
        // Not through the mount: this process must never wait for itself.
        let root = self.volume.head().stat(InodeId::ROOT).await?;
        if (root.gid, root.mode & GROUP_BITS) != (group, GROUP_BITS) {
            let mut set = SetAttributes::default();
            (set.gid, set.mode) = (Some(group), Some(root.mode | GROUP_BITS));
            self.volume.commit(Commit::new().set_attributes(InodeId::ROOT, set)).await?;
            if root.mode & 0o777 != 0o777 {
                tokio::time::sleep(ATTRIBUTES_LINGER).await;
            }
        }
        Ok(())
    }

    /// Commits all that was written.
    pub async fn flush(&self) -> Result<()> {
        Ok(self.mount.flush().await.or_else(unless_deleted)?)
    }
}

/// A volume that has been deleted wants no more writes.
pub(super) fn unless_deleted(error: blobweave_client::Error) -> blobweave_client::Result<()> {
    if error.kind() == ErrorKind::VolumeNotFound { Ok(()) } else { Err(error) }
}
