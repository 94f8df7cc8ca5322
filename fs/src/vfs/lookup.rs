//! From names to inodes. `revalidate` explains what a displaced directory is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use blobweave_client::{ErrorKind, InodeId, Kind, Revision};
use blobweave_core::limits::NAME_BYTES;
use bytes::Bytes;

use super::opening_lookups::LookedUp;
use super::past_versions::{VERSIONS_DIR, VERSIONS_NAME, root_with_slot_name};
use super::retries::Subject;
use super::revalidate::{accept_if_same, path_or_id};
use super::table::{CachedPath, NameCaching};
use super::{FileSystem, Inode, Name, PastVersion};
use crate::backend::{Attributes, Blob, Placed, Probed, Target};
use crate::base::{Error, InodeNumber, Result, Thread, if_exists};
use crate::writeback::{CACHE_TTL, Stat};

/// What a name leads to. It counts as one lookup, until [`FileSystem::forget`].
pub(crate) struct Entry {
    pub(crate) stat: Stat,
    /// For how long the kernel may cache the name.
    pub(crate) name_ttl: Duration,
    /// Tells apart the inodes that have one number at different times, so that a file handle never opens another file.
    pub(crate) generation: u32,
}

impl Entry {
    pub(super) fn new(inode: &Inode, name_ttl: Duration) -> Self {
        Self { stat: inode.stat(), name_ttl, generation: inode.past.as_ref().map_or(0, |past| past.generation()) }
    }
}

/// What the request of a lookup has found.
struct Child {
    found: Option<Attributes>,
    /// Set if the request has also opened it.
    blob: Option<Blob>,
    /// Whether the directory is where the caller's path leads.
    in_place: bool,
}

pub(super) fn number_of(past: Option<&Arc<PastVersion>>, id: InodeId) -> Result<InodeNumber> {
    past.map_or(Ok(InodeNumber(id.0)), |past| past.number(id))
}

pub(super) fn is_versions_dir(parent: InodeNumber, name: &[u8]) -> bool {
    parent == InodeNumber::ROOT && name == VERSIONS_NAME
}

impl FileSystem {
    /// A lookup by a caller that has no thread of its own.
    pub(crate) async fn lookup(&self, name: Name) -> Result<Entry> {
        self.lookup_by(name, Thread::default()).await
    }

    /// It costs one request. Under the write delegation, a name that is known to be missing or there costs none.
    pub(crate) async fn lookup_by(&self, name: Name, thread: Thread) -> Result<Entry> {
        if name.bytes.len() > NAME_BYTES {
            return Err(Error::NameTooLong);
        } else if name.bytes == "." {
            return self.lookup_handle(name.parent).await;
        } else if name.bytes == ".." {
            return self.lookup_parent(name.parent, thread).await;
        } else if is_versions_dir(name.parent, &name.bytes) {
            return Ok(Entry { stat: self.stat(VERSIONS_DIR).await?, name_ttl: CACHE_TTL, generation: 0 });
        } else if name.parent == VERSIONS_DIR {
            return self.lookup_version(name).await;
        }
        let parent = self.inode(name.parent).await?;
        let requested_at = Instant::now();
        if self.is_live(&parent) && self.committer.pipeline.is_known_absent(parent.id, &name.bytes) {
            return Err(Error::NotFound);
        }
        if let Some(attributes) = self.listed_file(&parent, &name, thread).await? {
            return Ok(self.record_lookup(name, None, attributes, requested_at)?.1);
        }

        let cached = self.take_cached_path(&parent, thread);
        let Child { found, blob, in_place } =
            self.fetch_child_in_place(&parent, &name, cached.as_ref(), thread).await?;
        if !in_place {
            parent.may_be_displaced.store(true, Relaxed);
            self.retries.lock().take(thread, &Subject::Missing(name.clone()));
            // The kernel would end such a call with whatever else we said. It does repeat the request that comes next.
            if self.tracer.is_creating(thread, &name.bytes).await {
                return Err(Error::NotFound);
            } else if found.is_none() {
                return Err(Box::pin(self.missing_in_displaced(&parent, name, cached, thread)).await);
            }
        }
        let attributes = found.ok_or(Error::NotFound)?;
        if attributes.kind == Kind::Blob {
            self.opening_lookups.lock().count_lookup_of_file();
        }

        let mut caching = NameCaching::IfSafe;
        if let Some(blob) = blob.filter(|_| in_place && attributes.links == 1) {
            self.opening_lookups.lock().keep(LookedUp { blob, thread, requested_at });
            caching = NameCaching::Never;
        }
        let (inode, entry) = self.record_lookup_with(name, parent.past.as_ref(), attributes, requested_at, caching)?;
        // A rollback has brought back a file that is still open here as a removed one. One inode cannot be both.
        if inode.cache.lock().orphaned_at.is_some_and(|since| since < requested_at) {
            self.forget(inode.number, 1);
            return Err(Error::Stale);
        }
        Ok(entry)
    }

    /// The same request brings the directory's attributes, because a missing name may be created next, which needs the
    /// newest default ACL.
    async fn fetch_child_in_place(
        &self,
        parent: &Inode,
        name: &Name,
        cached: Option<&CachedPath>,
        thread: Thread,
    ) -> Result<Child> {
        let requested_at = Instant::now();
        let probe = self.is_live(parent).then(|| path_or_id(parent, cached));
        let (Placed { attributes, probed, .. }, blob) = self.fetch_child(parent, name, probe, thread).await?;
        let in_place = match probed {
            Probed::To(found) => accept_if_same(parent, found, requested_at),
            Probed::Nowhere => false,
            Probed::Unknown if cached.is_none() && (attributes.is_some() || parent.id == InodeId::ROOT) => true,
            Probed::Unknown => self.is_in_place(parent, cached).await?,
        };
        Ok(Child { found: attributes, blob, in_place })
    }

    async fn fetch_child(
        &self,
        parent: &Inode,
        name: &Name,
        probe: Option<Target>,
        thread: Thread,
    ) -> Result<(Placed, Option<Blob>)> {
        let view = self.view(parent).await?;
        let target = Target::below(parent.id, name.bytes.clone());
        let contested = self.table.lock().is_contested_file(name);
        // The open that follows cannot be retried, so it needs these bytes even if the file is replaced meanwhile.
        if contested && let Some(blob) = if_exists(view.open(target.clone()).await)? {
            let attributes = Some(blob.attributes().clone());
            self.table.lock().keep_contested_blob(blob);
            return Ok((Placed { attributes, ..Placed::default() }, None));
        }
        if self.is_live(parent) && !self.keeps_to_first_level() && self.opening_lookups.lock().is_active() {
            let is_opening = Box::pin(self.tracer.opens_file_to_read(thread));
            let (opened, is_opening) = tokio::join!(view.open_placed(target, probe), is_opening);
            let (placed, blob) = if_exists(opened)?.unwrap_or_default();
            if blob.is_some() && !is_opening {
                self.opening_lookups.lock().count_waste();
            }
            return Ok((placed, blob.filter(|_| is_opening)));
        }
        Ok((if_exists(view.stat_placed(target, probe).await)?.unwrap_or_default(), None))
    }

    /// The error for a name that a displaced directory lacks.
    async fn missing_in_displaced(
        &self,
        parent: &Inode,
        name: Name,
        cached: Option<CachedPath>,
        thread: Thread,
    ) -> Error {
        let was_cached = self.table.lock().record_missing(&name);
        if self.retries.lock().take(thread, &Subject::Lookup(name.clone())) {
            self.retries.lock().expect(thread, Subject::Missing(name));
            return Error::NotFound;
        }
        // If the name is also missing where the path leads now, it does not matter which way the caller came.
        if let Some(CachedPath { path, .. }) = cached {
            let path = Target::below(path.inode, [&path.path[..], &name.bytes[..]].join(&b'/'));
            if self.mounted_view().await.stat(path).await.is_err_and(|error| error.kind() == ErrorKind::PathNotFound) {
                return Error::NotFound;
            }
        }
        // After any error about a cached name, the kernel looks it up once more within the same walk.
        if !was_cached {
            self.retries.lock().expect(thread, Subject::Lookup(name));
        }
        self.stale(parent)
    }

    /// Looks up a name in `.versions`, which is a revision.
    async fn lookup_version(&self, name: Name) -> Result<Entry> {
        if let Some(root) = root_with_slot_name(&name.bytes) {
            return self.lookup_handle(root).await.map_err(|error| match error {
                Error::Stale => Error::NotFound,
                other => other,
            });
        }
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
        self.record_lookup_with(name, past, attributes, requested_at, NameCaching::IfSafe)
    }

    fn record_lookup_with(
        &self,
        name: Name,
        past: Option<&Arc<PastVersion>>,
        attributes: Attributes,
        requested_at: Instant,
        caching: NameCaching,
    ) -> Result<(Arc<Inode>, Entry)> {
        let number = number_of(past, attributes.inode)?;
        let (inode, name_ttl) = self.table.lock().record_lookup(name, number, past, attributes, requested_at, caching);
        let entry = Entry::new(&inode, name_ttl);
        Ok((inode, entry))
    }

    pub(crate) fn forget(&self, number: InodeNumber, lookups: u64) {
        self.table.lock().forget(number, lookups);
    }

    /// Follow it with [`Self::invalidate_stale_names`]: a repeated walk goes on beyond the symlink, and must not be
    /// refused there again.
    pub(crate) async fn read_link(&self, number: InodeNumber, thread: Thread) -> Result<Bytes> {
        let inode = self.inode(number).await?;
        let is_retry = self.retries.lock().take(thread, &Subject::Inode(number));
        let cached = self.take_cached_path(&inode, thread);
        // A symlink never changes, but its name may have gone to another.
        if !is_retry && !self.is_path_valid(cached).await? {
            return Err(self.send_back(&inode, thread));
        }
        inode.may_be_displaced.store(is_retry, Relaxed);
        Ok(inode.stat().attributes.symlink)
    }
}
