//! The volumes that this host serves. Calls for one take turns. Those for others, which may be of a cluster that
//! answers, do not wait.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::internal::ClientExt;
use blobweave_fs::Worker;
use rustix::mount::MountFlags;
use tokio::sync::Mutex;

use super::binds::{self, Bind};
use super::blocking;
use super::ledger::Ledger;
use super::staged::{Label, Place, Staged, unless_deleted};
use super::table::Table;
use crate::capability::Capability;
use crate::clusters::{Access, Clusters, Connection, live_volume};
use crate::error::{Error, Result};
use crate::health::within;
use crate::id::{ClusterRef, VolumeRef};

/// The node plugin's clients wait for ever, but a kubelet should hear why its pod does not start.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) type Slot = Arc<Mutex<Option<Staged>>>;

pub(super) struct Stages {
    pub clusters: Clusters,
    pub worker: Worker,
    pub ledger: Ledger,
    slots: parking_lot::Mutex<BTreeMap<Place, Slot>>,
    /// How each mount reaches its cluster. They are not in the slots, which may be locked for as long as that is away.
    pub connections: parking_lot::Mutex<BTreeMap<Place, Connection>>,
}

impl Stages {
    pub fn new(clusters: Clusters, worker: Worker, ledger: Ledger) -> Self {
        Self { clusters, worker, ledger, slots: Default::default(), connections: Default::default() }
    }

    /// Mounts the volume unless this process has, and then makes the bind, if there is one.
    pub async fn stage(self: &Arc<Self>, place: Place, wanted: Capability, bind: Option<Bind>) -> Result<()> {
        let (mut slot, stages) = (self.slot(&place)?.lock_owned().await, self.clone());
        // A task of its own, so that a caller who gives up cannot leave a mount half made.
        let work = async move {
            if let Some(origin) = slot.as_ref().map(Staged::origin)
                && blocking(move || origin.source(&Table::read()?)).await?.is_none()
            {
                stages.release(&place, &mut slot).await?;
            }
            let staged = match &*slot {
                Some(staged) => staged,
                None => {
                    let mounted = stages.mount(&place, &wanted).await;
                    slot.insert(mounted.inspect_err(|_| drop(stages.connections.lock().remove(&place)))?)
                }
            };
            if let Some(shortfall) = staged.shortfall(&wanted) {
                return Err(if bind.is_some() { Error::Precondition(shortfall) } else { Error::Mismatch(shortfall) });
            }
            let Some(bind) = bind else { return Ok(()) };
            if let Some(group) = wanted.group.filter(|_| !bind.flags.contains(MountFlags::RDONLY)) {
                staged.admit_group(group).await?;
            }
            let origin = staged.origin();
            blocking(move || bind.make(&origin)).await
        };
        tokio::spawn(work).await?
    }

    async fn mount(&self, place: &Place, wanted: &Capability) -> Result<Staged> {
        let find = async {
            let connection = self.clusters.connect(&place.id.cluster).await?;
            Ok((live_volume(&connection.client, &place.id).await?.0, connection))
        };
        let (volume, connection) = within(LOOKUP_TIMEOUT, &place.id.cluster, find).await?;
        let (volume_id, staging, access) = (place.id.to_string(), place.staging.clone(), connection.access.clone());
        self.connections.lock().insert(place.clone(), connection);
        let label = Label { volume_id, staging, read_only: wanted.read_only, access };
        let staged = Staged::mount(&self.worker, volume, label, wanted).await?;
        self.ledger.enter(&staged.label).await;
        Ok(staged)
    }

    /// Returns once what was written is durable.
    pub async fn unstage(self: &Arc<Self>, place: Place) -> Result<()> {
        // If another volume is staged there, this one is not.
        let Ok(slot) = self.slot(&place) else { return Ok(()) };
        let (mut slot, stages) = (slot.lock_owned().await, self.clone());
        let work = async move {
            stages.release(&place, &mut slot).await?;
            blocking(move || binds::clear_dead(&place.staging)).await
        };
        tokio::spawn(work).await?
    }

    async fn release(&self, place: &Place, slot: &mut Option<Staged>) -> Result<()> {
        // If this fails, the mount stays, so that the next call can try again. A block volume's failure is for good.
        if let Some(staged) = slot.as_ref().filter(|staged| !staged.kind().is_block()) {
            staged.flush().await?;
        }
        let Some(Staged { mount, label, .. }) = slot.take() else { return Ok(()) };
        let unmounted = mount.unmount().await;
        self.connections.lock().remove(place);
        self.ledger.strike(&label).await;
        if let Err(error) = unmounted.or_else(unless_deleted) {
            self.ledger.report_loss(&label.volume_id, &format!("its last writes were not committed: {error:#}"));
            return Err(error.into());
        }
        tracing::info!(volume = label.volume_id, "unstaged");
        Ok(())
    }

    pub fn slot(&self, place: &Place) -> Result<Slot> {
        let mut slots = self.slots.lock();
        slots.retain(|_, slot| Arc::get_mut(slot).is_none_or(|idle| idle.get_mut().is_some()));
        if let Some(other) = slots.keys().find(|other| other.staging == place.staging && other.id != place.id) {
            return Err(Error::Mismatch(format!("volume {} is staged at {}", other.id, other.staging.display())));
        }
        Ok(slots.entry(place.clone()).or_default().clone())
    }

    pub fn slots(&self) -> Vec<(Place, Slot)> {
        self.slots.lock().iter().map(|(place, slot)| (place.clone(), slot.clone())).collect()
    }

    pub fn clusters_in_use(&self) -> HashSet<(ClusterRef, Access)> {
        self.connections.lock().iter().map(|(place, used)| (place.id.cluster.clone(), used.access.clone())).collect()
    }

    /// Fails all that waits for a cluster which has gone for good, so that its pods can end and its volumes be unstaged.
    pub fn abandon(&self, cluster: &ClusterRef, access: &Access, cause: &Error) {
        let is_of_it = |place: &Place, used: &mut Connection| place.id.cluster == *cluster && used.access == *access;
        for (place, connection) in self.connections.lock().extract_if(.., is_of_it) {
            connection.client.abandon();
            self.ledger.report_loss(&place.id.to_string(), &cause.to_string());
        }
    }

    pub fn slots_of(&self, id: &VolumeRef) -> Vec<Slot> {
        self.slots.lock().iter().filter(|(place, _)| place.id == *id).map(|(_, slot)| slot.clone()).collect()
    }
}
