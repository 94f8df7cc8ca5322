//! The leader's state for a catalog, and its work before and after each request. None of it is replicated: each term
//! begins afresh.

mod carried;
mod durability;
pub mod history_shares;
mod lapsed;
mod lease_timers;
mod leases;
mod metadata_count;
mod presence;
mod turns;
mod weaver;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobweave_core::id::VolumeId;
use blobweave_proto::Result;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{Reason, Refusal, SubmitRequest};

use self::carried::CarriedPages;
use self::durability::DurabilityTracker;
use self::history_shares::HistoryHolds;
use self::leases::Leases;
use self::turns::Turns;
pub use self::turns::{Job, Requester};
use self::weaver::Weaver;
use super::collect::node_deltas::NodeDeltas;
use super::collect::volume_health::GroupsInUse;
use super::state::delegation;
use crate::cluster::view::LeaderView;
use crate::replicated::RaftGroup;
use crate::replicated::record::Due;
use crate::rows::Rows;

pub struct CatalogSettings {
    /// How long a silent client keeps its locks and attachments from those who want them.
    pub lock_lease: Duration,
    /// How long a weave is left to the writer that has its ticket.
    pub weave_delay: Duration,
}

pub struct CatalogLeader {
    pub leases: Leases,
    pub durability: DurabilityTracker,
    pub weaver: Weaver,
    pub carried: CarriedPages,
    pub turns: Turns,
    pub history_holds: HistoryHolds,
    pub(super) groups_in_use: GroupsInUse,
    pub(super) node_deltas: NodeDeltas,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) cluster: LeaderView,
    /// A commit may be waiting for a removed tree to be released.
    trash_blocks_commit: AtomicBool,
}

/// What becomes of a request before it reaches the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Prepared {
    Propose,
    /// It asks for a write delegation that is being recalled. The default reply declines it.
    DeclineDelegation,
}

impl CatalogLeader {
    /// `rows` must be a linearizable snapshot from this term.
    pub fn new(settings: CatalogSettings, raft: Arc<RaftGroup>, cluster: LeaderView, rows: &dyn Rows) -> Result<Self> {
        Ok(Self {
            leases: Leases::new(raft.clone(), settings.lock_lease, rows, cluster.now()?)?,
            durability: DurabilityTracker::new(raft.clone(), cluster.clone(), rows)?,
            turns: Turns::new(raft.clone()),
            weaver: Weaver::new(raft.clone(), cluster.clone(), settings.weave_delay),
            carried: CarriedPages::new(raft.clone(), cluster.clone()),
            history_holds: HistoryHolds::default(),
            groups_in_use: GroupsInUse::default(),
            node_deltas: NodeDeltas::default(),
            trash_blocks_commit: AtomicBool::new(false),
            raft,
            cluster,
        })
    }

    /// Clears the way for a request: recalls another mount's write delegation, and waits until the volume's head is known
    /// to be whole.
    pub async fn prepare(&self, request: &SubmitRequest) -> Result<Prepared> {
        let volume = VolumeId(request.volume);
        if let Some(own) = delegation::contender(request) {
            self.leases.recall_delegation(volume, own).await?;
        }

        if matches!(request.action, Some(Action::UseAlone(_))) && !self.leases.may_delegate(volume)? {
            return Ok(Prepared::DeclineDelegation);
        }
        if matches!(request.action, Some(Action::Commit(_))) {
            self.durability.wait_until_whole(volume).await?;
        }
        Ok(Prepared::Propose)
    }

    /// Hurries the work that a refused request may be waiting for: a weave, room for history, or a removed tree's release.
    pub fn note_refusal(&self, volume: VolumeId, refusal: &Refusal, due: &[Due]) {
        self.weaver.weave_now(volume, due);
        if refusal.reason() == Reason::Busy {
            self.history_holds.note_waiting_writer(volume);
            self.trash_blocks_commit.store(true, Ordering::Relaxed);
        }
    }

    /// Whether a commit was told to try again since the last call.
    pub fn take_trash_request(&self) -> bool {
        self.trash_blocks_commit.swap(false, Ordering::Relaxed)
    }
}
