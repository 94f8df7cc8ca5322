//! The pipeline commits new small files, and removals of files, after their calls have returned, many in one commit.
//!
//! A mount that creates many files takes its volume's write delegation. Nobody else can then change or read the newest
//! version before the delegation has been recalled, so the mount can tell by itself that a name is free. Every other
//! request of the mount to the cluster first drains the pipeline, so no call can tell the difference.

mod delegation;
mod drain;
mod item;
mod listed;
mod queue;
mod removals;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Error, InodeId, Result};
use blobweave_core::options::{Durability, WriteMode};
use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::delegation::Delegation;
pub(crate) use self::delegation::{DelegationId, Preparation};
use self::item::Item;
pub(crate) use self::item::{NewFile, SmallChange};
use self::queue::Queue;
use self::removals::Removals;
use super::journal::{Journal, Key};
use crate::backend::{Attributes, Commit, Committed, Lease, Volume};
use crate::base::CallId;

/// The mount asks for the delegation after this many new or removed files, each within [`BURST_GAP`] of the last.
const BURST_FILES: u32 = 16;
const BURST_GAP: Duration = Duration::from_millis(200);
/// How long changes gather for one commit, unless somebody waits for them.
const LINGER: Duration = Duration::from_millis(10);
/// How long the mount does without the delegation after a recall or a refusal, so that a shared volume stays shared.
const COOLDOWN: Duration = Duration::from_secs(10);
/// The largest write that the pipeline takes. For a larger one, a round trip matters little.
pub(super) const SMALL_FILE_BYTES: usize = 256 << 10;

pub(crate) struct Pipeline {
    volume: Volume,
    journal: Arc<Journal>,
    state: Mutex<State>,
    /// Held while the delegation is acquired, renewed or returned.
    delegation_change: tokio::sync::Mutex<()>,
    /// Held while batches are committed, which keeps them in order.
    sending: tokio::sync::Mutex<()>,
    /// Wakes [`Self::run`] after each request for the delegation.
    delegation_requested: Notify,
}

struct State {
    queue: Queue,
    /// Set from before the delegation is asked for until it has been returned.
    lease: Option<Lease>,
    delegation: Option<Delegation>,
    /// How many files were created in a row.
    burst_files: u32,
    last_create: Instant,
    removals: Removals,
    cooldown_since: Option<Instant>,
    /// While the mount flushes it would not hear of a recall, so it must not take the delegation.
    is_flushing: bool,
    /// The files of which a change was lost, until an fsync reports that.
    lost: HashMap<InodeId, Error>,
    /// A copy of [`Key::PipelineLoss`], which a mount without a keeper does not store.
    has_unreported_loss: bool,
}

impl State {
    fn valid_delegation(&mut self) -> Option<&mut Delegation> {
        self.delegation.as_mut().filter(|delegation| delegation.is_valid())
    }

    fn may_acquire(&self) -> bool {
        !self.is_flushing && self.cooldown_since.is_none_or(|since| since.elapsed() >= COOLDOWN)
    }

    fn delegation_id(&self) -> Option<DelegationId> {
        self.delegation.as_ref().map(Delegation::id)
    }
}

impl Pipeline {
    /// `lease` is that of an earlier worker. [`Self::end_delegation`] commits what that worker left.
    pub(super) fn new(volume: Volume, journal: Arc<Journal>, lease: Option<Lease>) -> Result<Self> {
        let queue = Queue::load(journal.clone());
        let queue = queue.map_err(|error| Error::io("cannot read a mount's new files back from its journal", error))?;
        let state = State {
            queue,
            lease: lease.filter(|_| journal.records.contains(Key::Pipeline)),
            delegation: None,
            burst_files: 0,
            last_create: Instant::now(),
            removals: Removals::default(),
            cooldown_since: None,
            is_flushing: false,
            lost: HashMap::new(),
            has_unreported_loss: journal.records.contains(Key::PipelineLoss),
        };
        Ok(Self {
            volume,
            journal,
            state: Mutex::new(state),
            delegation_change: tokio::sync::Mutex::default(),
            sending: tokio::sync::Mutex::default(),
            delegation_requested: Notify::new(),
        })
    }

    /// The pipeline is off where the cluster removes or brings back names by itself, and where a close must be one
    /// version.
    fn is_enabled(&self) -> bool {
        let options = self.volume.options();
        options.pipeline
            && options.durability == Durability::Disk
            && options.write_mode == WriteMode::Stream
            && options.commit_interval.is_some()
            && options.expire_after.is_none()
    }

    /// Counts a file that is about to be created in a directory, and acquires the delegation if that makes a burst.
    pub(crate) async fn prepare_create(&self, lease: Option<Lease>, directory: InodeId) -> Preparation {
        let needs_inode_ids = {
            let state = &mut *self.state.lock();
            let in_burst = state.last_create.elapsed() < BURST_GAP;
            state.burst_files = if in_burst { state.burst_files.saturating_add(1) } else { 1 };
            state.last_create = Instant::now();
            match &state.delegation {
                Some(delegation) => delegation.free_ids.is_empty() && delegation.is_valid(),
                None => state.burst_files >= BURST_FILES && state.may_acquire() && self.is_enabled(),
            }
        };
        if needs_inode_ids && let Some(lease) = lease {
            Box::pin(self.acquire_delegation(lease)).await;
        }
        self.state.lock().valid_delegation().map_or(Preparation::None, |delegation| delegation.visit(directory))
    }

    /// Acquires the delegation, or renews it for more inode ids.
    async fn acquire_delegation(&self, lease: Lease) {
        let _changing = self.delegation_change.lock().await;
        let renew = {
            let state = &mut *self.state.lock();
            if !state.may_acquire() || state.delegation.as_ref().is_some_and(|held| !held.free_ids.is_empty()) {
                return;
            }
            // Recorded first, so that the next worker returns a delegation that this one did not live to hear of.
            state.queue.save();
            state.lease.get_or_insert(lease.clone());
            state.delegation.is_some()
        };
        // The new ids invalidate the old, so the files that have those must be committed first.
        self.drain().await;

        let requested_at = Instant::now();
        let granted = lease.acquire_delegation(renew).await;
        let granted = granted.inspect_err(|error| tracing::debug!("no write delegation: {error:#}"));
        let state = &mut *self.state.lock();
        match (granted.ok().flatten(), &mut state.delegation) {
            (Some(ids), Some(delegation)) => delegation.free_ids = ids,
            (Some(ids), none) => *none = Some(Delegation::new(ids, requested_at)),
            (None, _) => {
                state.delegation = None;
                state.cooldown_since = Some(Instant::now());
            }
        }
        self.delegation_requested.notify_one();
    }

    /// Takes all the names of a directory, as listed during the delegation `id`. `None` says that it has too many.
    pub(crate) fn set_listing(&self, id: DelegationId, directory: InodeId, names: Option<&[Bytes]>) {
        if let Some(delegation) = self.state.lock().valid_delegation().filter(|delegation| delegation.id() == id) {
            delegation.set_listing(directory, names);
        }
    }

    /// Must be told of each name that a commit outside the pipeline may create.
    pub(crate) fn add_name(&self, directory: InodeId, name: &[u8]) {
        if let Some(delegation) = &mut self.state.lock().delegation {
            delegation.add_name(directory, name);
        }
    }

    pub(crate) fn is_known_absent(&self, directory: InodeId, name: &[u8]) -> bool {
        self.state.lock().valid_delegation().is_some_and(|delegation| delegation.is_known_absent(directory, name))
    }

    /// Whether the inode was made during the present delegation, so that no other mount can have changed or moved it.
    pub(crate) fn has_created(&self, inode: InodeId) -> bool {
        self.state.lock().valid_delegation().is_some_and(|delegation| delegation.has_created(inode))
    }

    /// Queues the creation of a file, and returns its attributes. `None` says that the caller must commit it itself.
    pub(crate) fn try_create(
        &self,
        parent: &Attributes,
        name: &Bytes,
        new: &NewFile,
        call: CallId,
    ) -> Option<Attributes> {
        let State { queue, delegation, .. } = &mut *self.state.lock();
        let delegation =
            delegation.as_mut().filter(|held| held.is_valid() && held.is_known_absent(parent.inode, name))?;
        let inode = InodeId(delegation.free_ids.next()?);
        let time = Timestamp::now();
        self.journal.records.set_pipelined_inode(call, inode);
        if !queue.try_push(Item::create(inode, parent.inode, name.clone(), new.clone(), time)) {
            return None;
        }
        delegation.add_name(parent.inode, name);
        if new.is_directory {
            delegation.set_listing(inode, Some(&[]));
        }
        Some(new.attributes(inode, parent, time))
    }

    /// Returns whether it has queued the change. It takes none to a file from before the delegation, which other hosts
    /// may have open.
    pub(super) fn try_change(&self, inode: InodeId, change: SmallChange<'_>, time: Timestamp) -> bool {
        let State { queue, delegation, .. } = &mut *self.state.lock();
        let Some(delegation) = delegation.as_mut().filter(|held| held.is_valid() && held.has_created(inode)) else {
            return false;
        };
        delegation.last_used = Instant::now();
        delegation.listed.forget_all();
        queue.try_push(Item::change(inode, change, time))
    }

    /// Sends a commit that was not in the queue, and so may change any listed file.
    pub(super) async fn commit_unqueued(&self, commit: Commit) -> Result<Committed> {
        let forget_listed = || {
            if let Some(delegation) = &mut self.state.lock().delegation {
                delegation.listed.forget_all();
            }
        };
        forget_listed();
        let committed = self.commit(commit).await;
        // A listing meanwhile may lack the change.
        forget_listed();
        committed
    }

    /// Every commit of the mount passes through here, since each reply says whether the delegation may go on.
    async fn commit(&self, commit: Commit) -> Result<Committed> {
        let requested_at = Instant::now();
        let id = self.state.lock().delegation_id();
        let committed = self.volume.commit(commit).await?;
        if let Some(delegation) = self.state.lock().delegation.as_mut().filter(|held| Some(held.id()) == id) {
            if committed.keeps_delegation {
                delegation.confirm(requested_at);
            } else {
                delegation.revoke();
            }
        }
        Ok(committed)
    }

    /// Answers a recall: returns the delegation, and takes none while `flush` runs.
    pub(crate) async fn recall<T>(&self, flush: impl Future<Output = T>) -> T {
        {
            let state = &mut *self.state.lock();
            if state.lease.is_some() {
                state.cooldown_since = Some(Instant::now());
            }
            state.is_flushing = true;
        }
        self.end_delegation().await;
        let flushed = flush.await;
        self.state.lock().is_flushing = false;
        flushed
    }

    /// Drains the pipeline and returns the delegation, if the mount may have it.
    pub(super) async fn end_delegation(&self) {
        let _changing = self.delegation_change.lock().await;
        let lease = {
            let state = &mut *self.state.lock();
            if state.delegation.take().is_some_and(|delegation| delegation.is_revoked()) {
                state.cooldown_since = Some(Instant::now());
            }
            state.lease.clone()
        };
        let Some(lease) = lease else { return };

        self.drain().await;
        if let Err(error) = lease.return_delegation().await {
            tracing::debug!("the write delegation of volume {} is left to lapse: {error:#}", self.volume.name());
        }
        let state = &mut *self.state.lock();
        state.lease = None;
        state.queue.close();
    }

    /// The background task: commits what gathers, and returns each delegation when it is idle or no longer valid.
    pub(crate) async fn run(&self, ended: &CancellationToken) {
        while ended.run_until_cancelled(self.delegation_requested.notified()).await.is_some() {
            while self.state.lock().delegation.as_ref().is_some_and(|held| held.is_valid() && !held.is_idle()) {
                tokio::time::sleep(LINGER).await;
                self.drain().await;
            }
            self.end_delegation().await;
        }
    }
}
