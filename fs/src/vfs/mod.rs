//! The file system of one mount: names, attributes, locks and open files. It knows nothing of FUSE.
//!
//! Its API has the shape of the kernel's: calls name inodes and handles, and the caller walks paths and counts lookups.

mod access;
mod acl;
mod attributes;
mod closing;
mod create;
mod direct;
mod file_handles;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handles;
mod inode;
mod io;
mod listing;
mod locks;
mod lookup;
mod maintenance;
mod names;
mod open;
mod opening_lookups;
mod past_versions;
mod positions;
mod read_ahead;
mod removals;
mod resume;
mod retries;
mod revalidate;
mod sources;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod unnamed;
mod xattrs;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use blobweave_client::InodeId;
use jiff::Timestamp;
use parking_lot::Mutex;

pub(crate) use self::access::{Access, Process};
pub use self::direct::{DirectFile, DirectJournal, DirectMount};
use self::file_handles::Searches;
use self::handles::Handles;
use self::inode::Inode;
pub(crate) use self::io::{Allocate, FilePosition, Write};
pub(crate) use self::listing::ListedEntry;
use self::listing::OpenDirectory;
pub(crate) use self::locks::LockRequest;
pub(crate) use self::lookup::Entry;
pub(crate) use self::names::Rename;
use self::open::OpenFile;
pub(crate) use self::open::Opened;
use self::opening_lookups::OpeningLookups;
use self::past_versions::{PastVersion, PastVersions, VERSIONS_DIR};
use self::positions::ListedNames;
use self::retries::Retries;
use self::table::InodeTable;
pub(crate) use self::table::Name;
pub(crate) use self::xattrs::XattrChange;
use crate::backend::{Attributes, View, Volume};
use crate::base::{Error, InodeNumber, MemoryBudget, Result, Tracer};
use crate::writeback::journal::{Journal, Records};
use crate::writeback::{Committer, LockedFile, Role};

/// How many files a flush, a resume or the timer works on at a time.
const CONCURRENT_FILES: usize = 32;

/// The futures of its methods must run to their end, so each caller gives them a task of their own.
pub(crate) struct FileSystem {
    pub(crate) volume: Volume,
    pub(crate) committer: Committer,
    /// What is mounted: the newest version, or a fixed one.
    pub(crate) view: View,
    read_only: AtomicBool,
    keeps_to_first_level: AtomicBool,
    pub(crate) budget: MemoryBudget,
    table: Mutex<InodeTable>,
    past_versions: Mutex<PastVersions>,
    files: Handles<OpenFile>,
    directories: Handles<OpenDirectory>,
    listed_names: Mutex<ListedNames>,
    opening_lookups: Mutex<OpeningLookups>,
    retries: Mutex<Retries>,
    searches: Mutex<Searches>,
    tracer: Tracer,
    /// The ids that are left for files without a name.
    unnamed_ids: tokio::sync::Mutex<Range<u64>>,
}

impl FileSystem {
    pub(crate) async fn new(
        volume: Volume,
        view: View,
        journal: Journal,
        role: Role,
        budget: MemoryBudget,
    ) -> blobweave_client::Result<Self> {
        // The committer comes first, or the mount would wait for a write delegation of its own last worker.
        let committer = Committer::new(volume.clone(), journal, role).await?;
        let view = view.remembering(&budget.answers);
        let requested_at = Instant::now();
        let root = committer.drained_view(&view).await.stat(InodeId::ROOT).await;
        if root.is_err() && committer.journal.is_new {
            committer.shut_down().await;
        }
        let root = root?;

        // Nothing of the root that can change is taken over, so that every worker shows the same.
        let never = Timestamp::UNIX_EPOCH;
        let versions = Attributes {
            mode: 0o555,
            uid: 0,
            gid: 0,
            links: 2,
            accessed: never,
            modified: never,
            changed: never,
            xattr_digest: 0,
            ..root.clone()
        };
        let mut table = InodeTable::new(budget.inodes.empty_reservation());
        table.pin(Inode::new(InodeNumber::ROOT, None, root, requested_at));
        table.pin(Inode::new(VERSIONS_DIR, None, versions, requested_at));
        Ok(Self {
            read_only: AtomicBool::new(role == Role::Reader),
            keeps_to_first_level: AtomicBool::new(false),
            committer,
            volume,
            view,
            budget,
            table: Mutex::new(table),
            past_versions: Mutex::default(),
            files: Handles::default(),
            directories: Handles::default(),
            listed_names: Mutex::default(),
            opening_lookups: Mutex::default(),
            retries: Mutex::default(),
            searches: Mutex::default(),
            tracer: Tracer::default(),
            unnamed_ids: tokio::sync::Mutex::default(),
        })
    }

    fn records(&self) -> &Records {
        &self.committer.journal.records
    }

    fn is_read_only(&self) -> bool {
        self.read_only.load(Ordering::SeqCst)
    }

    /// Refuses all changes from now on, so that a flush after this is the last that is needed.
    pub(crate) fn make_read_only(&self) {
        self.read_only.store(true, Ordering::SeqCst);
    }

    /// For a mount whose journal has format 1, before any request is served. Its cluster may be at feature level 1, and
    /// its next worker of the first release. So it leaves nothing in the journal or with the kernel that is newer.
    pub(crate) fn keep_to_first_level(&self) {
        self.keeps_to_first_level.store(true, Ordering::SeqCst);
    }

    fn keeps_to_first_level(&self) -> bool {
        self.keeps_to_first_level.load(Ordering::SeqCst)
    }

    /// Whether the mount shows one version for good.
    pub(crate) fn is_fixed(&self) -> bool {
        self.view.version().is_some()
    }

    fn is_scratch(&self) -> bool {
        self.committer.role == Role::Scratch
    }

    async fn inode(&self, number: InodeNumber) -> Result<Arc<Inode>> {
        let cached = self.table.lock().get(number);
        match cached {
            Some(inode) => Ok(inode),
            // Boxed, so that this rare case does not make every request's future large.
            None => Box::pin(self.reload(number)).await,
        }
    }

    /// Fetches an inode that the kernel remembers and the table does not have.
    async fn reload(&self, number: InodeNumber) -> Result<Arc<Inode>> {
        let requested_at = Instant::now();
        let location = self.past_versions.lock().locate(number)?;
        let view = self.view_of(location.past.as_deref()).await?;
        let attributes = view.stat(location.id).await.map_err(Error::or_stale)?;
        Ok(self.table.lock().insert_reloaded(Inode::new(number, location.past, attributes, requested_at)))
    }

    async fn view(&self, inode: &Inode) -> Result<View> {
        self.view_of(inode.past.as_deref()).await
    }

    async fn view_of(&self, past: Option<&PastVersion>) -> Result<View> {
        match past {
            Some(past) => past.view(&self.volume).await,
            None => Ok(self.mounted_view().await),
        }
    }

    async fn mounted_view(&self) -> View {
        self.committer.drained_view(&self.view).await
    }

    /// Whether the inode is in the newest version, where anyone, here or elsewhere, can change it.
    fn is_live(&self, inode: &Inode) -> bool {
        !self.is_fixed() && inode.past.is_none() && inode.number != VERSIONS_DIR
    }

    fn check_writable(&self, inode: &Inode) -> Result<()> {
        self.committer.check_not_fenced()?;
        if (self.is_live(inode) || self.is_scratch()) && !self.is_read_only() { Ok(()) } else { Err(Error::ReadOnly) }
    }

    async fn lock<'a>(&'a self, inode: &'a Inode) -> LockedFile<'a> {
        LockedFile::lock(inode, &self.committer, &self.budget).await
    }

    async fn lock_for_write<'a>(&'a self, inode: &'a Inode) -> Result<LockedFile<'a>> {
        let file = self.lock(inode).await;
        self.check_writable(inode).map(|()| file)
    }

    /// Whether all changes from an open to its close or fsync are to be one version.
    fn commits_only_on_close(&self) -> bool {
        self.volume.options().commit_interval.is_none()
    }
}
