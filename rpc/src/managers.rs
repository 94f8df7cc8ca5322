//! The version managers that a program knows of, with a channel to each, and its best guess at the leader.
//!
//! The retries and hedging of a single call are in `leader_call.rs`.

use std::sync::{Arc, OnceLock};

use blobweave_core::id::ClusterId;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use crate::leader_call::LeaderCall;
use crate::{CallTimeouts, Channel, Multiplexer, Transport, channel};

/// The most addresses that are kept besides the configured ones. The oldest is dropped first.
const MAX_LEARNED_ADDRESSES: usize = 16;

/// Sends calls to the leader of one cluster, whichever version manager that is.
#[derive(Debug)]
pub struct Managers {
    transport: Transport,
    abandoned: CancellationToken,
    /// How many addresses were configured. They stay at the front of the list, and are never dropped.
    configured: usize,
    cluster: Arc<OnceLock<ClusterId>>,
    list: Mutex<ManagerList>,
}

#[derive(Debug)]
struct ManagerList {
    connections: Vec<Connection>,
    /// The index of the likely leader, which is tried first. It is taken modulo the length of the list.
    preferred: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct Connection {
    /// Each channel has its own allocation of the address, so `Arc::ptr_eq` tells a channel from its replacement.
    pub(crate) address: Arc<str>,
    pub(crate) channel: Channel,
    pub(crate) multiplexer: Arc<Multiplexer>,
}

impl Connection {
    fn open(address: &str, transport: &Transport, cluster: &Arc<OnceLock<ClusterId>>) -> Result<Self> {
        let channel = channel(address, transport, cluster.clone())?;
        Ok(Self { address: address.into(), multiplexer: Arc::new(Multiplexer::new(&channel, transport)), channel })
    }
}

/// The manager to try next.
pub(crate) struct Candidate {
    /// Its position in the list.
    pub(crate) index: usize,
    pub(crate) connection: Connection,
}

impl Managers {
    pub fn new(addresses: &[String], transport: &Transport) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "no version manager is named: give at least one HOST:PORT"));
        }
        let cluster = Arc::new(OnceLock::new());
        let connections =
            addresses.iter().map(|address| Connection::open(address, transport, &cluster)).collect::<Result<_>>()?;
        Ok(Self {
            transport: transport.clone(),
            abandoned: CancellationToken::new(),
            configured: addresses.len(),
            cluster,
            list: Mutex::new(ManagerList { connections, preferred: 0 }),
        })
    }

    /// The id that every call carries. Once it is set, managers of any other cluster refuse our calls.
    pub fn cluster(&self) -> &Arc<OnceLock<ClusterId>> {
        &self.cluster
    }

    /// Makes every call fail with `VolumeNotFound`, including those in flight.
    pub fn abandon(&self) {
        self.abandoned.cancel();
    }

    /// Calls the leader. `attempt` may run many times, also concurrently, so its request must be idempotent.
    pub async fn call<T, F>(
        &self,
        timeouts: CallTimeouts,
        mut attempt: impl FnMut(ManagerClient<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.call_multiplexed(timeouts, |manager, _| attempt(manager)).await
    }

    /// Like [`Self::call`], and `attempt` also gets the multiplexer of the manager that it is to ask.
    pub async fn call_multiplexed<T, F>(
        &self,
        timeouts: CallTimeouts,
        attempt: impl FnMut(ManagerClient<Channel>, Arc<Multiplexer>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        unless_abandoned(&self.abandoned, LeaderCall::new(self, timeouts).run(attempt)).await
    }

    /// Adds a manager's address unless it is known. Returns its index in the list, or `None` if the transport refuses
    /// the address.
    pub fn add_address(&self, address: &str) -> Option<usize> {
        let connections = &mut self.list.lock().connections;
        if let Some(index) = connections.iter().position(|known| *known.address == *address) {
            return Some(index);
        }
        let connection = Connection::open(address, &self.transport, &self.cluster).ok()?;
        if connections.len() == self.configured + MAX_LEARNED_ADDRESSES {
            connections.remove(self.configured);
        }
        connections.push(connection);
        Some(connections.len() - 1)
    }

    /// The first manager, from the preferred one on, that is not in `in_flight`. It becomes the preferred one.
    /// Returns `None` if the caller is already waiting for every manager.
    pub(crate) fn next_candidate(&self, in_flight: &[Arc<str>]) -> Option<Candidate> {
        let mut list = self.list.lock();
        let count = list.connections.len();
        let index = (0..count)
            .map(|step| (list.preferred + step) % count)
            .find(|index| !in_flight.contains(&list.connections[*index].address))?;
        list.preferred = index;
        Some(Candidate { index, connection: list.connections[index].clone() })
    }

    /// Records that the manager at `index` answered as the leader.
    pub(crate) fn record_success(&self, index: usize) {
        self.list.lock().preferred = index;
    }

    /// Moves the preference from the manager at `index` to the leader that it named, or else to the next manager.
    /// Returns the number of known managers.
    pub(crate) fn record_failure(&self, index: usize, leader_hint: Option<&str>) -> usize {
        let next = leader_hint.and_then(|leader| self.add_address(leader)).unwrap_or(index + 1);
        let mut list = self.list.lock();
        // A concurrent call may have moved the preference already, perhaps to the leader.
        if list.preferred % list.connections.len() == index {
            list.preferred = next;
        }
        list.connections.len()
    }

    /// Replaces a channel that timed out. Its DNS name may resolve to another host by now, and a connection to a host
    /// that vanished takes long to fail.
    pub(crate) fn reconnect(&self, address: &Arc<str>) {
        let mut list = self.list.lock();
        // Compared by pointer, so that of all the calls that timed out on one channel, only the first replaces it.
        if let Some(timed_out) = list.connections.iter_mut().find(|known| Arc::ptr_eq(&known.address, address))
            && let Ok(replacement) = Connection::open(address, &self.transport, &self.cluster)
        {
            *timed_out = replacement;
        }
    }
}

/// Runs `work`, but fails with `VolumeNotFound` as soon as `abandoned` is cancelled.
pub async fn unless_abandoned<T>(abandoned: &CancellationToken, work: impl Future<Output = Result<T>>) -> Result<T> {
    match abandoned.run_until_cancelled(work).await {
        Some(result) => result,
        None => Err(Error::new(ErrorKind::VolumeNotFound, "the cluster has been destroyed")),
    }
}
