//! Joining the cluster, and keeping the version managers informed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::ClusterId;
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use blobweave_rpc::{CallTimeouts, Managers};
use bytes::Bytes;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::Store;

const INTERVAL: Duration = Duration::from_secs(1);
/// Between two heartbeats, however many callers ask for one.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
/// After a round of the managers in which none answered.
const RETRY: Duration = Duration::from_millis(100);
/// How long the managers may be silent before that is logged, and between such messages.
const COMPLAINT: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(60));

/// Ends only with an error: the managers belong to another cluster, or will not have this store.
pub async fn run(store: Arc<Store>, managers: Arc<Managers>, profile: proto::StoreProfile) -> Result<()> {
    let (mut registered, mut complain_at) = (false, Instant::now() + COMPLAINT.0);
    loop {
        let (began, rumour) = (Instant::now(), store.membership.rumour());
        let cluster = store.dir.cluster().get().copied();
        let look = |store: &Store| {
            let load = store.load()?;
            Ok((load, store.groups_to_pack(load.capacity_bytes)))
        };
        let (load, unpacked) = store.blocking(look).await?;
        let request = proto::HeartbeatRequest {
            cluster: cluster.map(|cluster| Bytes::copy_from_slice(&cluster.0)).unwrap_or_default(),
            profile: Some(profile.clone()),
            load: Some(load),
            map_revision: store.membership.map().revision,
            copied: store.membership.copied(),
            damaged_values: store.scrubs.damaged.load(Relaxed),
            unpacked,
            feature_level: FeatureLevel::SUPPORTED.to_wire(),
            grants_revision: store.access.revision(),
        };
        let call = managers.call(CallTimeouts::retry_for(Duration::ZERO), |mut manager| {
            let request = request.clone();
            async move { manager.heartbeat(request).await }
        });
        let mut reply = match call.await {
            Ok(reply) => reply,
            Err(error) if !registered && matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NewerFormat) => {
                return Err(error);
            }
            Err(error) => {
                if Instant::now() >= complain_at {
                    tracing::warn!("store {} waits for the version managers: {error:#}", store.id);
                    complain_at = Instant::now() + COMPLAINT.1;
                }
                sleep(RETRY).await;
                continue;
            }
        };
        complain_at = Instant::now() + COMPLAINT.0;
        let theirs = ClusterId::try_from(&reply.cluster[..])?;
        if cluster != Some(theirs) {
            store.blocking(move |store| store.dir.join(theirs)).await?;
            // Only a heartbeat that names the cluster registers the store.
            continue;
        }
        registered = true;
        store.access.learn(began, reply.epoch, reply.grants.take());
        store.cold.hear(reply.packs_revision, reply.may_evict);
        store.space.reserve(reply.reserved_bytes);
        for address in &reply.managers {
            managers.add_address(address);
        }
        let learn = store.blocking(move |store| {
            reply.map.into_iter().for_each(|map| store.adopt(map));
            store.membership.settle(rumour);
            store.stamps.restore(reply.epoch)
        });
        match learn.await {
            // Reads go on, and the next heartbeat tries again.
            Err(error) if error.kind() == ErrorKind::NoSpace => tracing::debug!("{error:#}"),
            outcome => outcome?,
        }
        sleep_until(began + LEAST_INTERVAL).await;
        // A timeout is no failure: it is just time for the next.
        let _ = timeout_at(began + INTERVAL, store.membership.hurry.notified()).await;
    }
}
