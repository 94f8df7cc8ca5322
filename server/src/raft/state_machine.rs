//! openraft's state machine: applies committed entries to the database, and builds and installs snapshots.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use blobweave_core::format::DecodeError;
use blobweave_proto::Result;
use blobweave_rpc::runtime;
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::watch;

use super::checked_rows::CheckedRows;
use super::databases::{Databases, View};
use super::errors::FatalError;
use super::proto;
use super::skipping::{FailedCommand, SkipGate, try_apply};
use super::types::{Command, Entry, LogId, StoredMembership, Types, memory_bytes};
use super::{ApplyFn, applied, history, skip_record, snapshot};
use crate::rows::Overlay;

/// One write to the database holds the changes of about this much of the log.
const BATCH_BYTES: usize = 1 << 20;
/// A write also ends with the entry that takes its changes to this size, since short entries can change much.
const WRITE_BYTES: usize = 16 << 20;

pub type Snapshot = SnapshotOf<Types, View>;
type Batch = VecDeque<EntryResponder<Types>>;

#[derive(Clone)]
pub struct StateMachine {
    pub databases: Arc<Databases>,
    /// The index of the last applied entry.
    pub last_applied: watch::Sender<u64>,
    pub skip_gate: SkipGate,
    apply: ApplyFn,
    fatal: FatalError,
}

/// Any view of a database is a complete snapshot, because one of its rows says how much of the log it holds. Blocks.
pub fn as_snapshot(view: View) -> Result<Snapshot> {
    let applied = applied::read(&view)?;
    let last_membership = match applied.members.map(proto::Entry::into_raft).transpose()? {
        None => StoredMembership::default(),
        Some(Entry { log_id, payload: EntryPayload::Membership(membership) }) => {
            StoredMembership::new(Some(log_id), membership)
        }
        Some(_) => return Err(DecodeError::Corrupt("a database does not name its members").into()),
    };
    let last_log_id = applied.last.map(proto::LogId::into_raft);
    Ok(Snapshot { meta: SnapshotMetaOf::<Types> { last_log_id, last_membership }, snapshot: view })
}

impl StateMachine {
    /// Blocks.
    pub fn new(databases: Databases, apply: ApplyFn, fatal: FatalError) -> Result<Self> {
        let last_applied = applied::read(&databases.view()?)?.last.map_or(0, |last| last.index);
        let last_applied = watch::Sender::new(last_applied);
        Ok(Self { databases: Arc::new(databases), last_applied, skip_gate: SkipGate::default(), apply, fatal })
    }

    /// Runs `operation` on a blocking thread. A failure stops the manager.
    async fn run_blocking<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let machine = self.clone();
        runtime::blocking(move || operation(&machine)).await.map_err(|error| self.fatal.raise(error))
    }

    async fn current_state(&self) -> io::Result<Snapshot> {
        self.run_blocking(|machine| as_snapshot(machine.databases.view()?)).await
    }

    async fn apply_batch(&self, mut batch: Batch) -> io::Result<()> {
        let mut to_skip = None;
        while !batch.is_empty() {
            let write = move |machine: &Self| Ok((machine.apply_in_one_write(&mut batch, to_skip)?, batch));
            let (failed, rest) = self.run_blocking(write).await?;
            batch = rest;
            if let Some(failed) = failed {
                to_skip = Some(failed.index);
                self.skip_gate.pass(failed).await.map_err(|error| self.fatal.raise(error))?;
            }
        }
        Ok(())
    }

    /// Applies the first entries in one atomic write, takes them from the batch, and replies to their proposers. The
    /// write is not synced, because recovery replays the log.
    ///
    /// If a command fails, this returns it and changes nothing. The command at the index `to_skip` is not tried.
    fn apply_in_one_write(&self, batch: &mut Batch, to_skip: Option<u64>) -> Result<Option<FailedCommand>> {
        let view = self.databases.view()?;
        let cached = view.generation.hot_rows.over(&view);
        let mut applied = applied::read(&cached)?;
        let rows = CheckedRows::new(&cached);
        let mut overlay = Overlay::new(&rows);
        let mut replies = Vec::new();
        let mut has_skipped = false;
        for (entry, _) in batch.iter() {
            if let Some(previous) = applied.last.filter(|last| last.term != entry.log_id.leader_id.term) {
                history::end_era(&mut overlay, previous.index)?;
            }
            applied.last = Some(entry.log_id.into());
            let index = entry.log_id.index;
            replies.push(match &entry.payload {
                EntryPayload::Normal(_) if to_skip == Some(index) => {
                    skip_record::add(&mut overlay, index)?;
                    has_skipped = true;
                    None
                }
                EntryPayload::Normal(Command(command)) => {
                    let outcome = try_apply(self.apply, &mut overlay, command.clone());
                    rows.check()?;
                    match outcome? {
                        Ok(reply) => Some(reply),
                        Err(cause) => return Ok(Some(FailedCommand { index, cause })),
                    }
                }
                EntryPayload::Blank => None,
                EntryPayload::Membership(_) => {
                    applied.members = Some(entry.into());
                    None
                }
            });
            // The others must be able to see a skip before this member fails at the next command.
            if has_skipped || overlay.changed_bytes() >= WRITE_BYTES {
                break;
            }
        }

        applied::write(&mut overlay, &applied)?;
        // A failed write stops the manager, so the cache may be ahead of it.
        view.generation.hot_rows.update(overlay.changes());
        view.generation.database.write(overlay.into_changes())?;
        if has_skipped {
            // A replay by another build might apply the command.
            view.generation.database.sync()?;
        }
        self.last_applied.send_replace(applied.last.map_or(0, |last| last.index));

        for ((_, responder), reply) in batch.drain(..replies.len()).zip(replies) {
            if let Some(responder) = responder {
                responder.send(reply);
            }
        }
        Ok(None)
    }

    /// Replaces the current database by a snapshot that holds the log up to `last_index`.
    fn install(&self, view: View, last_index: u64) -> Result<()> {
        let generation = if self.databases.is_inactive(&view.generation)? {
            view.generation
        } else {
            // openraft's contract allows a snapshot that this member did not receive over the network.
            let generation = self.databases.create_generation()?;
            snapshot::copy(&view, &*generation.database)?;
            generation
        };
        self.databases.activate(generation)?;
        self.last_applied.send_replace(last_index);
        Ok(())
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = View;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let meta = self.current_state().await?.meta;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batch = Batch::new();
        let mut batch_bytes = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            batch_bytes += memory_bytes(&entry);
            batch.push_back((entry, responder));
            if batch_bytes >= BATCH_BYTES {
                batch_bytes = 0;
                self.apply_batch(std::mem::take(&mut batch)).await?;
            }
        }
        self.apply_batch(batch).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, view: View) -> io::Result<()> {
        let last_index = meta.last_log_id.map_or(0, |last| last.index);
        self.run_blocking(move |machine| machine.install(view, last_index)).await
    }

    /// Returns the present state, not the snapshot that was built last. Holding an old view would keep its rows on
    /// disk.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let snapshot = self.current_state().await?;
        Ok(if snapshot.meta.last_log_id.is_some() { Some(snapshot) } else { None })
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = View;

    /// Syncs the database, because the log will be purged up to the snapshot that this returns.
    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.run_blocking(|machine| {
            let view = machine.databases.view()?;
            view.generation.database.sync()?;
            as_snapshot(view)
        })
        .await
    }
}
