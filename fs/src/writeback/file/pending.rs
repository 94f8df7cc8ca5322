//! A file's changes that are not yet committed, in order.
//!
//! They hold exactly the bytes that were written, never a page's other bytes, so the writes of several mounts mix.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{InodeId, Result, SetAttributes};
use blobweave_core::limits::{EXTENTS_PER_COMMIT, EXTENTS_PER_WRITE};
use bytes::Bytes;
use futures::future::try_join_all;
use jiff::Timestamp;
use tracing::{Instrument, Span};

use super::ReadSource;
use super::buffered_run::BufferedRun;
use super::forgotten::Footprint;
use super::overlay::{Overlay, overlap};
use super::redo::Redo;
use super::staged_run::{LoggedData, StagedRun};
use crate::backend::{Action, Attributes, Commit, Content, Volume};
use crate::base::{MemoryBudget, MemoryPool};
use crate::writeback::pipeline::{SMALL_FILE_BYTES, SmallChange};

/// As many changes as are sure to fit one commit.
const MAX_CHANGES: usize = EXTENTS_PER_COMMIT / EXTENTS_PER_WRITE;

/// The ctime that the cluster gives a file for a commit with a shown time. It rises even if the mount's clock is behind.
pub(crate) fn next_change_time(earlier: Timestamp, shown: Timestamp) -> Timestamp {
    earlier.checked_add(Duration::from_nanos(1)).unwrap_or(earlier).max(shown)
}

enum Change {
    Write(BufferedRun),
    Staged(StagedRun),
    /// Pages of another file, and the offset that they go to.
    Shared(u64, Content),
    Punch(Range<u64>),
    Resize(u64),
    /// Grows the file to at least this size. Unlike `Resize`, it cuts off nothing that other mounts write.
    Grow(u64),
}

impl Change {
    fn is_append(&self) -> bool {
        matches!(self, Self::Write(BufferedRun { append: true, .. }) | Self::Staged(StagedRun { append: true, .. }))
    }

    /// The bytes in which this change hides all earlier ones.
    fn range(&self) -> Range<u64> {
        match self {
            Self::Write(run) => run.range(),
            Self::Staged(staged) => staged.range(),
            Self::Shared(offset, content) => *offset..offset + content.length(),
            Self::Punch(range) => range.clone(),
            Self::Resize(size) => *size..u64::MAX,
            Self::Grow(_) => 0..0,
        }
    }
}

pub(super) struct PendingChanges {
    changes: Vec<Change>,
    /// Applied after the changes. Its size is never set.
    set: SetAttributes,
    /// The time of the last change. The commit carries it, so that what `stat` showed before still holds after.
    changed: Timestamp,
    /// The time of the last change to the file's bytes.
    written_at: Option<Timestamp>,
    /// The file's size before the changes.
    base_size: u64,
    /// The file's size after the changes.
    size: u64,
    written_bytes: u64,
    /// Lasts from the first change to the commit, since pages are uploaded all along.
    pub(super) span: Span,
    pub(super) redo: Redo,
}

impl PendingChanges {
    pub(super) fn new(base_size: u64) -> Self {
        let set = SetAttributes::default();
        let changed = Timestamp::UNIX_EPOCH;
        let span = tracing::debug_span!("write back");
        Self {
            changes: Vec::new(),
            set,
            changed,
            written_at: None,
            base_size,
            size: base_size,
            written_bytes: 0,
            span,
            redo: Redo::default(),
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn base_size(&self) -> u64 {
        self.base_size
    }

    pub(super) fn change_count(&self) -> usize {
        self.changes.len()
    }

    /// Whether more than attributes would be lost with these changes.
    pub(super) fn changes_bytes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.changes.len() >= MAX_CHANGES
    }

    /// The attributes that a commit of these changes would give the file.
    pub(super) fn apply_to(&self, committed: &Attributes) -> Attributes {
        let mut shown = committed.clone();
        shown.size = self.size;
        shown.used_bytes = self.size.min(shown.used_bytes.saturating_add(self.written_bytes));
        shown.mode = self.set.mode.unwrap_or(shown.mode);
        shown.uid = self.set.uid.unwrap_or(shown.uid);
        shown.gid = self.set.gid.unwrap_or(shown.gid);
        shown.accessed = self.set.accessed.unwrap_or(shown.accessed);
        shown.modified = self.set.modified.unwrap_or(shown.modified);
        shown.changed = next_change_time(shown.changed, self.changed);
        shown
    }

    /// Lays the changes over a newer version of the file, which moves the appends.
    pub(super) fn rebase(&mut self, base_size: u64) {
        self.base_size = base_size;
        self.size = base_size;
        for change in &mut self.changes {
            match change {
                Change::Write(run) => {
                    if run.append {
                        run.offset = self.size;
                    }
                    self.size = self.size.max(run.range().end);
                }
                Change::Staged(staged) => {
                    if staged.append {
                        staged.offset = self.size;
                    }
                    self.size = self.size.max(staged.range().end);
                }
                Change::Shared(offset, content) => self.size = self.size.max(*offset + content.length()),
                Change::Resize(size) => self.size = *size,
                Change::Grow(size) => self.size = self.size.max(*size),
                Change::Punch(_) => {}
            }
        }
    }

    /// Drops the changes to the file's bytes, once its base has them.
    pub(super) fn clear_after_fold(&mut self) {
        self.changes.clear();
        self.base_size = self.size;
    }

    /// Dates a change to the file's bytes.
    pub(super) fn set_modified(&mut self, time: Timestamp) {
        self.changed = time;
        self.written_at = Some(time);
        self.set.modified = Some(time);
    }

    /// Adds a write whose bytes are buffered in memory. A write without an offset is an append.
    pub(super) async fn write(
        &mut self,
        volume: &Volume,
        pool: &Arc<MemoryPool>,
        offset: Option<u64>,
        data: Vec<u8>,
    ) -> Result<()> {
        let append = offset.is_none();
        let range = self.count_write(offset, data.len() as u64);
        let start = range.start;
        let span = self.span.clone();
        let fits_budget = match self.run_to_extend(&range, append) {
            Some(run) => run.write(volume, start, data).instrument(span).await?,
            None => {
                let mut run = BufferedRun::new(start, append, pool.empty_reservation());
                let fits_budget = run.write(volume, start, data).instrument(span).await?;
                self.changes.push(Change::Write(run));
                fits_budget
            }
        };
        if fits_budget { Ok(()) } else { self.upload_buffered(volume).await }
    }

    /// Updates the sizes for a write, and returns the range that it covers.
    fn count_write(&mut self, offset: Option<u64>, length: u64) -> Range<u64> {
        let start = offset.unwrap_or(self.size);
        self.size = self.size.max(start + length);
        self.written_bytes += length;
        start..start + length
    }

    /// Adds a write whose bytes stay in the log.
    pub(super) fn stage(&mut self, volume: &Volume, budget: &MemoryBudget, offset: Option<u64>, logged: LoggedData) {
        let append = offset.is_none();
        let start = self.count_write(offset, logged.length).start;
        if let Some(Change::Staged(last)) = self.changes.last_mut()
            && last.try_extend(start, append, &logged)
        {
            return;
        }
        let staged = self.span.in_scope(|| StagedRun::new(volume, budget, start, append, logged));
        self.changes.push(Change::Staged(staged));
    }

    /// The most bytes that any staged run has yet to upload.
    pub(super) fn backlog_bytes(&self) -> u64 {
        let backlog = |change: &Change| if let Change::Staged(staged) = change { staged.backlog_bytes() } else { 0 };
        self.changes.iter().map(backlog).max().unwrap_or(0)
    }

    pub(super) fn write_shared(&mut self, offset: u64, content: Content) {
        self.count_write(Some(offset), content.length());
        self.changes.push(Change::Shared(offset, content));
    }

    /// A run that can take the write without changing the order of what overlaps. An append overlaps anything.
    fn run_to_extend(&mut self, range: &Range<u64>, append: bool) -> Option<&mut BufferedRun> {
        for change in self.changes.iter_mut().rev() {
            let overlaps = overlap(&change.range(), range).is_some();
            match change {
                Change::Write(run) if run.append != append => return None,
                Change::Staged(_) => return None,
                Change::Write(run) if run.accepts(range.start) => return Some(run),
                _ if overlaps || append => return None,
                _ => {}
            }
        }
        None
    }

    pub(super) fn punch(&mut self, range: Range<u64>) {
        self.changes.push(Change::Punch(range));
    }

    pub(super) fn grow(&mut self, size: u64) {
        self.size = self.size.max(size);
        // After a truncation, the size depends on no other mount.
        let was_truncated = self.changes.iter().any(|change| matches!(change, Change::Resize(_)));
        self.changes.push(if was_truncated { Change::Resize(self.size) } else { Change::Grow(size) });
    }

    /// The size that the file must be grown to before the commit, which leaves the `Grow` changes out.
    pub(super) fn min_size(&self) -> Option<u64> {
        self.changes.iter().filter_map(|change| if let Change::Grow(size) = change { Some(*size) } else { None }).max()
    }

    /// The changes as the pipeline takes them, if they are at most one small write at an offset, and attributes.
    pub(super) fn as_small_change(&self) -> Option<SmallChange<'_>> {
        let (offset, data) = match &self.changes[..] {
            [] => (0, &[][..]),
            [Change::Write(run)] if !run.append => (run.offset, run.bytes_if_all_buffered()?),
            _ => return None,
        };
        (data.len() <= SMALL_FILE_BYTES).then_some(SmallChange { offset, data, set: self.set })
    }

    pub(super) fn has_appends(&self) -> bool {
        self.changes.iter().any(Change::is_append)
    }

    pub(super) fn footprint(&self) -> Footprint {
        // After a truncation, an append has a fixed offset.
        let mut on_base = self.changes.iter().take_while(|change| !matches!(change, Change::Resize(_)));
        Footprint {
            written_at: self.written_at.filter(|time| self.set.modified == Some(*time)),
            appends_after: on_base.any(Change::is_append).then_some(self.base_size),
        }
    }

    pub(super) fn set_attributes(&mut self, set: SetAttributes, time: Timestamp) {
        self.changed = time;
        if let Some(size) = set.size {
            if size == 0 {
                self.changes.clear();
            }
            self.set_modified(time);
            self.changes.push(Change::Resize(size));
            self.size = size;
        }
        self.set.mode = set.mode.or(self.set.mode);
        self.set.uid = set.uid.or(self.set.uid);
        self.set.gid = set.gid.or(self.set.gid);
        self.set.accessed = set.accessed.or(self.set.accessed);
        self.set.modified = set.modified.or(self.set.modified);
    }

    /// Moves all written bytes from memory to the stores.
    pub(super) async fn upload_buffered(&mut self, volume: &Volume) -> Result<()> {
        let mut uploads = Vec::new();
        for change in &mut self.changes {
            if let Change::Write(run) = change {
                uploads.push(run.finish(volume));
            }
        }
        try_join_all(uploads).await.map(drop)
    }

    /// Waits until all staged bytes are on the stores.
    pub(super) async fn upload_staged(&self) -> Result<()> {
        let mut uploads = Vec::new();
        for change in &self.changes {
            if let Change::Staged(staged) = change {
                uploads.push(staged.finish());
            }
        }
        try_join_all(uploads).await.map(drop)
    }

    /// The ranges in which the changes hide the base.
    pub(super) fn changed_ranges(&self) -> Vec<Range<u64>> {
        self.changes.iter().map(Change::range).collect()
    }

    /// Uploads what is left, except for small runs, which the commit stores. After this the changes only hold memory.
    pub(super) async fn prepare_commit(&mut self, volume: &Volume, id: InodeId) -> Result<Prepared> {
        self.sort_if_disjoint();
        let take_if_small =
            |change: &mut Change| if let Change::Write(run) = change { run.take_if_small() } else { None };
        let small: Vec<Option<Bytes>> = self.changes.iter_mut().map(take_if_small).collect();
        let mut uploads = Vec::new();
        for (change, small) in self.changes.iter_mut().zip(&small) {
            if let (Change::Write(run), None) = (change, small) {
                uploads.push(run.finish(volume));
            }
        }
        try_join_all(uploads).await?;
        self.upload_staged().await?;

        let write = |append: bool, offset, content| Action::Write { offset: (!append).then_some(offset), content };
        let mut commit = Commit::default();
        let mut small_writes = Vec::new();
        for (change, small) in self.changes.iter_mut().zip(small) {
            let action = match (change, small) {
                (Change::Write(run), Some(data)) => {
                    small_writes.push((run.offset, data.clone()));
                    Action::WriteSmall { offset: (!run.append).then_some(run.offset), data }
                }
                (Change::Write(run), None) => write(run.append, run.offset, run.finish(volume).await?.clone()),
                (Change::Staged(staged), _) => write(staged.append, staged.offset, staged.finish().await?),
                (Change::Shared(offset, content), _) => write(false, *offset, content.clone()),
                (Change::Punch(range), _) => Action::Punch(range.clone()),
                (Change::Resize(size), _) => Action::truncate(*size),
                (Change::Grow(_), _) => continue,
            };
            commit.push(id, action);
        }
        commit.push(id, Action::SetAttributes(self.set));
        commit.shown_time = Some(self.changed);
        Ok(Prepared { commit, small_writes })
    }

    /// Puts scattered writes in the file's order, so that neighbours share a page. Only writes at offsets that do not
    /// overlap may change places.
    fn sort_if_disjoint(&mut self) {
        if !self.changes.iter().all(|change| matches!(change, Change::Write(run) if !run.append)) {
            return;
        }
        let mut ranges = self.changed_ranges();
        ranges.sort_unstable_by_key(|range| range.start);
        if ranges.is_sorted_by(|earlier, later| earlier.end <= later.start) {
            self.changes.sort_by_key(|change| change.range().start);
        }
    }

    /// Fills each open byte from the last change that covers it.
    pub(super) async fn fill(&mut self, volume: &Volume, overlay: &mut Overlay) -> Result<()> {
        for change in self.changes.iter_mut().rev() {
            for part in overlay.take(&change.range()) {
                let source = match change {
                    Change::Write(run) => run.source(volume, part.clone()).await?,
                    Change::Staged(staged) => staged.source(part.clone()),
                    Change::Shared(offset, content) => {
                        ReadSource::Content(content.slice(part.start - *offset..part.end - *offset))
                    }
                    Change::Punch(_) | Change::Resize(_) | Change::Grow(_) => ReadSource::Zeros(part.end - part.start),
                };
                overlay.put(part.start, source);
            }
        }
        Ok(())
    }
}

/// Pending changes as a commit.
pub(super) struct Prepared {
    /// Its last change always sets attributes, so its reply ends with the file's.
    pub(super) commit: Commit,
    /// The commit's small writes in order, each with its offset. That of an append holds if nobody else has written.
    pub(super) small_writes: Vec<(u64, Bytes)>,
}
