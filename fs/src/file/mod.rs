//! An open file: a committed version of it, with this mount's pending changes laid over that.

mod ahead;
mod journaled;
mod pending;
mod pipelined;
mod run;
mod source;
mod staged;

use std::ops::Range;
use std::time::Instant;

use blobweave_client::internal::CommitExt;
use blobweave_client::{Attributes, Blob, Commit, Committed, ErrorKind, Version, View, Volume};
use futures::future::try_join_all;
use tokio::sync::MutexGuard;
use tracing::Instrument;

pub(crate) use self::ahead::ReadAhead;
use self::pending::Pending;
pub(crate) use self::source::Source;
use crate::budget::Budget;
use crate::committer::Committer;
use crate::error::{Error, Result};
use crate::inode::Inode;
use crate::journal::{Key, Log, Records};

const BEHIND_BYTES: u64 = 8 << 20;
/// How often growing a file is tried while other mounts keep changing it.
const GROW_ATTEMPTS: usize = 1000;

/// Shared by all of a mount's descriptors of one file, and empty while there are none.
#[derive(Default)]
pub(crate) struct File {
    /// The committed bytes, and the inode's version that they belong to.
    base: Option<Box<(Version, Source)>>,
    pending: Option<Box<Pending>>,
    log: Option<Box<Log>>,
    /// How often pending changes were lost, and why they last were.
    losses: u64,
    loss: Option<Error>,
    /// The descriptors that can read, and so can fill the kernel's cache.
    pub(crate) readers: usize,
}

/// A file under its lock. Its futures must not be dropped half way, or pending changes are lost unreported.
pub(crate) struct Locked<'a> {
    pub(crate) file: MutexGuard<'a, File>,
    pub(crate) inode: &'a Inode,
    committer: &'a Committer,
    volume: &'a Volume,
    budget: &'a Budget,
}

impl<'a> Locked<'a> {
    pub(crate) async fn new(inode: &'a Inode, committer: &'a Committer, budget: &'a Budget) -> Self {
        Self { file: inode.file.lock().await, inode, committer, volume: &committer.volume, budget }
    }

    pub(crate) fn if_free(inode: &'a Inode, committer: &'a Committer, budget: &'a Budget) -> Option<Self> {
        Some(Self { file: inode.file.try_lock().ok()?, inode, committer, volume: &committer.volume, budget })
    }

    fn records(&self) -> &'a Records {
        &self.committer.journal.records
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.file.pending.is_some()
    }

    pub(crate) fn is_orphan(&self) -> bool {
        self.inode.known.lock().orphaned.is_some()
    }

    pub(crate) fn size(&self) -> u64 {
        self.file.pending.as_ref().map_or_else(|| self.inode.known.lock().committed.size, |pending| pending.size())
    }

    pub(crate) fn losses(&self) -> u64 {
        self.file.losses
    }

    /// Fails if changes were lost since [`Self::losses`] was `seen`.
    pub(crate) fn check(&self, seen: u64) -> Result<()> {
        self.file.loss.clone().filter(|_| self.file.losses > seen).map_or(Ok(()), Err)
    }

    /// Moves on to a version that was asked for under this lock.
    pub(crate) fn adopt(&mut self, attributes: Attributes, asked: Instant) {
        if let Some(pending) = &mut self.file.pending {
            pending.rebase(attributes.size);
        }
        self.inode.known.lock().accept(attributes, asked);
        self.show();
    }

    pub(crate) fn adopt_blob(&mut self, blob: Blob, asked: Instant) {
        self.adopt(blob.attributes().clone(), asked);
        self.records().put(Key::Base(self.inode.number), [blob.version()]);
        self.file.base = Some(Box::new((blob.attributes().version, Source::whole(blob))));
    }

    /// The committed bytes and their number. They are opened anew if a newer version has been heard of.
    async fn base(&mut self, view: &View) -> Result<(Source, u64)> {
        let (version, size) = {
            let known = self.inode.known.lock();
            (known.committed.version, known.committed.size)
        };
        match self.file.base.as_deref() {
            Some((held, source)) if *held == version || self.is_orphan() => Ok((source.clone(), size)),
            _ if size == 0 => Ok((Source::Zeros(0), 0)),
            _ => {
                let asked = Instant::now();
                let blob = self.committer.settled(view).await.open(self.inode.id).await.map_err(Error::or_stale)?;
                self.adopt_blob(blob.clone(), asked);
                let size = blob.size();
                Ok((Source::whole(blob), size))
            }
        }
    }

    /// Where to read as much of a range as lies within the file.
    pub(crate) async fn sources(&mut self, view: &View, range: Range<u64>) -> Result<Vec<Source>> {
        if self.is_orphan() {
            self.check(0)?;
        }
        let (base, base_size) = self.base(view).await?;
        let within = |size: u64| range.start.min(size)..range.end.min(size);
        let Some(pending) = &mut self.file.pending else { return Ok(vec![base.slice(within(base_size))]) };
        let sources = pending.sources(self.volume, &base, within(pending.size())).await;
        self.or_lose(sources)
    }

    fn begin(&mut self) -> &mut Pending {
        self.file.pending.get_or_insert_with(|| {
            let mut known = self.inode.known.lock();
            known.local = Some((Box::new(known.committed.clone()), Instant::now()));
            Box::new(Pending::new(known.committed.size))
        })
    }

    fn show(&self) {
        let known = &mut *self.inode.known.lock();
        if let (Some(pending), Some((local, _))) = (&self.file.pending, &mut known.local) {
            **local = pending.over(&known.committed);
        }
    }

    /// Frees the memory of pending writes, without committing them.
    pub(crate) async fn free_memory(&mut self) -> Result<()> {
        let Some(pending) = &mut self.file.pending else { return Ok(()) };
        let stored = pending.store(self.volume).await;
        self.or_lose(stored)
    }

    /// Whether staged writes are so far ahead of the cluster that a commit would hold up the writer for long.
    pub(crate) fn is_behind(&self) -> bool {
        let most_bytes = BEHIND_BYTES + self.volume.options().page_bytes as u64;
        self.file.pending.as_ref().is_some_and(|pending| pending.backlog_bytes() > most_bytes)
    }

    pub(crate) async fn commit(&mut self) -> Result<()> {
        self.commit_once(Some(Key::Commit(self.inode.number))).await
    }

    async fn commit_once(&mut self, once: Option<Key>) -> Result<()> {
        let stays = self.is_orphan() || self.committer.defers();
        let Some(pending) = self.file.pending.take_if(|_| !stays) else { return Ok(()) };
        let (volume, id) = (self.volume, self.inode.id);
        let span = pending.span.clone();
        let least_size = pending.least_size();
        let send = async { self.send_grown(least_size, pending.into_commit(volume, id).await?, once).await };
        let committed = send.instrument(span).await;
        let attributes = self.or_lose(committed)?;
        self.budget.progress.note();
        self.restart_log();
        self.settle(attributes);
        Ok(())
    }

    /// Commits a change to the file that does not build on those that are pending.
    pub(crate) async fn commit_alone(&mut self, commit: Commit, once: Option<Key>) -> Result<()> {
        let attributes = self.send(commit, once).await.map_err(Error::or_stale)?;
        if self.is_dirty() {
            self.adopt(attributes, Instant::now())
        } else {
            self.settle(attributes)
        }
        Ok(())
    }

    /// Another mount may have made the file longer still, so a new size is set only on the version that we saw.
    async fn send_grown(
        &self,
        least_size: Option<u64>,
        commit: Commit,
        once: Option<Key>,
    ) -> blobweave_client::Result<Attributes> {
        let (id, mut attempts) = (self.inode.id, 1..GROW_ATTEMPTS);
        while let Some(size) = least_size {
            let seen = self.committer.settled(&self.volume.head()).await.stat(id).await?;
            if seen.size >= size {
                break;
            }
            match self.send(Commit::new().require(id, seen.version).truncate(id, size).then(commit.clone()), once).await
            {
                Err(error) if error.kind() == ErrorKind::Conflict && attempts.next().is_some() => {
                    once.into_iter().for_each(|key| self.records().remove(key));
                }
                outcome => return outcome,
            }
        }
        self.send(commit, once).await
    }

    /// A file under a lock is changed only while the lock's lease stands.
    async fn send(&self, commit: Commit, once: Option<Key>) -> blobweave_client::Result<Attributes> {
        let mut leases: Vec<_> = self.inode.known.lock().holders.iter().map(|holder| holder.lease.clone()).collect();
        leases.dedup_by_key(|lease| lease.id());
        let commit = leases.iter().fold(Commit::new(), Commit::require_lease).then(commit);
        self.committer.commit(commit, once).await.and_then(last_attributes)
    }

    fn settle(&mut self, attributes: Attributes) {
        self.file.base = None;
        self.records().remove(Key::Base(self.inode.number));
        self.inode.known.lock().settle(attributes);
    }

    /// Pending changes build on each other, so when one fails they all go.
    fn or_lose<T>(&mut self, result: blobweave_client::Result<T>) -> Result<T> {
        result.map_err(|error| {
            tracing::warn!("writes to inode {} of volume {} are lost: {error:#}", self.inode.id, self.volume.name());
            let error = Error::or_stale(error);
            (self.file.pending, self.file.loss) = (None, Some(error.clone()));
            self.file.losses += 1;
            self.records().put(Key::Losses(self.inode.number), [self.file.losses, error.code()]);
            self.end_log();
            self.inode.known.lock().revert();
            error
        })
    }

    /// Takes hold of the newest bytes, before a commit that may remove the file. Returns their attributes.
    pub(crate) async fn hold(&mut self, view: &View) -> Result<Attributes> {
        let asked = Instant::now();
        let blob = self.committer.settled(view).await.open(self.inode.id).await.map_err(Error::or_stale)?;
        let attributes = blob.attributes().clone();
        self.adopt_blob(blob, asked);
        Ok(attributes)
    }

    /// From now on the file is in no version: it is what was held, and changes that stay pending for good.
    pub(crate) fn orphan(&mut self, mut held: Attributes) {
        held.links = 0;
        self.begin();
        self.adopt(held, Instant::now());
        self.inode.known.lock().orphaned = Some(Instant::now());
    }

    /// Makes an orphan's changes part of its base, which bounds them as a commit would.
    async fn fold(&mut self) -> Result<()> {
        let volume = self.volume;
        self.free_memory().await?;
        self.begin().upload().await?;
        let sources = self.sources(&volume.head(), 0..u64::MAX).await?;
        let parts = try_join_all(sources.into_iter().map(|source| source.into_content(volume))).await?;
        self.file.base = Some(Box::new((0, Source::Content(volume.concat(&parts).await?))));
        self.begin().folded();
        Ok(())
    }

    /// Lets go of everything, once the last descriptor is closed.
    pub(crate) fn close(&mut self) {
        self.end_log();
        for key in [Key::Losses, Key::Orphan, Key::Base] {
            self.records().remove(key(self.inode.number));
        }
        *self.file = File::default();
        let mut known = self.inode.known.lock();
        if known.orphaned.take().is_some() {
            known.revert();
        }
    }
}

/// The attributes of what a commit's last change was about.
pub(crate) fn last_attributes(mut committed: Committed) -> blobweave_client::Result<Attributes> {
    let lacking = || blobweave_client::Error::new(ErrorKind::Internal, "the reply to a commit lacks attributes");
    committed.outcomes.pop().and_then(|outcome| outcome.attributes).ok_or_else(lacking)
}
