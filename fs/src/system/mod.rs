//! The file system of one mount. It knows nothing of FUSE.

mod attributes;
mod handles;
mod io;
mod listing;
mod lookup;
mod names;
mod open;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use blobweave_client::{InodeId, Revision, View, Volume};
use parking_lot::Mutex;

pub(crate) use self::handles::HandleId;
use self::handles::Handles;
pub(crate) use self::io::Write;
pub(crate) use self::listing::Listed;
use self::listing::OpenDirectory;
pub(crate) use self::lookup::Found;
use self::open::OpenFile;
pub(crate) use self::open::{Access, Opened, Process};
use crate::budget::Budget;
use crate::committer::Committer;
use crate::error::{Error, Result};
use crate::file::Locked;
use crate::history::{History, VERSIONS};
use crate::inode::{Inode, Number};
use crate::table::Table;

/// Its futures must run to their end, so each caller gives them a task of their own.
pub(crate) struct FileSystem {
    volume: Volume,
    pub(crate) committer: Committer,
    /// What is mounted: the newest version, or a fixed one.
    view: View,
    read_only: AtomicBool,
    budget: Budget,
    table: Mutex<Table>,
    history: Mutex<History>,
    files: Handles<OpenFile>,
    directories: Handles<OpenDirectory>,
}

impl FileSystem {
    pub(crate) async fn new(
        volume: Volume,
        revision: Revision,
        read_only: bool,
        attach: bool,
        budget: Budget,
    ) -> blobweave_client::Result<Self> {
        let view = if revision == Revision::Head { volume.head() } else { volume.at(revision).await? };
        let (asked, mut table) = (Instant::now(), Table::default());
        let root = view.stat(InodeId::ROOT).await?;
        let mut versions = root.clone();
        versions.mode = 0o555;
        table.pin(Inode::new(Number::ROOT, None, root, asked));
        table.pin(Inode::new(VERSIONS, None, versions, asked));
        let read_only = read_only || view.version().is_some();
        Ok(Self {
            read_only: AtomicBool::new(read_only),
            committer: Committer::new(volume.clone(), !read_only, attach).await?,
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

    fn inode(&self, number: Number) -> Result<Arc<Inode>> {
        self.table.lock().get(number).ok_or(Error::Stale)
    }

    async fn view(&self, inode: &Inode) -> Result<View> {
        match &inode.past {
            Some(past) => past.view(&self.volume).await,
            None => Ok(self.view.clone()),
        }
    }

    /// Whether anyone, here or elsewhere, can change it.
    fn is_live(&self, inode: &Inode) -> bool {
        self.view.version().is_none() && inode.past.is_none() && inode.number != VERSIONS
    }

    fn check_writable(&self, inode: &Inode) -> Result<()> {
        self.committer.check_not_fenced()?;
        if self.is_live(inode) && !self.is_read_only() { Ok(()) } else { Err(Error::ReadOnly) }
    }

    async fn lock<'a>(&'a self, inode: &'a Inode) -> Locked<'a> {
        Locked::new(inode, &self.committer).await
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
