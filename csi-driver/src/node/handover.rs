//! How mounts pass from one node plugin to the next, by way of the keeper.

use std::sync::Arc;
use std::time::Duration;

use blobweave_fs::Kept;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::staged::{Label, Place, Staged};
use super::stages::Stages;
use crate::clusters::{Access, check_same};
use crate::error::{Result, explain};
use crate::health::PATIENCE;
use crate::id::ClusterRef;

const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(4);
const ACCESS_PAUSE: Duration = Duration::from_secs(10);
/// For committing before the end, with a keeper and without. Both are within the pod's grace period.
const BRIEF_FLUSH: Duration = Duration::from_secs(3);
const LAST_FLUSH: Duration = Duration::from_secs(45);

impl Stages {
    /// Each mount is resumed in the background, and calls about it wait for that.
    pub(super) async fn take_over(self: &Arc<Self>, all: Vec<Kept>) {
        let mut labels = Vec::new();
        for kept in all {
            let label = serde_json::from_str::<Label>(kept.label()).ok();
            let place = label.as_ref().and_then(Label::place);
            let slot = place.as_ref().and_then(|place| self.slot(place).ok()?.try_lock_owned().ok());
            let (Some(label), Some(place), Some(mut slot)) = (label, place, slot) else {
                // It stays with the keeper.
                tracing::error!("cannot tell what is mounted on {}: go back to the last release", kept.dir().display());
                continue;
            };
            self.clusters.recall(&label.access);
            labels.push(label.clone());
            let stages = self.clone();
            tokio::spawn(async move {
                match stages.resume(&place, &label, &kept).await {
                    Ok(staged) => *slot = Some(staged),
                    Err(error) => {
                        stages
                            .ledger
                            .report_loss(&label.volume_id, &format!("its mount cannot go on: {}", explain(&error)));
                        stages.connections.lock().remove(&place);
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

    /// It fails only if the volume has gone. Giving up for any other cause would lose writes.
    async fn resume(&self, place: &Place, label: &Label, kept: &Kept) -> Result<Staged> {
        let mut pause = FIRST_RETRY_PAUSE;
        loop {
            let attempt = async {
                self.clusters.access_now(&place.id.cluster, &label.access).await?;
                let connection = self.clusters.connect(&place.id.cluster).await?;
                check_same(&place.id.cluster, &label.access, &connection.access)?;
                self.connections.lock().insert(place.clone(), connection.clone());
                let volume = connection.client.volume(&place.id.name).await?;
                let mount = self.worker.resume(volume.clone(), kept).await?;
                Result::<_>::Ok(Staged { mount, volume, label: label.clone() })
            };
            match attempt.await {
                Err(error) if !error.is_gone() => {
                    tracing::warn!(volume = %place.id, "cannot resume the mount yet: {}", explain(&error));
                    sleep(pause).await;
                    pause = LONGEST_RETRY_PAUSE.min(pause * 2);
                }
                resumed => return resumed.inspect(|_| tracing::info!(volume = %place.id, "resumed")),
            }
        }
    }

    /// Looks after the clusters that are in use, until one has turned to TLS. A mount cannot follow that, but the next
    /// process connects it anew.
    pub(super) async fn needs_successor(&self) {
        let is_outdated = |(cluster, used): (ClusterRef, Access)| async move {
            match timeout(PATIENCE, self.clusters.access_now(&cluster, &used)).await {
                Ok(Ok(now)) => return now.secret.is_some() && now != used,
                Ok(Err(error)) if error.is_gone() => self.abandon(&cluster, &used, &error),
                _ => {}
            }
            false
        };
        loop {
            sleep(ACCESS_PAUSE).await;
            let outdated = join_all(self.clusters_in_use().into_iter().map(is_outdated)).await;
            if outdated.contains(&true) && self.worker.is_kept() {
                return tracing::info!("a cluster has a new admin Secret, so the node plugin restarts");
            }
        }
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
            if let Some(Staged { mount, .. }) = slot.take() {
                mount.leave().await;
            }
            // An empty slot would be taken for a dead mount.
            std::mem::forget(slot);
        });
        join_all(leaves).await;
    }
}
