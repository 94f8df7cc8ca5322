//! A file's changes that are not yet committed, in order.
//!
//! They hold exactly the bytes that were written, never a page's other bytes, so the writes of several mounts mix.

use std::ops::Range;
use std::sync::Arc;

use blobweave_client::{Attributes, Commit, Content, InodeId, Result, SetAttributes, Volume};
use blobweave_core::limits::{EXTENTS_PER_COMMIT, EXTENTS_PER_WRITE};
use futures::future::try_join_all;
use jiff::Timestamp;
use tracing::{Instrument, Span};

use super::run::Run;
use super::source::Source;
use super::staged::{Logged, Staged};
use crate::budget::{Allowance, Budget};
use crate::pipeline::SMALL_BYTES;

/// As many as are sure to fit one commit.
const MOST_CHANGES: usize = EXTENTS_PER_COMMIT / EXTENTS_PER_WRITE;

enum Change {
    Write(Run),
    Staged(Staged),
    /// Pages of another file, for this offset.
    Shared(u64, Content),
    Punch(Range<u64>),
    Resize(u64),
    /// To at least this size, which cuts off nothing that other mounts write.
    Grow(u64),
}

impl Change {
    /// The bytes that it hides of all before it.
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

pub(super) struct Pending {
    changes: Vec<Change>,
    /// Applied last. Its size is never set.
    set: SetAttributes,
    changed: Timestamp,
    /// The file's size before the changes, and after.
    base_size: u64,
    size: u64,
    written_bytes: u64,
    /// From the first change to the commit, since pages are sent all along.
    pub(super) span: Span,
}

impl Pending {
    pub(super) fn new(base_size: u64) -> Self {
        let (set, changed) = (SetAttributes::default(), Timestamp::now());
        let span = tracing::debug_span!("write back");
        Self { changes: Vec::new(), set, changed, base_size, size: base_size, written_bytes: 0, span }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn is_full(&self) -> bool {
        self.changes.len() >= MOST_CHANGES
    }

    /// The attributes that a commit would give.
    pub(super) fn over(&self, committed: &Attributes) -> Attributes {
        let mut shown = committed.clone();
        shown.size = self.size;
        shown.used_bytes = self.size.min(shown.used_bytes.saturating_add(self.written_bytes));
        shown.mode = self.set.mode.unwrap_or(shown.mode);
        shown.uid = self.set.uid.unwrap_or(shown.uid);
        shown.gid = self.set.gid.unwrap_or(shown.gid);
        shown.accessed = self.set.accessed.unwrap_or(shown.accessed);
        shown.modified = self.set.modified.unwrap_or(shown.modified);
        shown.changed = shown.changed.max(self.changed);
        shown
    }

    /// Lays the changes over a newer version of the file, which moves the appends.
    pub(super) fn rebase(&mut self, base_size: u64) {
        (self.base_size, self.size) = (base_size, base_size);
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

    /// Drops the changes to its bytes, which the base now has.
    pub(super) fn folded(&mut self) {
        self.changes.clear();
        self.base_size = self.size;
    }

    /// The commit carries this time, so that what `stat` showed before it still holds after it.
    pub(super) fn date(&mut self, time: Timestamp) {
        (self.changed, self.set.modified) = (time, Some(time));
    }

    fn modify(&mut self) {
        self.date(Timestamp::now());
    }

    /// Without an offset it appends.
    pub(super) async fn write(
        &mut self,
        volume: &Volume,
        allowance: &Arc<Allowance>,
        offset: Option<u64>,
        data: Vec<u8>,
    ) -> Result<()> {
        let (append, range) = (offset.is_none(), self.cover(offset, data.len() as u64));
        let (start, span) = (range.start, self.span.clone());
        let fits = match self.run_for(&range, append) {
            Some(run) => run.write(volume, start, data).instrument(span).await?,
            None => {
                let mut run = Run::new(start, append, allowance.share());
                let fits = run.write(volume, start, data).instrument(span).await?;
                self.changes.push(Change::Write(run));
                fits
            }
        };
        if fits { Ok(()) } else { self.store(volume).await }
    }

    /// Notes that bytes are written, and says where.
    fn cover(&mut self, offset: Option<u64>, length: u64) -> Range<u64> {
        let start = offset.unwrap_or(self.size);
        self.size = self.size.max(start + length);
        self.written_bytes += length;
        start..start + length
    }

    /// A write whose bytes stay in the log.
    pub(super) fn stage(&mut self, volume: &Volume, budget: &Budget, offset: Option<u64>, logged: Logged) {
        let (append, start) = (offset.is_none(), self.cover(offset, logged.length).start);
        if let Some(Change::Staged(last)) = self.changes.last_mut()
            && last.extend(start, append, &logged)
        {
            return;
        }
        let staged = self.span.in_scope(|| Staged::new(volume, budget, start, append, logged));
        self.changes.push(Change::Staged(staged));
    }

    /// The most that any staged run has yet to upload.
    pub(super) fn backlog_bytes(&self) -> u64 {
        let backlog = |change: &Change| if let Change::Staged(staged) = change { staged.backlog_bytes() } else { 0 };
        self.changes.iter().map(backlog).max().unwrap_or(0)
    }

    pub(super) fn share(&mut self, offset: u64, content: Content) {
        self.modify();
        self.cover(Some(offset), content.length());
        self.changes.push(Change::Shared(offset, content));
    }

    /// A run that can take the write without changing the order of what overlaps. An append overlaps anything.
    fn run_for(&mut self, range: &Range<u64>, append: bool) -> Option<&mut Run> {
        for change in self.changes.iter_mut().rev() {
            let hides = overlap(&change.range(), range).is_some();
            match change {
                Change::Write(run) if run.append != append => return None,
                Change::Staged(_) => return None,
                Change::Write(run) if run.takes(range.start) => return Some(run),
                _ if hides || append => return None,
                _ => {}
            }
        }
        None
    }

    pub(super) fn punch(&mut self, range: Range<u64>) {
        self.modify();
        self.changes.push(Change::Punch(range));
    }

    pub(super) fn grow(&mut self, size: u64) {
        self.modify();
        self.size = self.size.max(size);
        // After a cut, the size is ours alone.
        let was_cut = self.changes.iter().any(|change| matches!(change, Change::Resize(_)));
        self.changes.push(if was_cut { Change::Resize(self.size) } else { Change::Grow(size) });
    }

    /// The size that the file must have before the commit's changes, which leave that out.
    pub(super) fn least_size(&self) -> Option<u64> {
        self.changes.iter().filter_map(|change| if let Change::Grow(size) = change { Some(*size) } else { None }).max()
    }

    /// All that it does, if that is no more than one small write at an offset, and setting attributes.
    pub(super) fn if_small(&self) -> Option<((u64, &[u8]), SetAttributes)> {
        let written = match &self.changes[..] {
            [] => (0, &[][..]),
            [Change::Write(run)] if !run.append => (run.offset, run.if_in_memory()?),
            _ => return None,
        };
        (written.1.len() <= SMALL_BYTES).then_some((written, self.set))
    }

    pub(super) fn appends(&self) -> bool {
        let appends = |change: &Change| {
            matches!(change, Change::Write(Run { append: true, .. }) | Change::Staged(Staged { append: true, .. }))
        };
        self.changes.iter().any(appends)
    }

    pub(super) fn set(&mut self, set: SetAttributes) {
        self.changed = Timestamp::now();
        if let Some(size) = set.size {
            if size == 0 {
                self.changes.clear();
            }
            self.modify();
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
    pub(super) async fn store(&mut self, volume: &Volume) -> Result<()> {
        let mut stores = Vec::new();
        for change in &mut self.changes {
            if let Change::Write(run) = change {
                stores.push(run.store(volume));
            }
        }
        try_join_all(stores).await.map(drop)
    }

    /// Waits until all that is staged is on the stores.
    pub(super) async fn upload(&self) -> Result<()> {
        let mut uploads = Vec::new();
        for change in &self.changes {
            if let Change::Staged(staged) = change {
                uploads.push(staged.store());
            }
        }
        try_join_all(uploads).await.map(drop)
    }

    /// Its last change is always to the attributes.
    pub(super) async fn into_commit(mut self, volume: &Volume, id: InodeId) -> Result<Commit> {
        self.store(volume).await?;
        self.upload().await?;
        let mut commit = Commit::new();
        for change in self.changes {
            commit = match change {
                Change::Write(mut run) if run.append => commit.append(id, run.store(volume).await?),
                Change::Write(mut run) => commit.write(id, run.offset, run.store(volume).await?),
                Change::Staged(staged) if staged.append => commit.append(id, &staged.store().await?),
                Change::Staged(staged) => commit.write(id, staged.offset, &staged.store().await?),
                Change::Shared(offset, content) => commit.write(id, offset, &content),
                Change::Punch(range) => commit.punch(id, range.start, range.end - range.start),
                Change::Resize(size) => commit.truncate(id, size),
                Change::Grow(_) => commit,
            };
        }
        Ok(commit.set_attributes(id, self.set))
    }

    /// The parts of a range that ends within the file, in order.
    pub(super) async fn sources(&mut self, volume: &Volume, base: &Source, range: Range<u64>) -> Result<Vec<Source>> {
        let (mut parts, mut gaps) = (Vec::new(), vec![range.clone()]);
        for change in self.changes.iter_mut().rev() {
            let Some(cover) = overlap(&change.range(), &range) else { continue };
            for part in take_overlaps(&mut gaps, &cover) {
                let source = match change {
                    Change::Write(run) => run.source(volume, part.clone()).await?,
                    Change::Staged(staged) => staged.source(part.clone()),
                    Change::Shared(offset, content) => {
                        Source::Content(content.slice(part.start - *offset..part.end - *offset))
                    }
                    Change::Punch(_) | Change::Resize(_) | Change::Grow(_) => Source::Zeros(part.end - part.start),
                };
                parts.push((part.start, source));
            }
        }
        let from_base = take_overlaps(&mut gaps, &(0..self.base_size));
        parts.extend(from_base.into_iter().map(|part| (part.start, base.slice(part))));
        parts.extend(gaps.into_iter().map(|gap| (gap.start, Source::Zeros(gap.end - gap.start))));
        parts.sort_unstable_by_key(|(start, _)| *start);
        Ok(parts.into_iter().map(|(_, source)| source).collect())
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|both| !both.is_empty())
}

/// Cuts what `cover` overlaps out of the gaps, and returns it.
fn take_overlaps(gaps: &mut Vec<Range<u64>>, cover: &Range<u64>) -> Vec<Range<u64>> {
    let taken = gaps.iter().filter_map(|gap| overlap(gap, cover)).collect();
    let outside = [0..cover.start, cover.end..u64::MAX];
    *gaps = gaps.iter().flat_map(|gap| outside.iter().filter_map(|side| overlap(gap, side))).collect();
    taken
}
