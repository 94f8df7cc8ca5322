//! What the state machine's leader asks of Raft: proposals and linearizable reads, and the errors for a non-leader.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ManagerId;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::memory;
use blobweave_rpc::retry::Backoff;
use bytes::Bytes;
use futures::FutureExt;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, ForwardReason, LinearizableReadError, RaftError};
use openraft::{Instant, LinearizerOption, ReadPolicy};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Consensus;
use super::config::MAX_COMMAND_BYTES;
use super::errors::stopping;
use super::skipping::skipped;
use super::types::{Command, MembershipExt, ProposalResponder};
use crate::rows::Rows;

/// Backpressure: the proposals that are not applied yet take no more than this.
const MAX_PROPOSAL_QUEUE_BYTES: usize = 64 << 20;
/// Each proposal counts as at least this much, which bounds the number of proposals in the queue.
const MIN_PROPOSAL_BYTES: usize = 16 << 10;
/// How often a waiting request checks that its leader still has a quorum.
const QUORUM_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// A request times out after this many checks.
const MAX_QUORUM_CHECKS: usize = 60;
/// A leader that no quorum has answered for this long is taken to be partitioned. Safety does not rest on this time.
const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);
/// A follower redirects clients to its leader for this long after its last contact with that leader.
const LEADER_HINT_LIFETIME: Duration = Duration::from_secs(1);

pub fn proposal_queue_bytes() -> usize {
    memory::share(MAX_PROPOSAL_QUEUE_BYTES, 16)
}

impl Consensus {
    /// Returns the state machine's reply, once the command is committed and applied. After `Unavailable`, or if this
    /// future is dropped, the command may still take effect.
    pub async fn propose(&self, command: Bytes) -> Result<Bytes> {
        self.check_may_serve()?;
        if command.len() > MAX_COMMAND_BYTES {
            let message =
                format!("a command of {} bytes is over the limit of {MAX_COMMAND_BYTES}: split it", command.len());
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.while_leading(self.replicate(command)).await
    }

    async fn replicate(&self, command: Bytes) -> Result<Bytes> {
        let queue_bytes = command.len().max(MIN_PROPOSAL_BYTES).min(proposal_queue_bytes()) as u32;
        let mut backoff = Backoff::start();
        loop {
            let permit = self.proposal_queue.clone().acquire_many_owned(queue_bytes).await.map_err(|_| stopping())?;
            let (reply, outcome) = oneshot::channel();
            let responder = ProposalResponder { reply, _queue_permit: permit };
            // openraft appends all the proposals that wait in its queue as one batch.
            self.raft.client_write_ff(Command(command.clone()), Some(responder)).await.map_err(|_| stopping())?;

            match outcome.await.map_err(|_| stopping())? {
                Ok(response) => return response.data.ok_or_else(skipped),
                // The leader is waiting to hear from a quorum. It has not appended the command, so a retry cannot apply
                // the command twice.
                Err(ClientWriteError::ForwardToLeader(forward)) if forward.reason == ForwardReason::LeaseExpired => {
                    backoff.pause().await;
                }
                Err(ClientWriteError::ForwardToLeader(forward)) => {
                    return Err(self.not_leader(forward.leader_id.map(ManagerId)));
                }
                Err(_) => return Err(Error::new(ErrorKind::Unavailable, "the leader changed: try again")),
            }
        }
    }

    /// A linearizable read: the rows hold every command whose proposal returned before this call.
    pub async fn read(&self) -> Result<Arc<dyn Rows>> {
        self.check_may_serve()?;
        // With ReadIndex, a quorum must answer a heartbeat sent after this moment. All waiting reads share the next
        // one.
        let read_index = LinearizerOption::from(ReadPolicy::ReadIndex).with_wait_timeout(2 * QUORUM_TIMEOUT);
        self.while_leading(async {
            // Boxed, because openraft's future is nested so deeply that callers would exceed the compiler's limit.
            match self.raft.ensure_linearizable(read_index).boxed().await {
                Ok(_) => Ok(Arc::new(self.state_machine.databases.view()?) as _),
                Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(forward))) => {
                    Err(self.not_leader(forward.leader_id.map(ManagerId)))
                }
                Err(RaftError::APIError(_)) => Err(self.no_quorum()),
                Err(RaftError::Fatal(_)) => Err(stopping()),
            }
        })
        .await
    }

    /// Awaits `request`, but gives up once it is clear that no quorum follows this manager, or that its
    /// disk hangs.
    pub(super) async fn while_leading<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let mut request = pin!(request);
        for _ in 0..MAX_QUORUM_CHECKS {
            if let Ok(outcome) = timeout(QUORUM_CHECK_INTERVAL, &mut request).await {
                return outcome;
            }
            self.check_worth_waiting()?;
            if !self.leads_with_quorum() {
                break;
            }
        }
        Err(self.no_quorum())
    }

    /// Whether this member leads, and a quorum has answered it recently.
    pub(super) fn leads_with_quorum(&self) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let is_acked = metrics.last_quorum_acked.is_some_and(|acked| acked.into_inner().elapsed() < QUORUM_TIMEOUT);
        metrics.state.is_leader()
            && !self.aside.is_set()
            && (is_acked || metrics.membership_config.voters().count() == 1)
    }

    fn no_quorum(&self) -> Error {
        self.discovery.explain_lost_quorum().unwrap_or_else(|| {
            let advice = self.name_slow_disks().unwrap_or_else(|| "check that they run and reach each other".into());
            let message = format!("a majority of the version managers did not answer in time: {advice}");
            Error::new(ErrorKind::Unavailable, message)
        })
    }

    fn no_leader(&self) -> Error {
        self.discovery.explain_lost_quorum().unwrap_or_else(|| match self.name_slow_disks() {
            Some(disks) => {
                Error::new(ErrorKind::NotLeader, format!("the version managers have no leader yet: {disks}"))
            }
            None => blobweave_proto::not_leader(None),
        })
    }

    /// Says which members have slow disks, for a caller that can get no status. `None` if no member has.
    fn name_slow_disks(&self) -> Option<String> {
        let membership = self.membership();
        let members = membership.managers().map(|(id, _)| self.member_status(&membership, id));
        let slow: Vec<String> = members
            .filter(|member| member.slow_disk_ms > 0)
            .map(|member| format!("version manager {} at {} has a slow disk", ManagerId(member.id), member.address))
            .collect();
        (!slow.is_empty()).then(|| slow.join(", "))
    }

    /// Fails unless this manager belongs to a cluster, and may answer its clients.
    fn check_may_serve(&self) -> Result<()> {
        if self.discovery.cluster().is_some() {
            return self.check_in_service();
        }
        // A wiped manager must not advise bootstrapping a cluster that exists.
        if !self.discovery.clusters_seen().is_empty() {
            return Err(self.not_leader(None));
        }
        Err(Error::new(ErrorKind::NotFounded, "the cluster is not founded yet: run `blobweave init`"))
    }

    /// The error that redirects a client. `raft_leader` is the leader according to openraft.
    ///
    /// A member that was removed or partitioned may remember a leader that is long gone. Without recent contact, it
    /// therefore goes by what the other managers answer to its probes.
    pub(super) fn not_leader(&self, raft_leader: Option<ManagerId>) -> Error {
        let in_contact = self.last_leader_contact.lock().is_some_and(|last| last.elapsed() < LEADER_HINT_LIFETIME);
        let known_address = match raft_leader {
            Some(leader) if in_contact && leader != self.id => self.discovery.address_of(leader),
            _ => None,
        };
        match known_address.or_else(|| self.discovery.leader_address()) {
            Some(address) => blobweave_proto::not_leader(Some(address)),
            None => self.no_leader(),
        }
    }
}
