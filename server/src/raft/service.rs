//! The calls that a manager answers for the other members, and for whoever founds the cluster or changes its members.

use std::sync::{Arc, OnceLock};

use blobweave_core::features::FeatureLevel;
use blobweave_core::format::DecodeError;
use blobweave_core::id::ClusterId;
use blobweave_proto::convert::required;
use blobweave_proto::v1::membership_server::{Membership, MembershipServer};
use blobweave_proto::v1::{
    AddMemberReply, AddMemberRequest, FoundRequest, IdentifyRequest, Identity, ListMembersReply, ListMembersRequest,
    RemoveMemberReply, RemoveMemberRequest,
};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::Instant;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::codec::leaders_vote;
use super::databases::View;
use super::network::SNAPSHOT_STEP;
use super::peers::within;
use super::proto::raft_server::{self, RaftServer};
use super::proto::{self, AppendReply, AppendRequest, SnapshotPart, Target};
use super::types::{Vote, stopping};
use super::{Consensus, MESSAGE_BYTES, snapshot, state};

type Reply<T> = Result<Response<T>, Status>;

struct Service(Arc<Consensus>);

impl Consensus {
    /// The Raft and Membership services.
    pub fn routes(self: &Arc<Self>) -> Routes {
        let raft = RaftServer::new(Service(self.clone())).max_decoding_message_size(MESSAGE_BYTES);
        Routes::new(raft).add_service(MembershipServer::new(Service(self.clone())))
    }

    /// Refuses a call that is meant for another member or cluster. That keeps a wiped member, which has a new id,
    /// from voting or acknowledging for its former self.
    async fn admit(&self, target: Option<&Target>) -> Result<()> {
        let Target { cluster, member } = required(target, "target")?;
        let (cluster, own) = (ClusterId::try_from(&cluster[..])?, self.dir.id);
        if *member != own {
            let message = format!("this version manager is member {own:016x}, not {member:016x}: check --managers");
            return Err(Error::new(ErrorKind::WrongPeer, message));
        }
        self.join(cluster).await
    }

    async fn receive_snapshot(&self, mut parts: Streaming<SnapshotPart>) -> Result<Vote> {
        let mut next = async || required(within(SNAPSHOT_STEP, parts.message()).await?, "last part");
        let mut part = next().await?;
        self.admit(part.target.as_ref()).await?;
        let vote = leaders_vote(part.vote)?;
        let busy = |_| Error::new(ErrorKind::Unavailable, "another snapshot is being received");
        let _receiving = self.receiving.try_lock().map_err(busy)?;
        self.check_room_for_snapshot()?;
        let databases = self.state.databases.clone();
        let generation = runtime::blocking(move || databases.begin()).await?;
        loop {
            let (last, generation) = (part.last, generation.clone());
            runtime::blocking(move || snapshot::write(&*generation.database, part)).await?;
            if last {
                break;
            }
            self.check_room_for_snapshot()?;
            part = next().await?;
        }
        let snapshot = runtime::blocking(move || {
            // Installing syncs too, but Raft waits for that, so the bulk is done here.
            generation.database.sync()?;
            state::describe(View::of(generation))
        })
        .await?;
        if snapshot.meta.last_log_id.is_none_or(|last| last.leader_id.term > vote.leader_id.term) {
            return Err(DecodeError::Corrupt("a snapshot is empty, or newer than its sender").into());
        }
        Ok(self.raft.install_full_snapshot(vote, snapshot).await.map_err(|_| stopping())?.vote)
    }

    /// A snapshot is a second database, and must not take the room that the first one needs.
    fn check_room_for_snapshot(&self) -> Result<()> {
        self.shortage_of(self.dir.id).filter(|shortage| shortage.dire).map_or(Ok(()), |shortage| Err(shortage.error))
    }

    fn identity(&self) -> Identity {
        let bytes = |cluster: &ClusterId| Bytes::copy_from_slice(&cluster.0);
        Identity {
            member: self.dir.id,
            cluster: self.peers.cluster.get().map(bytes).unwrap_or_default(),
            leads: self.leads(),
            feature_level: FeatureLevel::SUPPORTED.to_wire(),
            clusters_seen: self.peers.clusters().iter().map(bytes).collect(),
        }
    }
}

#[tonic::async_trait]
impl raft_server::Raft for Service {
    type AppendStream = BoxStream<'static, Result<AppendReply, Status>>;

    async fn append(&self, requests: Request<Streaming<AppendRequest>>) -> Reply<Self::AppendStream> {
        let consensus = self.0.clone();
        let requests = requests.into_inner().map_err(Error::from).and_then(move |request| {
            let consensus = consensus.clone();
            async move {
                consensus.admit(request.target.as_ref()).await?;
                *consensus.last_append.lock() = Some(Instant::now());
                request.into_raft()
            }
        });
        // openraft takes only sound requests. A refusal ends them, and is sent after the last reply.
        let refusal = Arc::new(OnceLock::new());
        let sound = requests.scan(refusal.clone(), |refusal, request| {
            std::future::ready(request.map_err(|error| refusal.set(error)).ok())
        });
        let replies = self.0.raft.stream_append(sound.take_until(self.0.stopped.clone().cancelled_owned()).boxed());
        let member = self.0.clone();
        let reply = move |result| AppendReply::new(result, member.space.room());
        let replies = replies.map_ok(reply).map_err(|_| stopping());
        let refused = stream::once(async move { stream::iter(refusal.get().cloned().map(Err)) }).flatten();
        Ok(Response::new(replies.chain(refused).map_err(Status::from).boxed()))
    }

    async fn request_vote(&self, request: Request<proto::VoteRequest>) -> Reply<proto::VoteReply> {
        let proto::VoteRequest { target, vote, last, trial, handover } = request.into_inner();
        self.0.admit(target.as_ref()).await?;
        let request = openraft::raft::VoteRequest {
            vote: required(vote.filter(|vote| !vote.committed), "candidate's vote")?.into_raft(),
            last_log_id: last.map(proto::LogId::into_raft),
            leadership_transfer: handover,
        };
        let reply = if trial { self.0.raft.pre_vote(request).await } else { self.0.raft.vote(request).await };
        let reply = reply.map_err(|_| stopping())?;
        let (vote, last) = (Some(reply.vote.into()), reply.last_log_id.map(Into::into));
        Ok(Response::new(proto::VoteReply { vote, granted: reply.vote_granted, last }))
    }

    async fn install_snapshot(&self, parts: Request<Streaming<SnapshotPart>>) -> Reply<proto::Vote> {
        let received = self.0.stopped.run_until_cancelled(self.0.receive_snapshot(parts.into_inner())).await;
        Ok(Response::new(received.ok_or_else(stopping)??.into()))
    }

    async fn hand_over(&self, request: Request<proto::HandOverRequest>) -> Reply<proto::Agreed> {
        let proto::HandOverRequest { target, vote, heir, last } = request.into_inner();
        self.0.admit(target.as_ref()).await?;
        let request =
            openraft::raft::TransferLeaderRequest::new(leaders_vote(vote)?, heir, last.map(proto::LogId::into_raft));
        let taken = self.0.raft.handle_transfer_leader(request).await.map_err(|_| stopping())?;
        taken.map_err(|cause| Error::new(ErrorKind::Unavailable, "it cannot take over").caused_by(cause))?;
        Ok(Response::new(proto::Agreed {}))
    }

    async fn check_founders(&self, request: Request<proto::Founders>) -> Reply<proto::Agreed> {
        self.0.check_founders(&request.into_inner().members).await?;
        Ok(Response::new(proto::Agreed {}))
    }

    async fn found(&self, request: Request<proto::Founders>) -> Reply<proto::Founded> {
        let cluster = self.0.found_here(request.into_inner().members).await?;
        Ok(Response::new(proto::Founded { cluster: Bytes::copy_from_slice(&cluster.0) }))
    }
}

#[tonic::async_trait]
impl Membership for Service {
    async fn identify(&self, _: Request<IdentifyRequest>) -> Reply<Identity> {
        Ok(Response::new(self.0.identity()))
    }

    async fn found(&self, _: Request<FoundRequest>) -> Reply<Identity> {
        self.0.found().await?;
        Ok(Response::new(self.0.identity()))
    }

    async fn list_members(&self, _: Request<ListMembersRequest>) -> Reply<ListMembersReply> {
        self.0.read().await?;
        Ok(Response::new(ListMembersReply { members: self.0.members().await }))
    }

    async fn add_member(&self, request: Request<AddMemberRequest>) -> Reply<AddMemberReply> {
        Ok(Response::new(AddMemberReply { member: Some(self.0.add(request.into_inner().address).await?) }))
    }

    async fn remove_member(&self, request: Request<RemoveMemberRequest>) -> Reply<RemoveMemberReply> {
        self.0.remove(request.into_inner().id).await?;
        Ok(Response::new(RemoveMemberReply {}))
    }
}
