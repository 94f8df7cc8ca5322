//! The memory that the holders of one grant may take on a server with their calls (invariant 11).
//!
//! A request counts from its first bytes until it is answered, and a reply until the connection has sent it. So callers
//! that never finish sending, or never read, use up only their own grant's share. Small messages are covered by the
//! limit on calls, so no amount of data keeps a session or a lease from being renewed.
//!
//! A call waits for the memory of its reply. It cannot wait for that of its request: HTTP/2's windows are larger than
//! most requests, so the connection would hold the bytes meanwhile. Such a request is refused at its first bytes.

use std::sync::Arc;

use blobweave_core::limits::{GRANT_CALLS, GRANT_MESSAGE_BYTES, GRANT_PUT_BYTES, STORE_MESSAGE_BYTES};
use blobweave_proto::{Error, ErrorKind};
use blobweave_rpc::memory;
use bytes::Bytes;
use futures::{TryStreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyStream, StreamBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http;

use super::message::{Counted, PREFIX_BYTES, PUT, announced_length};
use crate::shares::Shares;

/// A message of up to this size takes no memory besides its call's.
const SMALL_MESSAGE_BYTES: usize = 16 << 10;
const SUBMIT: &str = "blobweave.v1.Manager/Submit";

/// One limit, which each grant has for itself.
struct Limit {
    shares: Shares,
    size: usize,
    unit: &'static str,
    /// What tells a client to back off and send the call again.
    refusal_kind: ErrorKind,
}

impl Limit {
    fn new(size: usize, unit: &'static str, refusal_kind: ErrorKind) -> Self {
        Self { shares: Shares::new(size), size, unit, refusal_kind }
    }

    fn refusal(&self, grant: &str) -> Status {
        let Self { size, unit, .. } = self;
        let message =
            format!("grant {grant} is at its limit of {size} {unit} on one server: make fewer calls at a time");
        Error::new(self.refusal_kind, message).into()
    }

    /// Nothing counts as more than the whole limit, so every message gets through in the end.
    fn permits(&self, amount: usize) -> u32 {
        amount.min(self.size) as u32
    }

    fn try_take(&self, grant: &str, amount: usize) -> Result<OwnedSemaphorePermit, Status> {
        self.shares.of(grant).try_acquire_many_owned(self.permits(amount)).map_err(|_| self.refusal(grant))
    }

    async fn take(&self, grant: &str, amount: usize) -> Result<OwnedSemaphorePermit, Status> {
        let share: Arc<Semaphore> = self.shares.of(grant);
        share.acquire_many_owned(self.permits(amount)).await.map_err(|_| self.refusal(grant))
    }
}

pub(super) struct GrantMemory {
    calls: Limit,
    puts: Limit,
    other_requests: Limit,
    replies: Limit,
}

impl Default for GrantMemory {
    fn default() -> Self {
        Self::new(GRANT_PUT_BYTES, memory::share(GRANT_MESSAGE_BYTES, 8))
    }
}

fn counted_bytes(message_bytes: usize) -> usize {
    if message_bytes > SMALL_MESSAGE_BYTES { message_bytes } else { 0 }
}

fn body_of(frames: impl IntoIterator<Item = Frame<Bytes>, IntoIter: Send + 'static>) -> Body {
    Body::new(StreamBody::new(stream::iter(frames.into_iter().map(Ok::<_, Status>))))
}

impl GrantMemory {
    fn new(put_bytes: usize, message_bytes: usize) -> Self {
        Self {
            calls: Limit::new(GRANT_CALLS, "calls", ErrorKind::Unavailable),
            // A store that is `Busy` is not taken to be down, and its pages do not go to another group.
            puts: Limit::new(put_bytes, "bytes of puts", ErrorKind::Busy),
            // Any other kind would tell a client that no earlier attempt at its commit has taken effect.
            other_requests: Limit::new(message_bytes, "bytes of requests", ErrorKind::Unavailable),
            replies: Limit::new(message_bytes, "bytes of unsent replies", ErrorKind::Unavailable),
        }
    }

    /// Passes a unary call to `serve`, and counts its messages against the grant.
    ///
    /// A reply for which there is no memory is dropped, and the call is served again once there is. That is safe, since
    /// every call may be retried.
    pub(super) async fn serve<F: Future<Output = http::Response<Body>>>(
        &self,
        grant: &str,
        method: &str,
        request: http::Request<Body>,
        serve: impl Fn(http::Request<Body>) -> F,
    ) -> Result<http::Response<Body>, Status> {
        let call = self.calls.try_take(grant, 1)?;
        let (head, body) = request.into_parts();
        let limit = if method == PUT { &self.puts } else { &self.other_requests };
        let (mut message, _request_memory) = receive(body, grant, limit).await?;
        // A put has no reply to speak of. A client must know of each time that its change was submitted.
        let may_repeat = method != PUT && method != SUBMIT;

        let mut awaited: Option<OwnedSemaphorePermit> = None;
        loop {
            let chunks = if may_repeat { message.clone() } else { std::mem::take(&mut message) };
            let request = http::Request::from_parts(head.clone(), body_of(chunks.into_iter().map(Frame::data)));
            let response = serve(request).await;
            // A failure is all in the headers.
            if response.headers().contains_key(Status::GRPC_STATUS) {
                return Ok(response);
            }
            // Encoding the reply at once frees what its values held of memory that all callers share.
            let (reply_head, body) = response.into_parts();
            let frames: Vec<_> = BodyStream::new(body).try_collect().await?;
            let bytes = counted_bytes(frames.iter().filter_map(Frame::data_ref).map(Bytes::len).sum());

            let enough = awaited.take().filter(|memory| memory.num_permits() >= self.replies.permits(bytes) as usize);
            match enough.map_or_else(|| self.replies.try_take(grant, bytes), Ok) {
                Ok(memory) => {
                    let permits = Arc::new([call, memory]);
                    let count = move |bytes| Bytes::from_owner(Counted { bytes, _guard: permits.clone() });
                    let counted = frames.into_iter().map(move |frame| frame.map_data(&count));
                    return Ok(http::Response::from_parts(reply_head, body_of(counted)));
                }
                Err(refusal) if !may_repeat => return Err(refusal),
                Err(_) => drop(frames),
            }
            awaited = Some(self.replies.take(grant, bytes).await?);
        }
    }
}

/// Reads a request's one message. Its memory is taken all at once, so that requests which have half arrived cannot
/// keep one another from finishing.
async fn receive(body: Body, grant: &str, limit: &Limit) -> Result<(Vec<Bytes>, Option<OwnedSemaphorePermit>), Status> {
    let mut frames = BodyStream::new(body);
    let mut chunks = Vec::new();
    let mut small_chunks = Vec::new();
    let mut prefix = Vec::with_capacity(PREFIX_BYTES);
    let mut received_bytes = 0;
    let mut memory = None;
    while let Some(frame) = frames.try_next().await? {
        let Ok(chunk) = frame.into_data() else { continue };
        prefix.extend(chunk.iter().take(PREFIX_BYTES - prefix.len()));
        received_bytes += chunk.len();
        if let Some(length) = announced_length(&prefix) {
            if length > STORE_MESSAGE_BYTES {
                let message = format!("a request of {length} bytes is over the limit on a message: split it");
                return Err(Error::new(ErrorKind::TooLarge, message).into());
            }
            if received_bytes > PREFIX_BYTES + length {
                return Err(Error::new(ErrorKind::Invalid, "a call has more than one request: send only one").into());
            }
            if memory.is_none() {
                memory = Some(limit.try_take(grant, counted_bytes(length))?);
            }
        }
        // Tiny chunks are joined, since each would take more memory than its bytes.
        if chunk.len() < SMALL_MESSAGE_BYTES {
            small_chunks.extend_from_slice(&chunk);
        } else {
            chunks.extend([std::mem::take(&mut small_chunks).into(), chunk]);
        }
    }
    chunks.push(small_chunks.into());
    chunks.retain(|chunk| !chunk.is_empty());
    Ok((chunks, memory))
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::{StreamExt, poll};
    use http_body_util::BodyExt;

    use super::*;

    const SHARE_BYTES: usize = 1 << 20;
    const LARGE_BYTES: usize = SHARE_BYTES * 2 / 3;
    const GET: &str = "blobweave.v1.ValueStore/Get";

    fn prefix(length: usize) -> Vec<u8> {
        [&[0], &(length as u32).to_be_bytes()[..]].concat()
    }

    /// A message whose prefix is split over two frames.
    fn message(length: usize) -> Body {
        let mut bytes = Bytes::from([prefix(length), vec![7; length]].concat());
        body_of([bytes.split_to(2), bytes].map(Frame::data))
    }

    /// Makes a call whose handler reads the whole request, and returns the reply's bytes as a connection holds them.
    async fn call(
        memory: &GrantMemory,
        grant: &str,
        method: &str,
        request: Body,
        reply: usize,
    ) -> Result<Bytes, Error> {
        let serve = |request: http::Request<Body>| async move {
            let received = request.into_body().collect().await.unwrap().to_bytes();
            assert_eq!(received[..PREFIX_BYTES], prefix(received.len() - PREFIX_BYTES));
            http::Response::new(body_of([Frame::data(vec![0; reply].into())]))
        };
        let response = memory.serve(grant, method, http::Request::new(request), serve).await?;
        Ok(response.into_body().frame().await.unwrap().unwrap().into_data().unwrap())
    }

    #[tokio::test]
    async fn a_read_waits_until_its_grant_has_taken_its_earlier_replies() {
        let memory = GrantMemory::new(SHARE_BYTES, SHARE_BYTES);
        let unsent = call(&memory, "slow", GET, message(1), LARGE_BYTES).await.unwrap();
        let mut waiting = pin!(call(&memory, "slow", GET, message(1), 2 * SHARE_BYTES));
        assert!(poll!(&mut waiting).is_pending());

        call(&memory, "other", GET, message(1), LARGE_BYTES).await.unwrap();
        call(&memory, "slow", SUBMIT, message(LARGE_BYTES), SMALL_MESSAGE_BYTES).await.unwrap();
        let refusal = call(&memory, "slow", SUBMIT, message(1), LARGE_BYTES).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unavailable);
        drop(unsent);
        assert_eq!(waiting.await.unwrap().len(), 2 * SHARE_BYTES);
    }

    #[tokio::test]
    async fn puts_past_the_limit_are_refused_by_name_and_hold_up_no_other_call() {
        let memory = GrantMemory::new(SHARE_BYTES, SHARE_BYTES);
        let begun = stream::iter([Ok::<_, Status>(Frame::data(Bytes::from(prefix(SHARE_BYTES))))]);
        let stalled = Body::new(StreamBody::new(begun.chain(stream::pending())));
        let mut unfinished = Box::pin(call(&memory, "slow", PUT, stalled, 1));
        assert!(poll!(&mut unfinished).is_pending());

        let refusal = call(&memory, "slow", PUT, message(LARGE_BYTES), 1).await.unwrap_err();
        assert!(refusal.kind() == ErrorKind::Busy && refusal.to_string().contains("limit of 1048576 bytes of puts"));
        call(&memory, "slow", GET, message(LARGE_BYTES), LARGE_BYTES).await.unwrap();
        call(&memory, "other", PUT, message(LARGE_BYTES), 1).await.unwrap();
        drop(unfinished);
        call(&memory, "slow", PUT, message(LARGE_BYTES), 1).await.unwrap();
    }

    #[tokio::test]
    async fn a_request_that_can_never_be_taken_is_refused_for_good() {
        let memory = GrantMemory::default();
        for (bytes, kind) in [(prefix(1 << 30), ErrorKind::TooLarge), (prefix(0).repeat(2), ErrorKind::Invalid)] {
            let request = body_of([Frame::data(bytes.into())]);
            assert_eq!(call(&memory, "odd", PUT, request, 1).await.unwrap_err().kind(), kind);
        }
    }
}
