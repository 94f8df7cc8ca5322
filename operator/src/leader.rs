//! Leader election. Of the operator's replicas, only the one that holds the Kubernetes Lease runs the controllers.

use std::time::Duration;

use blobweave_crds::OPERATOR_LEASE;
use kube_lease_manager::LeaseManagerBuilder;
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::{Error, Settings};

const LEASE_SECONDS: u64 = 15;
/// The Lease is renewed this long before it expires.
const GRACE_SECONDS: u64 = 7;
/// The time from losing the Lease, or failing to take it, to standing for election again.
const ELECTION_INTERVAL: Duration = Duration::from_secs(1);

/// Runs `work` whenever this operator holds the Lease, until `stop` is cancelled.
///
/// The work is dropped as soon as the Lease is lost or a renewal fails. That is safe because a reconcile may be
/// interrupted at any point.
pub(crate) async fn run_while_leader<F: Future<Output = ()>>(
    client: &kube::Client,
    settings: &Settings,
    metrics: &Metrics,
    stop: &CancellationToken,
    work: impl Fn() -> F,
) -> Result<(), Error> {
    while !stop.is_cancelled() {
        let builder = LeaseManagerBuilder::new(client.clone(), OPERATOR_LEASE)
            .with_namespace(&settings.namespace)
            .with_identity(&settings.identity)
            .with_field_manager(format!("{OPERATOR_LEASE}-{}", settings.identity))
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS);
        let lease = builder.build().await.map_err(|source| Error::Lease(Box::new(source)))?;

        let term = async {
            // `changed` waits for a change, and returns whether this operator then holds the Lease.
            while !lease.changed().await? {}
            tracing::info!("this operator leads");
            metrics.set_leader(true);
            tokio::select! {
                lost = lease.changed() => lost.map(drop),
                () = work() => Ok(()),
            }
        };
        let outcome = stop.run_until_cancelled(term).await;
        metrics.set_leader(false);

        match outcome {
            None => return lease.release().await.map_err(|source| Error::Lease(Box::new(source))),
            Some(Ok(())) => tracing::warn!("another operator has taken the Lease"),
            Some(Err(error)) => tracing::warn!(%error, "cannot take or renew the Lease, and will try again"),
        }
        tokio::time::sleep(ELECTION_INTERVAL).await;
    }
    Ok(())
}
