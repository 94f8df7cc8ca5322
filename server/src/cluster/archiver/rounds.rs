//! When rounds of archiving run, and how each begins. `manager/recovery_point.rs` drives the loop.

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::retry::Backoff;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::{Origin, RETRY_PAUSE, adopt, audit, lineage, repack};
use crate::cluster::tables::Archive;
use crate::cluster::{ClusterLeader, history};

/// Connects those who ask for a round with the task that runs rounds.
#[derive(Default)]
pub(super) struct RoundRequests {
    /// How many rounds have been asked for.
    requested: watch::Sender<u64>,
    last_result: watch::Sender<RoundResult>,
}

#[derive(Default)]
struct RoundResult {
    /// How many rounds had been asked for when this one began. It answers all those requests.
    requests_answered: u64,
    failure: Option<Error>,
}

impl RoundRequests {
    pub(super) async fn request(&self) -> Result<()> {
        let mut results = self.last_result.subscribe();
        let mut own_number = 0;
        self.requested.send_modify(|requested| {
            *requested += 1;
            own_number = *requested;
        });
        let result = results.wait_for(|result| result.requests_answered >= own_number).await;
        let failure = result.map_err(|_| Error::new(ErrorKind::Unavailable, "the leader changed"))?.failure.clone();
        match failure {
            // The kind is not `Unavailable`, which a client would take for an outage of the version managers.
            Some(cause) => Err(Error::new(ErrorKind::Internal, "no whole recovery point was made").caused_by(cause)),
            None => Ok(()),
        }
    }

    pub(super) fn last_failure(&self) -> Option<Error> {
        self.last_result.borrow().failure.clone()
    }
}

/// A round that is due.
pub struct Round {
    /// Someone asked for the round. It then also rewrites packs of which only a little is dead, and always writes a
    /// recovery point.
    pub is_thorough: bool,
    began: Instant,
    requests_answered: u64,
}

pub struct Schedule<'a> {
    leader: &'a ClusterLeader,
    next_round: Instant,
    /// Set while rounds fail.
    backoff: Option<Backoff>,
}

impl<'a> Schedule<'a> {
    pub fn new(leader: &'a ClusterLeader) -> Self {
        Self { leader, next_round: Instant::now(), backoff: None }
    }

    fn has_foreign_packs(&self) -> bool {
        Archive::load(&*self.leader.raft.local_rows()).is_ok_and(|archive| archive.foreign_bytes > 0)
    }

    /// Waits until a round is due or is asked for. `None` means that this cluster needs no more rounds.
    pub async fn next(&mut self) -> Option<Round> {
        let requests = &self.leader.archiver.round_requests;
        let answered = requests.last_result.borrow().requests_answered;
        let mut requested = requests.requested.subscribe();
        drop(timeout_at(self.next_round, requested.wait_for(|requested| *requested > answered)).await);

        let requests_answered = *requested.borrow();
        if !self.leader.archiver.is_enabled() && !self.has_foreign_packs() {
            requests.last_result.send_replace(RoundResult { requests_answered, failure: None });
            return None;
        }
        Some(Round { is_thorough: requests_answered > answered, began: Instant::now(), requests_answered })
    }

    /// Answers those who asked for the round, and sets the time of the next.
    pub fn finish(&mut self, round: Round, result: Result<()>) {
        let requests = &self.leader.archiver.round_requests;
        let failure = result.err();
        if let Some(error) = &failure
            && requests.last_failure().is_none()
        {
            tracing::warn!("archiving will be tried again: {error:#}");
        }

        let interval = self.leader.settings.archive_interval;
        // A point that lacks lost values does not become whole by being made again.
        let is_worth_retrying = failure.as_ref().is_some_and(|error| error.kind() != ErrorKind::Corrupt);
        let pause = if self.has_foreign_packs() {
            Some(RETRY_PAUSE)
        } else if is_worth_retrying {
            Some(self.backoff.get_or_insert_with(Backoff::start_for_outside_service).next_pause())
        } else {
            self.backoff = None;
            None
        };
        self.next_round = match pause {
            Some(pause) => Instant::now() + pause.max(round.began.elapsed()).min(interval),
            None => round.began + interval,
        };
        requests.last_result.send_replace(RoundResult { requests_answered: round.requests_answered, failure });
    }
}

/// Runs a round. `make_point` is awaited last, and only if the cluster has an archive that holds all its packs.
pub async fn run(leader: &ClusterLeader, round: &Round, make_point: impl Future<Output = Result<()>>) -> Result<()> {
    let archiver = &leader.archiver;
    history::permit_erasing(leader).await?;
    let mut state = Archive::load(&*leader.raft.read().await?)?;
    if state.awaits_adoption_by > 0 {
        adopt::adopt_archive(leader, &state).await?;
        state = Archive::load(&*leader.raft.read().await?)?;
    }
    match lineage::begin_round(leader, &state).await {
        Ok(number) => archiver.enter_round(number),
        Err(error) => {
            if error.kind() == ErrorKind::WrongPeer {
                archiver.distrust_archive();
            }
            return Err(error);
        }
    }
    if state.foreign_bytes > 0 {
        audit::audit(leader, Origin::Foreign).await?;
    }

    // A failure to free space is no reason to go without a recovery point, so it is returned last.
    let repacked = repack::run(leader, round.is_thorough).await;
    if archiver.is_enabled() {
        let foreign_bytes = Archive::load(&*leader.raft.local_rows())?.foreign_bytes;
        if foreign_bytes > 0 {
            repacked?;
            let message =
                format!("{foreign_bytes} bytes are still to be copied from the archive that was restored from");
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        make_point.await?;
    }
    repacked
}
