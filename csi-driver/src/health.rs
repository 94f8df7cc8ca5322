//! What is wrong with a volume, and how much room its cluster has.

use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_client::{Client, VolumeOptions};

use crate::clusters::{Clusters, live_volume};
use crate::error::{Error, Result, clipped, explain};
use crate::id::{ClusterRef, VolumeRef};
use crate::proto::csi::VolumeHealthErrorType::{Degraded, Inaccessible};
use crate::proto::csi::volume_health::VolumeHealthEntry;
use crate::size::STRING_BYTES;

/// For a report, which must come even if the cluster's answer does not.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// The kubelet copies the message into a status, which the API server refuses as a whole if that is too long.
pub(crate) fn inaccessible(reason: &str, message: impl AsRef<str>) -> VolumeHealthEntry {
    let message = clipped(message.as_ref(), STRING_BYTES);
    VolumeHealthEntry { status: Inaccessible.into(), reason: reason.into(), message }
}

pub(crate) fn degraded(reason: &str, message: impl AsRef<str>) -> VolumeHealthEntry {
    VolumeHealthEntry { status: Degraded.into(), ..inaccessible(reason, message) }
}

/// Gives up on a cluster that does not answer in time.
pub(crate) async fn within<T>(
    limit: Duration,
    cluster: &ClusterRef,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::time::timeout(limit, work).await.map_err(|_| {
        Error::Unavailable(format!("BlobCluster {cluster} does not answer: its Ready condition says why"))
    })?
}

/// What ails the volume's cluster, as seen from here. It fails only if the volume is known not to exist.
pub(crate) async fn of_cluster(clusters: &Clusters, id: &VolumeRef) -> Result<Option<VolumeHealthEntry>> {
    let ask = async {
        let client = clusters.client(&id.cluster).await?;
        live_volume(&client, id).await?;
        Ok(client.status().await?)
    };
    Ok(match within(PATIENCE, &id.cluster, ask).await {
        Err(error) if error.is_gone() => return Err(error),
        Err(error) => Some(inaccessible("ClusterUnreachable", explain(&error))),
        Ok(status) if !status.serving => Some(inaccessible("ClusterNotServing", status.problems.join("; "))),
        Ok(status) if !status.healthy => Some(degraded("ClusterDegraded", status.problems.join("; "))),
        Ok(_) => None,
    })
}

/// How many more bytes the providers can hold for a volume with these options, before compression.
pub(crate) async fn free_bytes(client: &Client, options: &VolumeOptions) -> Result<u64> {
    let mut hosts = BTreeMap::<String, u64>::new();
    for store in client.status().await?.providers {
        if store.up && !store.draining && options.pool.as_ref().map_or(!store.ephemeral, |pool| *pool == store.pool) {
            let free = hosts.entry(store.host).or_default();
            *free = free.saturating_add(store.capacity_bytes.saturating_sub(store.stored_bytes));
        }
    }
    Ok(room_for_copies(hosts.into_values().collect(), options.replicas))
}

/// A host holds at most one copy, so a large one cannot make up for small ones.
fn room_for_copies(mut hosts: Vec<u64>, copies: usize) -> u64 {
    hosts.sort_unstable_by(|one, other| other.cmp(one));
    let without_largest = |count| hosts.iter().skip(count).fold(0, |sum, free| free.saturating_add(sum));
    (0..copies).map(|count| without_largest(count) / (copies - count) as u64).min().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_of_problems_is_cut_between_characters() {
        assert_eq!(degraded("ClusterDegraded", "€".repeat(1000)).message, "€".repeat(42));
    }

    #[test]
    fn room_is_what_fits_with_each_copy_on_another_host() {
        for (hosts, copies, room) in [
            (vec![10, 10, 10, 10, 10, 10], 3, 20),
            (vec![10, 1000, 10], 3, 10),
            (vec![10, 1000, 10], 2, 20),
            (vec![10, 1000, 10], 1, 1020),
            (vec![10, 10], 3, 0),
        ] {
            assert_eq!(room_for_copies(hosts, copies), room);
        }
    }
}
