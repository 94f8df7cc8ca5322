//! Founding a cluster.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ClusterId;
use blobweave_proto::v1::membership_client::MembershipClient;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::{Channel, ConnectOptions};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Makes a cluster of fresh version managers, all of which must be up. If they have one, it fails with `AlreadyExists`.
pub async fn found(options: &ConnectOptions) -> Result<ClusterId> {
    let address =
        options.endpoints.first().ok_or_else(|| Error::new(ErrorKind::Invalid, "no version manager is named"))?;
    let found = |mut manager: MembershipClient<Channel>| async move { manager.found(proto::FoundRequest {}).await };
    let cluster = call(options, address, options.timeout, found).await?;
    cluster.ok_or_else(|| Error::new(ErrorKind::Internal, "the version manager founded a cluster without an id"))
}

/// For each endpoint, in order, the cluster that its version manager belongs to. It fails unless all of them answer.
pub async fn identify(options: &ConnectOptions) -> Result<Vec<Option<ClusterId>>> {
    let identify =
        |mut manager: MembershipClient<Channel>| async move { manager.identify(proto::IdentifyRequest {}).await };
    let mut clusters = Vec::new();
    for address in &options.endpoints {
        clusters.push(call(options, address, options.connect_timeout, identify).await?);
    }
    Ok(clusters)
}

async fn call<F>(
    options: &ConnectOptions,
    address: &str,
    timeout: Duration,
    method: impl Fn(MembershipClient<Channel>) -> F,
) -> Result<Option<ClusterId>>
where
    F: Future<Output = Result<Response<proto::Identity>, Status>>,
{
    let manager = MembershipClient::new(crate::channel(address, &options.transport, Arc::default())?);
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
            ErrorKind::Unavailable if began.elapsed() < options.connect_timeout => {
                tokio::time::sleep(RETRY_PAUSE).await
            }
            kind @ (ErrorKind::Unavailable | ErrorKind::WrongPeer) => {
                let message =
                    format!("cannot reach every version manager through {address} (check that all of them run)");
                return Err(Error::new(kind, message).caused_by(error));
            }
            _ => return Err(error),
        }
    }
}
