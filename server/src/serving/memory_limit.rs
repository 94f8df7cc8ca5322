//! Backpressure on the pages that enter and leave a store which has a memory limit.
//!
//! HTTP/2 buffers what a client sends, up to each stream's window, whether or not the server reads it. So such a store
//! has small windows, and reads a put only once there is memory for all of it. In the other direction, a reply keeps
//! the memory of its values until the connection has sent it.

use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind};
use blobweave_rpc::memory;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http;

use super::message::{Counted, PREFIX_BYTES, announced_length};
use crate::shares::Shares;

const MAX_PUT_BYTES: usize = 192 << 20;
/// HTTP/2's default window. A client may send this much before it has heard of a smaller one.
pub const SMALLEST_WINDOW_BYTES: usize = 64 << 10;
const LARGEST_WINDOW_BYTES: usize = 16 << 20;
/// Each put that waits holds a window of bytes, so all of them hold an eighth of the limit.
const WAITING_PUTS: usize = 512;
const WINDOWS_IN_LIMIT: usize = 8 * WAITING_PUTS;
/// A put that has waited this long is refused. Its client sends it again, and does not take the store to be down.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// While others wait, a put that has its memory is refused once it is this far behind [`MIN_BYTES_PER_SECOND`]. So a
/// client that has died or trickles holds them up only briefly.
const MAX_LAG: Duration = Duration::from_secs(2);
const MIN_BYTES_PER_SECOND: f64 = (4 << 20) as f64;
/// How often a put that lags looks for others that wait.
const LAG_CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// Bounds how long a client that stops reading keeps memory from the others.
const SEND_TIMEOUT: Duration = Duration::from_secs(2);

/// Permits of which one grant can have half, and all grants three quarters (invariant 11).
struct Pool {
    size: usize,
    all: Arc<Semaphore>,
    all_grants: Arc<Semaphore>,
    by_grant: Shares,
}

pub(super) type Permits = Vec<OwnedSemaphorePermit>;

impl Pool {
    fn new(size: usize) -> Self {
        let [all, all_grants] = [size, size - size / 4].map(|permits| Arc::new(Semaphore::new(permits)));
        Self { size, all, all_grants, by_grant: Shares::new(size / 2) }
    }

    /// What to take, in order. Nothing counts as more than there is, so every put gets through in the end.
    fn demands(&self, grant: Option<&str>, amount: usize) -> Vec<(Arc<Semaphore>, u32)> {
        let amount = amount.min(if grant.is_some() { self.size / 2 } else { self.size }) as u32;
        let of_grant = grant.into_iter().flat_map(|grant| [self.by_grant.of(grant), self.all_grants.clone()]);
        of_grant.chain([self.all.clone()]).map(|source| (source, amount)).collect()
    }

    fn try_take(&self, grant: Option<&str>, amount: usize) -> Option<Permits> {
        self.demands(grant, amount)
            .into_iter()
            .map(|(source, count)| source.try_acquire_many_owned(count).ok())
            .collect()
    }

    async fn take(&self, grant: Option<&str>, amount: usize) -> Option<Permits> {
        let mut permits = Vec::new();
        for (source, count) in self.demands(grant, amount) {
            permits.push(source.acquire_many_owned(count).await.ok()?);
        }
        Some(permits)
    }
}

fn busy() -> Status {
    Error::new(ErrorKind::Busy, "the store is at its memory limit: try again shortly").into()
}

pub(super) struct PutAdmission {
    pub(super) window_bytes: usize,
    memory: Pool,
    waiting: Pool,
}

impl PutAdmission {
    /// `None` if the process has no memory limit.
    pub(super) fn for_process() -> Option<Self> {
        let window_bytes = (memory::limit()? / WINDOWS_IN_LIMIT).clamp(SMALLEST_WINDOW_BYTES, LARGEST_WINDOW_BYTES);
        Some(Self::new(window_bytes, memory::share(MAX_PUT_BYTES, 8), WAITING_PUTS))
    }

    fn new(window_bytes: usize, memory_bytes: usize, waiting_puts: usize) -> Self {
        Self { window_bytes, memory: Pool::new(memory_bytes), waiting: Pool::new(waiting_puts) }
    }

    /// A grant whose puts wait only for its own share holds nobody else up.
    fn holds_others_up(&self, is_granted: bool) -> bool {
        let Pool { all, all_grants, .. } = &self.memory;
        self.waiting.all.available_permits() < self.waiting.size
            && (all.available_permits() == 0 || (is_granted && all_grants.available_permits() == 0))
    }

    /// Waits until there is memory for a put. Gives its whole body, and the permits to keep until it is answered.
    pub(super) async fn admit(self: Arc<Self>, grant: Option<&str>, body: Body) -> Result<(Body, Permits), Status> {
        let mut rest = BodyStream::new(body);
        let mut first_frames = Vec::new();
        let mut prefix = Vec::with_capacity(PREFIX_BYTES);
        while prefix.len() < PREFIX_BYTES
            && let Some(frame) = rest.try_next().await?
        {
            if let Some(chunk) = frame.data_ref().filter(|chunk| !chunk.is_empty()) {
                prefix.extend(chunk.iter().take(PREFIX_BYTES - prefix.len()));
                first_frames.push(Ok(frame));
            }
        }

        let length = announced_length(&prefix).unwrap_or(0);
        let _place = self.waiting.try_take(grant, 1).ok_or_else(busy)?;
        let permits = timeout(WAIT_TIMEOUT, self.memory.take(grant, length)).await.ok().flatten().ok_or_else(busy)?;

        let is_granted = grant.is_some();
        let rest = stream::try_unfold((rest, Instant::now() + MAX_LAG), move |(mut rest, mut due)| {
            let admission = self.clone();
            async move {
                let frame = loop {
                    match timeout_at(due, rest.try_next()).await {
                        Ok(frame) => break frame?,
                        Err(_) if admission.holds_others_up(is_granted) => return Err(busy()),
                        Err(_) => due = Instant::now() + LAG_CHECK_INTERVAL,
                    }
                };
                let bytes = frame.as_ref().and_then(|frame| frame.data_ref()).map_or(0, Bytes::len);
                let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND);
                Ok(frame.map(|frame| (frame, (rest, (due + earned).min(Instant::now() + MAX_LAG)))))
            }
        });
        Ok((Body::new(StreamBody::new(stream::iter(first_frames).chain(rest))), permits))
    }
}

/// In the extensions of a reply: values that count against the store's memory for replies for as long as they exist.
#[derive(Clone)]
pub struct ReplyValues(pub Vec<Bytes>);

/// Keeps the [`ReplyValues`] of a reply until its body has been sent or dropped.
pub(super) fn count_until_sent(mut response: http::Response<Body>) -> http::Response<Body> {
    let Some(ReplyValues(values)) = response.extensions_mut().remove() else { return response };
    let sent = CancellationToken::new();
    let unsent = Arc::new(sent.clone().drop_guard());
    tokio::spawn(async move {
        drop(timeout(SEND_TIMEOUT, sent.cancelled()).await);
        drop(values);
    });
    let count = move |bytes| Bytes::from_owner(Counted { bytes, _guard: unsent.clone() });
    response.map(|body| Body::new(body.map_frame(move |frame| frame.map_data(&count))))
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;
    use http_body::Frame;

    use super::*;

    /// A put that announces `length` bytes, one byte at a time, and never sends them.
    fn stalled_put(length: u32) -> Body {
        let prefix = [0].into_iter().chain(length.to_be_bytes());
        let frames = prefix.map(|byte| Ok::<_, Status>(Frame::data(Bytes::from(vec![byte]))));
        Body::new(StreamBody::new(stream::iter(frames).chain(stream::pending())))
    }

    fn kind<T>(outcome: Result<T, Status>) -> Option<ErrorKind> {
        outcome.err().map(|status| Error::from(status).kind())
    }

    #[tokio::test(start_paused = true)]
    async fn puts_wait_for_memory_and_one_grant_can_take_only_half() {
        let admission = Arc::new(PutAdmission::new(0, 100, 4));
        let admit = |grant, length| admission.clone().admit(grant, stalled_put(length));
        let (_, first) = admit(Some("greedy"), 50).await.unwrap();
        let mut second = pin!(admit(Some("greedy"), 50));
        let mut third = pin!(admit(Some("greedy"), 50));
        assert!(poll!(&mut second).is_pending() && poll!(&mut third).is_pending());
        let began = Instant::now();
        assert_eq!(kind(admit(Some("greedy"), 1).await), Some(ErrorKind::Busy));
        admit(Some("other"), 25).await.unwrap();
        assert_eq!(began.elapsed(), Duration::ZERO);

        drop(first);
        let (body, second) = second.await.unwrap();
        let mut body = pin!(body.collect());
        assert!(timeout(2 * MAX_LAG, &mut body).await.is_err(), "only its own grant waits");
        assert_eq!(kind(third.await), Some(ErrorKind::Busy));
        let mut admin = pin!(admit(None, 60));
        assert!(poll!(&mut admin).is_pending());
        assert_eq!(kind(body.await), Some(ErrorKind::Busy));
        drop(second);
        drop(admin.await.unwrap());
        let (alone, _permits) = admit(None, 1000).await.unwrap();
        assert!(timeout(WAIT_TIMEOUT, alone.collect()).await.is_err(), "a slow put harms nobody while none waits");
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_holds_its_values_until_it_is_sent_or_its_reader_has_stalled() {
        for is_sent in [true, false] {
            let value = Bytes::from(vec![1; 10]);
            let mut response = http::Response::new(Body::new(String::from("encoded")));
            response.extensions_mut().insert(ReplyValues(vec![value.clone()]));
            let unsent = count_until_sent(response).into_body().frame().await;
            tokio::time::sleep(SEND_TIMEOUT / 2).await;
            assert!(!value.is_unique());

            let _stalled = unsent.filter(|_| !is_sent);
            tokio::time::sleep(if is_sent { SEND_TIMEOUT / 4 } else { SEND_TIMEOUT }).await;
            assert!(value.is_unique());
        }
    }
}
