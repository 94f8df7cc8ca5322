//! The version managers as one Raft group, built on openraft.
//!
//! The group keeps an ordered, durable log of commands, and each member applies them to its own database of rows. This
//! layer does not interpret commands: its user supplies an [`ApplyFn`]. Row keys that begin with 0 are reserved for
//! this layer, and no key may begin with 0xff.
//!
//! | Modules | Job |
//! |---|---|
//! | [`requests`] | Proposals and linearizable reads |
//! | [`log`], [`record`] | The log and the vote on disk |
//! | [`state_machine`], [`databases`], [`snapshot`] | Applying entries, and replacing the rows by a snapshot |
//! | [`network`], [`service`], [`codec`] | Calls to and from the other members |
//! | [`discovery`] | Which manager answers at which address |
//! | [`bootstrap`], [`membership`] | Creating the group, and changing its members |
//! | [`lifecycle`], [`free_space`] | Starting, compacting and stopping, and surviving a full disk |
//! | [`stand_aside`] | Leaving the lead to others while the disk is slow |
//! | [`heartbeat`], [`elections`] | Keeping and electing a leader while all disks are slow |
//! | [`skipping`], [`skip_record`] | Agreeing to skip a command that no member can apply |
//! | [`history`], [`witness`], [`recovery`] | Noticing restored and cloned directories, and going on from one survivor |

mod applied;
mod bootstrap;
mod checked_rows;
mod codec;
mod config;
mod databases;
mod discovery;
mod elections;
mod errors;
mod free_space;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod heartbeat;
mod history;
mod hot_rows;
mod lifecycle;
mod log;
mod membership;
mod network;
mod record;
mod recovery;
mod requests;
mod service;
mod skip_record;
mod skipping;
mod snapshot;
mod stand_aside;
mod state_machine;
#[cfg(test)]
mod tests;
mod types;
mod witness;

mod proto {
    tonic::include_proto!("blobweave.raft.v1");
}

use std::sync::Arc;

use blobweave_core::id::ManagerId;
use blobweave_proto::Result;
use bytes::Bytes;
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::applied::refuse_releases_below;
pub use self::config::MAX_ROW_BYTES;
use self::databases::ClosedRows;
use self::discovery::Discovery;
use self::errors::FatalError;
use self::free_space::FreeSpace;
pub use self::free_space::Shortage;
pub use self::history::{History, Placement, begin_era, begin_incarnation, halt};
pub use self::log::Limits;
use self::log::Log;
use self::membership::LevelGate;
pub use self::recovery::{Standing, Survivor};
use self::stand_aside::Aside;
use self::state_machine::StateMachine;
use self::types::{Raft, Term};
use crate::data_dir::DataDir;
use crate::rows::{Overlay, Rows};

/// Applies one command to the rows, and returns the reply. A refused command has its refusal inside the reply.
///
/// A panic or an `Internal` error means that the command has met a bug, or rows that make no sense: see [`skipping`].
/// Any other error stops the manager. So does a failed read, whatever the function returns.
pub type ApplyFn = fn(&mut Overlay<'_>, Bytes) -> Result<Bytes>;

/// One member of the Raft group.
pub struct Consensus {
    id: ManagerId,
    dir: Arc<DataDir>,
    raft: Raft,
    log: Log,
    state_machine: StateMachine,
    free_space: Arc<FreeSpace>,
    discovery: Arc<Discovery>,
    level_gate: LevelGate,
    aside: Aside,
    fatal: FatalError,
    leadership: watch::Sender<Option<Term>>,
    /// Bounds the proposals that are not applied yet, with one permit for each byte.
    proposal_queue: Arc<Semaphore>,
    /// Counts the snapshots that are being sent.
    outgoing_snapshots: TaskTracker,
    /// Held while a snapshot is being received.
    incoming_snapshot_lock: Mutex<()>,
    /// Held while this manager bootstraps or joins a cluster.
    bootstrap_lock: Arc<Mutex<()>>,
    /// When the last append or heartbeat arrived from a leader.
    last_leader_contact: parking_lot::Mutex<Option<Instant>>,
    stopped: CancellationToken,
}

impl Consensus {
    /// The rows as this member has applied them. They may be stale: [`Self::read`] is the linearizable read.
    pub fn local_rows(&self) -> Arc<dyn Rows> {
        match self.state_machine.databases.view() {
            Ok(view) => Arc::new(view),
            Err(_) => Arc::new(ClosedRows),
        }
    }

    /// Watches the index of the last applied entry, which changes after each batch.
    pub fn applied(&self) -> watch::Receiver<u64> {
        self.state_machine.last_applied.subscribe()
    }

    /// Watches the term in which this member believes that it leads, or `None` if it does not. A partitioned leader
    /// keeps that belief until it learns of a higher term.
    pub fn leadership(&self) -> watch::Receiver<Option<Term>> {
        self.leadership.subscribe()
    }
}
