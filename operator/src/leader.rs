//! One operator works at a time: the one that holds the Lease.

use std::time::Duration;

use kube_lease_manager::LeaseManagerBuilder;
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::{Error, Settings};

const LEASE: &str = "blobweave-operator";
const LEASE_SECONDS: u64 = 15;
/// It is renewed this long before it ends.
const GRACE_SECONDS: u64 = 7;
const PAUSE: Duration = Duration::from_secs(1);

/// Runs `work` during each term, and drops it at the first doubt. Every step can be cut short.
pub(crate) async fn lead<F: Future<Output = ()>>(
    client: &kube::Client,
    settings: &Settings,
    metrics: &Metrics,
    stop: &CancellationToken,
    work: impl Fn() -> F,
) -> Result<(), Error> {
    while !stop.is_cancelled() {
        let lease = LeaseManagerBuilder::new(client.clone(), LEASE)
            .with_namespace(&settings.namespace)
            .with_identity(&settings.identity)
            .with_field_manager(format!("{LEASE}-{}", settings.identity))
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS);
        let lease = lease.build().await.map_err(|source| Error::Lease(Box::new(source)))?;
        let term = async {
            while !lease.changed().await? {}
            tracing::info!("this operator leads");
            metrics.set_leader(true);
            tokio::select! {
                lost = lease.changed() => lost.map(drop),
                () = work() => Ok(()),
            }
        };
        let ended = stop.run_until_cancelled(term).await;
        metrics.set_leader(false);
        match ended {
            None => return lease.release().await.map_err(|source| Error::Lease(Box::new(source))),
            Some(Ok(())) => tracing::warn!("another operator has taken the Lease"),
            Some(Err(error)) => tracing::warn!(%error, "cannot take or renew the Lease, and will try again"),
        }
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}
