//! The three calls that are batched for each store (put, touch and get), and how a batch of each becomes one RPC.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::{Epoch, TenantId, ValueRef};
use blobweave_core::limits::MAX_PAGE_BYTES;
use blobweave_proto::v1::get_result::Outcome;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::Channel;
use bytes::Bytes;

use crate::Peer;
use crate::batch::{Call, Queue};

const RPC_TIMEOUT: Duration = Duration::from_secs(30);
/// A store answers in whole frames, so a range may cost a frame more than its length. A whole node is less than a
/// frame.
const FRAME_ALLOWANCE_BYTES: usize = 16 << 10;
/// A get with a larger reply is an RPC of its own, since a multiplexed stream sends one reply after another.
const MAX_SMALL_REPLY_BYTES: usize = 256 << 10;

/// The connection to one store, with a queue for each kind of call.
pub(crate) struct Queues {
    pub(crate) peer: Arc<Peer>,
    pub(crate) puts: Arc<Queue<Put>>,
    pub(crate) touches: Arc<Queue<Touch>>,
    local_gets: Arc<Queue<Get>>,
    /// Cold reads have their own queue, so that a slow archive holds up no other read.
    archive_gets: Arc<Queue<Get>>,
}

impl Queues {
    pub(crate) fn new(peer: Peer) -> Self {
        let peer = Arc::new(peer);
        Self {
            puts: Queue::new(peer.clone()),
            touches: Queue::new(peer.clone()),
            local_gets: Queue::new(peer.clone()),
            archive_gets: Queue::new(peer.clone()),
            peer,
        }
    }

    pub(crate) fn gets(&self, tier: Tier) -> &Arc<Queue<Get>> {
        match tier {
            Tier::Local => &self.local_gets,
            Tier::Archive => &self.archive_gets,
        }
    }
}

/// The fields that a request has only once, and that all calls of a batch must therefore agree on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scope {
    pub(crate) tenant: TenantId,
    /// The revision of the map that chose the store. A store refuses a write if the group has changed since.
    pub(crate) map_revision: u64,
}

impl Scope {
    fn tenant_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.tenant.0)
    }
}

pub(crate) struct Put {
    pub(crate) scope: Scope,
    pub(crate) value: proto::PutValue,
}

impl Call for Put {
    type Peer = Peer;
    type Reply = ();
    const MAX_BATCHES_IN_FLIGHT: usize = 4;

    fn bytes(&self) -> usize {
        self.value.data.len()
    }

    /// A batch is answered as a whole, so its values must not differ in when they are refused or acknowledged.
    fn can_batch_with(&self, first: &Self) -> bool {
        self.scope == first.scope
            && self.value.reserved == first.value.reserved
            && self.value.flush_within_ms == first.value.flush_within_ms
    }

    async fn send(peer: &Peer, calls: Vec<Self>) -> Result<Vec<()>> {
        let count = calls.len();
        let scope = calls[0].scope;
        peer.counters.sent_bytes.fetch_add(calls.iter().map(|call| call.bytes() as u64).sum(), Ordering::Relaxed);
        let request = proto::PutRequest {
            store: peer.id.0,
            tenant: scope.tenant_bytes(),
            map_revision: scope.map_revision,
            values: calls.into_iter().map(|call| call.value).collect(),
        };
        peer.call_small(RPC_TIMEOUT, request, |mut client, request| async move { client.put(request).await }).await?;
        Ok(vec![(); count])
    }
}

/// Which copies a touch counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TouchMode {
    /// Only copies that survive a power loss.
    Durable,
    /// Also copies that are only in the store's RAM.
    Buffered,
    /// Like `Buffered`, and the store also begins to flush.
    BufferedAndFlush,
}

pub(crate) struct Touch {
    pub(crate) scope: Scope,
    pub(crate) epoch: Epoch,
    pub(crate) mode: TouchMode,
    pub(crate) value: ValueRef,
}

impl Call for Touch {
    type Peer = Peer;
    type Reply = proto::ValueSize;
    const MAX_BATCHES_IN_FLIGHT: usize = 1;

    fn bytes(&self) -> usize {
        0
    }

    fn can_batch_with(&self, first: &Self) -> bool {
        self.scope == first.scope && self.epoch == first.epoch && self.mode == first.mode
    }

    async fn send(peer: &Peer, calls: Vec<Self>) -> Result<Vec<proto::ValueSize>> {
        let Self { scope, epoch, mode, .. } = calls[0];
        let request = proto::TouchRequest {
            store: peer.id.0,
            tenant: scope.tenant_bytes(),
            map_revision: scope.map_revision,
            epoch,
            buffered: mode != TouchMode::Durable,
            hurry: mode == TouchMode::BufferedAndFlush,
            values: calls.iter().map(|call| call.value.into()).collect(),
        };
        let call =
            peer.call_small(RPC_TIMEOUT, request, |mut client, request| async move { client.touch(request).await });
        Ok(call.await?.sizes)
    }
}

/// How far a store goes to answer a get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tier {
    /// To its own RAM and disk. If only the archive has the value, the store says so at once.
    Local,
    /// Also to the archive.
    Archive,
}

pub(crate) struct Get {
    pub(crate) scope: Scope,
    pub(crate) range: proto::GetRange,
    pub(crate) tier: Tier,
    /// The get is for all of a page, whose size is not known in advance.
    pub(crate) whole_page: bool,
}

impl Call for Get {
    type Peer = Peer;
    type Reply = Outcome;
    const MAX_BATCHES_IN_FLIGHT: usize = 4;

    fn bytes(&self) -> usize {
        if self.whole_page { MAX_PAGE_BYTES as usize } else { self.range.length as usize + FRAME_ALLOWANCE_BYTES }
    }

    fn can_batch_with(&self, first: &Self) -> bool {
        debug_assert!(self.tier == first.tier, "each tier has its own queue");
        self.scope == first.scope
    }

    async fn send(peer: &Peer, calls: Vec<Self>) -> Result<Vec<Outcome>> {
        let Self { scope, tier, .. } = calls[0];
        let is_small = calls.iter().map(Call::bytes).sum::<usize>() <= MAX_SMALL_REPLY_BYTES;
        let request = proto::GetRequest {
            store: peer.id.0,
            tenant: scope.tenant_bytes(),
            map_revision: scope.map_revision,
            cold: tier == Tier::Archive,
            ranges: calls.into_iter().map(|call| call.range).collect(),
        };
        let unary = |mut client: ValueStoreClient<Channel>, request| async move { client.get(request).await };
        let reply = if is_small {
            peer.call_small(RPC_TIMEOUT, request, unary).await?
        } else {
            Box::pin(peer.call(RPC_TIMEOUT, |client| unary(client, request))).await?
        };

        let mut outcomes = Vec::with_capacity(reply.results.len());
        for result in reply.results {
            let outcome = result.outcome.unwrap_or_else(|| Outcome::Failure("its answer is empty".to_owned()));
            if let Outcome::Frames(frames) = &outcome {
                peer.counters.received_bytes.fetch_add(frames.len() as u64, Ordering::Relaxed);
            }
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }
}
