//! Passes mounts from one node plugin to the next, by way of the keeper.
//!
//! A node plugin calls `take_over` when it starts, `watch_clusters_until_restart` while it serves, and `hand_over` just
//! before it exits.

use std::sync::Arc;
use std::time::Duration;

use blobweave_fs::Kept;
use blobweave_rpc::retry::Backoff;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::staged_volume::{MountLabel, StagedVolume, StagingKey};
use super::staging::{ClusterInUse, SlotGuard, StagedVolumes};
use crate::clusters::check_same_cluster;
use crate::error::{Result, with_causes};
use crate::health::REPORT_TIMEOUT;

/// How often the `BlobCluster`s of the staged volumes are read again.
const CLUSTER_CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// How long the last flush may take when a keeper holds the mounts. It is shorter than the pod's grace period.
const FLUSH_TIMEOUT_WITH_KEEPER: Duration = Duration::from_secs(3);
/// How long the last flush may take when the mounts end with the process. It too is shorter than the grace period.
const FLUSH_TIMEOUT_WITHOUT_KEEPER: Duration = Duration::from_secs(45);

/// A mount from the keeper that has been identified, and is not served yet.
struct PendingResume {
    key: StagingKey,
    label: MountLabel,
    /// Stays locked until the mount is resumed or given up, so that calls about the volume wait.
    slot: SlotGuard,
}

impl StagedVolumes {
    /// Starts to resume each mount that the keeper held, in the background. Mounts that the last node plugin had and
    /// the keeper did not are reported as lost.
    pub(super) async fn take_over(self: &Arc<Self>, kept_mounts: Vec<Kept>) {
        let mut labels = Vec::new();
        for kept in kept_mounts {
            let Some(pending) = self.reserve_slot(&kept) else {
                // The mount stays with the keeper, for a release that can read its label.
                tracing::error!("cannot tell what is mounted on {}: go back to the last release", kept.dir().display());
                continue;
            };
            self.clusters.remember_tls(&pending.label.access);
            labels.push(pending.label.clone());
            tokio::spawn(self.clone().resume_or_discard(pending, kept));
        }

        if let Err(error) = self.records.report_lost_mounts(&labels, &self.losses).await {
            tracing::warn!("cannot tell whether mounts were lost: {error}");
        }
    }

    /// Returns `None` if the mount's label cannot be read, or if another mount has its staging path.
    fn reserve_slot(&self, kept: &Kept) -> Option<PendingResume> {
        let label: MountLabel = serde_json::from_str(kept.label()).ok()?;
        let key = label.staging_key()?;
        let slot = self.slot(&key).ok()?.try_lock_owned().ok()?;
        Some(PendingResume { key, label, slot })
    }

    async fn resume_or_discard(self: Arc<Self>, pending: PendingResume, kept: Kept) {
        let PendingResume { key, label, mut slot } = pending;
        match self.resume(&key, &label, &kept).await {
            Ok(staged) => {
                tracing::info!(volume = %key.volume, "resumed");
                *slot = Some(staged);
            }
            Err(error) => {
                self.losses.report(&label.volume_id, &format!("its mount cannot go on: {}", with_causes(&error)));
                self.connections.lock().remove(&key);
                self.records.remove(&label).await;
                self.worker.discard(kept).await;
            }
        }
    }

    /// Retries until the mount is served, and fails only if its volume is known not to exist. Giving up for any other
    /// reason would lose the mount's pending writes.
    async fn resume(&self, key: &StagingKey, label: &MountLabel, kept: &Kept) -> Result<StagedVolume> {
        // Each attempt of each mount on each host makes several requests to the Kubernetes API server.
        let mut backoff = Backoff::start_for_costly_attempts();
        loop {
            match self.try_resume(key, label, kept).await {
                Err(error) if !error.is_not_found() => {
                    tracing::warn!(volume = %key.volume, "cannot resume the mount yet: {}", with_causes(&error));
                    backoff.pause().await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn try_resume(&self, key: &StagingKey, label: &MountLabel, kept: &Kept) -> Result<StagedVolume> {
        // Connecting to a cluster that has gone for good would never succeed, so that is checked first.
        let cluster = &key.volume.cluster;
        self.clusters.current_access(cluster, &label.access).await?;
        let connection = self.clusters.connect(cluster).await?;
        check_same_cluster(cluster, &label.access, &connection.access)?;
        self.connections.lock().insert(key.clone(), connection.clone());

        let volume = connection.client.volume(&key.volume.name).await?;
        let mount = self.worker.resume(volume.clone(), kept).await?;
        Ok(StagedVolume { mount, volume, label: label.clone() })
    }

    /// Checks the clusters that are in use at intervals, and returns when the node plugin should restart.
    ///
    /// That is when a cluster has turned TLS on or named another admin Secret, and a keeper holds the mounts. A running
    /// mount cannot change its connection, but the next node plugin connects it afresh.
    pub(super) async fn watch_clusters_until_restart(&self) {
        loop {
            sleep(CLUSTER_CHECK_INTERVAL).await;
            let checks = self.clusters_in_use().into_iter().map(|in_use| self.check_cluster(in_use));
            let must_reconnect = join_all(checks).await.contains(&true);
            if must_reconnect && self.worker.is_kept() {
                tracing::info!("a cluster has a new admin Secret, so the node plugin restarts");
                return;
            }
        }
    }

    /// Abandons the cluster if it has gone for good. Returns whether its mounts must reconnect with another Secret.
    async fn check_cluster(&self, in_use: ClusterInUse) -> bool {
        match timeout(REPORT_TIMEOUT, self.clusters.current_access(&in_use.cluster, &in_use.access)).await {
            Ok(Ok(current)) => current.secret.is_some() && current != in_use.access,
            Ok(Err(error)) if error.is_not_found() => {
                self.abandon_cluster(&in_use, &error);
                false
            }
            _ => false,
        }
    }

    /// Flushes the mounts and leaves them to the next node plugin. The process must exit next.
    pub(super) async fn hand_over(&self) {
        let slots = self.all_slots();
        let has_keeper = self.worker.is_kept();

        // Without a keeper, every mount is flushed. With one, there may still be no successor, as when the chart is
        // uninstalled. So the volumes that would soon commit anyway, by their commit interval, are flushed.
        let flushes = slots.iter().map(|(key, slot)| async move {
            let slot = slot.lock().await;
            if let Some(staged) = slot.as_ref()
                && (!has_keeper || staged.volume.options().commit_interval.is_some())
                && let Err(error) = staged.flush().await
            {
                tracing::warn!(volume = %key.volume, "cannot commit what is pending: {}", with_causes(&error));
            }
        });
        let flush_timeout = if has_keeper { FLUSH_TIMEOUT_WITH_KEEPER } else { FLUSH_TIMEOUT_WITHOUT_KEEPER };
        let timed_out = timeout(flush_timeout, join_all(flushes)).await.is_err();
        if timed_out && !has_keeper {
            tracing::error!("there is no keeper, and not all that was written could be committed in time");
        }

        // A mount whose slot is locked is left as if the process had been killed.
        let idle_slots = slots.values().filter_map(|slot| slot.try_lock().ok());
        let handovers = idle_slots.map(|mut slot| async move {
            if let Some(StagedVolume { mount, .. }) = slot.take() {
                mount.leave().await;
            }
            // The slot stays locked. A call that found it empty would take the mount for dead, and unmount it.
            std::mem::forget(slot);
        });
        join_all(handovers).await;
    }
}
