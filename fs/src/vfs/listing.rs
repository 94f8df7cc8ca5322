//! Listing a directory, of which one page at a time is in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::Kind;
use bytes::Bytes;

use super::lookup::{is_versions_dir, number_of};
use super::{Entry, FileSystem, Inode, Name, VERSIONS_DIR};
use crate::backend::DirEntry;
use crate::base::{Error, HandleId, InodeNumber, Result};
use crate::writeback::{Stat, remaining_ttl};

/// `.` and `..` take the first two positions.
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
    /// The position of the page's first entry.
    start: u64,
    /// The name before the page's first entry.
    after: Bytes,
    entries: Vec<DirEntry>,
    /// The `after` of the next page, if there is one.
    next: Option<Bytes>,
    requested_at: Instant,
}

impl Page {
    fn end(&self) -> u64 {
        self.start + self.entries.len() as u64
    }
}

/// One entry of a listing.
pub(crate) struct ListedEntry<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) number: InodeNumber,
    pub(crate) kind: Kind,
    /// The position of the next entry.
    pub(crate) next: u64,
    /// Set if the listing also looks the names up.
    pub(crate) entry: Option<Entry>,
}

impl FileSystem {
    pub(crate) async fn open_directory(&self, number: InodeNumber, handle: HandleId) -> Result<()> {
        let inode = self.inode(number).await?;
        if !self.is_in_place(&inode).await? {
            return Err(self.stale(&inode));
        }
        self.directories.insert(handle, OpenDirectory::new(inode));
        Ok(())
    }

    /// A change to a directory is durable when it returns, unless it is in the pipeline.
    pub(crate) async fn fsync_directory(&self) -> Result<()> {
        Ok(self.committer.pipeline.sync_directory().await?)
    }

    pub(crate) fn release_directory(&self, handle: HandleId) {
        self.directories.remove(handle);
    }

    /// Passes entries from `position` on to `take`, until that returns false or the page ends. No entry at all means
    /// the end of the directory. With `look_up`, each entry that is taken counts as a lookup, except the dots.
    pub(crate) async fn list(
        &self,
        number: InodeNumber,
        handle: HandleId,
        position: u64,
        look_up: bool,
        mut take: impl FnMut(ListedEntry<'_>) -> bool,
    ) -> Result<()> {
        if self.directories.get(handle).is_err() {
            // The directory was opened with an earlier worker.
            self.directories.insert(handle, OpenDirectory::new(self.inode(number).await?));
        }
        let open = self.directories.get(handle)?;
        let directory = &*open.inode;
        let past = open.inode.past.as_ref();

        let parent = self.table.lock().parent(directory.number).unwrap_or(InodeNumber::ROOT);
        for (at, name, number) in [(0, ".", directory.number), (1, "..", parent)] {
            let entry = look_up.then(|| Entry { stat: Stat { number, ..directory.stat() }, name_ttl: Duration::ZERO });
            let dot = ListedEntry { name: name.as_bytes(), number, kind: Kind::Directory, next: at + 1, entry };
            if at >= position && !take(dot) {
                return Ok(());
            }
        }
        if directory.number == VERSIONS_DIR {
            return Ok(());
        }

        let mut slot = open.page.lock().await;
        // A listing from the start shows the directory as it is now.
        let kept = slot.take().filter(|_| position > 0);
        let position = position.max(DOTS);
        let page = slot.insert(self.page_at(directory, kept, position).await?);
        for (next, DirEntry { name, attributes }) in
            (page.start + 1..).zip(&page.entries).skip((position - page.start) as usize)
        {
            let number = number_of(past, attributes.inode)?;
            let mut entry = None;
            if look_up {
                let name = Name::new(directory.number, name);
                let (_, looked_up) = self.record_lookup(name, past, attributes.clone(), page.requested_at)?;
                entry = Some(looked_up);
            }
            if !take(ListedEntry { name, number, kind: attributes.kind, next, entry }) {
                self.forget(number, look_up.into());
                break;
            }
        }
        Ok(())
    }

    /// The page that has the entry at `position`, or else the last one.
    async fn page_at(&self, directory: &Inode, kept: Option<Page>, position: u64) -> Result<Page> {
        let last_local_change = directory.cache.lock().last_local_change();
        let is_outdated =
            |page: &Page| remaining_ttl(page.requested_at).is_zero() || last_local_change > Some(page.requested_at);
        let mut page = match kept.filter(|page| page.start <= position) {
            None => self.fetch_page(directory, DOTS, Bytes::new()).await?,
            // The kernel caches what it is given, so it must not be given a name that is known to be gone.
            Some(old) if position < old.end() && is_outdated(&old) => {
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
        let requested_at = Instant::now();
        let view = self.view(directory).await?;
        let mut listing = view.list(directory.id, after.clone()).await.map_err(Error::or_stale)?;
        listing.entries.retain(|entry| !is_versions_dir(directory.number, &entry.name));
        Ok(Page { start, after, entries: listing.entries, next: listing.next, requested_at })
    }
}
