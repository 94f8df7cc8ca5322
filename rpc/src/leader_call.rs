//! One call to the leader: trying the managers in turn, following their hints, hedging, and backing off.
//!
//! The *primary* attempt is the oldest one in flight. While it has no answer, *hedged* attempts go to the other
//! managers, so a call notices a new leader without waiting for the old one to time out.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::limits::MANAGER_MESSAGE_BYTES;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::{Error, ErrorKind, Result, leader_hint};
use futures::StreamExt;
use futures::future::{Join, Ready, join, ready};
use futures::stream::FuturesUnordered;
use tokio::time::{Timeout, timeout};
use tonic::{Response, Status};

use crate::managers::Candidate;
use crate::retry::Backoff;
use crate::{CallTimeouts, Channel, Managers, Multiplexer};

/// The timeout of an attempt. It doubles whenever it is reached, in case the leader is only slow.
const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(16);
/// How long an attempt may go unanswered before another manager is asked too.
const HEDGE_DELAY: Duration = Duration::from_millis(500);
/// The time between hedged attempts. Followers name a dead leader until they have elected another, so they are polled.
const HEDGE_INTERVAL: Duration = Duration::from_millis(200);

/// An attempt in flight. It resolves to its destination and its result.
type Attempt<F> = Join<Ready<Destination>, Timeout<F>>;

struct Destination {
    /// The manager's position in the list of [`Managers`].
    index: usize,
    address: Arc<str>,
}

struct Failure {
    address: Arc<str>,
    error: Error,
}

pub(crate) struct LeaderCall<'a> {
    managers: &'a Managers,
    timeouts: CallTimeouts,
    backoff: Backoff,
    attempt_timeout: Duration,
    /// The addresses of the attempts in flight, the primary first.
    in_flight: Vec<Arc<str>>,
    /// The attempts that have failed, without hedged ones that were answered.
    failure_count: usize,
    /// The failure to report if the call gives up.
    most_informative: Option<Failure>,
}

impl<'a> LeaderCall<'a> {
    pub(crate) fn new(managers: &'a Managers, timeouts: CallTimeouts) -> Self {
        Self {
            managers,
            timeouts,
            backoff: Backoff::start_for_failover(),
            attempt_timeout: FIRST_ATTEMPT_TIMEOUT,
            in_flight: Vec::new(),
            failure_count: 0,
            most_informative: None,
        }
    }

    pub(crate) async fn run<T, F>(
        mut self,
        mut send: impl FnMut(ManagerClient<Channel>, Arc<Multiplexer>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut attempts = FuturesUnordered::<Attempt<F>>::new();
        let mut hedge_after = Duration::ZERO;
        loop {
            // An attempt starts when the hedge is due, or at once if none is in flight.
            let Ok(Some((destination, result))) = timeout(hedge_after, attempts.next()).await else {
                if let Some(candidate) = self.managers.next_candidate(&self.in_flight) {
                    attempts.push(self.start_attempt(candidate, &mut send));
                }
                hedge_after = HEDGE_DELAY.saturating_add(self.timeouts.server_time);
                continue;
            };

            let Destination { index, address } = destination;
            let was_hedged = self.in_flight.first() != Some(&address);
            self.in_flight.retain(|other| *other != address);
            let timed_out = result.is_err();
            let error = match result {
                Ok(Ok(response)) => {
                    self.managers.record_success(index);
                    return Ok(response.into_inner());
                }
                Ok(Err(status)) => self.error_from(status),
                Err(_) => {
                    self.attempt_timeout = LONGEST_ATTEMPT_TIMEOUT.min(self.attempt_timeout * 2);
                    self.managers.reconnect(&address);
                    Error::new(ErrorKind::Unavailable, "it does not answer")
                }
            };
            if !another_manager_may_succeed(&error) {
                return Err(error);
            }

            let hint = leader_hint(&error);
            let names_new_leader = hint.is_some_and(|leader| self.in_flight.iter().all(|other| **other != *leader));
            hedge_after = if names_new_leader { Duration::ZERO } else { HEDGE_INTERVAL };
            let manager_count = self.managers.record_failure(index, hint);

            // A follower's refusal is no reason to give up on a leader that may only be slow.
            if was_hedged && !timed_out {
                continue;
            }
            self.back_off_or_give_up(Failure { address, error }, manager_count).await?;
        }
    }

    fn start_attempt<F: Future>(
        &mut self,
        Candidate { index, connection }: Candidate,
        send: impl FnOnce(ManagerClient<Channel>, Arc<Multiplexer>) -> F,
    ) -> Attempt<F> {
        let client = ManagerClient::new(connection.channel)
            .max_decoding_message_size(MANAGER_MESSAGE_BYTES)
            .max_encoding_message_size(MANAGER_MESSAGE_BYTES);
        self.in_flight.push(connection.address.clone());
        let call = send(client, connection.multiplexer);
        let result = timeout(self.attempt_timeout.saturating_add(self.timeouts.server_time), call);
        join(ready(Destination { index, address: connection.address }), result)
    }

    fn error_from(&self, status: Status) -> Error {
        let error = Error::from(status);
        // The cluster is known to exist. Reporting `NotFounded` would also hide that an earlier attempt may have taken
        // effect.
        if error.kind() == ErrorKind::NotFounded && self.managers.cluster().get().is_some() {
            return Error::new(ErrorKind::Unavailable, "it was wiped, and has not rejoined yet");
        }
        error
    }

    /// Counts a failure, and pauses if it ends a round. Fails once a whole round is over and the time is up.
    async fn back_off_or_give_up(&mut self, latest: Failure, manager_count: usize) -> Result<()> {
        // A manager that answered says more about the cluster than one that is down.
        let is_down = |failure: &Failure| failure.error.kind() == ErrorKind::Unavailable;
        let failure = match self.most_informative.take() {
            Some(earlier) if is_down(&latest) && !is_down(&earlier) => earlier,
            _ => latest,
        };

        // A round has one attempt for each manager, and one more to follow the last hint.
        let round_length = manager_count + 1;
        self.failure_count += 1;
        if self.failure_count >= round_length && self.backoff.has_expired(self.timeouts.retry_for) {
            return Err(failure.into_final_error());
        }
        self.most_informative = Some(failure);
        if self.failure_count.is_multiple_of(round_length) {
            self.backoff.pause().await;
        }
        Ok(())
    }
}

fn another_manager_may_succeed(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::NotLeader | ErrorKind::NotFounded | ErrorKind::WrongPeer)
}

impl Failure {
    fn into_final_error(self) -> Error {
        let Self { address, error } = self;
        match error.kind() {
            ErrorKind::NotFounded => error,
            ErrorKind::WrongPeer => {
                let message = format!("{address} is not a version manager of this cluster");
                Error::new(ErrorKind::WrongPeer, message).caused_by(error)
            }
            ErrorKind::NotLeader => {
                let message = format!("the version manager at {address} answers, but no leader serves");
                Error::new(ErrorKind::Unavailable, message).caused_by(error)
            }
            _ => {
                let message = format!(
                    "cannot reach the cluster at {address} (check the endpoint, and that the version managers run)"
                );
                Error::new(ErrorKind::Unavailable, message).caused_by(error)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use blobweave_proto::not_leader;
    use tokio::time::Instant;

    use super::*;
    use crate::Transport;

    /// Channels connect on first use, and these tests answer each attempt without using its channel.
    fn three_managers() -> Managers {
        let addresses = ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"].map(String::from);
        Managers::new(&addresses, &Transport::default()).unwrap()
    }

    /// Calls managers that refuse with `error` until `recovery` has passed. Also returns the number of attempts.
    async fn call_until(recovery: Duration, retry_for: Duration, error: Error) -> (Result<()>, usize) {
        let began = Instant::now();
        let attempts = Cell::new(0);
        let answer = |_| {
            attempts.set(attempts.get() + 1);
            ready(if began.elapsed() >= recovery { Ok(Response::new(())) } else { Err(error.clone().into()) })
        };
        let result = three_managers().call(CallTimeouts::retry_for(retry_for), answer).await;
        (result, attempts.get())
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_leader_is_found_promptly_and_without_spinning() {
        let election = Duration::from_secs(2);
        let began = Instant::now();
        let (result, attempts) = call_until(election, Duration::MAX, not_leader(None)).await;
        result.unwrap();
        assert!(began.elapsed() <= election + Duration::from_millis(102), "{:?}", began.elapsed());
        assert!(attempts < 200, "{attempts} attempts");
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_gives_up_after_one_round_and_its_timeout() {
        let (result, attempts) = call_until(Duration::MAX, Duration::ZERO, not_leader(None)).await;
        assert_eq!((result.unwrap_err().kind(), attempts), (ErrorKind::Unavailable, 4));

        let began = Instant::now();
        let (result, _) = call_until(Duration::MAX, Duration::from_secs(3), not_leader(None)).await;
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Unavailable);
        assert!((3000..=3102).contains(&began.elapsed().as_millis()), "{:?}", began.elapsed());
    }

    #[tokio::test(start_paused = true)]
    async fn a_refusal_by_the_leader_is_not_retried() {
        let conflict = Error::new(ErrorKind::Conflict, "the blob has changed");
        let (result, attempts) = call_until(Duration::MAX, Duration::MAX, conflict).await;
        assert_eq!((result.unwrap_err().kind(), attempts), (ErrorKind::Conflict, 1));
    }
}
