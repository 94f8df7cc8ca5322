//! Founding a cluster.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ClusterId;
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::proto::membership_client::MembershipClient;
use crate::wire::{self, Link};
use crate::{Config, Error, ErrorKind, Result, proto};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Makes a cluster of fresh version managers, all of which must be up. If they have one, it fails with `AlreadyExists`.
pub async fn found(config: &Config) -> Result<ClusterId> {
    let address =
        config.endpoints.first().ok_or_else(|| Error::new(ErrorKind::Invalid, "no version manager is named"))?;
    let found = |mut manager: MembershipClient<Link>| async move { manager.found(proto::FoundRequest {}).await };
    let cluster = call(config, address, config.timeout, found).await?;
    cluster.ok_or_else(|| Error::new(ErrorKind::Internal, "the version manager founded a cluster without an id"))
}

/// For each endpoint, in order, the cluster that its version manager belongs to. It fails unless all of them answer.
pub async fn identify(config: &Config) -> Result<Vec<Option<ClusterId>>> {
    let identify =
        |mut manager: MembershipClient<Link>| async move { manager.identify(proto::IdentifyRequest {}).await };
    let mut clusters = Vec::new();
    for address in &config.endpoints {
        clusters.push(call(config, address, config.connect_timeout, identify).await?);
    }
    Ok(clusters)
}

async fn call<F>(
    config: &Config,
    address: &str,
    timeout: Duration,
    method: impl Fn(MembershipClient<Link>) -> F,
) -> Result<Option<ClusterId>>
where
    F: Future<Output = Result<Response<proto::Identity>, Status>>,
{
    let manager = MembershipClient::new(wire::link(address, &config.transport, Arc::default())?);
    let began = Instant::now();
    loop {
        let error = match tokio::time::timeout(timeout, method(manager.clone())).await {
            Ok(Ok(identity)) => {
                let cluster = Some(&identity.get_ref().cluster[..]).filter(|cluster| !cluster.is_empty());
                return Ok(cluster.map(ClusterId::try_from).transpose()?);
            }
            Ok(Err(status)) => Error::from(status),
            Err(_) => Error::new(ErrorKind::Unavailable, "it does not answer"),
        };
        match error.kind() {
            ErrorKind::Unavailable if began.elapsed() < config.connect_timeout => tokio::time::sleep(RETRY_PAUSE).await,
            kind @ (ErrorKind::Unavailable | ErrorKind::WrongPeer) => {
                let message =
                    format!("cannot reach every version manager through {address} (check that all of them run)");
                return Err(Error::new(kind, message).caused_by(error));
            }
            _ => return Err(error),
        }
    }
}
