//! Listing a directory, of which one page at a time is in memory.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::{Entry, Kind};
use bytes::Bytes;

use super::lookup::{is_versions, number_of};
use super::{FileSystem, Found, HandleId};
use crate::error::{Error, Result};
use crate::history::VERSIONS;
use crate::inode::{Inode, Number, Stat, remaining};
use crate::table::Name;

/// `.` and `..` come first.
const DOTS: u64 = 2;

pub(super) struct OpenDirectory {
    inode: Arc<Inode>,
    page: tokio::sync::Mutex<Option<Page>>,
}

impl OpenDirectory {
    fn new(inode: Arc<Inode>) -> Self {
        Self { inode, page: tokio::sync::Mutex::default() }
    }
}

struct Page {
    /// The position of its first entry, and the name before that.
    start: u64,
    after: Bytes,
    entries: Vec<Entry>,
    next: Option<Bytes>,
    asked: Instant,
}

impl Page {
    fn end(&self) -> u64 {
        self.start + self.entries.len() as u64
    }
}

/// One entry of a listing.
pub(crate) struct Listed<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) number: Number,
    pub(crate) kind: Kind,
    /// The position of the entry after it.
    pub(crate) next: u64,
    /// If attributes were asked for.
    pub(crate) found: Option<Found>,
}

impl FileSystem {
    pub(crate) async fn open_directory(&self, number: Number, handle: HandleId) -> Result<()> {
        let inode = self.inode(number).await?;
        if !self.still_there(&inode).await? {
            return Err(self.stale(&inode));
        }
        self.directories.insert(handle, OpenDirectory::new(inode));
        Ok(())
    }

    /// A change to a directory is durable when it returns, unless it is in the pipeline.
    pub(crate) async fn sync_directory(&self) -> Result<()> {
        Ok(self.committer.pipeline.sync_directory().await?)
    }

    pub(crate) fn release_directory(&self, handle: HandleId) {
        self.directories.remove(handle);
    }

    /// Gives entries from `position` on until `take` refuses one, or the page ends. None at all is the end. With
    /// `look_up`, each that is taken counts as a lookup, except the dots.
    pub(crate) async fn list(
        &self,
        (number, handle): (Number, HandleId),
        position: u64,
        look_up: bool,
        mut take: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        if self.directories.get(handle).is_err() {
            // It was opened with an earlier worker.
            self.directories.insert(handle, OpenDirectory::new(self.inode(number).await?));
        }
        let open = self.directories.get(handle)?;
        let (directory, past) = (&*open.inode, open.inode.past.as_ref());
        let parent = self.table.lock().parent(directory.number).unwrap_or(Number::ROOT);
        for (at, name, number) in [(0, ".", directory.number), (1, "..", parent)] {
            let found = || Found { stat: Stat { number, ..directory.stat() }, name_fresh_for: Default::default() };
            let (name, kind) = (name.as_bytes(), Kind::Directory);
            if at >= position && !take(Listed { name, number, kind, next: at + 1, found: look_up.then(found) }) {
                return Ok(());
            }
        }
        if directory.number == VERSIONS {
            return Ok(());
        }
        let mut slot = open.page.lock().await;
        let (kept, position) = (slot.take().filter(|_| position > 0), position.max(DOTS));
        let page = slot.insert(self.page_at(directory, kept, position).await?);
        for (next, entry) in (page.start + 1..).zip(&page.entries).skip((position - page.start) as usize) {
            let (number, kind) = (number_of(past, entry.attributes.inode)?, entry.attributes.kind);
            let enter =
                || self.enter(Name::new(directory.number, &entry.name), past, entry.attributes.clone(), page.asked);
            let found = look_up.then(enter).transpose()?.map(|(_, found)| found);
            if !take(Listed { name: &entry.name, number, kind, next, found }) {
                self.forget(number, look_up.into());
                break;
            }
        }
        Ok(())
    }

    /// The page that has the entry at `position`, or else the last one.
    async fn page_at(&self, directory: &Inode, kept: Option<Page>, position: u64) -> Result<Page> {
        let changed_here = directory.known.lock().changed_here();
        let mut page = match kept.filter(|page| page.start <= position) {
            None => self.fetch_page(directory, DOTS, Bytes::new()).await?,
            // The kernel remembers what it is given, so it must not be given a name that is known to be gone.
            Some(old) if position < old.end() && (remaining(old.asked).is_zero() || changed_here > Some(old.asked)) => {
                let before = old.entries[..(position - old.start) as usize].last();
                self.fetch_page(directory, position, before.map_or(&old.after, |entry| &entry.name).clone()).await?
            }
            Some(page) => page,
        };
        while position >= page.end()
            && let Some(next) = page.next.take()
        {
            page = self.fetch_page(directory, page.end(), next).await?;
        }
        Ok(page)
    }

    async fn fetch_page(&self, directory: &Inode, start: u64, after: Bytes) -> Result<Page> {
        let (asked, view) = (Instant::now(), self.view(directory).await?);
        let mut listing = view.list(directory.id, after.clone()).await.map_err(Error::or_stale)?;
        listing.entries.retain(|entry| !is_versions(directory.number, &entry.name));
        Ok(Page { start, after, entries: listing.entries, next: listing.next, asked })
    }
}
