//! Bootstrapping a cluster, and adding and removing version managers.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{ClusterId, ManagerId};
use blobweave_proto::convert::required;
use blobweave_proto::v1::membership_client::MembershipClient;
use blobweave_proto::{leader_hint, v1 as proto};
use blobweave_rpc::retry::Backoff;
use blobweave_rpc::{self as rpc, Channel, ConnectOptions};
use tokio::time::timeout;
use tonic::{Response, Status};

use crate::{Config, Error, ErrorKind, Result};

/// The leader asks every member before it changes anything, and may have to wait for some.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new member may take to replicate the log.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3600);

/// A version manager that belongs to a cluster.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Member {
    pub id: String,
    pub address: String,
    pub up: bool,
    pub leader: bool,
    /// False while the member catches up with the log.
    pub voter: bool,
}

impl From<proto::Member> for Member {
    fn from(proto::Member { id, address, up, leader, voter, .. }: proto::Member) -> Self {
        Self { id: ManagerId(id).to_string(), address, up, leader, voter }
    }
}

/// Bootstraps a cluster from fresh version managers: see [`blobweave_rpc::bootstrap`].
pub async fn bootstrap(config: &Config) -> Result<ClusterId> {
    rpc::bootstrap(&config.connect).await
}

/// The cluster that each endpoint belongs to: see [`blobweave_rpc::identify`].
pub async fn identify(config: &Config) -> Result<Vec<Option<ClusterId>>> {
    rpc::identify(&config.connect).await
}

/// The version managers, in the order of their ids.
pub async fn managers(config: &Config) -> Result<Vec<Member>> {
    Ok(list_members(config).await?.into_iter().map(Into::into).collect())
}

/// Makes the fresh version manager at `address` a member, and returns once it has caught up and votes.
///
/// The cluster finishes an addition whose caller has left, and the call is idempotent. If the manager is a member
/// already, the cluster only notes its address.
pub async fn add_manager(config: &Config, address: &str) -> Result<Member> {
    config.connect.transport.check_address(address)?;
    let add = |mut manager: MembershipClient<Channel>| {
        let request = proto::AddMemberRequest { address: address.to_owned() };
        async move { manager.add_member(request).await }
    };
    let mut backoff = Backoff::start();
    while !backoff.has_expired(CATCH_UP_TIMEOUT) {
        let member = required(call_leader(config, add).await?.member, "member")?;
        if member.voter {
            return Ok(member.into());
        }
        backoff.pause().await;
    }
    let message = format!("the version manager at {address} is still catching up, and votes once it has: see its log");
    Err(Error::new(ErrorKind::Unavailable, message))
}

/// Removes the version manager that has this id or address, and returns it as it was. It may be down, or the leader.
///
/// The removal is refused if no majority of the remaining members is up.
pub async fn remove_manager(config: &Config, id_or_address: &str) -> Result<Member> {
    let members = list_members(config).await?;
    let id = u64::from_str_radix(id_or_address, 16).ok();
    let mut named = members.iter().filter(|member| Some(member.id) == id || member.address == id_or_address);
    let (Some(member), None) = (named.next(), named.next()) else {
        let all: Vec<_> =
            members.iter().map(|member| format!("{} at {}", ManagerId(member.id), member.address)).collect();
        let message = format!("{id_or_address} does not name one member: the version managers are {}", all.join(", "));
        return Err(Error::new(ErrorKind::Invalid, message));
    };
    let request = proto::RemoveMemberRequest { id: member.id };
    call_leader(config, |mut manager| async move { manager.remove_member(request).await }).await?;
    Ok(member.clone().into())
}

async fn list_members(config: &Config) -> Result<Vec<proto::Member>> {
    let list = |mut manager: MembershipClient<Channel>| async move {
        manager.list_members(proto::ListMembersRequest {}).await
    };
    Ok(call_leader(config, list).await?.members)
}

/// Calls the leader's membership service, trying the endpoints in turn. It needs no client and no session.
async fn call_leader<T, F>(config: &Config, method: impl Fn(MembershipClient<Channel>) -> F) -> Result<T>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let ConnectOptions { endpoints, transport, .. } = &config.connect;
    if endpoints.is_empty() {
        return Err(Error::new(ErrorKind::Invalid, "no version manager is named"));
    }
    let mut backoff = Backoff::start_for_failover();
    let mut endpoints_tried = 0;
    // How many endpoints in a row have answered that they belong to no cluster.
    let mut without_cluster = 0;
    let mut hint: Option<String> = None;
    // The last error that a manager itself sent, as opposed to a failure to reach one.
    let mut last_refusal: Option<Error> = None;

    loop {
        let follows_hint = hint.is_some();
        let address = hint.take().unwrap_or_else(|| endpoints[endpoints_tried % endpoints.len()].clone());
        let manager = MembershipClient::new(rpc::channel(&address, transport, Arc::default())?);
        let error = match timeout(ATTEMPT_TIMEOUT, method(manager)).await {
            Ok(Ok(reply)) => return Ok(reply.into_inner()),
            Ok(Err(status)) => {
                // Only a manager's own answer has details.
                if !status.details().is_empty() {
                    last_refusal = Some(Error::from(status.clone()));
                }
                Error::from(status)
            }
            Err(_) => Error::new(ErrorKind::Unavailable, "it does not answer"),
        };

        // A wiped manager knows of no cluster either, so `NotFounded` is believed only when every endpoint says it.
        if error.kind() != ErrorKind::NotFounded {
            without_cluster = 0;
        } else if !follows_hint {
            without_cluster += 1;
        }
        let is_transient =
            matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::NotLeader | ErrorKind::NotFounded);
        if !is_transient || without_cluster == endpoints.len() {
            return Err(error);
        }

        // A hint never leads to a second one, so stale hints cannot keep the other endpoints from their turn.
        if !follows_hint && let Some(leader) = leader_hint(&error) {
            hint = Some(leader.to_owned());
            continue;
        }

        endpoints_tried += 1;
        // Once a manager has answered, the first contact is made, and the longer timeout applies.
        let retry_for = if last_refusal.is_some() { config.connect.timeout } else { config.connect.connect_timeout };
        if endpoints_tried >= endpoints.len() && backoff.has_expired(retry_for) {
            let message = "cannot reach the leader (check the endpoint, and that most version managers run)";
            return Err(Error::new(ErrorKind::Unavailable, message).caused_by(last_refusal.unwrap_or(error)));
        }
        backoff.pause().await;
    }
}
