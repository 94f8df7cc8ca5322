//! Batching without timers: a call goes at once if a sender is free, and otherwise with those that queue up behind it.

use std::collections::VecDeque;
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

const BATCH_BYTES: usize = 4 << 20;
const BATCH_CALLS: usize = 1024;

pub(super) trait Call: Sized + Send + 'static {
    type Peer: Send + Sync + 'static;
    type Reply: Send + 'static;
    /// Batches in flight to one peer.
    const SENDERS: usize;

    fn bytes(&self) -> usize;
    fn goes_with(&self, first: &Self) -> bool;
    /// One reply for each call, in order. There is at least one call.
    fn send(peer: &Self::Peer, calls: Vec<Self>) -> impl Future<Output = Result<Vec<Self::Reply>>> + Send;
}

type Waiter<C> = oneshot::Sender<Result<<C as Call>::Reply>>;

/// Its length is bounded by its callers' windows.
pub(super) struct Queue<C: Call> {
    peer: Arc<C::Peer>,
    state: Mutex<State<C>>,
}

struct State<C: Call> {
    waiting: VecDeque<(C, Waiter<C>, Span)>,
    senders: usize,
    /// A sender was spawned and has not yet looked at the queue.
    starting: bool,
}

impl<C: Call> Queue<C> {
    pub(super) fn new(peer: Arc<C::Peer>) -> Arc<Self> {
        Arc::new(Self { peer, state: Mutex::new(State { waiting: VecDeque::new(), senders: 0, starting: false }) })
    }

    pub(super) async fn call(self: &Arc<Self>, call: C) -> Result<C::Reply> {
        let (waiter, reply) = oneshot::channel();
        {
            let mut state = self.state.lock();
            // Behind a silent store, calls whose callers gave up would pile up with their pages.
            while state.waiting.pop_front_if(|(_, waiter, _)| waiter.is_closed()).is_some() {}
            state.waiting.push_back((call, waiter, Span::current()));
            self.add_sender(&mut state);
        }
        reply.await.map_err(|_| Error::new(ErrorKind::Unavailable, "a store left part of a batch unanswered"))?
    }

    fn add_sender(self: &Arc<Self>, state: &mut State<C>) {
        if !state.starting && !state.waiting.is_empty() && state.senders < C::SENDERS {
            (state.starting, state.senders) = (true, state.senders + 1);
            tokio::spawn(self.clone().send_all());
        }
    }

    async fn send_all(self: Arc<Self>) {
        let mut first = true;
        while let Some((calls, waiters, span)) = self.take_batch(std::mem::take(&mut first)) {
            match C::send(&self.peer, calls).instrument(span).await {
                Ok(replies) => {
                    waiters.into_iter().zip(replies).for_each(|(waiter, reply)| drop(waiter.send(Ok(reply))))
                }
                Err(error) => waiters.into_iter().for_each(|waiter| drop(waiter.send(Err(error.clone())))),
            }
        }
    }

    /// With nothing to send, the sender is counted out. A batch is traced as part of its first call that is.
    fn take_batch(self: &Arc<Self>, first: bool) -> Option<(Vec<C>, Vec<Waiter<C>>, Span)> {
        let mut state = self.state.lock();
        state.starting &= !first;
        let (mut calls, mut waiters, mut bytes): (Vec<C>, _, _) = (Vec::new(), Vec::new(), 0);
        let mut span = Span::none();
        while bytes < BATCH_BYTES
            && calls.len() < BATCH_CALLS
            && let Some((call, waiter, caller)) =
                state.waiting.pop_front_if(|(call, ..)| calls.first().is_none_or(|first| call.goes_with(first)))
        {
            if !waiter.is_closed() {
                bytes += call.bytes();
                span = if span.is_disabled() { caller } else { span };
                calls.push(call);
                waiters.push(waiter);
            }
        }
        if calls.is_empty() {
            state.senders -= 1;
            return None;
        }
        self.add_sender(&mut state);
        Some((calls, waiters, span))
    }
}
