//! Proposing commands and reading, on the leader.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures::FutureExt;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, ForwardReason, LinearizableReadError, RaftError};
use openraft::{Instant, LinearizerOption, ReadPolicy};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::proto::Room;
use super::types::{Command, Proposer, stopping};
use super::{COMMAND_BYTES, Consensus};
use crate::rows::Rows;

/// The room for proposals that are not yet applied. Each takes at least the second, which bounds their number.
pub const QUEUE_BYTES: usize = 64 << 20;
const LEAST_BYTES: usize = 16 << 10;
/// A waiting caller looks this often at whether the leader is cut off, and gives up after this many looks.
const LOOK: Duration = Duration::from_millis(500);
const LOOKS: usize = 60;
/// A leader that no majority has answered for this long is taken to be cut off. Safety does not rest on it.
const CUT_OFF: Duration = Duration::from_secs(2);
/// Between offers of a proposal to a leader that is waiting to hear from a majority.
const REOFFER: Duration = Duration::from_millis(20);
/// A follower names its leader to clients for this long after hearing from it.
const HINT_AGE: Duration = Duration::from_secs(1);

/// A member's disk is nearly full.
pub struct Shortage {
    /// For those whose requests would add to it.
    pub error: Error,
    /// Even the room for deletes is running out.
    pub dire: bool,
}

impl Consensus {
    /// Returns the machine's reply once the command is committed and applied. After `Unavailable`, or if the caller is
    /// dropped, the command may still take effect.
    pub async fn propose(&self, command: Bytes) -> Result<Bytes> {
        self.check_founded()?;
        if command.len() > COMMAND_BYTES {
            let message =
                format!("a command of {} bytes is over the limit of {COMMAND_BYTES}: split it", command.len());
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.while_leading(async {
            loop {
                let room = self.queue.clone().acquire_many_owned(command.len().max(LEAST_BYTES) as u32).await;
                let (reply, outcome) = oneshot::channel();
                let proposer = Proposer { reply, _room: room.map_err(|_| stopping())? };
                // openraft appends all the proposals that wait in its queue as one batch.
                self.raft.client_write_ff(Command(command.clone()), Some(proposer)).await.map_err(|_| stopping())?;
                match outcome.await.map_err(|_| stopping())? {
                    Ok(applied) => return Ok(applied.data),
                    // It was not appended, so offering it again cannot apply it twice.
                    Err(ClientWriteError::ForwardToLeader(to)) if to.reason == ForwardReason::LeaseExpired => {
                        sleep(REOFFER).await;
                    }
                    Err(ClientWriteError::ForwardToLeader(to)) => return Err(self.not_leader(to.leader_id)),
                    Err(_) => return Err(Error::new(ErrorKind::Unavailable, "the leader changed: try again")),
                }
            }
        })
        .await
    }

    /// Rows that hold every command whose proposal had returned before this call.
    pub async fn read(&self) -> Result<Arc<dyn Rows>> {
        self.check_founded()?;
        // A majority must answer a heartbeat sent after this moment. All the reads that wait share the next one.
        let confirmed = LinearizerOption::from(ReadPolicy::ReadIndex).with_wait_timeout(2 * CUT_OFF);
        self.while_leading(async {
            // Boxed, since its future is nested so deeply that callers' futures overflow the compiler's limit.
            match self.raft.ensure_linearizable(confirmed).boxed().await {
                Ok(_) => Ok(Arc::new(self.state.databases.view()?) as _),
                Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(to))) => {
                    Err(self.not_leader(to.leader_id))
                }
                Err(RaftError::APIError(_)) => Err(self.unconfirmed()),
                Err(RaftError::Fatal(_)) => Err(stopping()),
            }
        })
        .await
    }

    /// Gives up on `work` once it is clear that no majority follows this manager.
    pub(super) async fn while_leading<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        for _ in 0..LOOKS {
            if let Ok(outcome) = timeout(LOOK, &mut work).await {
                return outcome;
            }
            if !self.leads() {
                break;
            }
        }
        Err(self.unconfirmed())
    }

    /// Whether this member leads, and a majority has answered it lately.
    pub(super) fn leads(&self) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let followed = metrics.last_quorum_acked.is_some_and(|heard| heard.into_inner().elapsed() < CUT_OFF);
        metrics.state.is_leader() && (followed || metrics.membership_config.voter_ids().count() == 1)
    }

    /// The worst shortage among the voters, as the leader knows them.
    pub fn shortage(&self) -> Option<Shortage> {
        self.membership().voter_ids().filter_map(|id| self.shortage_of(id)).max_by_key(|shortage| shortage.dire)
    }

    pub(super) fn shortage_of(&self, member: u64) -> Option<Shortage> {
        let room = if member == self.dir.id { self.space.room() } else { self.peers.room(member) };
        (room != Room::Ample).then(|| {
            let place = self.peers.sighting(member).map(|seen| format!(" at {}", seen.address)).unwrap_or_default();
            let message = format!(
                "the disk of version manager {member:016x}{place} is nearly full: free space on it, or enlarge it; \
                 reads and deletes still work"
            );
            Shortage { error: Error::new(ErrorKind::NoSpace, message), dire: room == Room::Exhausted }
        })
    }

    fn unconfirmed(&self) -> Error {
        let message =
            "a majority of the version managers did not answer in time: check that they run and reach each other";
        self.peers.lost_majority().unwrap_or_else(|| Error::new(ErrorKind::Unavailable, message))
    }

    fn check_founded(&self) -> Result<()> {
        if self.peers.cluster.get().is_some() {
            return Ok(());
        }
        // A wiped manager must not advise founding a cluster that exists.
        if !self.peers.clusters().is_empty() {
            return Err(self.not_leader(None));
        }
        Err(Error::new(ErrorKind::NotFounded, "the cluster is not founded yet: run `blobweave init`"))
    }

    /// A member that was removed or cut off goes by what the others say, since its own leader may be long gone.
    pub(super) fn not_leader(&self, leader: Option<u64>) -> Error {
        let follows = self.last_append.lock().is_some_and(|heard| heard.elapsed() < HINT_AGE);
        let leader = leader.filter(|leader| follows && *leader != self.dir.id).and_then(|it| self.peers.sighting(it));
        match leader.map(|seen| seen.address).or_else(|| self.peers.leader()) {
            None => self.peers.lost_majority().unwrap_or_else(|| blobweave_proto::not_leader(None)),
            leader => blobweave_proto::not_leader(leader),
        }
    }
}
