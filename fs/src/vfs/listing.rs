//! Listing a directory, of which one page at a time is in memory.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::Kind;
use bytes::Bytes;

use super::file_handles::HiddenEntry;
use super::lookup::{is_versions_dir, number_of};
use super::positions::{AFTER_HIDDEN, DOTS, is_before_all_names, names_before, position_after};
use super::{Entry, FileSystem, Inode, Name, VERSIONS_DIR};
use crate::backend::DirEntry;
use crate::base::{Error, HandleId, InodeNumber, Result, Thread};
use crate::writeback::remaining_ttl;

pub(super) struct OpenDirectory {
    inode: Arc<Inode>,
    hidden: Option<HiddenEntry>,
    page: tokio::sync::Mutex<Option<Page>>,
}

impl OpenDirectory {
    fn new(inode: Arc<Inode>, hidden: Option<HiddenEntry>) -> Self {
        Self { inode, hidden, page: tokio::sync::Mutex::default() }
    }
}

struct Page {
    /// The name before the page's first entry.
    after: Bytes,
    entries: Vec<DirEntry>,
    /// The `after` of the next page, if there is one.
    next: Option<Bytes>,
    requested_at: Instant,
    /// A position that counts entries, and the index of the entry that was last listed at it.
    counted: Option<(u64, usize)>,
}

impl Page {
    fn entries_after(&self, name: &[u8]) -> &[DirEntry] {
        &self.entries[self.entries.partition_point(|entry| entry.name[..] <= *name)..]
    }

    fn name_before(&self, position: u64) -> Option<Bytes> {
        let mut names = self.entries.iter().map(|entry| &entry.name);
        if names_before(position).is_none() {
            return names.find(|name| position_after(name) == position).cloned();
        }
        let (known, index) = self.counted?;
        let before = (index as u64 + position).checked_sub(known)?;
        std::iter::once(&self.after).chain(names).nth(before as usize).cloned()
    }
}

/// One entry of a listing.
pub(crate) struct ListedEntry<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) number: InodeNumber,
    pub(crate) kind: Kind,
    /// The position of the next entry.
    pub(crate) next: u64,
    /// Set if the listing also looks the name up.
    pub(crate) entry: Option<Entry>,
}

impl FileSystem {
    pub(crate) async fn open_directory(&self, number: InodeNumber, handle: HandleId, thread: Thread) -> Result<()> {
        let inode = self.inode(number).await?;
        let hidden = self.searches.lock().take(thread, number);
        let cached = self.path_to_revalidate(&inode, thread);
        if number != InodeNumber::ROOT && !self.is_in_place(&inode, cached.as_ref()).await? {
            return Err(self.send_back(&inode, thread));
        }
        self.directories.insert(handle, OpenDirectory::new(inode, hidden));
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
            self.directories.insert(handle, OpenDirectory::new(self.inode(number).await?, None));
        }
        let open = self.directories.get(handle)?;
        let directory = &*open.inode;
        let past = open.inode.past.as_ref();

        let parent = self.table.lock().parent(directory.number).unwrap_or(InodeNumber::ROOT);
        let mut unlisted = vec![(&b"."[..], directory.number, 1), (&b".."[..], parent, DOTS)];
        unlisted.extend(open.hidden.as_ref().map(|hidden| (&hidden.name[..], hidden.number, AFTER_HIDDEN)));
        for (at, (name, number, next)) in (0..).zip(unlisted) {
            if at >= position && !take(ListedEntry { name, number, kind: Kind::Directory, next, entry: None }) {
                return Ok(());
            }
        }
        if directory.number == VERSIONS_DIR {
            return Ok(());
        }

        let mut slot = open.page.lock().await;
        // A listing from the start shows the directory as it is now.
        let kept = slot.take().filter(|_| position > 0);
        let after = self.name_before(directory, kept.as_ref(), position).await?;
        let page = slot.insert(self.page_after(directory, kept, &after).await?);
        let first = position.max(DOTS);
        let counts = self.keeps_to_first_level() && names_before(first).is_some();
        page.counted = counts.then(|| (first, page.entries.len() - page.entries_after(&after).len()));
        for (listed, DirEntry { name, attributes }) in (1..).zip(page.entries_after(&after)) {
            let next = if counts { first + listed } else { position_after(name) };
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
            if !counts {
                self.listed_names.lock().insert(next, name);
            }
        }
        Ok(())
    }

    /// The name that a position follows. If that is both gone and forgotten, the listing starts over: repeating names
    /// does less harm than skipping them.
    async fn name_before(&self, directory: &Inode, kept: Option<&Page>, position: u64) -> Result<Bytes> {
        if is_before_all_names(position) {
            return Ok(Bytes::new());
        }
        let listed = self.listed_names.lock().get(position);
        if let Some(name) = listed.or_else(|| kept?.name_before(position)) {
            return Ok(name);
        }

        let mut to_count = names_before(position);
        let mut counted = Bytes::new();
        let mut next = Some(Bytes::new());
        while let Some(after) = next.filter(|_| to_count != Some(0)) {
            let page = self.fetch_page(directory, after).await?;
            if let Some(left) = &mut to_count {
                for entry in page.entries.iter().take(*left as usize) {
                    counted = entry.name.clone();
                    *left -= 1;
                }
            } else if let Some(name) = page.name_before(position) {
                return Ok(name);
            }
            next = page.next;
        }
        Ok(counted)
    }

    /// The page that has the first entry after a name, or else the last one.
    async fn page_after(&self, directory: &Inode, kept: Option<Page>, name: &Bytes) -> Result<Page> {
        let last_local_change = directory.cache.lock().last_local_change();
        let is_usable = |page: &Page| {
            let covers = page.after <= *name && page.next.as_ref().is_none_or(|next| name <= next);
            let is_outdated = remaining_ttl(page.requested_at).is_zero() || last_local_change > Some(page.requested_at);
            // The kernel caches what it is given, so it must not be given a name that is known to be gone.
            covers && (!is_outdated || page.entries_after(name).is_empty())
        };
        let mut page = match kept.filter(is_usable) {
            Some(page) => page,
            None => self.fetch_page(directory, name.clone()).await?,
        };
        while page.entries_after(name).is_empty()
            && let Some(next) = page.next.take()
        {
            page = self.fetch_page(directory, next).await?;
        }
        Ok(page)
    }

    async fn fetch_page(&self, directory: &Inode, after: Bytes) -> Result<Page> {
        let requested_at = Instant::now();
        let unchanged = self.committer.pipeline.before_request().filter(|_| self.is_live(directory));
        let view = self.view(directory).await?;
        let mut listing = view.list(directory.id, after.clone()).await.map_err(Error::or_stale)?;
        if let Some(unchanged) = unchanged {
            self.committer.pipeline.add_listed(unchanged, directory.id, &listing.entries);
        }
        listing.entries.retain(|entry| !is_versions_dir(directory.number, &entry.name));
        Ok(Page { after, entries: listing.entries, next: listing.next, requested_at, counted: None })
    }
}
