//! Makes changes to a file pending. Each is written ahead to the file's log, so that the next worker can replay it.

use std::io;
use std::ops::Range;

use blobweave_client::SetAttributes;
use blobweave_core::options::WriteMode;
use jiff::Timestamp;

use super::commit::Urgency;
use super::staged_run::LoggedData;
use super::{LockedFile, REDO_ATTEMPTS, may_be_swept};
use crate::backend::{Blob, Content};
use crate::base::{CallId, Error, Result};
use crate::writeback::journal::{FileLog, Key, LogEntry, OrphanLog};

/// A streamed file is committed when its log is this long, so that the log seldom has to leave the kernel's cache.
const STREAM_LOG_BYTES: u64 = 256 << 20;

/// What applying a log entry needs besides the entry.
#[derive(Clone)]
pub(super) enum Payload {
    None,
    Data(Vec<u8>),
    Content(Content),
}

enum Logging {
    /// The change may become pending. Its data is at this position in the log, unless the file is an orphan.
    Done(Option<u64>),
    /// The disk cannot take the change, so it must be committed before it is acknowledged.
    Refused,
}

pub(super) fn unreadable(error: io::Error) -> blobweave_client::Error {
    blobweave_client::Error::io("cannot read a file's writes back from the journal", error)
}

impl LockedFile<'_> {
    /// Makes a write pending. A write without an offset is an append.
    pub(crate) async fn write(&mut self, offset: Option<u64>, data: Vec<u8>, call: CallId) -> Result<()> {
        // An append is not idempotent, and the last worker may have made this one and died before its reply.
        if self.records().contains(Key::Appended(call)) {
            return Ok(());
        }
        let entry = LogEntry::Write { offset, length: data.len() as u64, call, time: Timestamp::now() };
        self.change(entry, Payload::Data(data)).await
    }

    pub(crate) async fn punch(&mut self, range: Range<u64>) -> Result<()> {
        self.change(LogEntry::Punch(range, Timestamp::now()), Payload::None).await
    }

    /// Makes a change of attributes pending.
    pub(crate) async fn set_attributes(&mut self, set: SetAttributes) -> Result<()> {
        self.change(LogEntry::SetAttributes(set, Timestamp::now()), Payload::None).await
    }

    /// Makes the file at least this long.
    pub(crate) async fn grow(&mut self, size: u64) -> Result<()> {
        // A commit grows the file before its other changes, which would move the pending appends.
        if self.file.pending.as_ref().is_some_and(|pending| pending.has_appends()) {
            self.commit().await?;
        }
        self.change(LogEntry::Grow(size, Timestamp::now()), Payload::None).await
    }

    /// Writes a range of a committed file, without moving its data.
    ///
    /// No log has those bytes, and a partition could see the source removed and collected. So the copy gets a commit of
    /// its own, unless the volume commits only on close.
    pub(crate) async fn copy(&mut self, offset: u64, blob: &Blob, range: Range<u64>) -> Result<()> {
        let commits = self.volume.options().commit_interval.is_some();
        if commits && self.file.pending.as_ref().is_some_and(|pending| pending.changes_bytes()) {
            self.commit().await?;
        }
        // If the source's version has expired, the kernel copies by reading, which renews the source.
        let content = self.volume.copy(blob, range.clone()).await.map_err(Error::from);
        let content = content.map_err(|error| if may_be_swept(&error) { Error::Unsupported } else { error })?;
        let entry = LogEntry::Copy {
            offset,
            from: blob.attributes().inode,
            version: blob.version(),
            range,
            time: Timestamp::now(),
        };
        self.change(entry, Payload::Content(content)).await?;
        if let Some(pending) = &mut self.file.pending {
            pending.redo.keep_copy_source(blob);
        }
        if commits { self.commit().await } else { Ok(()) }
    }

    /// Appends a change to the file's log, and makes it pending. If the log refuses it, it is committed at once.
    async fn change(&mut self, entry: LogEntry, payload: Payload) -> Result<()> {
        self.enforce_limits().await?;
        let data = if let Payload::Data(data) = &payload { &data[..] } else { &[] };
        let call = if let LogEntry::Write { call, .. } = entry { Some(call) } else { None };
        // An earlier worker could not log this write, and may have committed it.
        let may_be_committed = call.is_some_and(|call| self.records().contains(Key::CallCommit(call)));
        if !may_be_committed && let Logging::Done(position) = self.write_ahead(&entry, data).await? {
            return self.apply(entry, payload, position).await;
        }

        // Write through: the change gets a commit of its own, which its call makes idempotent.
        self.commit().await?;
        let is_first = !self.is_dirty();
        let redo = &mut self.pending_mut().redo;
        redo.is_incomplete |= !is_first;
        redo.unlogged = is_first.then(|| (entry.clone(), payload.clone()));
        self.apply(entry, payload, None).await?;
        self.commit_with_key(call.map(Key::CallCommit), Urgency::Usual).await
    }

    /// Keeps the number of pending changes, and the length of the log, within their bounds.
    async fn enforce_limits(&mut self) -> Result<()> {
        let options = self.volume.options();
        let log_bytes = self.file.log.as_ref().map_or(0, |log| log.bytes());
        let is_full = self.file.pending.as_ref().is_some_and(|pending| pending.is_full());
        if !self.is_orphan() {
            let streams = options.write_mode == WriteMode::Stream && options.commit_interval.is_some();
            return if is_full || streams && log_bytes >= STREAM_LOG_BYTES { self.commit().await } else { Ok(()) };
        }
        if log_bytes > STREAM_LOG_BYTES + self.size().saturating_mul(4) {
            self.abandon_orphan_log();
        }
        if !is_full {
            return Ok(());
        }
        let mut attempts = REDO_ATTEMPTS;
        loop {
            let folded = self.fold_into_base().await;
            if !(folded.as_ref().is_err_and(may_be_swept) && attempts.next().is_some() && self.try_redo().await?) {
                return folded;
            }
        }
    }

    async fn write_ahead(&mut self, entry: &LogEntry, data: &[u8]) -> Result<Logging> {
        if self.is_orphan() {
            // No commit will ever shorten an orphan's log, so it is kept only while that is cheap.
            if !self.pending_mut().redo.is_incomplete && self.append_to_log(entry, data).is_err() {
                self.abandon_orphan_log();
            }
            return Ok(Logging::Done(None));
        }
        if let Ok(position) = self.append_to_log(entry, data) {
            return Ok(Logging::Done(Some(position)));
        }

        // A commit frees the log's space on the disk, which may be enough.
        self.commit().await?;
        self.remove_empty_log();
        match self.append_to_log(entry, data) {
            Ok(position) => Ok(Logging::Done(Some(position))),
            Err(error) => {
                tracing::debug!("a change is committed at once, because the journal cannot take it: {error}");
                self.remove_log();
                Ok(Logging::Refused)
            }
        }
    }

    /// Returns the position of the data.
    fn append_to_log(&mut self, entry: &LogEntry, data: &[u8]) -> io::Result<u64> {
        let dir = self.committer.journal.dir.as_ref();
        let is_orphan = self.is_orphan();
        let log = match (&mut self.file.log, dir) {
            (Some(log), _) => log,
            (none, Some(dir)) => none.insert(Box::new(FileLog::create(dir, self.inode.number)?)),
            (none, None) => none.insert(Box::new(FileLog::in_memory(self.budget.writes.empty_reservation())?)),
        };
        log.is_of_orphan = is_orphan;
        let position = log.push(dir, entry, data)?;
        self.record_if_append(entry);
        Ok(position)
    }

    pub(super) fn record_if_append(&self, entry: &LogEntry) {
        if let LogEntry::Write { offset: None, call, .. } = entry {
            self.records().set_appended(*call);
        }
    }

    fn abandon_orphan_log(&mut self) {
        self.pending_mut().redo.is_incomplete = true;
        self.records().set_orphan(self.inode.number, OrphanLog::Abandoned);
        self.remove_log();
    }

    /// Removes the log, and then the id of its commit. In the other order, the next worker could commit the log again.
    pub(super) fn remove_log(&mut self) {
        if let (Some(_), Some(dir)) = (self.file.log.take(), &self.committer.journal.dir) {
            FileLog::remove(dir, self.inode.number);
        }
        self.records().remove(Key::FileCommit(self.inode.number));
    }

    /// Empties the log after a commit, and keeps its files, since the next write often follows at once. A staged log is
    /// removed instead, because readers may still hold its data, and so is one in memory.
    pub(super) fn restart_log(&mut self) {
        let restart = |log: &mut FileLog| log.bytes() < 2 * STREAM_LOG_BYTES && log.restart().is_ok();
        if self.committer.journal.dir.is_some()
            && !self.is_staged()
            && self.file.log.as_deref_mut().is_some_and(restart)
        {
            self.records().remove(Key::FileCommit(self.inode.number));
        } else {
            self.remove_log();
        }
    }

    /// Frees the disk space of a log that has no entries.
    pub(crate) fn remove_empty_log(&mut self) {
        if self.file.log.as_ref().is_some_and(|log| log.bytes() == 0) {
            self.remove_log();
        }
    }

    pub(super) fn is_staged(&self) -> bool {
        self.volume.options().write_mode == WriteMode::Staged && !self.is_orphan()
    }

    /// Makes a change pending. `position` is that of a write's data in the log.
    pub(super) async fn apply(&mut self, entry: LogEntry, payload: Payload, position: Option<u64>) -> Result<()> {
        let volume = self.volume;
        let budget = self.budget;
        let staged = self.file.log.as_ref().filter(|_| self.is_staged()).map(|log| log.data.clone()).zip(position);
        let pending = self.pending_mut();
        let mut applied = Ok(());
        let time = entry.time();
        if !matches!(entry, LogEntry::SetAttributes(..)) {
            pending.set_modified(time);
        }

        match (entry, payload, staged) {
            (LogEntry::Write { offset, length, .. }, _, Some((data, position))) => {
                pending.stage(volume, budget, offset, LoggedData { data, position, length });
            }
            (LogEntry::Write { offset, .. }, Payload::Data(data), _) => {
                applied = pending.write(volume, &budget.writes, offset, data).await;
            }
            (LogEntry::Copy { offset, .. }, Payload::Content(content), _) => pending.write_shared(offset, content),
            (LogEntry::Punch(range, _), ..) => pending.punch(range),
            (LogEntry::Grow(size, _), ..) => pending.grow(size),
            (LogEntry::SetAttributes(set, _), ..) => pending.set_attributes(set, time),
            _ => applied = Err(unreadable(io::ErrorKind::InvalidData.into())),
        }

        self.update_uncommitted_attributes();
        self.discard_on_error(applied)
    }
}
