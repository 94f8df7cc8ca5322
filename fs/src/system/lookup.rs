//! From names to inodes, and checking that remembered names still lead there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Attributes, InodeId, Kind, Revision, Target};
use blobweave_core::limits::NAME_BYTES;
use bytes::Bytes;

use super::FileSystem;
use crate::error::{Error, Result, if_there};
use crate::history::{Past, VERSIONS, VERSIONS_NAME};
use crate::inode::{FRESH_FOR, Inode, Number, Stat};
use crate::table::{Name, Route};

/// What a name leads to. It counts as one lookup, until [`FileSystem::forget`].
pub(crate) struct Found {
    pub(crate) stat: Stat,
    pub(crate) name_fresh_for: Duration,
}

pub(super) fn number_of(past: Option<&Arc<Past>>, id: InodeId) -> Result<Number> {
    past.map_or(Ok(Number(id.0)), |past| past.number(id))
}

pub(super) fn is_versions(parent: Number, name: &[u8]) -> bool {
    parent == Number::ROOT && name == VERSIONS_NAME
}

impl FileSystem {
    /// That a name is missing is remembered only while the mount has the sole use of its volume.
    pub(crate) async fn lookup(&self, name: Name) -> Result<Found> {
        if name.bytes.len() > NAME_BYTES {
            return Err(Error::NameTooLong);
        } else if is_versions(name.parent, &name.bytes) {
            return Ok(Found { stat: self.stat(VERSIONS).await?, name_fresh_for: FRESH_FOR });
        } else if name.parent == VERSIONS {
            return self.lookup_version(name).await;
        }
        let (parent, asked) = (self.inode(name.parent).await?, Instant::now());
        if self.is_live(&parent) && self.committer.pipeline.lacks(parent.id, &name.bytes) {
            return Err(Error::NotFound);
        }
        // A name is missing only if its directory is the right one. Where files are being made, expect that question.
        let expect_missing = parent.known.lock().changed_here().is_some_and(|time| time.elapsed() < FRESH_FOR);
        let (found, confirmed) = if expect_missing {
            let (found, confirmed) = tokio::join!(self.find(&parent, &name), self.still_there(&parent));
            (found?, Some(confirmed?))
        } else {
            (self.find(&parent, &name).await?, None)
        };
        let Some(attributes) = found else {
            return Err(match confirmed {
                Some(true) => Error::NotFound,
                None if self.still_there(&parent).await? => Error::NotFound,
                _ => self.stale(&parent),
            });
        };
        let (inode, found) = self.enter(name, parent.past.as_ref(), attributes, asked)?;
        // A rollback has brought back a file that is still open here as a removed one. One inode cannot be both.
        if inode.known.lock().orphaned.is_some_and(|since| since < asked) {
            self.forget(inode.number, 1);
            return Err(Error::Stale);
        }
        Ok(found)
    }

    async fn find(&self, parent: &Inode, name: &Name) -> Result<Option<Attributes>> {
        let (view, target) = (self.view(parent).await?, Target::below(parent.id, &name.bytes));
        let contested = self.table.lock().is_contested(name);
        if contested && let Some(blob) = if_there(view.open(&target).await)? {
            let attributes = blob.attributes().clone();
            self.table.lock().keep_spare(blob);
            return Ok(Some(attributes));
        }
        if_there(view.stat(target).await)
    }

    async fn lookup_version(&self, name: Name) -> Result<Found> {
        let revision: Revision =
            str::from_utf8(&name.bytes).ok().and_then(|rev| rev.parse().ok()).ok_or(Error::NotFound)?;
        let view = if_there(self.volume.at(revision).await)?.ok_or(Error::NotFound)?;
        let (asked, root) = (Instant::now(), view.stat(InodeId::ROOT).await?);
        let version = view.version().unwrap_or_default();
        let past = self.history.lock().past(&name.bytes, version, view, &self.committer.journal.records)?;
        Ok(self.enter(name, Some(&past), root, asked)?.1)
    }

    pub(super) fn enter(
        &self,
        name: Name,
        past: Option<&Arc<Past>>,
        attributes: Attributes,
        asked: Instant,
    ) -> Result<(Arc<Inode>, Found)> {
        let number = number_of(past, attributes.inode)?;
        let (inode, name_fresh_for) = self.table.lock().enter(name, number, past, attributes, asked);
        let stat = inode.stat();
        Ok((inode, Found { stat, name_fresh_for }))
    }

    pub(crate) fn forget(&self, number: Number, lookups: u64) {
        self.table.lock().forget(number, lookups);
    }

    pub(crate) async fn read_link(&self, number: Number) -> Result<Bytes> {
        let inode = self.inode(number).await?;
        // A symlink never changes, but its name may have gone to another.
        if !self.holds(self.route(&inode)).await? {
            return Err(self.stale(&inode));
        }
        Ok(inode.stat().attributes.symlink)
    }

    /// The names that the kernel may have trusted on its way to the inode, if any could be wrong.
    pub(super) fn route(&self, inode: &Inode) -> Option<Route> {
        if self.is_live(inode) { self.table.lock().route(inode.number) } else { None }
    }

    /// What to ask for an inode by, and a route to a directory above it that has to be checked besides.
    pub(super) fn target(&self, inode: &Inode) -> (Option<Target>, Option<Route>) {
        match self.route(inode) {
            Some(route) if route.to == inode.id => (Some(route.names), None),
            above => (None, above),
        }
    }

    pub(super) async fn holds(&self, route: Option<Route>) -> Result<bool> {
        let Some(Route { names, to }) = route else { return Ok(true) };
        Ok(if_there(self.mounted().await.stat(names).await)?.is_some_and(|found| found.inode == to))
    }

    /// Whether it exists, and is where the kernel takes it to be.
    pub(super) async fn still_there(&self, inode: &Inode) -> Result<bool> {
        Ok(inode.number == Number::ROOT || !self.is_live(inode) || self.stat_in_place(inode).await?.is_some())
    }

    /// The newest attributes of a live inode, if it is where the kernel takes it to be.
    pub(super) async fn stat_in_place(&self, inode: &Inode) -> Result<Option<Attributes>> {
        let (asked, (path, above)) = (Instant::now(), self.target(inode));
        let target = path.unwrap_or_else(|| inode.id.into());
        let Some(found) = if_there(self.mounted().await.stat(target).await)?.filter(|found| found.inode == inode.id)
        else {
            return Ok(None);
        };
        if inode.kind == Kind::Directory {
            inode.known.lock().offer(found.clone(), asked);
        }
        Ok(self.holds(above).await?.then_some(found))
    }

    /// Sends the kernel to walk the path again.
    pub(super) fn stale(&self, inode: &Inode) -> Error {
        self.table.lock().contest(inode.number);
        Error::Stale
    }
}
