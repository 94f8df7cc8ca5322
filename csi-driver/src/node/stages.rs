//! The volumes that this host serves. Calls for one take turns. Those for others, which may be of a cluster that
//! answers, do not wait.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_fs::Worker;
use rustix::mount::MountFlags;
use tokio::sync::Mutex;

use super::binds::{self, Bind};
use super::blocking;
use super::ledger::Ledger;
use super::staged::{Place, Staged};
use super::table::Table;
use crate::capability::Capability;
use crate::clusters::Clusters;
use crate::error::{Error, Result};
use crate::id::VolumeRef;

pub(super) type Slot = Arc<Mutex<Option<Staged>>>;

pub(super) struct Stages {
    pub clusters: Clusters,
    pub worker: Worker,
    pub ledger: Ledger,
    slots: parking_lot::Mutex<BTreeMap<Place, Slot>>,
}

impl Stages {
    pub fn new(clusters: Clusters, worker: Worker, ledger: Ledger) -> Self {
        Self { clusters, worker, ledger, slots: parking_lot::Mutex::default() }
    }

    /// Mounts the volume unless this process has, and then makes the bind, if there is one.
    pub async fn stage(self: &Arc<Self>, place: Place, wanted: Capability, bind: Option<Bind>) -> Result<()> {
        let (mut slot, stages) = (self.slot(&place)?.lock_owned().await, self.clone());
        // A task of its own, so that a caller who gives up cannot leave a mount half made.
        let work = async move {
            if let Some(origin) = slot.as_ref().map(Staged::origin)
                && blocking(move || origin.source(&Table::read()?)).await?.is_none()
            {
                stages.release(&mut slot).await?;
            }
            let staged = match &*slot {
                Some(staged) => staged,
                None => {
                    let staged = Staged::mount(&stages.worker, &stages.clusters, &place, &wanted).await?;
                    stages.ledger.enter(&staged.label).await;
                    slot.insert(staged)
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

    /// Returns once what was written is durable.
    pub async fn unstage(self: &Arc<Self>, place: Place) -> Result<()> {
        // If another volume is staged there, this one is not.
        let Ok(slot) = self.slot(&place) else { return Ok(()) };
        let (mut slot, stages) = (slot.lock_owned().await, self.clone());
        let work = async move {
            stages.release(&mut slot).await?;
            blocking(move || binds::clear_dead(&place.staging)).await
        };
        tokio::spawn(work).await?
    }

    async fn release(&self, slot: &mut Option<Staged>) -> Result<()> {
        // If this fails, the mount stays, so that the next call can try again. A block volume's failure is for good.
        if let Some(staged) = slot.as_ref().filter(|staged| !staged.kind().is_block()) {
            staged.flush().await?;
        }
        let Some(Staged { mount, label, _connection, .. }) = slot.take() else { return Ok(()) };
        let unmounted = mount.unmount().await;
        self.ledger.strike(&label).await;
        match unmounted {
            Ok(()) => tracing::info!(volume = label.volume_id, "unstaged"),
            Err(ref error) => {
                self.ledger.report_loss(&label, &format!("its last writes were not committed: {error:#}"))
            }
        }
        Ok(unmounted?)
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

    pub fn slots_of(&self, id: &VolumeRef) -> Vec<Slot> {
        self.slots.lock().iter().filter(|(place, _)| place.id == *id).map(|(_, slot)| slot.clone()).collect()
    }
}
