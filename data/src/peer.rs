//! The connection to one store, and the three calls that are batched on it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::{Epoch, StoreId, TenantId, ValueRef};
use blobweave_core::limits::{MAX_PAGE_BYTES, STORE_MESSAGE_BYTES};
use blobweave_proto::v1::get_result;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::Channel;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::{Response, Status};

use super::batch::{Call, Queue};
use super::{Counters, Map};

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// For how long a store that failed or lagged is passed over, where others can stand in.
const SUSPICION: Duration = Duration::from_secs(3);

pub struct Peer {
    pub id: StoreId,
    pub(super) address: String,
    client: ValueStoreClient<Channel>,
    map: watch::Receiver<Arc<Map>>,
    counters: Arc<Counters>,
    suspect_until: Mutex<Option<Instant>>,
}

impl Peer {
    pub(super) fn new(
        id: StoreId,
        address: &str,
        link: Channel,
        map: watch::Receiver<Arc<Map>>,
        counters: Arc<Counters>,
    ) -> Self {
        let client = ValueStoreClient::new(link).max_decoding_message_size(STORE_MESSAGE_BYTES);
        Self { id, address: address.to_owned(), client, map, counters, suspect_until: Mutex::new(None) }
    }

    pub(super) fn suspect(&self) {
        *self.suspect_until.lock() = Some(Instant::now() + SUSPICION);
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.suspect_until.lock().is_some_and(|until| Instant::now() < until)
    }

    /// One call. It is given up as soon as the map says that the store has gone down or moved.
    pub async fn call<T, F>(&self, timeout: Duration, call: impl FnOnce(ValueStoreClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.counters.calls.fetch_add(1, Ordering::Relaxed);
        let mut map = self.map.clone();
        let was_up = map.borrow().is_up(self.id);
        let is_gone = |map: &Arc<Map>| {
            map.stores.get(&self.id).is_none_or(|store| store.address != self.address || (was_up && !store.up))
        };
        let gone = async { map.wait_for(is_gone).await.is_ok() };
        let error = tokio::select! {
            biased;
            reply = tokio::time::timeout(timeout, call(self.client.clone())) => match reply {
                Ok(Ok(response)) => return Ok(response.into_inner()),
                Ok(Err(status)) => Error::from(status),
                Err(_) => Error::new(ErrorKind::Unavailable, "it does not answer"),
            },
            true = gone => Error::new(ErrorKind::Unavailable, "it is down"),
        };
        let mut kind = error.kind();
        if matches!(kind, ErrorKind::Unavailable | ErrorKind::WrongPeer | ErrorKind::Internal) {
            self.suspect();
            kind = ErrorKind::Unavailable;
        }
        Err(Error::new(kind, format!("store {} at {}", self.id, self.address)).caused_by(error))
    }
}

pub(super) struct Queues {
    pub(super) peer: Arc<Peer>,
    pub(super) puts: Arc<Queue<Put>>,
    pub(super) touches: Arc<Queue<Touch>>,
    pub(super) gets: Arc<Queue<Get>>,
    /// Apart from the others, so that a slow archive holds up nothing else.
    pub(super) cold_gets: Arc<Queue<Get>>,
}

impl Queues {
    pub(super) fn new(peer: Peer) -> Self {
        let peer = Arc::new(peer);
        Self {
            puts: Queue::new(peer.clone()),
            touches: Queue::new(peer.clone()),
            gets: Queue::new(peer.clone()),
            cold_gets: Queue::new(peer.clone()),
            peer,
        }
    }
}

/// What the calls of one batch have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Scope {
    pub(super) tenant: TenantId,
    pub(super) map_revision: u64,
}

impl Scope {
    fn fields(self) -> (Bytes, u64) {
        (Bytes::copy_from_slice(&self.tenant.0), self.map_revision)
    }
}

pub(super) struct Put(pub(super) Scope, pub(super) proto::PutValue);

impl Call for Put {
    type Peer = Peer;
    type Reply = ();
    const SENDERS: usize = 4;

    fn bytes(&self) -> usize {
        self.1.data.len()
    }

    fn goes_with(&self, first: &Self) -> bool {
        self.0 == first.0 && (self.1.reserved, self.1.flush_within_ms) == (first.1.reserved, first.1.flush_within_ms)
    }

    async fn send(peer: &Peer, calls: Vec<Self>) -> Result<Vec<()>> {
        let (count, (tenant, map_revision)) = (calls.len(), calls[0].0.fields());
        peer.counters.sent_bytes.fetch_add(calls.iter().map(|call| call.bytes() as u64).sum(), Ordering::Relaxed);
        let request = proto::PutRequest {
            store: peer.id.0,
            tenant,
            map_revision,
            values: calls.into_iter().map(|call| call.1).collect(),
        };
        peer.call(CALL_TIMEOUT, |mut client| async move { client.put(request).await }).await?;
        Ok(vec![(); count])
    }
}

/// Which copies a touch counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Look {
    Durable,
    /// Also those in a store's buffer.
    Buffered,
    /// The same, and the store begins to flush.
    Hurry,
}

pub(super) struct Touch(pub(super) Scope, pub(super) (Epoch, Look), pub(super) ValueRef);

impl Call for Touch {
    type Peer = Peer;
    type Reply = proto::ValueSize;
    const SENDERS: usize = 1;

    fn bytes(&self) -> usize {
        0
    }

    fn goes_with(&self, first: &Self) -> bool {
        (self.0, self.1) == (first.0, first.1)
    }

    async fn send(peer: &Peer, calls: Vec<Self>) -> Result<Vec<proto::ValueSize>> {
        let (tenant, map_revision) = calls[0].0.fields();
        let request = proto::TouchRequest {
            store: peer.id.0,
            tenant,
            map_revision,
            epoch: calls[0].1.0,
            buffered: calls[0].1.1 != Look::Durable,
            hurry: calls[0].1.1 == Look::Hurry,
            values: calls.iter().map(|call| call.2.into()).collect(),
        };
        Ok(peer.call(CALL_TIMEOUT, |mut client| async move { client.touch(request).await }).await?.sizes)
    }
}

pub(super) struct Get {
    pub(super) scope: Scope,
    pub(super) range: proto::GetRange,
    /// Wait for the archive.
    pub(super) cold: bool,
    /// It is for all of a page, which may be of any size.
    pub(super) whole_page: bool,
}

impl Call for Get {
    type Peer = Peer;
    type Reply = get_result::Outcome;
    const SENDERS: usize = 4;

    /// A range may cost a frame more than it asks for, and a node is less than a frame.
    fn bytes(&self) -> usize {
        if self.whole_page { MAX_PAGE_BYTES as usize } else { self.range.length as usize + (16 << 10) }
    }

    fn goes_with(&self, first: &Self) -> bool {
        self.scope == first.scope
    }

    async fn send(peer: &Peer, calls: Vec<Self>) -> Result<Vec<Self::Reply>> {
        let (tenant, map_revision) = calls[0].scope.fields();
        let request = proto::GetRequest {
            store: peer.id.0,
            tenant,
            map_revision,
            cold: calls[0].cold,
            ranges: calls.into_iter().map(|call| call.range).collect(),
        };
        let reply = peer.call(CALL_TIMEOUT, |mut client| async move { client.get(request).await }).await?;
        let outcome = |result: proto::GetResult| {
            if let Some(get_result::Outcome::Frames(frames)) = &result.outcome {
                peer.counters.received_bytes.fetch_add(frames.len() as u64, Ordering::Relaxed);
            }
            result.outcome.unwrap_or_else(|| get_result::Outcome::Failure("its answer is empty".to_owned()))
        };
        Ok(reply.results.into_iter().map(outcome).collect())
    }
}
