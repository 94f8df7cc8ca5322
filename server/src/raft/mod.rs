//! The version managers as one Raft group: an ordered, durable log of commands, and the rows that they produce.
//!
//! Keys that begin with 0 belong to this module, and none may begin with 0xff.

mod codec;
mod databases;
mod founding;
#[cfg(test)]
mod fuzz;
mod healing;
mod log;
mod members;
mod network;
mod peers;
mod record;
mod requests;
mod service;
mod snapshot;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod types;

mod proto {
    tonic::include_proto!("blobweave.raft.v1");
}

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use blobweave_core::limits::MANAGER_MESSAGE_BYTES;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{Transport, runtime};
use bytes::Bytes;
use databases::{Closed, Databases};
pub use log::Limits;
use log::Log;
use network::Network;
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, ServerState, SnapshotPolicy};
use peers::Peers;
pub use requests::Shortage;
use space::Space;
use state::State;
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use types::{Fault, Raft};

use crate::data_dir::DataDir;
use crate::rows::{Overlay, Rows};

/// Applies one command. An `Err` is a failed disk or an unreadable command, and stops the manager; refusals are inside
/// the reply.
pub type Machine = fn(&mut Overlay<'_>, Bytes) -> Result<Bytes>;

/// A client's largest message, and what the manager adds to it.
const COMMAND_BYTES: usize = MANAGER_MESSAGE_BYTES + (4 << 20);
/// Between members: a batch of entries or rows that ends with one of the largest size.
const MESSAGE_BYTES: usize = 2 * COMMAND_BYTES;
/// How often the log and the disk are measured, and old databases are removed.
const UPKEEP: Duration = Duration::from_secs(1);
/// How long a step that only waits for the local disk is waited for.
const LOCAL_STEP: Duration = Duration::from_secs(10);
/// While a snapshot is sent, the log may grow to this many times its limits, so that the receiver can go on from it.
const TRANSFER_SLACK: u64 = 8;

fn config() -> Config {
    Config {
        cluster_name: "blobweave".into(),
        // A follower waits for the longest timeout and then a random one: 1.7 to 2 s, or five missed heartbeats. That
        // leaves time within 3 s for a split vote. The interval is also how long a heartbeat may take.
        heartbeat_interval: 300,
        election_timeout_min: 700,
        election_timeout_max: 1000,
        // A member that was cut off or stalled does not unseat a working leader.
        enable_pre_vote: Some(true),
        // The database may be behind after a restart, and only a new term shows how far.
        enable_leader_restore: Some(false),
        // Messages are bounded in bytes by the log's reader.
        max_payload_entries: 4096,
        api_channel_size: Some(8192),
        // `Consensus::keep_tidy` decides, since it counts bytes too.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}

fn failed(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::new(ErrorKind::Internal, "the version manager's Raft member failed").caused_by(cause)
}

/// One member of the group.
pub struct Consensus {
    dir: Arc<DataDir>,
    raft: Raft,
    log: Log,
    state: State,
    space: Arc<Space>,
    peers: Arc<Peers>,
    fault: Fault,
    leadership: watch::Sender<Option<u64>>,
    queue: Arc<Semaphore>,
    transfers: TaskTracker,
    /// The cluster's feature level, as the state machine's leader last gave it.
    required_feature_level: AtomicU32,
    /// Held while founding or joining a cluster.
    founding: Arc<Mutex<()>>,
    /// Held while a snapshot comes in.
    receiving: Mutex<()>,
    /// When a leader last called.
    last_append: parking_lot::Mutex<Option<Instant>>,
    stopped: CancellationToken,
}

impl Consensus {
    /// Recovers from the data directory. A member that is the whole group leads when this returns.
    pub async fn start(
        dir: Arc<DataDir>,
        managers: Vec<String>,
        transport: Transport,
        machine: Machine,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let peers = Peers::new(&dir, managers, transport)?;
        Self::start_with(dir, peers, machine, limits).await
    }

    async fn start_with(dir: Arc<DataDir>, peers: Peers, machine: Machine, limits: Limits) -> Result<Arc<Self>> {
        let has_joined = dir.cluster().get().is_some();
        if has_joined {
            peers.check_first().await?;
        }
        let fault = Fault::default();
        let (disk, shared) = (dir.disk.clone(), fault.clone());
        let (log, state, space) = runtime::blocking(move || {
            let space = Space::open(disk)?;
            let (disk, limits) = (space.disk(), limits.on_disk_of(space.disk_bytes));
            let log = Log::open(disk.clone(), limits, shared.clone())?;
            if !has_joined {
                Databases::clear_unfinished(&*disk)?;
            }
            let state = State::new(Databases::open(disk.clone())?, machine, shared)?;
            if state::describe(state.databases.view()?)?.meta.last_log_id < log.purged() {
                return Err(record::damaged(&*disk, "", "its database has lost entries that its log no longer has"));
            }
            space.tend().map(|()| (log, state, space))
        })
        .await?;

        let (peers, transfers) = (Arc::new(peers), TaskTracker::new());
        let network = Network { peers: peers.clone(), transfers: transfers.clone() };
        let config = Arc::new(config().validate().map_err(failed)?);
        let raft = Raft::new(dir.id, config, network, log.clone(), state.clone()).await;
        fault.check()?;
        let consensus = Self {
            required_feature_level: AtomicU32::new(0),
            dir,
            raft: raft.map_err(failed)?,
            log,
            state,
            space,
            peers,
            fault,
            leadership: watch::Sender::new(None),
            queue: Arc::new(Semaphore::new(requests::QUEUE_BYTES)),
            transfers,
            founding: Arc::default(),
            receiving: Mutex::default(),
            last_append: parking_lot::Mutex::default(),
            stopped: CancellationToken::new(),
        };
        match consensus.resume().await {
            Ok(()) => Ok(Arc::new(consensus)),
            Err(error) => Err(consensus.shut_down().await.err().unwrap_or(error)),
        }
    }

    async fn resume(&self) -> Result<()> {
        founding::finish(&self.raft, self.dir.clone()).await?;
        let own = self.dir.id;
        let alone = self.raft.with_raft_state(move |raft| raft.membership_state.effective().voter_ids().eq([own]));
        if alone.await.map_err(failed)? {
            self.raft.trigger().elect(false).await.map_err(failed)?;
            // If the disk is slow, it leads a little later; if it has failed, `run` says so.
            self.raft.wait(Some(LOCAL_STEP)).state(ServerState::Leader, "a sole member").await.ok();
            self.publish_leadership();
        }
        Ok(())
    }

    /// Runs until `stop` or a fatal error, and then lets go of its files.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let _stopped = self.stopped.clone().drop_guard();
        let outcome = tokio::select! {
            biased;
            () = stop.cancelled() => Ok(()),
            () = self.fault.raised() => Ok(()),
            outcome = self.follow_raft() => outcome,
            outcome = self.peers.follow() => outcome,
            outcome = self.keep_tidy() => outcome,
            outcome = self.watch_space() => outcome,
            outcome = self.heal() => outcome,
        };
        self.shut_down().await.and(outcome)
    }

    /// Fails with the disk's failure, if there was one.
    async fn shut_down(&self) -> Result<()> {
        // Read first, since work that is cut short by the closing raises a fault too.
        let sound = self.fault.check();
        self.stopped.cancel();
        self.leadership.send_replace(None);
        let stopped = self.raft.shutdown().await.map_err(failed);
        let (log, databases) = (self.log.close().await, self.state.databases.close().await);
        sound.and(stopped).and(log).and(databases)
    }

    /// Publishes changes of leadership and of the members until openraft stops.
    async fn follow_raft(&self) -> Result<()> {
        let mut changes = self.raft.server_metrics();
        loop {
            self.peers.set_members(&self.membership());
            self.publish_leadership();
            if changes.changed().await.is_err() {
                break;
            }
        }
        // Any call now fails with the reason.
        self.raft.is_initialized().await.map(drop).map_err(failed)
    }

    fn publish_leadership(&self) {
        self.leadership.send_if_modified(|published| {
            let metrics = self.raft.server_metrics();
            let metrics = metrics.borrow_watched();
            let serving = self.peers.cluster.get().is_some() && !self.stopped.is_cancelled();
            let term = (serving && metrics.state.is_leader()).then_some(metrics.vote.leader_id.term);
            std::mem::replace(published, term) != term
        });
    }

    /// Compacts the log, and removes databases that a snapshot replaced.
    async fn keep_tidy(&self) -> Result<()> {
        loop {
            tokio::time::sleep(UPKEEP).await;
            // A founding whose caller left has nobody else to do this.
            self.publish_leadership();
            self.state.databases.sweep().await?;
            let slack = if self.transfers.is_empty() { 1 } else { TRANSFER_SLACK };
            let Some(excess) = self.log.excess(slack, self.space.is_tight()).await.map_err(failed)? else { continue };
            let last = excess.min(*self.state.applied.borrow());
            self.raft.trigger().snapshot().await.map_err(failed)?;
            let wait = self.raft.wait(Some(LOCAL_STEP));
            // openraft never purges past the snapshot, so a slow one only makes this round purge less.
            wait.metrics(|raft| raft.snapshot.is_some_and(|taken| taken.index >= last), "compaction").await.ok();
            self.raft.trigger().purge_log(last).await.map_err(failed)?;
        }
    }

    async fn watch_space(&self) -> Result<()> {
        let mut short = false;
        loop {
            let shortage = self.shortage_of(self.dir.id);
            match &shortage {
                Some(shortage) if !short => tracing::warn!("{}", shortage.error),
                None if short => tracing::info!("{} has room again", self.dir.disk.describe("")),
                _ => {}
            }
            short = shortage.is_some();
            tokio::time::sleep(UPKEEP).await;
            let space = self.space.clone();
            runtime::blocking(move || space.tend()).await?;
        }
    }

    /// Whatever is applied here, which may be stale.
    pub fn local(&self) -> Arc<dyn Rows> {
        match self.state.databases.view() {
            Ok(view) => Arc::new(view),
            Err(_) => Arc::new(Closed),
        }
    }

    /// The index of the last entry applied. It changes after each batch.
    pub fn applied(&self) -> watch::Receiver<u64> {
        self.state.applied.subscribe()
    }

    /// The term, while this member takes itself for the leader. One that is cut off does until it hears otherwise.
    pub fn leadership(&self) -> watch::Receiver<Option<u64>> {
        self.leadership.subscribe()
    }
}
