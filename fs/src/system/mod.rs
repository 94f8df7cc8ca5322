//! The file system of one mount. It knows nothing of FUSE.

mod attributes;
mod handles;
mod io;
mod listing;
mod locks;
mod lookup;
mod make;
mod names;
mod open;
mod resume;
mod upkeep;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use blobweave_client::{InodeId, View, Volume};
use parking_lot::Mutex;

pub(crate) use self::handles::HandleId;
use self::handles::Handles;
pub(crate) use self::io::Write;
pub(crate) use self::listing::Listed;
use self::listing::OpenDirectory;
pub(crate) use self::locks::Wanted;
pub(crate) use self::lookup::Found;
pub(crate) use self::names::Rename;
use self::open::OpenFile;
pub(crate) use self::open::{Access, Opened, Process};
use crate::budget::Budget;
use crate::committer::{Committer, Role};
use crate::error::{Error, Result};
use crate::file::Locked;
use crate::history::{History, Past, VERSIONS};
use crate::inode::{Inode, Number};
use crate::journal::Journal;
use crate::table::Table;

const FILES_AT_ONCE: usize = 32;

/// Its futures must run to their end, so each caller gives them a task of their own.
pub(crate) struct FileSystem {
    pub(crate) volume: Volume,
    pub(crate) committer: Committer,
    /// What is mounted: the newest version, or a fixed one.
    pub(crate) view: View,
    read_only: AtomicBool,
    pub(crate) budget: Budget,
    table: Mutex<Table>,
    history: Mutex<History>,
    files: Handles<OpenFile>,
    directories: Handles<OpenDirectory>,
}

impl FileSystem {
    pub(crate) async fn new(
        volume: Volume,
        view: View,
        journal: Journal,
        role: Role,
        budget: Budget,
    ) -> blobweave_client::Result<Self> {
        // It comes first, or the mount would wait for a sole use of its last worker's.
        let committer = Committer::new(volume.clone(), journal, role).await?;
        let (asked, mut table) = (Instant::now(), Table::new(budget.inodes.share()));
        let root = committer.settled(&view).await.stat(InodeId::ROOT).await;
        if root.is_err() && committer.journal.is_new {
            committer.give_up().await;
        }
        let root = root?;
        let mut versions = root.clone();
        versions.mode = 0o555;
        table.pin(Inode::new(Number::ROOT, None, root, asked));
        table.pin(Inode::new(VERSIONS, None, versions, asked));
        Ok(Self {
            read_only: AtomicBool::new(role == Role::Reader),
            committer,
            volume,
            view,
            budget,
            table: Mutex::new(table),
            history: Mutex::default(),
            files: Handles::default(),
            directories: Handles::default(),
        })
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only.load(Ordering::SeqCst)
    }

    /// Refuses all changes from now on, so that a flush after this is the last that is needed.
    pub(crate) fn make_read_only(&self) {
        self.read_only.store(true, Ordering::SeqCst);
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.view.version().is_some()
    }

    fn is_scratch(&self) -> bool {
        self.committer.role == Role::Scratch
    }

    async fn inode(&self, number: Number) -> Result<Arc<Inode>> {
        let known = self.table.lock().get(number);
        match known {
            Some(inode) => Ok(inode),
            // Boxed, so that this rare case does not make every request's future large.
            None => Box::pin(self.recall(number)).await,
        }
    }

    async fn recall(&self, number: Number) -> Result<Arc<Inode>> {
        let (asked, (past, id, view)) = (Instant::now(), self.locate(number).await?);
        let attributes = view.stat(id).await.map_err(Error::or_stale)?;
        Ok(self.table.lock().recall(Inode::new(number, past, attributes, asked)))
    }

    async fn locate(&self, number: Number) -> Result<(Option<Arc<Past>>, InodeId, View)> {
        let (past, id) = self.history.lock().locate(number)?;
        let view = self.view_of(past.as_deref()).await?;
        Ok((past, id, view))
    }

    async fn view(&self, inode: &Inode) -> Result<View> {
        self.view_of(inode.past.as_deref()).await
    }

    async fn view_of(&self, past: Option<&Past>) -> Result<View> {
        match past {
            Some(past) => past.view(&self.volume).await,
            None => Ok(self.mounted().await),
        }
    }

    async fn mounted(&self) -> View {
        self.committer.settled(&self.view).await
    }

    /// Whether anyone, here or elsewhere, can change it.
    fn is_live(&self, inode: &Inode) -> bool {
        !self.is_fixed() && inode.past.is_none() && inode.number != VERSIONS
    }

    fn check_writable(&self, inode: &Inode) -> Result<()> {
        self.committer.check_not_fenced()?;
        if (self.is_live(inode) || self.is_scratch()) && !self.is_read_only() { Ok(()) } else { Err(Error::ReadOnly) }
    }

    async fn lock<'a>(&'a self, inode: &'a Inode) -> Locked<'a> {
        Locked::new(inode, &self.committer, &self.budget).await
    }

    async fn lock_to_change<'a>(&'a self, inode: &'a Inode) -> Result<Locked<'a>> {
        let file = self.lock(inode).await;
        self.check_writable(inode).map(|()| file)
    }

    /// Whether all from an open to its close or sync is to be one version.
    fn commits_only_on_close(&self) -> bool {
        self.volume.options().commit_interval.is_none()
    }
}
