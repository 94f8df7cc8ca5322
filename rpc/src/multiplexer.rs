//! The caller's end of a multiplexed stream, which takes the small calls to one server.
//!
//! The stream is only a shortcut. A call goes as an RPC of its own whenever the stream is closed or full, so nothing
//! waits for the stream, and a server that does not offer one needs no special case.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_core::limits::{CALLS_PER_STREAM, SMALL_CALL_BYTES, STORE_MESSAGE_BYTES};
use blobweave_proto::v1::multiplexer_client::MultiplexerClient;
use blobweave_proto::v1::small_call::Request;
use blobweave_proto::v1::small_reply::Outcome;
use blobweave_proto::v1::{self as proto, SmallReply};
use blobweave_proto::{Error, ErrorKind};
use futures::channel::mpsc;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Response, Status};

use crate::tls::{Identity, Role};
use crate::{Channel, Transport, trace};

/// A program that makes fewer small calls than this opens no stream.
const CALLS_BEFORE_OPENING: u32 = 8;
/// After a stream has ended or was refused, the next is opened after this many calls.
const CALLS_BEFORE_REOPENING: u32 = 256;
/// More than a call's id and framing add to its request.
const ENVELOPE_BYTES: usize = 32;

/// A request that a multiplexed stream can take.
pub trait SmallCall: Message + Sized {
    type Reply;

    fn into_request(self) -> Request;
    /// `None` if the outcome is that of another kind of call.
    fn reply_from(outcome: Outcome) -> Option<Self::Reply>;
}

macro_rules! small_calls {
    ($($request:ident as $call:ident => $reply:ident as $outcome:ident;)*) => {
        $(impl SmallCall for proto::$request {
            type Reply = proto::$reply;

            fn into_request(self) -> Request {
                Request::$call(self)
            }

            fn reply_from(outcome: Outcome) -> Option<Self::Reply> {
                if let Outcome::$outcome(reply) = outcome { Some(reply) } else { None }
            }
        })*
    };
}

small_calls! {
    PutRequest as Put => PutReply as Put;
    TouchRequest as Touch => TouchReply as Touch;
    GetRequest as Get => GetReply as Get;
    StatRequest as Stat => StatReply as Stat;
    SubmitRequest as Submit => SubmitReply as Submit;
    CarryRequest as Carry => SubmitReply as Submit;
}

#[derive(Debug)]
pub struct Multiplexer {
    /// `None` for a caller under a grant, which gets no stream.
    channel: Option<Channel>,
    state: Arc<Mutex<State>>,
    /// The task that opens the stream and reads its replies.
    reader: Mutex<Option<AbortOnDropHandle<()>>>,
}

#[derive(Debug)]
enum State {
    Closed { calls_before_opening: u32 },
    Opening,
    Open(OpenStream),
}

#[derive(Debug)]
struct OpenStream {
    /// `unanswered` bounds this queue.
    calls: mpsc::UnboundedSender<proto::SmallCall>,
    /// By id. A call stays here after its caller has given up, since the server still works on it.
    unanswered: BTreeMap<u64, oneshot::Sender<Option<Outcome>>>,
    last_id: u64,
}

/// Closes the stream when its reader ends in any way, which fails the calls that are unanswered.
struct CloseOnDrop(Arc<Mutex<State>>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        *self.0.lock() = State::Closed { calls_before_opening: CALLS_BEFORE_REOPENING };
    }
}

impl Multiplexer {
    pub fn new(channel: &Channel, transport: &Transport) -> Self {
        let role = transport.tls_credentials().map(|credentials| Identity::of_credentials(credentials).role);
        Self {
            channel: (!matches!(role, Some(Role::Access(_)))).then(|| channel.clone()),
            state: Arc::new(Mutex::new(State::Closed { calls_before_opening: CALLS_BEFORE_OPENING })),
            reader: Mutex::default(),
        }
    }

    /// Makes one call, on the stream if possible, and otherwise through `unary`.
    pub async fn call<R: SmallCall, F>(
        &self,
        request: R,
        unary: impl FnOnce(R) -> F,
    ) -> Result<Response<R::Reply>, Status>
    where
        F: Future<Output = Result<Response<R::Reply>, Status>>,
    {
        let answer = match self.try_send(request) {
            Ok(answer) => answer.await,
            // Boxed, so that the usual case has a small future.
            Err(request) => return Box::pin(unary(request)).await,
        };
        let error = match answer {
            Ok(Some(Outcome::Refusal(refusal))) => refusal.into(),
            Ok(outcome) => match outcome.and_then(R::reply_from) {
                Some(reply) => return Ok(Response::new(reply)),
                None => Error::new(ErrorKind::Unavailable, "its answer does not fit the call"),
            },
            Err(_) => Error::new(ErrorKind::Unavailable, "the connection ended before the answer"),
        };
        Err(error.into())
    }

    /// Gives the request back if the stream does not take it.
    fn try_send<R: SmallCall>(&self, request: R) -> Result<oneshot::Receiver<Option<Outcome>>, R> {
        let Some(channel) = &self.channel else { return Err(request) };
        // A trace's context travels in the headers of a call.
        if request.encoded_len() + ENVELOPE_BYTES > SMALL_CALL_BYTES || trace::is_traced() {
            return Err(request);
        }
        let mut state = self.state.lock();
        match &mut *state {
            State::Open(stream) if stream.unanswered.len() < CALLS_PER_STREAM && !stream.calls.is_closed() => {
                let (reply_to, answer) = oneshot::channel();
                stream.last_id += 1;
                let call = proto::SmallCall { id: stream.last_id, request: Some(request.into_request()) };
                if stream.calls.unbounded_send(call).is_ok() {
                    stream.unanswered.insert(stream.last_id, reply_to);
                }
                return Ok(answer);
            }
            State::Closed { calls_before_opening: 0 } => {
                *state = State::Opening;
                drop(state);
                let reader = run_stream(channel.clone(), CloseOnDrop(self.state.clone()));
                *self.reader.lock() = Some(AbortOnDropHandle::new(tokio::spawn(reader)));
            }
            State::Closed { calls_before_opening } => *calls_before_opening -= 1,
            State::Opening | State::Open(_) => {}
        }
        Err(request)
    }
}

async fn run_stream(channel: Channel, guard: CloseOnDrop) {
    if let Err(status) = open_and_read(channel, &guard.0).await {
        tracing::debug!("small calls go one by one for a while: {:#}", Error::from(status));
    }
}

async fn open_and_read(channel: Channel, state: &Mutex<State>) -> Result<(), Status> {
    let (calls, outgoing) = mpsc::unbounded();
    let mut client = MultiplexerClient::new(channel).max_decoding_message_size(STORE_MESSAGE_BYTES);
    let mut replies = client.multiplex(outgoing).await?.into_inner();
    *state.lock() = State::Open(OpenStream { calls, unanswered: BTreeMap::new(), last_id: 0 });

    while let Some(SmallReply { id, outcome }) = replies.message().await? {
        let reply_to = match &mut *state.lock() {
            State::Open(stream) => stream.unanswered.remove(&id),
            State::Closed { .. } | State::Opening => None,
        };
        if let Some(reply_to) = reply_to {
            // The caller may have given up.
            drop(reply_to.send(outcome));
        }
    }
    Ok(())
}
