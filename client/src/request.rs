//! Calls to the leader. A query is simply retried. A change goes through the `Submit` RPC with a request id, which
//! makes its retries idempotent.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use blobweave_core::id::VolumeId;
use blobweave_core::limits::MANAGER_MESSAGE_BYTES;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::v1::submit_request::Action;
use blobweave_rpc::{CallTimeouts, Channel, LONG_POLL, Multiplexer, runtime};
use bytes::Bytes;
use prost::Message;
use tonic::{Response, Status};

use crate::{Client, Error, ErrorKind, Result};

/// The volume of an action that concerns no single volume.
const NO_VOLUME: VolumeId = VolumeId(0);
/// More than the request id and the fields that go with it add to a message.
const REQUEST_ID_ALLOWANCE_BYTES: usize = 64;

/// Calls one method of the leader, with retries up to the client's timeout. The optional last argument is how long the
/// leader may work or wait before it answers.
macro_rules! call_leader {
    ($client:expr, $method:ident, $request:expr) => {
        $crate::request::call_leader!($client, $method, $request, std::time::Duration::ZERO)
    };
    ($client:expr, $method:ident, $request:expr, $server_time:expr) => {
        $client.call($server_time, $request, |mut manager, request| async move { manager.$method(request).await })
    };
}
pub(crate) use call_leader;

/// The idempotency key of a change. The managers remember the replies to recent requests, and answer a repeated id with
/// the first reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RequestId {
    pub random: u128,
    /// The cluster's count of requests when the id was made. If the managers no longer remember that far back, they
    /// cannot recognise a repeat, and answer `Forgotten`.
    pub since: u64,
}

/// The cause of a `Forgotten` that answers the only copy which a call has sent under a given id. The change has taken
/// effect only if it was sent under that id before.
#[derive(Debug)]
pub struct SentOnce;

impl fmt::Display for SentOnce {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("its id was too old when this call first sent it")
    }
}

impl std::error::Error for SentOnce {}

impl Client {
    /// The function behind [`call_leader`].
    pub(crate) async fn call<R: Clone, T, F>(
        &self,
        server_time: Duration,
        request: R,
        method: impl Fn(ManagerClient<Channel>, R) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.call_multiplexed(server_time, |manager, _| method(manager, request.clone())).await
    }

    async fn call_multiplexed<T, F>(
        &self,
        server_time: Duration,
        attempt: impl FnMut(ManagerClient<Channel>, Arc<Multiplexer>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.session().count_call();
        let timeouts = CallTimeouts { retry_for: self.config().connect.timeout, server_time };
        self.session().managers().call_multiplexed(timeouts, attempt).await
    }

    pub(crate) async fn stat(&self, request: &proto::StatRequest) -> Result<proto::StatReply> {
        let attempt = |mut manager: ManagerClient<Channel>, multiplexer: Arc<Multiplexer>| async move {
            multiplexer.call(request.clone(), |request| manager.stat(request)).await
        };
        self.call_multiplexed(Duration::ZERO, attempt).await
    }

    /// Submits a change that concerns no single volume.
    pub(crate) async fn submit(&self, action: Action) -> Result<proto::SubmitReply> {
        self.submit_to(NO_VOLUME, action).await
    }

    /// Submits a change. However often it has to be sent, it takes effect once.
    pub(crate) async fn submit_to(&self, volume: VolumeId, action: Action) -> Result<proto::SubmitReply> {
        self.submit_repeatable(volume, action, None, None, u64::MAX).await
    }

    /// Like [`Client::submit_to`], under `given_id` if there is one. The managers keep the replies from
    /// `repeatable_since` on, also those that this client has got. `page` is the one that a commit carries.
    pub(crate) async fn submit_repeatable(
        &self,
        volume: VolumeId,
        action: Action,
        page: Option<&proto::CarriedPage>,
        given_id: Option<RequestId>,
        repeatable_since: u64,
    ) -> Result<proto::SubmitReply> {
        // The leader holds a tag back until its version is safe on disk.
        let is_tag = matches!(action, Action::CreateTag(_) | Action::TagTogether(_));
        let flush_time = if is_tag { LONG_POLL } else { Duration::ZERO };
        let mut request = proto::SubmitRequest { volume: volume.0, action: Some(action), ..Default::default() };
        let bytes = request.encoded_len();
        if bytes + REQUEST_ID_ALLOWANCE_BYTES > MANAGER_MESSAGE_BYTES {
            let message = format!("a commit of {bytes} bytes is over the limit on a message, 16 MiB: split it");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        // A microsecond for each byte is ample for sending and applying the request.
        let server_time = Duration::from_micros(bytes as u64) + flush_time;

        // Another process may repeat a given id, so its reply cannot be filed under this client.
        request.client = if given_id.is_some() { 0 } else { self.unanswered().client };
        loop {
            let since = || given_id.map_or_else(|| self.session().request_count(), |id| id.since);
            let waiting = self.unanswered().add(volume, since);
            request.id = Bytes::copy_from_slice(&given_id.map_or_else(runtime::random, |id| id.random).to_be_bytes());
            request.since = waiting.since;
            request.answered_before = waiting.oldest.min(repeatable_since);
            let attempts = AtomicU32::new(0);
            let send = |mut manager: ManagerClient<Channel>, multiplexer: Arc<Multiplexer>| {
                attempts.fetch_add(1, Ordering::Relaxed);
                let request = request.clone();
                async move {
                    let Some(page) = page.cloned() else {
                        return multiplexer.call(request, |request| manager.submit(request)).await;
                    };
                    let request = proto::CarryRequest { request: Some(request), page: Some(page) };
                    multiplexer.call(request, |request| manager.carry(request)).await
                }
            };
            match self.call_multiplexed(server_time, send).await {
                Ok(reply) => {
                    self.session().observe_request_count(reply.count);
                    return Ok(reply);
                }
                // Our count of requests may be out of date, and the next id needs a current one, whoever makes it.
                Err(error) if error.kind() == ErrorKind::Forgotten => {
                    let refreshed = self.session().refresh_request_count(self.config().connect.timeout).await;
                    // Only a fresh id that was sent just once cannot have taken effect.
                    if attempts.into_inner() > 1 {
                        return Err(error);
                    } else if given_id.is_some() {
                        return Err(error.caused_by(SentOnce));
                    }
                    refreshed?;
                }
                Err(error) => return Err(error),
            }
        }
    }
}
