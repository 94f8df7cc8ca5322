//! openraft's calls to the other members.

use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::convert::required;
use blobweave_proto::{Error, Result};
use blobweave_rpc::runtime;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendError, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::TaskTracker;
use tonic::Streaming;

use super::databases::View;
use super::peers::{Peers, silent, within};
use super::proto::{self, AppendReply, AppendRequest, SnapshotPart};
use super::snapshot::Cursor;
use super::state::Snapshot;
use super::types::{Types, Vote};

/// Appends on their way to one member. More wait in the log, and then travel together.
const WINDOW: usize = 4;
/// How long a member may take over one append, which includes a sync.
const APPEND: Duration = Duration::from_secs(5);
/// How long either side waits for the other's next step in a snapshot.
pub const SNAPSHOT_STEP: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Network {
    pub peers: Arc<Peers>,
    /// Counts the snapshots that are being sent.
    pub transfers: TaskTracker,
}

pub struct Peer {
    network: Network,
    member: u64,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, member: u64, _: &String) -> Peer {
        Peer { network: self.clone(), member }
    }
}

/// One stream of appends. It is opened with the first, so that openraft's pause before a retry comes before that.
enum Call {
    Unopened(mpsc::Receiver<AppendRequest>),
    Open(Box<Streaming<AppendReply>>),
}

impl Peer {
    fn failed(&self, error: &Error) -> Unreachable<Types> {
        self.network.peers.doubt();
        Unreachable::from_string(format!("{error:#}"))
    }

    async fn request_vote(&self, request: VoteRequest<Types>, trial: bool) -> Result<VoteResponse<Types>> {
        let request = proto::VoteRequest {
            target: self.network.peers.target(self.member),
            vote: Some(request.vote.into()),
            last: request.last_log_id.map(Into::into),
            trial,
            handover: request.leadership_transfer,
        };
        // openraft sets the time limit.
        let reply = self.network.peers.client(self.member)?.request_vote(request).await?.into_inner();
        let (vote, last) = (required(reply.vote, "vote")?.into_raft(), reply.last.map(proto::LogId::into_raft));
        Ok(VoteResponse::new(vote, last, reply.granted))
    }

    /// The reply to the oldest request in `sent`, or `None` if no more will be sent.
    async fn next_reply(
        &self,
        call: Call,
        mut sent: mpsc::Receiver<()>,
    ) -> Result<Option<(AppendReply, (Call, mpsc::Receiver<()>))>> {
        let expected = sent.recv().await.is_some();
        let mut replies = match call {
            Call::Open(replies) => replies,
            Call::Unopened(_) if !expected => return Ok(None),
            Call::Unopened(requests) => {
                let mut client = self.network.peers.client(self.member)?;
                Box::new(within(APPEND, client.append(ReceiverStream::new(requests)).boxed()).await?.into_inner())
            }
        };
        // Even the end is read, since a stream that is dropped before it costs a reset.
        match within(APPEND, replies.message()).await? {
            Some(reply) if expected => {
                self.network.peers.set_room(self.member, reply.room());
                Ok(Some((reply, (Call::Open(replies), sent))))
            }
            None if expected => Err(silent()),
            _ => Ok(None),
        }
    }

    async fn send_snapshot(&self, vote: Vote, view: View) -> Result<Vote> {
        let _transfer = self.network.transfers.token();
        let (target, view) = (self.network.peers.target(self.member), Arc::new(view));
        let mut client = self.network.peers.client(self.member)?;
        let (parts, outgoing) = mpsc::channel(1);
        let feed = async move {
            let mut cursor = Some(Cursor::start());
            while let Some(here) = cursor {
                // If the call has ended, its own result says why.
                let Ok(room) = timeout(SNAPSHOT_STEP, parts.reserve()).await.map_err(|_| silent())? else { break };
                let view = view.clone();
                let (part, next) = runtime::blocking(move || here.read(&*view)).await?;
                room.send(SnapshotPart { target: target.clone(), vote: Some(vote.into()), ..part });
                cursor = next;
            }
            drop((parts, view));
            tokio::time::sleep(SNAPSHOT_STEP).await;
            Err(silent())
        };
        tokio::select! {
            biased;
            reply = client.install_snapshot(ReceiverStream::new(outgoing)).boxed() => Ok(reply?.into_inner().into_raft()),
            failure = feed => failure,
        }
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = View;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let reply = self.stream_append(stream::iter([request]), option).await?.try_next().await?;
        Ok(match reply.ok_or_else(|| self.failed(&silent()))? {
            Ok(_) => AppendEntriesResponse::Success,
            Err(StreamAppendError::Conflict(_)) => AppendEntriesResponse::Conflict,
            Err(StreamAppendError::HigherVote(vote)) => AppendEntriesResponse::HigherVote(vote),
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        mut input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let peer = &*self;
        let (requests, outgoing) = mpsc::channel(1);
        let (sending, sent) = mpsc::channel(WINDOW - 1);
        // `input` holds a lock of openraft's while it waits. So it is polled here, and dropped with the replies,
        // rather than given to the connection, which could keep it into the next stream.
        let feed = async move {
            while let Ok(room) = sending.reserve().await
                && let Some(request) = input.next().await
            {
                room.send(());
                let request = AppendRequest::new(peer.network.peers.target(peer.member), &request);
                if requests.send(request).await.is_err() {
                    break;
                }
            }
            None
        };
        let replies = stream::try_unfold((Call::Unopened(outgoing), sent), |(call, sent)| peer.next_reply(call, sent));
        let replies = replies.map_ok(AppendReply::into_raft).map_err(|error| peer.failed(&error).into());
        let both = stream::select(feed.into_stream().filter_map(std::future::ready), replies).boxed();
        std::future::ready(Ok(both)).boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, false).await.map_err(|error| self.failed(&error).into())
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, true).await.map_err(|error| self.failed(&error).into())
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = proto::HandOverRequest {
            target: self.network.peers.target(self.member),
            vote: Some((*request.from_leader()).into()),
            heir: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        let call = async { within(APPEND, self.network.peers.client(self.member)?.hand_over(request)).await };
        call.await.map(|_| Ok(())).map_err(|error| self.failed(&error).into())
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot.snapshot) => {
                sent.map(|vote| SnapshotResponse { vote }).map_err(|error| self.failed(&error).into())
            }
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY)))
    }
}
