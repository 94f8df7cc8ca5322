//! The volumes that this process has mounted, by staging path.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::ErrorKind;
use blobweave_fs::{Mount, MountOptions, Worker};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::binds::{self, Bind};
use super::blocking;
use super::table::mounted_at;
use crate::clusters::Clusters;
use crate::error::{Error, Result};
use crate::id::VolumeRef;

/// The node plugin's clients wait for ever, but a kubelet should hear why its pod does not start.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Stages {
    clusters: Clusters,
    worker: Worker,
    /// Calls for one path take turns. Those for others, which may be of a cluster that answers, do not wait.
    slots: parking_lot::Mutex<HashMap<PathBuf, Arc<Mutex<Option<Staged>>>>>,
}

struct Staged {
    id: VolumeRef,
    mount: Mount,
}

impl Stages {
    pub fn new(clusters: Clusters) -> Self {
        Self { clusters, worker: Worker::default(), slots: parking_lot::Mutex::default() }
    }

    /// Mounts the volume unless this process has, and then makes the bind, if there is one.
    pub(super) async fn stage(self: &Arc<Self>, id: VolumeRef, staging: PathBuf, bind: Option<Bind>) -> Result<()> {
        let (mut slot, stages) = (self.lock(&staging).await, self.clone());
        // A task of its own, so that a caller who gives up cannot leave a mount half made.
        let work = async move {
            if let Some(other) = slot.as_ref().filter(|staged| staged.id != id) {
                return Err(Error::Mismatch(format!("volume {} is staged at {}", other.id, staging.display())));
            }
            let path = staging.clone();
            if blocking(move || mounted_at(&path)).await?.is_none() {
                // Someone else has unmounted it.
                release(&mut slot).await?;
            }
            if slot.is_none() {
                *slot = Some(Staged { mount: stages.mount(&id, &staging).await?, id });
            }
            blocking(move || bind.map_or(Ok(()), |bind| bind.make(&staging))).await
        };
        tokio::spawn(work).await?
    }

    /// Returns once what was written is durable.
    pub(super) async fn unstage(&self, id: String, staging: PathBuf) -> Result<()> {
        let mut slot = self.lock(&staging).await;
        if slot.as_ref().is_some_and(|staged| staged.id.to_string() != id) {
            return Ok(());
        }
        let work = async move {
            release(&mut slot).await?;
            blocking(move || binds::detach_all(&staging)).await
        };
        tokio::spawn(work).await?
    }

    /// For the end of the process. The binds stay, dead, so that pods get errors rather than an empty directory.
    pub async fn flush_all(&self) -> Result<()> {
        let slots: Vec<_> = self.slots.lock().values().cloned().collect();
        let flushes = slots.iter().map(|slot| async {
            match slot.lock().await.as_ref() {
                Some(staged) => flush(staged).await,
                None => Ok(()),
            }
        });
        futures::future::join_all(flushes).await.into_iter().collect()
    }

    async fn lock(&self, staging: &Path) -> OwnedMutexGuard<Option<Staged>> {
        let slot = {
            let mut slots = self.slots.lock();
            slots.retain(|_, slot| Arc::get_mut(slot).is_none_or(|idle| idle.get_mut().is_some()));
            slots.entry(staging.into()).or_default().clone()
        };
        slot.lock_owned().await
    }

    async fn mount(&self, id: &VolumeRef, staging: &Path) -> Result<Mount> {
        let found = tokio::time::timeout(LOOKUP_TIMEOUT, self.clusters.live_volume(id)).await;
        let (volume, _) = found.map_err(|_| {
            Error::Unavailable(format!("BlobCluster {} does not answer: its Ready condition says why", id.cluster))
        })??;
        // Whatever is mounted there died with an earlier process.
        let path = staging.to_owned();
        blocking(move || binds::detach_all(&path).and_then(|()| binds::make_directory(&path))).await?;
        let mut options = MountOptions::default();
        options.allow_other = true;
        let mount = self.worker.mount(volume, staging, options).await?;
        tracing::info!(volume = %id, "staged");
        Ok(mount)
    }
}

/// If the data cannot be committed, the mount stays, so that the next call can try again.
async fn release(slot: &mut Option<Staged>) -> Result<()> {
    if let Some(staged) = slot.as_ref() {
        flush(staged).await?;
    }
    if let Some(Staged { id, mount }) = slot.take() {
        mount.unmount().await?;
        tracing::info!(volume = %id, "unstaged");
    }
    Ok(())
}

async fn flush(staged: &Staged) -> Result<()> {
    match staged.mount.flush().await {
        Err(error) if error.kind() == ErrorKind::VolumeNotFound => Ok(()),
        flushed => Ok(flushed?),
    }
}
