//! What the kubelet asks about a volume that is in use. No answer waits for a mount, or for long.

use std::path::{Path, PathBuf};

use tokio::sync::{OwnedMappedMutexGuard, OwnedMutexGuard};

use super::blocking;
use super::staged::Staged;
use super::stages::Stages;
use super::table::Table;
use crate::capability::Kind;
use crate::error::{Error, Result};
use crate::health::{self, PATIENCE, degraded, inaccessible, within};
use crate::id::VolumeRef;
use crate::proto::csi::VolumeUsage;
use crate::proto::csi::volume_health::VolumeHealthEntry;
use crate::proto::csi::volume_usage::Unit;
use crate::size::signed;

/// A shared volume has no limit on inodes. This is what `df -i` shows.
const FREE_INODES: u64 = 1 << 32;

type Held = OwnedMappedMutexGuard<Option<Staged>, Staged>;

/// What a path shows of a volume.
pub(super) enum Found {
    Staged(Held),
    /// A mount that nobody serves.
    Dead,
    Nothing,
}

impl Found {
    pub fn or_not_found(self, id: &VolumeRef, path: &Path) -> Result<Held> {
        match self {
            Self::Staged(staged) => Ok(staged),
            Self::Dead | Self::Nothing => {
                Err(Error::NotFound(format!("volume {id} is not served at {}", path.display())))
            }
        }
    }
}

impl Stages {
    /// `path` is where the volume is staged or published. With none, any stage of the volume is found.
    pub(super) async fn find(&self, id: &VolumeRef, path: Option<&Path>) -> Result<Found> {
        for slot in self.slots_of(id) {
            let Ok(staged) = OwnedMutexGuard::try_map(slot.lock_owned().await, Option::as_mut) else { continue };
            let Some(path) = path.filter(|path| *path != staged.label.staging).map(PathBuf::from) else {
                return Ok(Found::Staged(staged));
            };
            let origin = staged.origin();
            let shows_it = move || {
                let table = Table::read()?;
                let source = origin.source(&table)?;
                Ok(table.at(&path)?.is_some_and(|mounted| Some(&mounted.source) == source.as_ref()))
            };
            if blocking(shows_it).await? {
                return Ok(Found::Staged(staged));
            }
        }
        let Some(path) = path.map(PathBuf::from) else { return Ok(Found::Nothing) };
        blocking(move || Ok(if Table::read()?.at(&path)?.is_some() { Found::Dead } else { Found::Nothing })).await
    }

    pub(super) async fn usage(&self, id: &VolumeRef, path: &Path) -> Result<Vec<VolumeUsage>> {
        let usage = |unit: Unit, total: u64, used: u64, available: u64| VolumeUsage {
            unit: unit.into(),
            total: signed(total),
            used: signed(used),
            available: signed(available),
        };
        let measure = async {
            let staged = self.find(id, Some(path)).await?.or_not_found(id, path)?;
            let (kind, volume, root) = (staged.kind(), staged.volume.clone(), staged.label.staging.clone());
            drop(staged);
            if let Kind::Formatted(_) = kind {
                // These figures are in the kernel's memory.
                let disk = blocking(move || rustix::fs::statvfs(&root).map_err(Error::io("measure", &root))).await?;
                let [total, used, available] =
                    [disk.f_blocks, disk.f_blocks.saturating_sub(disk.f_bfree), disk.f_bavail]
                        .map(|blocks| blocks.saturating_mul(disk.f_frsize));
                let inodes = usage(Unit::Inodes, disk.f_files, disk.f_files.saturating_sub(disk.f_ffree), disk.f_ffree);
                return Ok(vec![usage(Unit::Bytes, total, used, available), inodes]);
            }
            let info = volume.info().await?;
            let size = match info.size_bytes {
                Some(size) => size,
                None => info.used_bytes.saturating_add(health::free_bytes(volume.client(), volume.options()).await?),
            };
            let bytes = usage(Unit::Bytes, size, info.used_bytes, size.saturating_sub(info.used_bytes));
            let inodes = usage(Unit::Inodes, info.inodes.saturating_add(FREE_INODES), info.inodes, FREE_INODES);
            Ok(if kind == Kind::Shared { vec![bytes, inodes] } else { vec![bytes] })
        };
        within(PATIENCE, &id.cluster, measure).await
    }

    pub(super) async fn health(&self, id: &VolumeRef, published: Option<&Path>) -> Result<Vec<VolumeHealthEntry>> {
        const REMEDY: &str = "delete the pod, and its successor gets a new mount";
        let of_mount = async {
            let Ok(found) = tokio::time::timeout(PATIENCE, self.find(id, published)).await else {
                return Ok(Some(inaccessible("MountWaiting", "the mount waits to be staged, resumed or unstaged")));
            };
            found.map(|found| match found {
                Found::Dead => Some(inaccessible("MountLost", format!("nobody serves this pod's mount: {REMEDY}"))),
                Found::Staged(staged) if staged.mount.is_fenced() => {
                    Some(inaccessible("Fenced", format!("another host has taken the volume over: {REMEDY}")))
                }
                Found::Staged(_) if !self.worker.is_kept() => {
                    Some(degraded("NoKeeper", "the mount would end with the node plugin: check this host's keeper"))
                }
                Found::Staged(_) | Found::Nothing => None,
            })
        };
        let (of_mount, of_cluster) = tokio::try_join!(of_mount, health::of_cluster(&self.clusters, id))?;
        Ok(of_mount.into_iter().chain(of_cluster).collect())
    }
}
