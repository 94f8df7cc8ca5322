//! The server's end of a multiplexed stream. Each call on it is counted and served like an RPC of its own.
//!
//! Callers under a grant get no stream: their calls must each pass the limits of the [auth layer](super::auth_layer).

use std::sync::Arc;

use blobweave_core::limits::{CALLS_PER_STREAM, SMALL_CALL_BYTES};
use blobweave_proto::Error;
use blobweave_proto::convert::required;
use blobweave_proto::v1::multiplexer_server::{Multiplexer, MultiplexerServer};
use blobweave_proto::v1::small_call::Request as SmallRequest;
use blobweave_proto::v1::small_reply::Outcome;
use blobweave_proto::v1::{SmallCall, SmallReply};
use futures::StreamExt;
use futures::stream::{BoxStream, FuturesUnordered};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataMap;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{Caller, metrics};

/// A service whose calls can come on a multiplexed stream.
pub trait SmallCalls: Send + Sync + 'static {
    fn serve(&self, origin: &Origin, request: SmallRequest) -> impl Future<Output = Result<Outcome, Status>> + Send;
}

/// Where the calls of one stream come from.
pub struct Origin {
    caller: Caller,
    pub headers: MetadataMap,
}

impl Origin {
    /// A message of the stream as a request from its caller, without the headers.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.extensions_mut().insert(self.caller.clone());
        request
    }
}

/// The answer to a call of another role's service.
pub fn not_served() -> Status {
    Status::unimplemented("")
}

pub struct Streams<S> {
    service: Arc<S>,
    stop: CancellationToken,
}

/// The streams end at `stop`.
pub fn server<S: SmallCalls>(service: Arc<S>, stop: CancellationToken) -> MultiplexerServer<Streams<S>> {
    MultiplexerServer::new(Streams { service, stop }).max_decoding_message_size(SMALL_CALL_BYTES)
}

#[tonic::async_trait]
impl<S: SmallCalls> Multiplexer for Streams<S> {
    type MultiplexStream = BoxStream<'static, Result<SmallReply, Status>>;

    async fn multiplex(
        &self,
        request: Request<Streaming<SmallCall>>,
    ) -> Result<Response<Self::MultiplexStream>, Status> {
        let caller = Caller::of(&request);
        let (headers, _, calls) = request.into_parts();
        let (replies, outgoing) = mpsc::channel(CALLS_PER_STREAM);
        let stream = serve_stream(self.service.clone(), Origin { caller, headers }, calls, replies);
        // The calls have a task of their own, since they must go on and release their locks while the caller reads nothing.
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(stream));
        Ok(Response::new(ReceiverStream::new(outgoing).map(Ok).boxed()))
    }
}

/// Reads a call only once there is a place for its reply, which bounds the calls in progress and the unsent replies.
async fn serve_stream<S: SmallCalls>(
    service: Arc<S>,
    origin: Origin,
    calls: Streaming<SmallCall>,
    replies: mpsc::Sender<SmallReply>,
) {
    let (service, origin, replies) = (&*service, &origin, &replies);
    let mut admitted = std::pin::pin!(futures::stream::unfold(calls, |mut calls| async move {
        let place = replies.reserve().await.ok()?;
        Some(((place, calls.message().await.ok()??), calls))
    }));
    let mut in_progress = FuturesUnordered::new();
    let serve = async {
        loop {
            tokio::select! {
                biased;
                Some(()) = in_progress.next() => {}
                next = admitted.next() => {
                    let Some((place, SmallCall { id, request })) = next else { break };
                    in_progress.push(async move {
                        place.send(SmallReply { id, outcome: Some(answer(service, origin, request).await) });
                    });
                }
            }
        }
        while in_progress.next().await.is_some() {}
    };
    tokio::select! {
        biased;
        () = serve => {}
        () = replies.closed() => {}
    }
}

async fn answer<S: SmallCalls>(service: &S, origin: &Origin, request: Option<SmallRequest>) -> Outcome {
    let started = Instant::now();
    let method = request.as_ref().map_or(metrics::NO_METHOD, method_of);
    let served = async {
        let request = required(request, "request")?;
        let _in_progress = origin.caller.begin_call(method)?;
        service.serve(origin, request).await
    };
    let served = served.await;
    metrics::record_call(method, served.as_ref().map_or_else(Status::code, |_| Code::Ok), started.elapsed());
    served.unwrap_or_else(|status| Outcome::Refusal(Error::from(status).into()))
}

fn method_of(request: &SmallRequest) -> &'static str {
    match request {
        SmallRequest::Put(_) => "blobweave.v1.ValueStore/Put",
        SmallRequest::Touch(_) => "blobweave.v1.ValueStore/Touch",
        SmallRequest::Get(_) => "blobweave.v1.ValueStore/Get",
        SmallRequest::Stat(_) => "blobweave.v1.Manager/Stat",
        SmallRequest::Submit(_) => "blobweave.v1.Manager/Submit",
        SmallRequest::Carry(_) => "blobweave.v1.Manager/Carry",
    }
}
