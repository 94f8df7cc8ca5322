//! From names to inodes, and revalidating the names that the kernel has cached. `table` explains the scheme.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Kind, Revision};
use blobweave_core::limits::NAME_BYTES;
use bytes::Bytes;

use super::past_versions::{VERSIONS_DIR, VERSIONS_NAME};
use super::table::CachedPath;
use super::{FileSystem, Inode, Name, PastVersion};
use crate::backend::{Attributes, Target};
use crate::base::{Error, InodeNumber, Result, if_exists};
use crate::writeback::{CACHE_TTL, Stat};

/// What a name leads to. It counts as one lookup, until [`FileSystem::forget`].
pub(crate) struct Entry {
    pub(crate) stat: Stat,
    /// For how long the kernel may cache the name.
    pub(crate) name_ttl: Duration,
}

/// How to find out whether an inode is still where the kernel takes it to be. At most one field is set.
pub(super) struct Revalidation {
    /// The cached path to the inode itself, to ask for it by.
    pub(super) path: Option<Target>,
    /// A cached path to a directory above the inode, which needs a request of its own.
    pub(super) ancestor: Option<CachedPath>,
}

pub(super) fn number_of(past: Option<&Arc<PastVersion>>, id: InodeId) -> Result<InodeNumber> {
    past.map_or(Ok(InodeNumber(id.0)), |past| past.number(id))
}

pub(super) fn is_versions_dir(parent: InodeNumber, name: &[u8]) -> bool {
    parent == InodeNumber::ROOT && name == VERSIONS_NAME
}

impl FileSystem {
    /// A missing name always costs a request, unless the mount holds the write delegation.
    pub(crate) async fn lookup(&self, name: Name) -> Result<Entry> {
        if name.bytes.len() > NAME_BYTES {
            return Err(Error::NameTooLong);
        } else if is_versions_dir(name.parent, &name.bytes) {
            return Ok(Entry { stat: self.stat(VERSIONS_DIR).await?, name_ttl: CACHE_TTL });
        } else if name.parent == VERSIONS_DIR {
            return self.lookup_version(name).await;
        }
        let parent = self.inode(name.parent).await?;
        let requested_at = Instant::now();
        if self.is_live(&parent) && self.committer.pipeline.is_known_absent(parent.id, &name.bytes) {
            return Err(Error::NotFound);
        }

        // A name is missing only if its directory is still in place. Where files are being created, missing names are
        // the rule, so both requests are sent at once.
        let expect_missing = parent.cache.lock().last_local_change().is_some_and(|time| time.elapsed() < CACHE_TTL);
        let (found, parent_in_place) = if expect_missing {
            let (found, in_place) = tokio::join!(self.fetch_child(&parent, &name), self.is_in_place(&parent));
            (found?, Some(in_place?))
        } else {
            (self.fetch_child(&parent, &name).await?, None)
        };
        let Some(attributes) = found else {
            return Err(match parent_in_place {
                Some(true) => Error::NotFound,
                None if self.is_in_place(&parent).await? => Error::NotFound,
                _ => self.stale(&parent),
            });
        };

        let (inode, entry) = self.record_lookup(name, parent.past.as_ref(), attributes, requested_at)?;
        // A rollback has brought back a file that is still open here as a removed one. One inode cannot be both.
        if inode.cache.lock().orphaned_at.is_some_and(|since| since < requested_at) {
            self.forget(inode.number, 1);
            return Err(Error::Stale);
        }
        Ok(entry)
    }

    async fn fetch_child(&self, parent: &Inode, name: &Name) -> Result<Option<Attributes>> {
        let view = self.view(parent).await?;
        let target = Target::below(parent.id, name.bytes.clone());
        let contested = self.table.lock().is_contested(name);
        // The open that follows cannot be retried, so it needs these bytes even if the file is replaced meanwhile.
        if contested && let Some(blob) = if_exists(view.open(target.clone()).await)? {
            let attributes = blob.attributes().clone();
            self.table.lock().keep_contested_blob(blob);
            return Ok(Some(attributes));
        }
        if_exists(view.stat(target).await)
    }

    /// Looks up a name in `.versions`, which is a revision.
    async fn lookup_version(&self, name: Name) -> Result<Entry> {
        let revision: Revision =
            str::from_utf8(&name.bytes).ok().and_then(|rev| rev.parse().ok()).ok_or(Error::NotFound)?;
        let view = if_exists(self.volume.at(revision).await)?.ok_or(Error::NotFound)?;
        let requested_at = Instant::now();
        let root = view.stat(InodeId::ROOT).await?;
        let version = view.version().unwrap_or_default();
        let past = self.past_versions.lock().open(&name.bytes, version, view, self.records())?;
        let (_, entry) = self.record_lookup(name, Some(&past), root, requested_at)?;
        Ok(entry)
    }

    pub(super) fn record_lookup(
        &self,
        name: Name,
        past: Option<&Arc<PastVersion>>,
        attributes: Attributes,
        requested_at: Instant,
    ) -> Result<(Arc<Inode>, Entry)> {
        let number = number_of(past, attributes.inode)?;
        let (inode, name_ttl) = self.table.lock().record_lookup(name, number, past, attributes, requested_at);
        let stat = inode.stat();
        Ok((inode, Entry { stat, name_ttl }))
    }

    pub(crate) fn forget(&self, number: InodeNumber, lookups: u64) {
        self.table.lock().forget(number, lookups);
    }

    pub(crate) async fn read_link(&self, number: InodeNumber) -> Result<Bytes> {
        let inode = self.inode(number).await?;
        // A symlink never changes, but its name may have gone to another.
        if !self.is_path_valid(self.take_cached_path(&inode)).await? {
            return Err(self.stale(&inode));
        }
        Ok(inode.stat().attributes.symlink)
    }

    /// The names that the kernel may have trusted on its way to the inode, if any could be wrong.
    fn take_cached_path(&self, inode: &Inode) -> Option<CachedPath> {
        if self.is_live(inode) { self.table.lock().take_cached_path(inode.number) } else { None }
    }

    pub(super) fn plan_revalidation(&self, inode: &Inode) -> Revalidation {
        match self.take_cached_path(inode) {
            Some(cached) if cached.leads_to == inode.id => Revalidation { path: Some(cached.path), ancestor: None },
            ancestor => Revalidation { path: None, ancestor },
        }
    }

    /// Whether a cached path, if there is one, still leads where the kernel believes.
    pub(super) async fn is_path_valid(&self, cached: Option<CachedPath>) -> Result<bool> {
        let Some(CachedPath { path, leads_to }) = cached else { return Ok(true) };
        Ok(if_exists(self.mounted_view().await.stat(path).await)?.is_some_and(|found| found.inode == leads_to))
    }

    /// Whether the inode exists, and is where the kernel takes it to be.
    pub(super) async fn is_in_place(&self, inode: &Inode) -> Result<bool> {
        Ok(inode.number == InodeNumber::ROOT || !self.is_live(inode) || self.stat_in_place(inode).await?.is_some())
    }

    /// The newest attributes of a live inode, if it is where the kernel takes it to be.
    pub(super) async fn stat_in_place(&self, inode: &Inode) -> Result<Option<Attributes>> {
        let requested_at = Instant::now();
        let Revalidation { path, ancestor } = self.plan_revalidation(inode);
        let target = path.unwrap_or_else(|| inode.id.into());
        let Some(found) =
            if_exists(self.mounted_view().await.stat(target).await)?.filter(|found| found.inode == inode.id)
        else {
            return Ok(None);
        };
        if inode.kind == Kind::Directory {
            inode.cache.lock().update_if_newer(found.clone(), requested_at);
        }
        Ok(self.is_path_valid(ancestor).await?.then_some(found))
    }

    /// The error that sends the kernel to walk the path again.
    pub(super) fn stale(&self, inode: &Inode) -> Error {
        self.table.lock().contest(inode.number);
        Error::Stale
    }
}
