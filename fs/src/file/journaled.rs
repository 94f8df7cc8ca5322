//! A change goes into the file's log before it is pending, and the next worker makes it pending again from there.

use std::io;
use std::ops::Range;

use blobweave_client::{Blob, Content, ErrorKind, SetAttributes};
use blobweave_core::options::WriteMode;
use jiff::Timestamp;

use super::staged::Logged;
use super::{Locked, Source};
use crate::error::{Error, Result};
use crate::journal::{Call, Key, Log, Step};

/// A stream is committed when its log is this long, so that the log seldom has to leave the kernel's cache.
const STREAM_LOG_BYTES: u64 = 256 << 20;

/// What a step needs besides its words.
enum Payload {
    None,
    Data(Vec<u8>),
    Content(Content),
}

fn unreadable(error: io::Error) -> blobweave_client::Error {
    blobweave_client::Error::io("cannot read a file's writes back from the journal", error)
}

impl Locked<'_> {
    /// Without an offset it appends.
    pub(crate) async fn write(&mut self, offset: Option<u64>, data: Vec<u8>, call: Call) -> Result<()> {
        if self.records().get(Key::Appended(call)).is_some() {
            return Ok(());
        }
        let step = Step::Write { offset, length: data.len() as u64, call, time: Timestamp::now() };
        self.change(step, Payload::Data(data)).await
    }

    pub(crate) async fn punch(&mut self, range: Range<u64>) -> Result<()> {
        self.change(Step::Punch(range), Payload::None).await
    }

    pub(crate) async fn set_later(&mut self, set: SetAttributes) -> Result<()> {
        self.change(Step::Set(set), Payload::None).await
    }

    pub(crate) async fn grow(&mut self, size: u64) -> Result<()> {
        // A commit grows the file first, which would move these.
        if self.file.pending.as_ref().is_some_and(|pending| pending.appends()) {
            self.commit().await?;
        }
        self.change(Step::Grow(size), Payload::None).await
    }

    /// Writes a range of a committed file, without moving its data.
    pub(crate) async fn copy(&mut self, offset: u64, blob: &Blob, range: Range<u64>) -> Result<()> {
        let content = self.volume.copy(blob, range.start, range.end - range.start).await?;
        let step = Step::Copy { offset, from: blob.attributes().inode, version: blob.version(), range };
        self.change(step, Payload::Content(content)).await
    }

    async fn change(&mut self, step: Step, payload: Payload) -> Result<()> {
        self.make_room().await?;
        let data = if let Payload::Data(data) = &payload { &data[..] } else { &[] };
        let call = if let Step::Write { call, .. } = step { Some(call) } else { None };
        // An earlier worker had no room for it, and may have committed it.
        let begun = call.is_some_and(|call| self.records().get(Key::Call(call)).is_some());
        if !begun && let Ok(position) = self.log(&step, data).await? {
            return self.apply(step, payload, position).await;
        }
        self.commit().await?;
        self.apply(step, payload, None).await?;
        self.commit_once(call.map(Key::Call)).await
    }

    async fn make_room(&mut self) -> Result<()> {
        let (options, log_bytes) = (self.volume.options(), self.file.log.as_ref().map_or(0, |log| log.bytes()));
        let is_full = self.file.pending.as_ref().is_some_and(|pending| pending.is_full());
        if !self.is_orphan() {
            let streams = options.write_mode == WriteMode::Stream && options.commit_interval.is_some();
            return if is_full || streams && log_bytes >= STREAM_LOG_BYTES { self.commit().await } else { Ok(()) };
        }
        if log_bytes > STREAM_LOG_BYTES + self.size().saturating_mul(4) {
            self.give_up_log();
        }
        if is_full { self.fold().await } else { Ok(()) }
    }

    /// Says where the data is, if it has to be anywhere. The inner error is the disk's.
    async fn log(&mut self, step: &Step, data: &[u8]) -> Result<io::Result<Option<u64>>> {
        if self.is_orphan() {
            // No commit will ever shorten an orphan's log, so it is kept only while that is cheap.
            let is_whole =
                self.records().get(Key::Orphan(self.inode.number)).is_some_and(|[given_up, ..]| given_up == 0);
            if is_whole && self.push(step, data).is_err() {
                self.give_up_log();
            }
            return Ok(Ok(None));
        }
        if let Ok(position) = self.push(step, data) {
            return Ok(Ok(position));
        }
        self.commit().await?;
        self.end_idle_log();
        Ok(self.push(step, data).inspect_err(|error| {
            tracing::debug!("a change is committed at once, because the journal cannot take it: {error}");
            self.end_log();
        }))
    }

    fn push(&mut self, step: &Step, data: &[u8]) -> io::Result<Option<u64>> {
        let Some(folder) = &self.committer.journal.folder else { return Ok(None) };
        let log = match &mut self.file.log {
            Some(log) => log,
            none => none.insert(Box::new(Log::create(folder, self.inode.number)?)),
        };
        let position = log.push(folder, step, data)?;
        self.note_append(step);
        Ok(Some(position))
    }

    fn note_append(&self, step: &Step) {
        if let Step::Write { offset: None, call, .. } = step {
            self.records().put(Key::Appended(*call), []);
        }
    }

    fn give_up_log(&mut self) {
        self.records().put(Key::Orphan(self.inode.number), [1]);
        self.end_log();
    }

    /// The log goes before the id of its commit, or the next worker would commit it again.
    pub(super) fn end_log(&mut self) {
        if let (Some(_), Some(folder)) = (self.file.log.take(), &self.committer.journal.folder) {
            Log::remove(folder, self.inode.number);
        }
        self.records().remove(Key::Commit(self.inode.number));
    }

    /// After a commit, since the next write often follows at once. Readers may still hold a staged log's data.
    pub(super) fn restart_log(&mut self) {
        let restart = |log: &mut Log| log.bytes() < 2 * STREAM_LOG_BYTES && log.restart().is_ok();
        if !self.is_staged() && self.file.log.as_deref_mut().is_some_and(restart) {
            self.records().remove(Key::Commit(self.inode.number));
        } else {
            self.end_log();
        }
    }

    /// Frees the room of a log that has no steps.
    pub(crate) fn end_idle_log(&mut self) {
        if self.file.log.as_ref().is_some_and(|log| log.bytes() == 0) {
            self.end_log();
        }
    }

    fn is_staged(&self) -> bool {
        self.volume.options().write_mode == WriteMode::Staged && !self.is_orphan()
    }

    /// `position` is that of a write's data in the log.
    async fn apply(&mut self, step: Step, payload: Payload, position: Option<u64>) -> Result<()> {
        let (volume, budget) = (self.volume, self.budget);
        let staged = self.file.log.as_ref().filter(|_| self.is_staged()).map(|log| log.data.clone()).zip(position);
        let (pending, mut applied) = (self.begin(), Ok(()));
        let written = if let Step::Write { time, .. } = step { Some(time) } else { None };
        match (step, payload, staged) {
            (Step::Write { offset, length, .. }, _, Some((data, position))) => {
                pending.stage(volume, budget, offset, Logged { data, position, length });
            }
            (Step::Write { offset, .. }, Payload::Data(data), _) => {
                applied = pending.write(volume, &budget.writes, offset, data).await;
            }
            (Step::Copy { offset, .. }, Payload::Content(content), _) => pending.share(offset, content),
            (Step::Punch(range), ..) => pending.punch(range),
            (Step::Grow(size), ..) => pending.grow(size),
            (Step::Set(set), ..) => pending.set(set),
            _ => applied = Err(unreadable(io::ErrorKind::InvalidData.into())),
        }
        written.into_iter().for_each(|time| pending.date(time));
        self.show();
        self.or_lose(applied)
    }

    /// Makes pending what was so with the last worker, and finishes the commit that it had begun. A failure is kept
    /// for the file's descriptors.
    pub(crate) async fn replay(&mut self) -> Result<()> {
        let (number, records) = (self.inode.number, self.records());
        if let Some([losses, why, ..]) = records.get(Key::Losses(number)) {
            (self.file.losses, self.file.loss) = (losses, Some(Error::recalled(why)));
        }
        if self.is_orphan() && records.get(Key::Orphan(number)).is_some_and(|[given_up, ..]| given_up != 0) {
            let message = "a removed file had outgrown the journal when its worker died: close it";
            return self.or_lose(Err(blobweave_client::Error::new(ErrorKind::Internal, message)));
        }
        let found = self.committer.journal.folder.as_ref().map_or(Ok(None), |folder| Log::find(folder, number));
        self.file.log = self.or_lose(found.map_err(unreadable))?.map(Box::new);
        let mut last = None;
        loop {
            let next = self.next_step().await;
            let Some((step, payload, position)) = self.or_lose(next)? else { break };
            if self.is_orphan() {
                self.make_room().await?;
            }
            last = Some(step.clone());
            self.apply(step, payload, Some(position)).await?;
        }
        // The worker may have died between the last step and this note.
        last.iter().for_each(|step| self.note_append(step));
        if last.is_none() {
            self.end_log();
        }
        if records.get(Key::Commit(number)).is_some() { self.commit().await } else { self.free_memory().await }
    }

    async fn next_step(&mut self) -> blobweave_client::Result<Option<(Step, Payload, u64)>> {
        let is_staged = self.is_staged();
        let Some(log) = &mut self.file.log else { return Ok(None) };
        let Some((step, position)) = log.replay().map_err(unreadable)? else { return Ok(None) };
        let payload = match &step {
            Step::Write { length, .. } if !is_staged => {
                Payload::Data(Source::Log(log.data.clone(), position..position + length).read().await?.into())
            }
            Step::Copy { from, version, range, .. } => {
                let blob = self.volume.at(*version).await?.open(*from).await?;
                Payload::Content(self.volume.copy(&blob, range.start, range.end - range.start).await?)
            }
            _ => Payload::None,
        };
        Ok(Some((step, payload, position)))
    }
}
