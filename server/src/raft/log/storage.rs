//! openraft's log storage traits, implemented for [`Log`].

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};

use blobweave_proto::{Error, ErrorKind};
use blobweave_rpc::{memory, runtime};
use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use tokio::time::Instant;

use super::{Log, Shared};
use crate::raft::elections::VoteSave;
use crate::raft::proto;
use crate::raft::types::{Entry, LogId, Types, Vote};

/// Backpressure: with more than this queued for the disk, an append waits for the flush.
const MAX_QUEUED_BYTES: usize = 32 << 20;

fn half_open(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(last) => start..last.saturating_add(1),
        Bound::Excluded(end) => start..*end,
        Bound::Unbounded => start..u64::MAX,
    }
}

/// All entries that the log has of `range`, fetched in bounded reads.
fn stream_entries(log: Log, range: Range<u64>) -> impl Stream<Item = io::Result<Entry>> + Send + use<> {
    let reads = stream::try_unfold((log, range), |(log, range)| async move {
        let entries = log.read(range.clone()).await?;
        let Some(last) = entries.last() else { return io::Result::Ok(None) };
        let remaining = last.log_id.index + 1..range.end;
        Ok(Some((stream::iter(entries.into_iter().map(Ok)), (log, remaining))))
    });
    reads.try_flatten()
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        stream_entries(self.clone(), half_open(&range)).try_collect().await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        stream_entries(self.clone(), half_open(&range))
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let entries = self.read(start..end).await?;
        // If `start` has just been purged, later entries must not be sent in its place. openraft's documentation
        // forbids an empty result, but an error would stop the member, and the pinned version just asks again.
        let begins_at_start = entries.first().is_some_and(|first| first.log_id.index == start);
        Ok(if begins_at_start { entries } else { Vec::new() })
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.shared.memory.lock().hard_state.vote.map(proto::Vote::into_raft))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let end = self.shared.memory.lock().cache.log_range().end;
        let last = self.read(end.saturating_sub(1)..end).await?.last().map(|entry| entry.log_id);
        let last_purged_log_id = self.last_purged();
        Ok(LogState { last_purged_log_id, last_log_id: last.or(last_purged_log_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let is_for_leader = vote.committed;
        let vote = Some((*vote).into());
        let began = Instant::now();
        self.shared.vote_save.send_replace(VoteSave::InProgress);
        self.with_files(move |shared, files| shared.update_hard_state(files, |state| state.vote = vote)).await?;
        self.shared.vote_save.send_replace(VoteSave::Done { took: began.elapsed(), is_for_leader });
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let writer_was_running;
        let queued_bytes;
        {
            let mut memory = self.shared.memory.lock();
            for entry in entries {
                if memory.cache.push(entry).is_err() {
                    let error = Error::new(ErrorKind::Internal, "the Raft log would have a hole");
                    return Err(self.shared.fatal.raise(error));
                }
            }
            memory.cache.push_callback(callback);
            writer_was_running = std::mem::replace(&mut memory.writer_running, true);
            queued_bytes = memory.cache.queued_bytes();
        }

        if !writer_was_running {
            let shared = self.shared.clone();
            // The writer reports a failure through `fatal`, so nobody waits for its result.
            tokio::spawn(runtime::blocking(move || shared.run_writer()));
        }
        if queued_bytes > memory::share(MAX_QUEUED_BYTES, 16) {
            self.with_files(Shared::flush).await?;
        }
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let new_end = last.next_index();
        self.with_files(move |shared, files| {
            shared.flush(files)?;
            let old_end = shared.memory.lock().cache.log_range().end;
            files.high_water_mark.set(old_end.min(new_end))?;
            shared.memory.lock().cache.retain(0..new_end);
            files.segments.truncate(new_end)
        })
        .await
    }

    /// The purged entries are not needed for recovery: openraft purges only what a snapshot covers, and building a
    /// snapshot syncs the database.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.with_files(move |shared, files| {
            shared.update_hard_state(files, |state| state.purged = Some(last.into()))?;
            let new_start = last.index + 1;
            shared.memory.lock().cache.retain(new_start..u64::MAX);
            files.segments.purge(new_start)
        })
        .await
    }
}
