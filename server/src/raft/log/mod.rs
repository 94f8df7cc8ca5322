//! The Raft log and the vote, with one sync for all the entries that came during the last.

mod reach;
mod recent;
mod segments;

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use reach::Reach;
use recent::{Found, Recent};
use segments::Segments;

use super::proto::{self, Promises};
use super::record;
use super::types::{Entry, Fault, LogId, Types, Vote, stopping};
use crate::disk::Disk;

const PROMISES: &str = "vote";
/// One read returns about this much, plus one entry. It is what one message to a follower carries.
const READ_BYTES: usize = 1 << 20;
/// With more than this waiting for the disk, an append waits too.
const WAITING_BYTES: usize = 32 << 20;

/// How far the log may grow. Compaction then cuts it to half, which a member that was away can still catch up from.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub entries: u64,
    pub bytes: u64,
    pub segment_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { entries: 500_000, bytes: 128 << 20, segment_bytes: 8 << 20 }
    }
}

impl Limits {
    /// No more than an eighth of a small disk.
    pub fn on_disk_of(self, disk_bytes: u64) -> Self {
        let bytes = self.bytes.min((disk_bytes / 8).max(1 << 20));
        Self { bytes, segment_bytes: self.segment_bytes.min(bytes / 16), ..self }
    }
}

/// The entries are in [`Segments`]. The file `vote` is one record, a [`Promises`], and is replaced as a whole.
#[derive(Clone)]
pub struct Log(Arc<Shared>);

struct Shared {
    /// Held while the disk works, so only on blocking threads, and taken before `memory`. `None` once closed.
    files: Mutex<Option<Files>>,
    memory: Mutex<Memory>,
    limits: Limits,
    fault: Fault,
}

struct Files {
    disk: Arc<dyn Disk>,
    segments: Segments,
    reach: Reach,
}

struct Memory {
    promises: Promises,
    recent: Recent,
    /// Whether a thread is writing, and will look for more when it is done.
    writing: bool,
}

impl Log {
    /// It blocks. A refusal changes nothing.
    pub fn open(disk: Arc<dyn Disk>, limits: Limits, fault: Fault) -> Result<Self> {
        let promises: Promises = record::load(&*disk, PROMISES)?.unwrap_or_default();
        let start = promises.purged.map_or(Some(0), |purged| purged.index.checked_add(1));
        let start = start.ok_or_else(|| record::damaged(&*disk, PROMISES, "it names an entry past the last"))?;
        let mut segments = Segments::scan(disk.clone(), start, limits.segment_bytes)?;
        let end = segments.end().unwrap_or(start);
        // Only the founding entry is written before a vote. A member that forgot its vote could vote twice.
        if promises.vote.is_none() && end > 1 {
            return Err(record::damaged(&*disk, PROMISES, "it is missing"));
        }
        // It may have acknowledged what it lacks, and its vote could then elect a leader that lacks it too.
        Reach::check(&*disk, end)?;
        segments.repair()?;
        let reach = Reach::begin(disk.clone(), end)?;
        let memory = Mutex::new(Memory { promises, recent: Recent::new(start..end), writing: false });
        Ok(Self(Arc::new(Shared { files: Mutex::new(Some(Files { disk, segments, reach })), memory, limits, fault })))
    }

    /// Lets go of the files, once a write in progress has ended.
    pub async fn close(&self) -> Result<()> {
        let shared = self.0.clone();
        runtime::blocking(move || Ok(shared.files.lock().take())).await.map(drop)
    }

    pub fn purged(&self) -> Option<LogId> {
        self.0.memory.lock().promises.purged.map(proto::LogId::into_raft)
    }

    /// The last entry to purge, if the log is over `slack` times its limits. A `tight` disk keeps only the last files.
    pub async fn excess(&self, slack: u64, tight: bool) -> io::Result<Option<u64>> {
        self.on_files(move |shared, files| {
            let (Limits { entries, bytes, .. }, held) = (shared.limits, shared.memory.lock().recent.held());
            let bytes = if tight { bytes / 8 } else { bytes };
            let by_entries = (held.end - held.start > entries * slack).then(|| held.end - entries / 2);
            let by_bytes = files.segments.start_within(bytes * slack).and(files.segments.start_within(bytes / 2));
            Ok(by_entries.max(by_bytes).and_then(|start| start.checked_sub(1)))
        })
        .await
    }

    async fn on_files<T: Send + 'static>(
        &self,
        step: impl FnOnce(&Shared, &mut Files) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let shared = self.0.clone();
        runtime::blocking(move || shared.on_files(step)).await.map_err(|error| io::Error::other(format!("{error:#}")))
    }

    /// The first entries that the log has of `range`.
    async fn read(&self, range: Range<u64>) -> io::Result<Vec<Entry>> {
        let found = self.0.memory.lock().recent.find(range, READ_BYTES);
        match found {
            Found::Here(entries) => Ok(entries),
            Found::OnDisk(range) => self.on_files(|_, files| files.segments.read(range, READ_BYTES as u64)).await,
        }
    }

    fn stream(self, range: Range<u64>) -> impl Stream<Item = io::Result<Entry>> + Send + use<> {
        let parts = stream::try_unfold((self, range), |(log, range)| async move {
            let entries = log.read(range.clone()).await?;
            let rest = entries.last().map(|last| last.log_id.index + 1..range.end);
            io::Result::Ok(rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), (log, rest))))
        });
        parts.try_flatten()
    }
}

impl Shared {
    /// After one failure nothing more is done, since a second sync may succeed with the data lost.
    fn on_files<T>(&self, step: impl FnOnce(&Self, &mut Files) -> Result<T>) -> Result<T> {
        let mut files = self.files.lock();
        self.fault.check()?;
        step(self, files.as_mut().ok_or_else(stopping)?).inspect_err(|error| drop(self.fault.raise(error.clone())))
    }

    /// Writes and syncs all that waits. Every other change begins with this, which keeps them in order.
    fn flush(&self, files: &mut Files) -> Result<()> {
        let (entries, waiting) = self.memory.lock().recent.take_unwritten();
        let reached = |()| entries.last().map_or(Ok(()), |last| files.reach.set(last.log_id.index + 1));
        let outcome = files.segments.append(&entries).and_then(reached);
        if outcome.is_ok() {
            self.memory.lock().recent.wrote(entries.len());
        }
        waiting.into_iter().for_each(|done| done.io_completed(outcome.clone().map_err(io::Error::other)));
        outcome
    }

    fn write_while_needed(&self) -> Result<()> {
        loop {
            self.on_files(Self::flush)?;
            let mut memory = self.memory.lock();
            memory.writing = memory.recent.has_waiting();
            if !memory.writing {
                return Ok(());
            }
        }
    }

    fn promise(&self, files: &mut Files, change: impl FnOnce(&mut Promises)) -> Result<()> {
        self.flush(files)?;
        let mut promises = self.memory.lock().promises;
        change(&mut promises);
        files.disk.replace(PROMISES, &record::encode(&promises))?;
        self.memory.lock().promises = promises;
        Ok(())
    }
}

fn indexes(range: &impl RangeBounds<u64>) -> Range<u64> {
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

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.clone().stream(indexes(&range)).try_collect().await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.clone().stream(indexes(&range))
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let entries = self.read(start..end).await?;
        // If `start` has just been purged, later entries must not be sent in its place.
        Ok(if entries.first().is_some_and(|first| first.log_id.index == start) { entries } else { Vec::new() })
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.memory.lock().promises.vote.map(proto::Vote::into_raft))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let end = self.0.memory.lock().recent.held().end;
        let last = self.read(end.saturating_sub(1)..end).await?.last().map(|last| last.log_id);
        Ok(LogState { last_purged_log_id: self.purged(), last_log_id: last.or(self.purged()) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let vote = Some((*vote).into());
        self.on_files(move |shared, files| shared.promise(files, |promises| promises.vote = vote)).await
    }

    async fn append<I>(&mut self, entries: I, done: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let (idle, full) = {
            let mut memory = self.0.memory.lock();
            if !entries.into_iter().all(|entry| memory.recent.push(entry)) {
                return Err(self.0.fault.raise(Error::new(ErrorKind::Internal, "the Raft log would have a hole")));
            }
            memory.recent.wait(done);
            (!std::mem::replace(&mut memory.writing, true), memory.recent.waiting_bytes > WAITING_BYTES)
        };
        if idle {
            let shared = self.0.clone();
            // A failure is reported through the fault.
            tokio::spawn(runtime::blocking(move || shared.write_while_needed()));
        }
        if full { self.on_files(Shared::flush).await } else { Ok(()) }
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.on_files(move |shared, files| {
            shared.flush(files)?;
            let end = shared.memory.lock().recent.held().end;
            files.reach.set(end.min(last.next_index()))?;
            shared.memory.lock().recent.keep(0..last.next_index());
            files.segments.truncate(last.next_index())
        })
        .await
    }

    /// openraft purges only behind a snapshot, and taking one syncs the database.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.on_files(move |shared, files| {
            shared.promise(files, |promises| promises.purged = Some(last.into()))?;
            shared.memory.lock().recent.keep(last.index + 1..u64::MAX);
            files.segments.purge(last.index + 1)
        })
        .await
    }
}
