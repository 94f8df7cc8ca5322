//! The connection to one store. Every RPC to a store goes through [`Peer::call`].

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::StoreId;
use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{Channel, Multiplexer, SmallCall, Transport};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::Map;
use crate::stores::Counters;

/// For how long a store that failed or lagged is *suspect*: passed over wherever other stores can stand in.
const SUSPECT_FOR: Duration = Duration::from_secs(3);

/// A connection to one store at one address.
pub struct Peer {
    pub(crate) id: StoreId,
    pub(crate) address: String,
    pub(crate) counters: Arc<Counters>,
    client: ValueStoreClient<Channel>,
    multiplexer: Multiplexer,
    map: watch::Receiver<Arc<Map>>,
    suspect_until: Mutex<Option<Instant>>,
}

impl Peer {
    pub(crate) fn new(
        id: StoreId,
        address: &str,
        transport: &Transport,
        map: watch::Receiver<Arc<Map>>,
        counters: Arc<Counters>,
    ) -> Result<Self> {
        let channel = blobweave_rpc::channel(address, transport, Arc::default())?;
        let multiplexer = Multiplexer::new(&channel, transport);
        let client = ValueStoreClient::new(channel).max_decoding_message_size(STORE_MESSAGE_BYTES);
        Ok(Self {
            id,
            address: address.to_owned(),
            counters,
            client,
            multiplexer,
            map,
            suspect_until: Mutex::new(None),
        })
    }

    pub(crate) fn mark_suspect(&self) {
        *self.suspect_until.lock() = Some(Instant::now() + SUSPECT_FOR);
    }

    pub(crate) fn is_suspect(&self) -> bool {
        self.suspect_until.lock().is_some_and(|until| Instant::now() < until)
    }

    /// Like [`Self::call`], on the multiplexed stream if that takes the request. `unary` makes the RPC otherwise.
    pub(crate) async fn call_small<R: SmallCall, F>(
        &self,
        timeout: Duration,
        request: R,
        unary: impl FnOnce(ValueStoreClient<Channel>, R) -> F,
    ) -> Result<R::Reply>
    where
        F: Future<Output = Result<Response<R::Reply>, Status>>,
    {
        self.call(timeout, |client| self.multiplexer.call(request, |request| unary(client, request))).await
    }

    /// Makes one RPC, without retries. It is cancelled as soon as the map says that the store has gone down or changed
    /// its address.
    pub async fn call<T, F>(&self, timeout: Duration, call: impl FnOnce(ValueStoreClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.counters.calls.fetch_add(1, Ordering::Relaxed);
        let mut map = self.map.clone();
        // A store that was down from the start still gets its call, since the map may be behind.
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

        // These are faults of the store and not of the request, so another store or a retry may succeed.
        let mut kind = error.kind();
        if matches!(kind, ErrorKind::Unavailable | ErrorKind::WrongPeer | ErrorKind::Internal) {
            self.mark_suspect();
            kind = ErrorKind::Unavailable;
        }
        Err(Error::new(kind, format!("store {} at {}", self.id, self.address)).caused_by(error))
    }
}
