//! The usage and the health of a staged volume, which the kubelet polls.
//!
//! No answer needs a FUSE request, which a stuck mount would never serve, and every wait has a timeout.

use std::path::{Path, PathBuf};

use blobweave_client::Volume;
use tokio::sync::{OwnedMappedMutexGuard, OwnedMutexGuard};

use super::blocking;
use super::mount_table::MountTable;
use super::staged_volume::StagedVolume;
use super::staging::StagedVolumes;
use crate::capability::VolumeKind;
use crate::error::{Error, Result};
use crate::health::{self, REPORT_TIMEOUT, degraded, inaccessible, with_cluster_timeout};
use crate::id::VolumeRef;
use crate::proto::csi::VolumeUsage;
use crate::proto::csi::volume_health::VolumeHealthEntry;
use crate::proto::csi::volume_usage::Unit;
use crate::size::to_csi_int;

/// A staged volume whose slot is locked.
type LockedVolume = OwnedMappedMutexGuard<Option<StagedVolume>, StagedVolume>;

/// What is mounted at a path where the kubelet expects a volume.
enum PathLookup {
    /// The volume, served by this process.
    Served(LockedVolume),
    /// A mount that this process does not serve for the volume.
    DeadMount,
    NotMounted,
}

impl StagedVolumes {
    /// Finds the volume at `path`, which is its staging path or one of its target paths. With no path, the volume is
    /// found wherever it is staged.
    async fn look_up(&self, id: &VolumeRef, path: Option<&Path>) -> Result<PathLookup> {
        for slot in self.slots_of(id) {
            let Ok(staged) = OwnedMutexGuard::try_map(slot.lock_owned().await, Option::as_mut) else { continue };
            let target_path = match path {
                Some(path) if path != staged.label.staging_path => path.to_owned(),
                _ => return Ok(PathLookup::Served(staged)),
            };

            let source = staged.bind_source();
            if blocking(move || source.is_mounted_at(&target_path)).await? {
                return Ok(PathLookup::Served(staged));
            }
        }

        let Some(path) = path.map(PathBuf::from) else { return Ok(PathLookup::NotMounted) };
        let is_mounted = blocking(move || Ok(MountTable::read()?.mount_at(&path)?.is_some())).await?;
        Ok(if is_mounted { PathLookup::DeadMount } else { PathLookup::NotMounted })
    }

    /// Locks the volume that is staged or published at `path`. Fails with `NotFound` if it is not served there.
    pub(super) async fn lock_volume_at(&self, id: &VolumeRef, path: &Path) -> Result<LockedVolume> {
        match self.look_up(id, Some(path)).await? {
            PathLookup::Served(staged) => Ok(staged),
            PathLookup::DeadMount | PathLookup::NotMounted => {
                Err(Error::NotFound(format!("volume {id} is not served at {}", path.display())))
            }
        }
    }

    pub(super) async fn usage(&self, id: &VolumeRef, path: &Path) -> Result<Vec<VolumeUsage>> {
        let measure = async {
            let staged = self.lock_volume_at(id, path).await?;
            let kind = staged.kind();
            let volume = staged.volume.clone();
            let staging_path = staged.label.staging_path.clone();
            // Other calls about the volume must not wait for the measurement.
            drop(staged);

            match kind {
                VolumeKind::Formatted(_) => blocking(move || usage_from_kernel(&staging_path)).await,
                VolumeKind::Shared | VolumeKind::Device => usage_from_cluster(&volume, kind).await,
            }
        };
        with_cluster_timeout(REPORT_TIMEOUT, &id.cluster, measure).await
    }

    /// The problems of the volume's mount and of its cluster. An empty list means that the volume is healthy.
    pub(super) async fn health(&self, id: &VolumeRef, target_path: Option<&Path>) -> Result<Vec<VolumeHealthEntry>> {
        let (mount_problem, cluster_problem) =
            tokio::try_join!(self.mount_problem(id, target_path), health::cluster_problem(&self.clusters, id))?;
        Ok([mount_problem, cluster_problem].into_iter().flatten().collect())
    }

    async fn mount_problem(&self, id: &VolumeRef, target_path: Option<&Path>) -> Result<Option<VolumeHealthEntry>> {
        const REMEDY: &str = "delete the pod, and its successor gets a new mount";
        let Ok(lookup) = tokio::time::timeout(REPORT_TIMEOUT, self.look_up(id, target_path)).await else {
            return Ok(Some(inaccessible("MountWaiting", "the mount waits to be staged, resumed or unstaged")));
        };
        Ok(match lookup? {
            PathLookup::DeadMount => {
                Some(inaccessible("MountLost", format!("nobody serves this pod's mount: {REMEDY}")))
            }
            PathLookup::Served(staged) if staged.mount.is_fenced() => {
                Some(inaccessible("Fenced", format!("another host has taken the volume over: {REMEDY}")))
            }
            PathLookup::Served(_) if !self.worker.is_kept() => {
                Some(degraded("NoKeeper", "the mount would end with the node plugin: check this host's keeper"))
            }
            PathLookup::Served(_) | PathLookup::NotMounted => None,
        })
    }
}

/// The usage of an ext4 or xfs. The kernel has these figures in memory, so `statvfs` does not read the device.
fn usage_from_kernel(staging_path: &Path) -> Result<Vec<VolumeUsage>> {
    let stats = rustix::fs::statvfs(staging_path).map_err(Error::io("measure", staging_path))?;
    let in_bytes = |blocks: u64| to_csi_int(blocks.saturating_mul(stats.f_frsize));
    let bytes = VolumeUsage {
        unit: Unit::Bytes.into(),
        total: in_bytes(stats.f_blocks),
        used: in_bytes(stats.f_blocks.saturating_sub(stats.f_bfree)),
        available: in_bytes(stats.f_bavail),
    };
    let inodes = VolumeUsage {
        unit: Unit::Inodes.into(),
        total: to_csi_int(stats.f_files),
        used: to_csi_int(stats.f_files.saturating_sub(stats.f_ffree)),
        available: to_csi_int(stats.f_ffree),
    };
    Ok(vec![bytes, inodes])
}

/// The usage of a shared volume or a raw device. An unlimited volume is as large as its cluster's free space allows.
async fn usage_from_cluster(volume: &Volume, kind: VolumeKind) -> Result<Vec<VolumeUsage>> {
    let info = volume.info().await?;
    let size = match info.size_bytes {
        Some(size) => size,
        None => info.used_bytes.saturating_add(health::free_bytes(volume.client(), volume.options()).await?),
    };

    let mut usage = vec![VolumeUsage {
        unit: Unit::Bytes.into(),
        total: to_csi_int(size),
        used: to_csi_int(info.used_bytes),
        available: to_csi_int(size.saturating_sub(info.used_bytes)),
    }];
    if kind == VolumeKind::Shared {
        usage.push(VolumeUsage {
            unit: Unit::Inodes.into(),
            total: to_csi_int(info.used_inodes.saturating_add(info.free_inodes())),
            used: to_csi_int(info.used_inodes),
            available: to_csi_int(info.free_inodes()),
        });
    }
    Ok(usage)
}
