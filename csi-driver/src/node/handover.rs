//! How mounts pass from one node plugin to the next, by way of the keeper.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::ErrorKind;
use blobweave_fs::Kept;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::staged::{Label, Place, Staged};
use super::stages::Stages;
use crate::error::{Error, Result, explain};
use crate::health::PATIENCE;

const LOCK_PAUSE: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// For a mount that fails to resume although its cluster answers.
const MOST_FAILURES: usize = 10;
const ACCESS_PAUSE: Duration = Duration::from_secs(10);
/// For committing before the end, with a keeper and without. Both are within the pod's grace period.
const BRIEF_FLUSH: Duration = Duration::from_secs(3);
const LAST_FLUSH: Duration = Duration::from_secs(45);

/// A new pod starts while the old one runs, and waits here until that has ended.
pub(super) async fn take_turn(path: &Path) -> Result<File> {
    let file = File::options().append(true).create(true).open(path).map_err(Error::io("create", path))?;
    let mut has_waited = false;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(Error::io("lock", path)(error)),
            Err(TryLockError::WouldBlock) if has_waited => sleep(LOCK_PAUSE).await,
            Err(TryLockError::WouldBlock) => {
                tracing::info!("waiting for the former node plugin to end");
                has_waited = true;
            }
        }
    }
}

impl Stages {
    /// Each mount is resumed in the background, and calls about it wait for that.
    pub(super) async fn take_over(self: &Arc<Self>, all: Vec<Kept>) {
        let mut labels = Vec::new();
        for kept in all {
            let label = serde_json::from_str::<Label>(kept.label()).ok();
            let place = label.as_ref().and_then(Label::place);
            let slot = place.as_ref().and_then(|place| self.slot(place).ok()?.try_lock_owned().ok());
            let (Some(label), Some(place), Some(mut slot)) = (label, place, slot) else {
                self.worker.discard(kept).await;
                continue;
            };
            self.clusters.recall(&label.access);
            labels.push(label.clone());
            let stages = self.clone();
            tokio::spawn(async move {
                match stages.resume(&place, &label, &kept).await {
                    Ok(staged) => *slot = Some(staged),
                    Err(error) => {
                        stages.ledger.report_loss(&label, &format!("its mount cannot go on: {}", explain(&error)));
                        stages.ledger.strike(&label).await;
                        stages.worker.discard(kept).await;
                    }
                }
            });
        }
        if let Err(error) = self.ledger.settle(&labels).await {
            tracing::warn!("cannot tell whether mounts were lost: {error}");
        }
    }

    /// It waits for Kubernetes and the cluster however long they are away: giving up would lose writes.
    async fn resume(&self, place: &Place, label: &Label, kept: &Kept) -> Result<Staged> {
        let mut failures = 0;
        loop {
            let attempt = async {
                let connection = self.clusters.connect(&place.id.cluster).await?;
                if connection.access.cluster_id != label.access.cluster_id {
                    return Err(Error::NotFound(format!("BlobCluster {} is another cluster now", place.id.cluster)));
                }
                let volume = connection.client.volume(&place.id.name).await?;
                let mount = self.worker.resume(volume.clone(), kept).await.inspect_err(|error| {
                    failures += usize::from(!matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Denied));
                })?;
                Ok(Staged { mount, volume, label: label.clone(), _connection: connection })
            };
            match attempt.await {
                Err(error) if !error.is_gone() && failures < MOST_FAILURES => {
                    tracing::warn!(volume = %place.id, "cannot resume the mount yet: {}", explain(&error));
                    sleep(RETRY_PAUSE).await;
                }
                resumed => return resumed.inspect(|_| tracing::info!(volume = %place.id, "resumed")),
            }
        }
    }

    /// Waits until a cluster that is in use is no longer reached as it was, as when it has turned to TLS. The next
    /// process connects anew.
    pub(super) async fn needs_successor(&self) {
        let look = async {
            loop {
                sleep(ACCESS_PAUSE).await;
                let in_use: BTreeSet<_> = self.slots().into_iter().map(|(place, _)| place.id.cluster).collect();
                join_all(in_use.iter().map(|cluster| timeout(PATIENCE, self.clusters.connect(cluster)))).await;
            }
        };
        tokio::select! {
            () = self.clusters.outdated() => {}
            () = look => {}
        }
        while !self.worker.is_kept() {
            sleep(RETRY_PAUSE).await;
        }
        tracing::info!("a cluster has new credentials, so the node plugin restarts");
    }

    /// For the end of the process. There may be no successor, as when the chart is uninstalled, so what would soon be
    /// committed anyway is committed now. Without a keeper, all is.
    pub(super) async fn leave(&self) {
        let (slots, is_kept) = (self.slots(), self.worker.is_kept());
        let flushes = slots.iter().map(|(place, slot)| async move {
            let slot = slot.lock().await;
            let due = slot.as_ref().filter(|staged| !is_kept || staged.volume.options().commit_interval.is_some());
            if let Some(staged) = due
                && let Err(error) = staged.flush().await
            {
                tracing::warn!(volume = %place.id, "cannot commit what is pending: {}", explain(&error));
            }
        });
        if timeout(if is_kept { BRIEF_FLUSH } else { LAST_FLUSH }, join_all(flushes)).await.is_err() && !is_kept {
            tracing::error!("there is no keeper, and not all that was written could be committed in time");
        }
        // A mount that is busy is left as if the process had been killed.
        let idle = slots.iter().filter_map(|(_, slot)| slot.try_lock().ok());
        let leaves = idle.map(|mut slot| async move {
            if let Some(Staged { mount, _connection, .. }) = slot.take() {
                std::mem::forget(_connection);
                mount.leave().await;
            }
            // An empty slot would be taken for a dead mount.
            std::mem::forget(slot);
        });
        join_all(leaves).await;
    }
}
