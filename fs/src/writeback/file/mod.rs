//! An open file: a committed version of it, its *base*, with this mount's pending changes laid over that.
//!
//! This module has the file's state and its reads. `changes` makes changes pending, and `commit` commits them.

mod base;
mod buffered_run;
mod changes;
mod commit;
mod forgotten;
mod overlay;
mod pending;
mod read_source;
mod redo;
mod replay;
mod staged_run;
mod unnamed;

use std::ops::Range;
use std::time::Instant;

use futures::future::try_join_all;
use tokio::sync::MutexGuard;

use self::base::Base;
pub(super) use self::base::LentBase;
use self::overlay::Overlay;
use self::pending::PendingChanges;
pub(crate) use self::pending::next_change_time;
pub(crate) use self::read_source::{ReadSource, SeekTo, concat};
pub(crate) use self::redo::{REDO_ATTEMPTS, may_be_swept};
use super::inode::Uncommitted;
use super::journal::{FileLog, Key, Losses, Records};
use super::{Committer, InodeState, Role};
use crate::backend::{Attributes, Blob, Content, View, Volume};
use crate::base::{Error, MemoryBudget, Result};

/// Shared by all of a mount's descriptors of one file, and empty while there are none. Its parts are boxed, because
/// most cached inodes are not open.
#[derive(Default)]
pub(super) struct FileState {
    base: Option<Box<Base>>,
    pending: Option<Box<PendingChanges>>,
    log: Option<Box<FileLog>>,
    losses: Option<Losses>,
    /// The number of opens that can fill the kernel's page cache.
    caching_readers: usize,
    /// Rises whenever the base or the uploads are replaced because their pages have gone.
    renewals: u32,
    /// Whether the mount's lease holds a version for the file.
    holds_version: bool,
}

/// A file whose inode's mutex is held, which has nothing to do with `flock` or `fcntl` locks.
///
/// Its futures must not be dropped half way, or pending changes are lost unreported.
pub(crate) struct LockedFile<'a> {
    file: MutexGuard<'a, FileState>,
    pub(crate) inode: &'a InodeState,
    committer: &'a Committer,
    volume: &'a Volume,
    budget: &'a MemoryBudget,
}

impl<'a> LockedFile<'a> {
    pub(crate) async fn lock(inode: &'a InodeState, committer: &'a Committer, budget: &'a MemoryBudget) -> Self {
        Self { file: inode.file.lock().await, inode, committer, volume: &committer.volume, budget }
    }

    pub(crate) fn try_lock(inode: &'a InodeState, committer: &'a Committer, budget: &'a MemoryBudget) -> Option<Self> {
        Some(Self { file: inode.file.try_lock().ok()?, inode, committer, volume: &committer.volume, budget })
    }

    fn records(&self) -> &'a Records {
        &self.committer.journal.records
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.file.pending.is_some()
    }

    /// Whether the file has been removed through this mount while it was open.
    pub(crate) fn is_orphan(&self) -> bool {
        self.inode.cache.lock().orphaned_at.is_some()
    }

    pub(crate) fn size(&self) -> u64 {
        self.file.pending.as_ref().map_or_else(|| self.inode.cache.lock().committed.size, |pending| pending.size())
    }

    pub(crate) fn caching_readers(&mut self) -> &mut usize {
        &mut self.file.caching_readers
    }

    /// How often pending changes have been lost since the file was first opened.
    pub(crate) fn loss_count(&self) -> u64 {
        self.file.losses.as_ref().map_or(0, |losses| losses.count)
    }

    /// Fails if changes were lost since [`Self::loss_count`] was `count`.
    pub(crate) fn check_no_loss_since(&self, count: u64) -> Result<()> {
        match &self.file.losses {
            Some(losses) if losses.count > count => Err(losses.last.clone()),
            _ => Ok(()),
        }
    }

    /// Lays the pending changes over another version of the file. It must have been requested under this lock.
    pub(crate) fn rebase(&mut self, attributes: Attributes, requested_at: Instant) {
        if let Some(pending) = &mut self.file.pending {
            pending.rebase(attributes.size);
        }
        self.inode.cache.lock().update(attributes, requested_at);
        self.update_uncommitted_attributes();
    }

    /// Like [`Self::rebase`], and also makes the blob's bytes the base.
    pub(crate) fn rebase_on_blob(&mut self, blob: Blob, requested_at: Instant) {
        self.rebase(blob.attributes().clone(), requested_at);
        self.records().set_base_version(self.inode.number, blob.version());
        self.file.base = Some(Base::new(blob.attributes().version, ReadSource::whole(blob)));
    }

    /// Makes the file's bytes in `view` the base, which keeps them readable even if the file is then removed.
    pub(crate) async fn open_base(&mut self, view: &View) -> Result<Blob> {
        let requested_at = Instant::now();
        let blob = self.committer.drained_view(view).await.open(self.inode.id).await.map_err(Error::or_stale)?;
        self.rebase_on_blob(blob.clone(), requested_at);
        Ok(blob)
    }

    /// Opens the committed bytes again if a newer version has been seen, and returns their length.
    async fn update_base(&mut self, view: &View) -> Result<u64> {
        let (version, size) = {
            let cache = self.inode.cache.lock();
            (cache.committed.version, cache.committed.size)
        };
        let is_current = self.file.base.as_ref().is_some_and(|base| base.version == version || self.is_orphan());
        if is_current || size == 0 { Ok(size) } else { Ok(self.open_base(view).await?.size()) }
    }

    /// Whether the base has some of its bytes only in memory.
    pub(crate) fn has_own_writes_in_base(&self) -> bool {
        self.file.base.as_ref().is_some_and(|base| base.has_own_writes())
    }

    /// Replaces the base, if there is one, by the newest version. The old one stays if that fails, since it may be all
    /// that is left of a file that has been removed.
    pub(crate) async fn renew_base(&mut self, view: &View) {
        if self.file.base.is_some()
            && !self.is_orphan()
            && let Err(error) = self.open_base(view).await
        {
            tracing::debug!("inode {} is read as it was: {error:#}", self.inode.id);
        }
    }

    /// Where to read the part of a range that lies within the file, in order.
    pub(crate) async fn sources(&mut self, view: &View, range: Range<u64>) -> Result<Vec<ReadSource>> {
        // An orphan is in no version, so after a loss its base alone would be wrong for every descriptor.
        if self.is_orphan() {
            self.check_no_loss_since(0)?;
        }
        let mut base_size = self.update_base(view).await?;
        let size = self.file.pending.as_ref().map_or(base_size, |pending| pending.size());
        let mut overlay = Overlay::new(range.start.min(size)..range.end.min(size));
        if let Some(pending) = &mut self.file.pending {
            base_size = pending.base_size();
            let filled = pending.fill(self.volume, &mut overlay).await;
            self.discard_on_error(filled)?;
        }
        if let Some(base) = &self.file.base {
            base.fill(&mut overlay, base_size);
        }
        Ok(overlay.into_sources())
    }

    /// The file's pending changes. An empty set is created if the file has none.
    fn pending_mut(&mut self) -> &mut PendingChanges {
        self.file.pending.get_or_insert_with(|| {
            let mut cache = self.inode.cache.lock();
            let attributes = Box::new(cache.committed.clone());
            cache.uncommitted = Some(Uncommitted { attributes, since: Instant::now() });
            Box::new(PendingChanges::new(cache.committed.size))
        })
    }

    /// Makes `stat` show the pending changes. While they are made anew, it goes on showing all of them: the kernel takes
    /// the file's size from it, and would cut its cache short and send appends to the middle of the file.
    fn update_uncommitted_attributes(&self) {
        let cache = &mut *self.inode.cache.lock();
        if let (Some(pending), Some(uncommitted)) = (&self.file.pending, &mut cache.uncommitted)
            && !pending.redo.is_running
        {
            *uncommitted.attributes = pending.apply_to(&cache.committed);
        }
    }

    /// Frees the memory of pending writes by uploading them. It does not commit them.
    pub(crate) async fn free_memory(&mut self) -> Result<()> {
        let Some(pending) = &mut self.file.pending else { return Ok(()) };
        let uploaded = pending.upload_buffered(self.volume).await;
        self.discard_on_error(uploaded)
    }

    /// Pending changes build on each other, so when one fails they are all discarded. The loss is kept for the file's
    /// descriptors to report.
    fn discard_on_error<T>(&mut self, result: blobweave_client::Result<T>) -> Result<T> {
        result.map_err(|error| {
            tracing::warn!("writes to inode {} of volume {} are lost: {error:#}", self.inode.id, self.volume.name());
            let error = Error::or_stale(error);
            let losses = Losses { count: self.loss_count() + 1, last: error.clone() };
            self.records().set_losses(self.inode.number, &losses);
            self.file.losses = Some(losses);
            self.file.pending = None;
            self.remove_log();
            self.inode.cache.lock().discard_uncommitted();
            error
        })
    }

    /// From now on the file is in no version. It is its base, which has `attributes`, and changes that stay pending.
    pub(crate) fn make_orphan(&mut self, mut attributes: Attributes) {
        attributes.links = 0;
        // An earlier worker may have taken the hold.
        self.file.holds_version |= self.committer.role == Role::Writer && attributes.size > 0;
        self.pending_mut();
        self.rebase(attributes, Instant::now());
        self.inode.cache.lock().orphaned_at = Some(Instant::now());
    }

    /// Makes an orphan's changes part of its base, which bounds their number as a commit would.
    async fn fold_into_base(&mut self) -> Result<()> {
        let source = ReadSource::Content(self.upload_whole().await?);
        let replaced = self.file.base.replace(Base::new(0, source));
        self.pending_mut()
            .redo
            .unfolded_base
            .get_or_insert(replaced.unwrap_or_else(|| Base::new(0, ReadSource::Zeros(0))));
        self.pending_mut().clear_after_fold();
        Ok(())
    }

    /// All the bytes of an orphan, on the stores.
    async fn upload_whole(&mut self) -> Result<Content> {
        let volume = self.volume;
        self.free_memory().await?;
        self.pending_mut().upload_staged().await?;
        let sources = self.sources(&volume.head(), 0..u64::MAX).await?;
        let parts = try_join_all(sources.into_iter().map(|source| source.into_content(volume))).await?;
        Ok(volume.concat(&parts).await?)
    }

    /// Frees the file's state and its records. Call it when the last descriptor is closed.
    pub(crate) fn reset(&mut self) {
        self.end_hold();
        self.remove_log();
        let number = self.inode.number;
        for key in [Key::Losses(number), Key::Orphan(number), Key::BaseVersion(number)] {
            self.records().remove(key);
        }
        *self.file = FileState::default();
        let mut cache = self.inode.cache.lock();
        if cache.orphaned_at.take().is_some() {
            cache.discard_uncommitted();
        }
    }
}
