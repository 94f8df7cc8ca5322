//! Founding a cluster, and adding and removing version managers.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ClusterId;
use blobweave_proto::convert::required;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::membership_client::MembershipClient;
use blobweave_rpc::{self as rpc, Channel};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Response, Status};

use crate::{Config, Error, ErrorKind, Result};

const PAUSE: Duration = Duration::from_millis(100);
/// The leader asks every member before it changes anything, and may have to wait for some.
const ATTEMPT: Duration = Duration::from_secs(10);
const CATCHING_UP: Duration = Duration::from_secs(3600);

/// A version manager that belongs to a cluster.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Member {
    pub id: String,
    pub address: String,
    pub up: bool,
    pub leader: bool,
    /// False while it catches up.
    pub voter: bool,
}

impl From<proto::Member> for Member {
    fn from(proto::Member { id, address, up, leader, voter, .. }: proto::Member) -> Self {
        Self { id: format!("{id:016x}"), address, up, leader, voter }
    }
}

/// Makes a cluster of fresh version managers: see [`blobweave_rpc::found`].
pub async fn found(config: &Config) -> Result<ClusterId> {
    rpc::found(&config.connect).await
}

/// The cluster that each endpoint belongs to: see [`blobweave_rpc::identify`].
pub async fn identify(config: &Config) -> Result<Vec<Option<ClusterId>>> {
    rpc::identify(&config.connect).await
}

/// The version managers, in the order of their ids.
pub async fn managers(config: &Config) -> Result<Vec<Member>> {
    Ok(list(config).await?.into_iter().map(Into::into).collect())
}

/// Makes the fresh version manager at `address` a member, and returns once it has caught up and votes.
///
/// The cluster finishes an addition whose caller has left, and asking again is harmless. If the manager is a member
/// already, the cluster only notes its address.
pub async fn add_manager(config: &Config, address: &str) -> Result<Member> {
    config.connect.transport.check_address(address)?;
    let add = |mut manager: MembershipClient<Channel>| {
        let request = proto::AddMemberRequest { address: address.to_owned() };
        async move { manager.add_member(request).await }
    };
    let began = Instant::now();
    while began.elapsed() < CATCHING_UP {
        let member = required(ask_leader(config, add).await?.member, "member")?;
        if member.voter {
            return Ok(member.into());
        }
        sleep(PAUSE).await;
    }
    let message = format!("the version manager at {address} is still catching up, and votes once it has: see its log");
    Err(Error::new(ErrorKind::Unavailable, message))
}

/// Removes the version manager that has this id or address, and returns it as it was. It may be down, or the leader.
///
/// It is refused if no majority of the remaining members is up.
pub async fn remove_manager(config: &Config, id_or_address: &str) -> Result<Member> {
    let members = list(config).await?;
    let id = u64::from_str_radix(id_or_address, 16).ok();
    let mut named = members.iter().filter(|member| Some(member.id) == id || member.address == id_or_address);
    let (Some(member), None) = (named.next(), named.next()) else {
        let all: Vec<_> = members.iter().map(|member| format!("{:016x} at {}", member.id, member.address)).collect();
        let message = format!("{id_or_address} does not name one member: the version managers are {}", all.join(", "));
        return Err(Error::new(ErrorKind::Invalid, message));
    };
    let request = proto::RemoveMemberRequest { id: member.id };
    ask_leader(config, |mut manager| async move { manager.remove_member(request).await }).await?;
    Ok(member.clone().into())
}

async fn list(config: &Config) -> Result<Vec<proto::Member>> {
    let list = |mut manager: MembershipClient<Channel>| async move {
        manager.list_members(proto::ListMembersRequest {}).await
    };
    Ok(ask_leader(config, list).await?.members)
}

async fn ask_leader<T, F>(config: &Config, method: impl Fn(MembershipClient<Channel>) -> F) -> Result<T>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let (began, mut patience) = (Instant::now(), config.connect.connect_timeout);
    let (mut turns, mut unfounded, mut hint, mut refusal) = (0, 0, None::<String>, None);
    loop {
        let hinted = hint.is_some();
        let endpoint = config.connect.endpoints.iter().cycle().nth(turns);
        let address = hint.take().or(endpoint.cloned());
        let address = address.ok_or_else(|| Error::new(ErrorKind::Invalid, "no version manager is named"))?;
        let manager = MembershipClient::new(rpc::channel(&address, &config.connect.transport, Arc::default())?);
        let error = match timeout(ATTEMPT, method(manager)).await {
            Ok(Ok(reply)) => return Ok(reply.into_inner()),
            Ok(Err(status)) => {
                // Only a manager's own answer has details.
                if !status.details().is_empty() {
                    (patience, refusal) = (config.connect.timeout, Some(Error::from(status.clone())));
                }
                Error::from(status)
            }
            Err(_) => Error::new(ErrorKind::Unavailable, "it does not answer"),
        };
        // A wiped manager knows of no cluster either, so that is believed only when all say it.
        unfounded = if error.kind() == ErrorKind::NotFounded { unfounded + usize::from(!hinted) } else { 0 };
        let may_pass = matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::NotLeader | ErrorKind::NotFounded);
        if !may_pass || unfounded == config.connect.endpoints.len() {
            return Err(error);
        }
        // One hint at a time, so that stale ones cannot keep the other endpoints from their turn.
        hint = blobweave_proto::leader_hint(&error).filter(|_| !hinted).map(str::to_owned);
        if hint.is_none() {
            turns += 1;
            if turns >= config.connect.endpoints.len() && began.elapsed() >= patience {
                let message = "cannot reach the leader (check the endpoint, and that most version managers run)";
                return Err(Error::new(ErrorKind::Unavailable, message).caused_by(refusal.unwrap_or(error)));
            }
            sleep(PAUSE).await;
        }
    }
}
