//! Applying committed entries to the database.

use std::io;
use std::sync::Arc;

use blobweave_core::format::DecodeError;
use blobweave_proto::Result;
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::watch;

use super::databases::{Databases, View};
use super::proto::{self, Applied};
use super::types::{Command, Entry, Fault, LogId, Members, Types, weight};
use super::{Machine, record, snapshot};
use crate::rows::{Overlay, Rows};

/// Holds one record of [`Applied`]. It is written with the changes that it counts, so the two always agree.
const APPLIED_KEY: &[u8] = b"\0applied";
/// One write to the database takes the changes of about this much of the log.
const BATCH_BYTES: usize = 1 << 20;

pub type Snapshot = SnapshotOf<Types, View>;

#[derive(Clone)]
pub struct State {
    pub databases: Arc<Databases>,
    /// The index of the last entry applied.
    pub applied: watch::Sender<u64>,
    machine: Machine,
    fault: Fault,
}

fn read_applied(rows: &dyn Rows) -> Result<Applied> {
    Ok(rows.get(APPLIED_KEY)?.map(|row| record::decode(&row)).transpose()?.unwrap_or_default())
}

/// Any view of a database is a whole snapshot, since it says how much of the log it holds. It blocks.
pub fn describe(view: View) -> Result<Snapshot> {
    let applied = read_applied(&view)?;
    let last_membership = match applied.members.map(proto::Entry::into_raft).transpose()? {
        None => Members::default(),
        Some(Entry { log_id, payload: EntryPayload::Membership(members) }) => Members::new(Some(log_id), members),
        Some(_) => return Err(DecodeError::Corrupt("a database does not name its members").into()),
    };
    let last_log_id = applied.last.map(proto::LogId::into_raft);
    Ok(Snapshot { meta: SnapshotMetaOf::<Types> { last_log_id, last_membership }, snapshot: view })
}

impl State {
    /// It blocks.
    pub fn new(databases: Databases, machine: Machine, fault: Fault) -> Result<Self> {
        let applied = watch::Sender::new(read_applied(&databases.view()?)?.last.map_or(0, |last| last.index));
        Ok(Self { databases: Arc::new(databases), applied, machine, fault })
    }

    /// Runs a step on a blocking thread. Its failure stops the manager.
    async fn run<T: Send + 'static>(&self, step: impl FnOnce(&Self) -> Result<T> + Send + 'static) -> io::Result<T> {
        let state = self.clone();
        runtime::blocking(move || step(&state)).await.map_err(|error| self.fault.raise(error))
    }

    async fn snapshot(&self) -> io::Result<Snapshot> {
        self.run(|state| describe(state.databases.view()?)).await
    }

    fn apply_batch(&self, batch: Vec<EntryResponder<Types>>) -> Result<()> {
        let view = self.databases.view()?;
        let mut applied = read_applied(&view)?;
        let mut overlay = Overlay::new(&view);
        let mut replies = Vec::new();
        for (entry, proposer) in batch {
            applied.last = Some(entry.log_id.into());
            let reply = match entry.payload {
                EntryPayload::Normal(Command(command)) => (self.machine)(&mut overlay, command)?,
                EntryPayload::Blank => Bytes::new(),
                EntryPayload::Membership(_) => {
                    applied.members = Some((&entry).into());
                    Bytes::new()
                }
            };
            replies.extend(proposer.map(|proposer| (proposer, reply)));
        }
        overlay.put(APPLIED_KEY, record::encode(&applied));
        view.generation.database.write(overlay.into_changes())?;
        self.applied.send_replace(applied.last.map_or(0, |last| last.index));
        replies.into_iter().for_each(|(proposer, reply)| proposer.send(reply));
        Ok(())
    }

    fn install(&self, view: View, index: u64) -> Result<()> {
        let generation = if self.databases.began(&view.generation)? {
            view.generation
        } else {
            // openraft's contract allows a snapshot that did not come over the network.
            let generation = self.databases.begin()?;
            snapshot::copy(&view, &*generation.database)?;
            generation
        };
        self.databases.switch(generation)?;
        self.applied.send_replace(index);
        Ok(())
    }
}

impl RaftStateMachine<Types> for State {
    type SnapshotData = View;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, Members)> {
        self.snapshot().await.map(|Snapshot { meta, .. }| (meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut next = entries.try_next().await?;
        while next.is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some(item) = next.take_if(|_| bytes < BATCH_BYTES) {
                bytes += weight(&item.0);
                batch.push(item);
                next = entries.try_next().await?;
            }
            self.run(|state| state.apply_batch(batch)).await?;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, view: View) -> io::Result<()> {
        let index = meta.last_log_id.map_or(0, |last| last.index);
        self.run(move |state| state.install(view, index)).await
    }

    /// The present state, not the one last built: holding an old view would keep its rows on disk.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for State {
    type SnapshotData = View;

    /// The log is purged up to what this returns, so all of that is synced first.
    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.run(|state| {
            let view = state.databases.view()?;
            view.generation.database.sync()?;
            describe(view)
        })
        .await
    }
}
