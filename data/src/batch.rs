//! Batching calls to one store, without timers.
//!
//! A queue has a few sender tasks, each with at most one RPC in flight. A call goes at once if another sender may
//! start. Otherwise it waits, and goes in one batch with the calls that queue up behind it. So an idle store sees no
//! added latency, and a busy one sees large batches.

use std::collections::VecDeque;
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

/// A batch ends with the call that takes it to this size, or to [`MAX_BATCH_CALLS`].
const BATCH_BYTES: usize = 4 << 20;
const MAX_BATCH_CALLS: usize = 1024;

/// A kind of call of which many can share one RPC.
pub(crate) trait Call: Sized + Send + 'static {
    type Peer: Send + Sync + 'static;
    type Reply: Send + 'static;
    /// The number of sender tasks that one queue may have.
    const MAX_BATCHES_IN_FLIGHT: usize;

    /// About how much the call adds to the request or to the reply.
    fn bytes(&self) -> usize;
    /// Whether the call may join a batch that begins with `first`.
    fn can_batch_with(&self, first: &Self) -> bool;
    /// Sends a batch of at least one call, and returns one reply for each call, in order.
    fn send(peer: &Self::Peer, calls: Vec<Self>) -> impl Future<Output = Result<Vec<Self::Reply>>> + Send;
}

type ReplyTo<C> = oneshot::Sender<Result<<C as Call>::Reply>>;

/// The calls of one kind that wait for one store. The queue has no limit of its own: its callers' windows bound it.
pub(crate) struct Queue<C: Call> {
    peer: Arc<C::Peer>,
    state: Mutex<QueueState<C>>,
}

struct QueueState<C: Call> {
    waiting: VecDeque<QueuedCall<C>>,
    senders: usize,
    /// A sender was spawned and has not taken its first batch yet. It will take what is queued until then, so no other
    /// sender is needed.
    sender_starting: bool,
}

struct QueuedCall<C: Call> {
    call: C,
    reply_to: ReplyTo<C>,
    span: Span,
}

struct Batch<C: Call> {
    calls: Vec<C>,
    /// One for each call.
    reply_to: Vec<ReplyTo<C>>,
    /// The span of the first call that is being traced.
    span: Span,
}

impl<C: Call> Queue<C> {
    pub(crate) fn new(peer: Arc<C::Peer>) -> Arc<Self> {
        let state = QueueState { waiting: VecDeque::new(), senders: 0, sender_starting: false };
        Arc::new(Self { peer, state: Mutex::new(state) })
    }

    /// Queues a call and waits for its reply. If the future is dropped before its batch leaves, the call is not sent.
    pub(crate) async fn call(self: &Arc<Self>, call: C) -> Result<C::Reply> {
        let (reply_to, reply) = oneshot::channel();
        {
            let mut state = self.state.lock();
            // Behind an unresponsive store, cancelled calls would otherwise pile up with their pages.
            while state.waiting.pop_front_if(|queued| queued.reply_to.is_closed()).is_some() {}
            state.waiting.push_back(QueuedCall { call, reply_to, span: Span::current() });
            self.spawn_sender_if_needed(&mut state);
        }
        reply.await.map_err(|_| Error::new(ErrorKind::Unavailable, "a store left part of a batch unanswered"))?
    }

    fn spawn_sender_if_needed(self: &Arc<Self>, state: &mut QueueState<C>) {
        if !state.sender_starting && !state.waiting.is_empty() && state.senders < C::MAX_BATCHES_IN_FLIGHT {
            state.sender_starting = true;
            state.senders += 1;
            tokio::spawn(self.clone().run_sender());
        }
    }

    /// Sends one batch after another until the queue is empty.
    async fn run_sender(self: Arc<Self>) {
        let mut is_starting = true;
        while let Some(Batch { calls, reply_to, span }) = self.next_batch(is_starting) {
            is_starting = false;
            // Passing a reply on fails only if its caller has gone.
            match C::send(&self.peer, calls).instrument(span).await {
                Ok(replies) => {
                    for (caller, reply) in reply_to.into_iter().zip(replies) {
                        let _ = caller.send(Ok(reply));
                    }
                }
                Err(error) => {
                    for caller in reply_to {
                        let _ = caller.send(Err(error.clone()));
                    }
                }
            }
        }
    }

    /// Takes a sender's next batch. `None` means that the queue is empty, and that the sender no longer counts.
    fn next_batch(self: &Arc<Self>, is_starting: bool) -> Option<Batch<C>> {
        let mut state = self.state.lock();
        if is_starting {
            state.sender_starting = false;
        }

        let mut batch = Batch::<C> { calls: Vec::new(), reply_to: Vec::new(), span: Span::none() };
        let mut bytes = 0;
        while bytes < BATCH_BYTES && batch.calls.len() < MAX_BATCH_CALLS {
            let fits =
                |queued: &mut QueuedCall<C>| batch.calls.first().is_none_or(|first| queued.call.can_batch_with(first));
            let Some(QueuedCall { call, reply_to, span }) = state.waiting.pop_front_if(fits) else { break };
            if reply_to.is_closed() {
                continue;
            }
            if batch.span.is_disabled() {
                batch.span = span;
            }
            bytes += call.bytes();
            batch.calls.push(call);
            batch.reply_to.push(reply_to);
        }

        if batch.calls.is_empty() {
            debug_assert!(state.waiting.is_empty(), "a sender must not leave calls behind");
            state.senders -= 1;
            return None;
        }
        self.spawn_sender_if_needed(&mut state);
        Some(batch)
    }
}

#[cfg(test)]
mod tests {
    use futures::future::try_join_all;

    use super::*;

    /// Batches with numbers of the same ten, and gets its double as the reply. The peer records the batches.
    struct Double(u32);

    impl Call for Double {
        type Peer = Mutex<Vec<Vec<u32>>>;
        type Reply = u32;
        const MAX_BATCHES_IN_FLIGHT: usize = 1;

        fn bytes(&self) -> usize {
            BATCH_BYTES / 2
        }

        fn can_batch_with(&self, first: &Self) -> bool {
            self.0 / 10 == first.0 / 10
        }

        async fn send(peer: &Self::Peer, calls: Vec<Self>) -> Result<Vec<u32>> {
            peer.lock().push(calls.iter().map(|Self(number)| *number).collect());
            Ok(calls.iter().map(|Self(number)| number * 2).collect())
        }
    }

    #[tokio::test]
    async fn a_batch_ends_at_its_size_or_at_a_call_that_does_not_fit() {
        let batches = Arc::new(Mutex::new(Vec::new()));
        let queue = Queue::new(batches.clone());
        let replies = try_join_all([1, 2, 3, 11, 12].map(|number| queue.call(Double(number)))).await.unwrap();
        assert_eq!(replies, [2, 4, 6, 22, 24]);
        assert_eq!(*batches.lock(), [vec![1, 2], vec![3], vec![11, 12]]);
    }
}
