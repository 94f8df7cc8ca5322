//! A member's life: recovery from the data directory, the background tasks, and shutdown.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::ManagerId;
use blobweave_proto::Result;
use blobweave_rpc::{Transport, runtime};
use openraft::async_runtime::WatchReceiver;
use openraft::storage::RaftLogStorage;
use openraft::{LogIdOptionExt, ServerState};
use tokio::sync::{Mutex, Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::config::openraft_config;
use super::databases::Databases;
use super::discovery::Discovery;
use super::errors::{FatalError, raft_failed};
use super::free_space::FreeSpace;
use super::history::History;
use super::log::{Limits, Log};
use super::membership::LevelGate;
use super::network::Network;
use super::requests::proposal_queue_bytes;
use super::stand_aside::Aside;
use super::state_machine::{StateMachine, as_snapshot};
use super::types::{Metrics, Raft};
use super::{ApplyFn, Consensus, bootstrap, record};
use crate::data_dir::DataDir;
use crate::disk::Disk;

/// How often the size of the log is checked, and replaced databases are removed.
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);
/// The timeout of an openraft operation that waits only for the local disk.
const LOCAL_DISK_TIMEOUT: Duration = Duration::from_secs(10);
/// While a snapshot is being sent, the log may grow to this many times its limits. The receiver can then continue from
/// the log, and needs no second snapshot.
const LIMIT_FACTOR_DURING_SNAPSHOT: u64 = 8;

/// What a member recovers from its data directory.
pub(super) struct Storage {
    pub log: Log,
    pub state_machine: StateMachine,
    pub free_space: Arc<FreeSpace>,
}

impl Storage {
    /// Blocks. `has_joined` says whether the directory belongs to a cluster.
    pub fn open(
        disk: Arc<dyn Disk>,
        has_joined: bool,
        apply: ApplyFn,
        limits: Limits,
        fatal: FatalError,
    ) -> Result<Self> {
        let free_space = FreeSpace::open(disk)?;
        let disk = free_space.guarded_disk();
        let log = Log::open(disk.clone(), limits.scaled_to_disk(free_space.disk_bytes), fatal.clone())?;

        if !has_joined {
            Databases::remove_incomplete_first(&*disk)?;
        }
        let state_machine = StateMachine::new(Databases::open(disk.clone())?, apply, fatal)?;
        let last_applied = as_snapshot(state_machine.databases.view()?)?.meta.last_log_id;
        if last_applied < log.last_purged() {
            return Err(record::damaged(&*disk, "", "its database has lost entries that its log no longer has"));
        }

        free_space.refresh()?;
        Ok(Self { log, state_machine, free_space })
    }
}

/// Records this start with the witness, before openraft can change the log.
async fn begin_run(discovery: Arc<Discovery>, log: &Log, machine: &StateMachine, disk: Arc<dyn Disk>) -> Result<()> {
    let last_entry = log.clone().get_log_state().await.map_err(raft_failed)?.last_log_id;
    let rows = machine.databases.view()?;
    runtime::blocking(move || {
        let history = History::read(&rows)?;
        // After a crash in the installation of a snapshot, the rows reach further than the log.
        let log_end = last_entry.next_index().max(history.applied + 1);
        discovery.witness.begin_run(disk, history, log_end)
    })
    .await
}

impl Consensus {
    /// Recovers from the data directory. A member that is the only voter leads by the time this returns.
    pub async fn start(
        dir: Arc<DataDir>,
        managers: Vec<String>,
        host: String,
        transport: Transport,
        apply: ApplyFn,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let mut discovery = Discovery::new(&dir, managers, transport)?;
        discovery.own_host = host;
        Self::start_with(dir, discovery, apply, limits).await
    }

    pub(super) async fn start_with(
        dir: Arc<DataDir>,
        discovery: Discovery,
        apply: ApplyFn,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let has_joined = dir.cluster().get().is_some();
        if has_joined {
            discovery.check_before_start().await?;
        }

        let fatal = FatalError::default();
        let open_storage = {
            let disk = dir.disk.clone();
            let fatal = fatal.clone();
            move || Storage::open(disk, has_joined, apply, limits, fatal)
        };
        let Storage { log, state_machine, free_space } = runtime::blocking(open_storage).await?;

        let discovery = Arc::new(discovery);
        begin_run(discovery.clone(), &log, &state_machine, free_space.guarded_disk()).await?;
        let outgoing_snapshots = TaskTracker::new();
        let aside = Aside::default();
        let network = Network {
            discovery: discovery.clone(),
            aside: aside.clone(),
            outgoing_snapshots: outgoing_snapshots.clone(),
        };
        let config = Arc::new(openraft_config().validate().map_err(raft_failed)?);
        let raft = Raft::new(dir.id, config, network, log.clone(), state_machine.clone()).await;
        // A storage failure is reported as itself, rather than as openraft's text about it.
        fatal.check()?;

        let consensus = Self {
            id: ManagerId(dir.id),
            dir,
            raft: raft.map_err(raft_failed)?,
            log,
            state_machine,
            free_space,
            discovery,
            level_gate: LevelGate::default(),
            aside,
            fatal,
            leadership: watch::Sender::new(None),
            proposal_queue: Arc::new(Semaphore::new(proposal_queue_bytes())),
            outgoing_snapshots,
            incoming_snapshot_lock: Mutex::default(),
            bootstrap_lock: Arc::default(),
            last_leader_contact: parking_lot::Mutex::default(),
            stopped: CancellationToken::new(),
        };
        if let Err(error) = consensus.resume().await {
            consensus.shut_down().await?;
            return Err(error);
        }
        Ok(Arc::new(consensus))
    }

    /// Finishes an interrupted bootstrap, and elects a sole voter without waiting for an election timeout.
    async fn resume(&self) -> Result<()> {
        bootstrap::assign_cluster_id(&self.raft, self.dir.clone()).await?;

        let ManagerId(own) = self.id;
        let is_sole_voter =
            self.raft.with_raft_state(move |state| state.membership_state.effective().voter_ids().eq([own]));
        if is_sole_voter.await.map_err(raft_failed)? {
            self.raft.trigger().elect(false).await.map_err(raft_failed)?;
            // A timeout is harmless. With a slow disk the member leads a little later, and `run` reports a failed disk.
            self.raft.wait(Some(LOCAL_DISK_TIMEOUT)).state(ServerState::Leader, "a sole member").await.ok();
            self.publish_leadership();
        }
        Ok(())
    }

    /// Runs the background tasks until `stop` or a fatal error, and then closes the member's files.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let _stopped = self.stopped.clone().drop_guard();
        let outcome = tokio::select! {
            biased;
            () = stop.cancelled() => Ok(()),
            () = self.fatal.raised() => Ok(()),
            outcome = self.watch_raft_metrics() => outcome,
            outcome = self.discovery.probe_periodically() => outcome,
            outcome = self.compact_periodically() => outcome,
            outcome = self.monitor_free_space() => outcome,
            outcome = self.dir.monitor.run(self.dir.clone(), |dir| &*dir.disk) => outcome,
            outcome = self.stand_aside_when_unfit() => outcome,
            outcome = self.pace_elections() => outcome,
            outcome = self.reconcile_membership() => outcome,
            outcome = self.keep_witness() => outcome,
            outcome = self.settle_failed_commands() => outcome,
            outcome = self.remind_of_skips() => outcome,
        };
        self.shut_down().await.and(outcome)
    }

    /// Stops openraft and closes the files. Fails with the fatal error, if one was raised before.
    async fn shut_down(&self) -> Result<()> {
        // Read first, because work that the shutdown interrupts raises a fatal error too.
        let earlier_failure = self.fatal.check();
        self.stopped.cancel();
        self.state_machine.skip_gate.close();
        self.leadership.send_replace(None);

        self.sight_members();
        let raft_stopped = self.raft.shutdown().await.map_err(raft_failed);
        let log_closed = self.log.close().await;
        let databases_closed = self.state_machine.databases.close().await;
        let discovery = self.discovery.clone();
        let run_ended = runtime::blocking(move || {
            discovery.witness.end_run();
            Ok(())
        });
        earlier_failure.and(raft_stopped).and(log_closed).and(databases_closed).and(run_ended.await)
    }

    /// Passes on changes of leadership and of membership, until openraft stops.
    async fn watch_raft_metrics(&self) -> Result<()> {
        let mut metrics = self.raft.server_metrics();
        loop {
            self.discovery.set_membership(&self.membership());
            self.publish_leadership();
            if metrics.changed().await.is_err() {
                break;
            }
        }
        // Any call to a stopped openraft fails with the reason for the stop.
        self.raft.is_initialized().await.map(drop).map_err(raft_failed)
    }

    pub(super) fn publish_leadership(&self) {
        let is_in_service = self.discovery.witness.is_in_service();
        self.leadership.send_if_modified(|published| {
            let metrics = self.raft.server_metrics();
            let metrics = metrics.borrow_watched();
            let is_serving = is_in_service && self.discovery.cluster().is_some() && !self.stopped.is_cancelled();
            let term = if is_serving && metrics.state.is_leader() { Some(metrics.vote.leader_id.term) } else { None };
            std::mem::replace(published, term) != term
        });
    }

    /// Keeps the log within its limits, and removes databases that a snapshot has replaced.
    async fn compact_periodically(&self) -> Result<()> {
        loop {
            tokio::time::sleep(COMPACTION_INTERVAL).await;
            // If the caller of a bootstrap has gone, nothing else publishes the first leader.
            self.publish_leadership();
            self.state_machine.databases.remove_unused().await?;
            self.compact_log().await?;
        }
    }

    async fn compact_log(&self) -> Result<()> {
        let limit_factor = if self.outgoing_snapshots.is_empty() { 1 } else { LIMIT_FACTOR_DURING_SNAPSHOT };
        let target = self.log.compaction_target(limit_factor, self.free_space.is_low()).await.map_err(raft_failed)?;
        let Some(target) = target else { return Ok(()) };
        let last_to_purge = target.min(*self.state_machine.last_applied.borrow());

        self.raft.trigger().snapshot().await.map_err(raft_failed)?;
        let is_covered = |metrics: &Metrics| metrics.snapshot.is_some_and(|last| last.index >= last_to_purge);
        // openraft never purges past its snapshot, so after a timeout this round only purges less.
        self.raft.wait(Some(LOCAL_DISK_TIMEOUT)).metrics(is_covered, "compaction").await.ok();
        self.raft.trigger().purge_log(last_to_purge).await.map_err(raft_failed)
    }
}
