//! Finding the leader among the version managers, and calling it until it answers.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blobweave_core::id::ClusterId;
use blobweave_core::limits::MANAGER_MESSAGE_BYTES;
use blobweave_proto::leader_hint;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::{Error, ErrorKind, Result};
use futures::StreamExt;
use futures::future::{Join, Ready, join, ready};
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, Timeout, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use super::{Channel, Transport, channel};

/// A silent manager is left after this long. It doubles with each silence, in case the manager is only slow.
const FIRST_ATTEMPT: Duration = Duration::from_secs(1);
const LONGEST_ATTEMPT: Duration = Duration::from_secs(16);
/// While a manager is silent, the others are asked too: after the first of these, and again after each of the second.
/// They name it as the leader until they have elected another, and waiting out its attempt would add to that pause.
const HEDGE: Duration = Duration::from_millis(500);
const HEDGE_PAUSE: Duration = Duration::from_millis(200);
/// Between two rounds of all the managers.
const PAUSE: Duration = Duration::from_millis(100);
/// Addresses kept beyond those that were given.
const LEARNED: usize = 16;

/// How long a call may take.
#[derive(Debug, Clone, Copy)]
pub struct CallTimeouts {
    /// For how long failures that may pass are retried. `Duration::MAX` is for ever.
    pub retry_for: Duration,
    /// How long a healthy manager may work or wait before it answers.
    pub server_time: Duration,
}

impl CallTimeouts {
    pub fn retry_for(retry_for: Duration) -> Self {
        Self { retry_for, server_time: Duration::ZERO }
    }
}

#[derive(Debug)]
pub struct Managers {
    transport: Transport,
    pub abandoned: CancellationToken,
    given: usize,
    cluster: Arc<OnceLock<ClusterId>>,
    known: Mutex<Known>,
}

#[derive(Debug)]
struct Known {
    links: Vec<(Arc<str>, Channel)>,
    favourite: usize,
}

/// A call to one manager, with that manager's place and address.
type Attempt<F> = Join<Ready<(usize, Arc<str>)>, Timeout<F>>;

impl Managers {
    pub fn new(addresses: &[String], transport: &Transport) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "no version manager is named: give at least one HOST:PORT"));
        }
        let cluster = Arc::new(OnceLock::new());
        let links = addresses
            .iter()
            .map(|address| Ok((address.as_str().into(), channel(address, transport, cluster.clone())?)));
        let known = Mutex::new(Known { links: links.collect::<Result<_>>()?, favourite: 0 });
        Ok(Self {
            transport: transport.clone(),
            abandoned: CancellationToken::new(),
            given: addresses.len(),
            cluster,
            known,
        })
    }

    /// Once this is set, managers of any other cluster refuse our calls.
    pub fn cluster(&self) -> &Arc<OnceLock<ClusterId>> {
        &self.cluster
    }

    /// Adds a manager's address, and returns its place.
    pub fn add_address(&self, address: &str) -> Option<usize> {
        let mut known = self.known.lock();
        if let Some(place) = known.links.iter().position(|(known, _)| **known == *address) {
            return Some(place);
        }
        let link = channel(address, &self.transport, self.cluster.clone()).ok()?;
        if known.links.len() == self.given + LEARNED {
            known.links.remove(self.given);
        }
        known.links.push((address.into(), link));
        Some(known.links.len() - 1)
    }

    /// The favourite, or else the first after it that the caller is not waiting for.
    fn next(&self, awaited: &[Arc<str>]) -> Option<(usize, Arc<str>, Channel)> {
        let mut known = self.known.lock();
        let mut places = (0..known.links.len()).map(|step| (known.favourite + step) % known.links.len());
        known.favourite = places.find(|place| !awaited.contains(&known.links[*place].0))?;
        let (address, link) = known.links[known.favourite].clone();
        Some((known.favourite, address, link))
    }

    /// The name may lead elsewhere by now, and a connection to a host that vanished takes long to fail.
    fn reconnect(&self, address: &Arc<str>) {
        let mut known = self.known.lock();
        // By identity, so that of all the calls that met one silence, only the first does this.
        if let Some(silent) = known.links.iter_mut().find(|(known, _)| Arc::ptr_eq(known, address))
            && let Ok(link) = channel(address, &self.transport, self.cluster.clone())
        {
            *silent = (Arc::from(&**address), link);
        }
    }

    /// Calls the leader. `attempt` may run many times, also at once, so what it asks must be safe to ask again.
    pub async fn call<T, F>(
        &self,
        timeouts: CallTimeouts,
        attempt: impl FnMut(ManagerClient<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        unless_abandoned(&self.abandoned, self.retry(timeouts, attempt)).await
    }

    async fn retry<T, F>(
        &self,
        timeouts: CallTimeouts,
        mut attempt: impl FnMut(ManagerClient<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let began = Instant::now();
        let (mut allowed, mut failures, mut pause) = (FIRST_ATTEMPT, 0, Duration::ZERO);
        let (mut answers, mut awaited) = (FuturesUnordered::<Attempt<F>>::new(), Vec::<Arc<str>>::new());
        let mut telling: Option<(Arc<str>, Error)> = None;
        loop {
            // With no attempt under way, there is no pause.
            let Ok(Some(((place, address), outcome))) = timeout(pause, answers.next()).await else {
                if let Some((place, address, link)) = self.next(&awaited) {
                    let client = ManagerClient::new(link)
                        .max_decoding_message_size(MANAGER_MESSAGE_BYTES)
                        .max_encoding_message_size(MANAGER_MESSAGE_BYTES);
                    awaited.push(address.clone());
                    let outcome = timeout(allowed.saturating_add(timeouts.server_time), attempt(client));
                    answers.push(join(ready((place, address)), outcome));
                }
                pause = HEDGE.saturating_add(timeouts.server_time);
                continue;
            };
            let is_hedge = awaited.first() != Some(&address);
            awaited.retain(|other| *other != address);
            let (error, silent) = match outcome {
                Ok(Ok(response)) => {
                    self.known.lock().favourite = place;
                    return Ok(response.into_inner());
                }
                Ok(Err(status)) => match Error::from(status) {
                    // We know better, and an earlier attempt may have taken effect.
                    error if error.kind() == ErrorKind::NotFounded && self.cluster.get().is_some() => {
                        (Error::new(ErrorKind::Unavailable, "it was wiped, and has not rejoined yet"), false)
                    }
                    error => (error, false),
                },
                Err(_) => {
                    allowed = LONGEST_ATTEMPT.min(allowed * 2);
                    self.reconnect(&address);
                    (Error::new(ErrorKind::Unavailable, "it does not answer"), true)
                }
            };
            use ErrorKind::{NotFounded, NotLeader, Unavailable, WrongPeer};
            if !matches!(error.kind(), Unavailable | NotLeader | NotFounded | WrongPeer) {
                return Err(error);
            }
            let has_news = leader_hint(&error).is_some_and(|leader| awaited.iter().all(|other| **other != *leader));
            pause = if has_news { Duration::ZERO } else { HEDGE_PAUSE };
            let next = leader_hint(&error).and_then(|leader| self.add_address(leader)).unwrap_or(place + 1);
            let count = {
                let mut known = self.known.lock();
                if known.favourite % known.links.len() == place {
                    known.favourite = next;
                }
                known.links.len()
            };
            // What the others say is no reason to give up on a leader that may only be slow.
            if is_hedge && !silent {
                continue;
            }
            // A manager that answered says more about the cluster than one that is down.
            let (address, error) = match telling.take() {
                Some(earlier) if error.kind() == Unavailable && earlier.1.kind() != Unavailable => earlier,
                _ => (address, error),
            };
            failures += 1;
            if failures > count && began.elapsed() >= timeouts.retry_for {
                return Err(give_up(&address, error));
            }
            telling = Some((address, error));
            if failures % (count + 1) == 0 {
                tokio::time::sleep(PAUSE).await;
            }
        }
    }
}

pub async fn unless_abandoned<T>(abandoned: &CancellationToken, work: impl Future<Output = Result<T>>) -> Result<T> {
    let gone = || Err(Error::new(ErrorKind::VolumeNotFound, "the cluster has been destroyed"));
    abandoned.run_until_cancelled(work).await.unwrap_or_else(gone)
}

fn give_up(address: &str, error: Error) -> Error {
    match error.kind() {
        ErrorKind::NotFounded => error,
        ErrorKind::WrongPeer => {
            Error::new(ErrorKind::WrongPeer, format!("{address} is not a version manager of this cluster"))
                .caused_by(error)
        }
        _ => Error::new(
            ErrorKind::Unavailable,
            format!("cannot reach the cluster at {address} (check the endpoint, and that the version managers run)"),
        )
        .caused_by(error),
    }
}
