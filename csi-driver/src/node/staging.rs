//! Stages, publishes and unstages the volumes of this host.
//!
//! Each staged volume has a lock of its own, its *slot*. Calls about one volume take turns. Calls about other volumes
//! do not wait for them, so an unreachable cluster does not stall the volumes of a healthy one.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::internal::ClientExt;
use blobweave_fs::Worker;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::bind_mounts::{self, BindMount};
use super::blocking;
use super::fs_group::FsGroup;
use super::loss_events::LossReporter;
use super::mount_table::MountTable;
use super::staged_volume::{MountLabel, StagedVolume, StagingKey, ignore_deleted_volume};
use super::staging_records::StagingRecords;
use crate::capability::Capability;
use crate::clusters::{ClusterAccess, Clusters, Connection, LiveVolume};
use crate::error::{Error, Result};
use crate::health::with_cluster_timeout;
use crate::id::{ClusterRef, VolumeRef};

/// How long staging waits to open the volume. The node plugin's clients have no timeout of their own, but the kubelet
/// should be told why its pod does not start.
const OPEN_VOLUME_TIMEOUT: Duration = Duration::from_secs(30);

/// The lock of one [`StagingKey`]. It holds `None` while the volume is not staged.
pub(super) type Slot = Arc<Mutex<Option<StagedVolume>>>;
pub(super) type SlotGuard = OwnedMutexGuard<Option<StagedVolume>>;

/// A cluster that has staged volumes, and the access with which their mounts connected to it.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct ClusterInUse {
    pub cluster: ClusterRef,
    pub access: ClusterAccess,
}

pub(super) struct StagedVolumes {
    pub clusters: Clusters,
    pub worker: Worker,
    pub records: StagingRecords,
    pub losses: LossReporter,
    slots: parking_lot::Mutex<BTreeMap<StagingKey, Slot>>,
    /// Each mount's connection. It is kept outside the slot, because a slot can stay locked for as long as the cluster
    /// is unreachable, and `abandon_cluster` needs the connection just then.
    pub connections: parking_lot::Mutex<BTreeMap<StagingKey, Connection>>,
}

impl StagedVolumes {
    pub fn new(clusters: Clusters, worker: Worker, records: StagingRecords, losses: LossReporter) -> Self {
        Self { clusters, worker, records, losses, slots: Default::default(), connections: Default::default() }
    }

    /// Mounts the volume at its staging path, unless this process already serves it there.
    pub async fn stage(self: &Arc<Self>, key: StagingKey, capability: Capability) -> Result<()> {
        let mut slot = self.slot(&key)?.lock_owned().await;
        let volumes = self.clone();
        // The work is spawned, so that a caller who cancels the call cannot leave a mount half made.
        let work = async move {
            let staged = volumes.ensure_mounted(&key, &capability, &mut slot).await?;
            match staged.incompatibility(&capability) {
                Some(reason) => Err(Error::AlreadyExists(reason)),
                None => Ok(()),
            }
        };
        tokio::spawn(work).await?
    }

    /// Bind-mounts the volume at a target path. The volume is staged first if need be, because the kubelet does not
    /// stage it again after its mount was lost.
    pub async fn publish(
        self: &Arc<Self>,
        key: StagingKey,
        capability: Capability,
        bind: BindMount,
        fs_group: Option<FsGroup>,
    ) -> Result<()> {
        let mut slot = self.slot(&key)?.lock_owned().await;
        let volumes = self.clone();
        // Spawned for the same reason as in `stage`.
        let work = async move {
            let staged = volumes.ensure_mounted(&key, &capability, &mut slot).await?;
            if let Some(reason) = staged.incompatibility(&capability) {
                return Err(Error::Precondition(reason));
            }
            let source = staged.bind_source();
            if let Some(fs_group) = fs_group {
                // A walk may outlast the kubelet's patience, so its retry must not walk again.
                let (source, target_path) = (source.clone(), bind.target_path.clone());
                if !blocking(move || source.is_mounted_at(&target_path)).await? {
                    fs_group.apply(staged).await?;
                }
            }
            blocking(move || bind.publish(&source)).await
        };
        tokio::spawn(work).await?
    }

    /// Unmounts the volume from its staging path. Returns once everything that was written is durable.
    pub async fn unstage(self: &Arc<Self>, key: StagingKey) -> Result<()> {
        // `slot` fails if another volume has the staging path. This volume is then not staged there.
        let Ok(slot) = self.slot(&key) else { return Ok(()) };
        let mut slot = slot.lock_owned().await;
        let volumes = self.clone();
        // Spawned for the same reason as in `stage`.
        let work = async move {
            volumes.unmount(&key, &mut slot).await?;
            blocking(move || bind_mounts::clear_dead_mounts(&key.staging_path)).await
        };
        tokio::spawn(work).await?
    }

    /// Returns the volume in `slot`. It is mounted first if the slot is empty, or if another process has unmounted it.
    async fn ensure_mounted<'a>(
        &self,
        key: &StagingKey,
        capability: &Capability,
        slot: &'a mut Option<StagedVolume>,
    ) -> Result<&'a StagedVolume> {
        if let Some(source) = slot.as_ref().map(StagedVolume::bind_source) {
            let is_mounted = blocking(move || source.mount_source(&MountTable::read()?)).await?.is_some();
            if !is_mounted {
                self.unmount(key, slot).await?;
            }
        }

        match slot {
            Some(staged) => Ok(staged),
            None => match self.mount(key, capability).await {
                Ok(staged) => Ok(slot.insert(staged)),
                Err(error) => {
                    self.connections.lock().remove(key);
                    Err(error)
                }
            },
        }
    }

    async fn mount(&self, key: &StagingKey, capability: &Capability) -> Result<StagedVolume> {
        let open_volume = async {
            let connection = self.clusters.connect(&key.volume.cluster).await?;
            let volume = LiveVolume::open(&connection.client, &key.volume).await?.volume;
            Ok((connection, volume))
        };
        let (connection, volume) = with_cluster_timeout(OPEN_VOLUME_TIMEOUT, &key.volume.cluster, open_volume).await?;

        let label = MountLabel {
            volume_id: key.volume.to_string(),
            staging_path: key.staging_path.clone(),
            read_only: capability.read_only,
            access: connection.access.clone(),
        };
        self.connections.lock().insert(key.clone(), connection);
        let staged = StagedVolume::mount(&self.worker, volume, label, capability).await?;
        self.records.add(&staged.label).await;
        Ok(staged)
    }

    /// Commits the writes of the volume in `slot`, unmounts it, and empties the slot.
    async fn unmount(&self, key: &StagingKey, slot: &mut Option<StagedVolume>) -> Result<()> {
        // A shared volume is flushed first. If that fails, the mount stays, so that the next call can try again. A
        // block volume gains nothing from that, because its failures are permanent.
        if let Some(staged) = slot.as_ref()
            && !staged.kind().is_block()
        {
            staged.flush().await?;
        }

        let Some(StagedVolume { mount, label, .. }) = slot.take() else { return Ok(()) };
        let unmounted = mount.unmount().await;
        self.connections.lock().remove(key);
        self.records.remove(&label).await;
        if let Err(error) = ignore_deleted_volume(unmounted) {
            self.losses.report(&label.volume_id, &format!("its last writes were not committed: {error:#}"));
            return Err(error.into());
        }
        tracing::info!(volume = label.volume_id, "unstaged");
        Ok(())
    }

    /// The slot of `key`, which is created if there is none. Fails if another volume has the staging path.
    pub fn slot(&self, key: &StagingKey) -> Result<Slot> {
        let mut slots = self.slots.lock();
        // Drop the slots that are empty and that no call refers to.
        slots.retain(|_, slot| Arc::get_mut(slot).is_none_or(|unshared| unshared.get_mut().is_some()));

        let conflict = slots.keys().find(|other| other.staging_path == key.staging_path && other.volume != key.volume);
        if let Some(StagingKey { volume, staging_path }) = conflict {
            return Err(Error::AlreadyExists(format!("volume {volume} is staged at {}", staging_path.display())));
        }
        Ok(slots.entry(key.clone()).or_default().clone())
    }

    pub fn all_slots(&self) -> BTreeMap<StagingKey, Slot> {
        self.slots.lock().clone()
    }

    /// The slots of one volume, which has one for each staging path.
    pub fn slots_of(&self, id: &VolumeRef) -> Vec<Slot> {
        self.slots.lock().iter().filter(|(key, _)| key.volume == *id).map(|(_, slot)| slot.clone()).collect()
    }

    pub fn clusters_in_use(&self) -> HashSet<ClusterInUse> {
        let mut in_use = HashSet::new();
        for (key, connection) in self.connections.lock().iter() {
            in_use.insert(ClusterInUse { cluster: key.volume.cluster.clone(), access: connection.access.clone() });
        }
        in_use
    }

    /// Fails every operation that waits for a cluster which has gone for good. The cluster's pods can then end, and its
    /// volumes can be unstaged.
    pub fn abandon_cluster(&self, gone: &ClusterInUse, cause: &Error) {
        let is_affected = |key: &StagingKey, connection: &mut Connection| {
            key.volume.cluster == gone.cluster && connection.access == gone.access
        };
        for (key, connection) in self.connections.lock().extract_if(.., is_affected) {
            connection.client.abandon();
            self.losses.report(&key.volume.to_string(), &cause.to_string());
        }
    }
}
