//! Bootstrapping a cluster, and asking version managers which cluster they belong to.
//!
//! Before the bootstrap there is no leader, so each call here goes to one given manager.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ClusterId;
use blobweave_proto::v1::membership_client::MembershipClient;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use tonic::{Response, Status};

use crate::retry::Backoff;
use crate::{Channel, ConnectOptions};

/// Bootstraps a cluster from fresh version managers, all of which must be up. Fails with `AlreadyExists` if one of them
/// belongs to a cluster.
pub async fn bootstrap(options: &ConnectOptions) -> Result<ClusterId> {
    let Some(address) = options.endpoints.first() else {
        return Err(Error::new(ErrorKind::Invalid, "no version manager is named"));
    };
    let found = |mut manager: MembershipClient<Channel>| async move { manager.found(proto::FoundRequest {}).await };
    let cluster = call_manager(options, address, options.timeout, found).await?;
    cluster.ok_or_else(|| Error::new(ErrorKind::Internal, "the version manager founded a cluster without an id"))
}

/// For each endpoint, in order, the cluster that its version manager belongs to, or `None` if the manager is fresh.
/// Fails unless all of them answer.
pub async fn identify(options: &ConnectOptions) -> Result<Vec<Option<ClusterId>>> {
    let identify =
        |mut manager: MembershipClient<Channel>| async move { manager.identify(proto::IdentifyRequest {}).await };
    let mut clusters = Vec::new();
    for address in &options.endpoints {
        clusters.push(call_manager(options, address, options.connect_timeout, identify).await?);
    }
    Ok(clusters)
}

/// Calls one manager, with retries up to the connect timeout. Returns the cluster that its reply names, if any.
async fn call_manager<F>(
    options: &ConnectOptions,
    address: &str,
    attempt_timeout: Duration,
    method: impl Fn(MembershipClient<Channel>) -> F,
) -> Result<Option<ClusterId>>
where
    F: Future<Output = Result<Response<proto::Identity>, Status>>,
{
    let manager = MembershipClient::new(crate::channel(address, &options.transport, Arc::default())?);
    let mut backoff = Backoff::start();
    loop {
        let error = match tokio::time::timeout(attempt_timeout, method(manager.clone())).await {
            Ok(Ok(identity)) => return cluster_of(identity.get_ref()),
            Ok(Err(status)) => Error::from(status),
            Err(_) => Error::new(ErrorKind::Unavailable, "it does not answer"),
        };
        match error.kind() {
            ErrorKind::Unavailable if !backoff.has_expired(options.connect_timeout) => backoff.pause().await,
            kind @ (ErrorKind::Unavailable | ErrorKind::WrongPeer) => {
                let message =
                    format!("cannot reach every version manager through {address} (check that all of them run)");
                return Err(Error::new(kind, message).caused_by(error));
            }
            _ => return Err(error),
        }
    }
}

fn cluster_of(identity: &proto::Identity) -> Result<Option<ClusterId>> {
    if identity.cluster.is_empty() {
        return Ok(None);
    }
    Ok(Some(ClusterId::try_from(&identity.cluster[..])?))
}
