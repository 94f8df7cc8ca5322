//! Making, removing and renaming. Each is one commit, made before the call returns.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::{Commit, Committed, Create, Kind, Target};
use jiff::Timestamp;

use super::lookup::is_versions;
use super::{FileSystem, Found};
use crate::error::{Error, Result, is_gone};
use crate::file::last_attributes;
use crate::inode::Inode;
use crate::table::Name;

impl FileSystem {
    fn name_to_change(&self, name: &Name) -> Result<(Arc<Inode>, Target)> {
        let parent = self.inode(name.parent)?;
        self.check_writable(&parent)?;
        if is_versions(name.parent, &name.bytes) {
            return Err(Error::ReadOnly);
        }
        let target = Target::below(parent.id, &name.bytes);
        Ok((parent, target))
    }

    pub(crate) async fn make(&self, name: Name, create: Create) -> Result<Found> {
        Ok(self.make_inode(name, create).await?.1)
    }

    pub(super) async fn make_inode(&self, name: Name, create: Create) -> Result<(Arc<Inode>, Found)> {
        let (parent, target) = self.name_to_change(&name)?;
        let committed = self.committer.commit(Commit::new().create(target, create)).await;
        let attributes = committed.and_then(last_attributes).map_err(Error::or_stale)?;
        parent.known.lock().touch(attributes.changed);
        self.enter(name, None, attributes, Instant::now())
    }

    pub(crate) async fn remove(&self, name: Name, directory: bool) -> Result<()> {
        let (parent, target) = self.name_to_change(&name)?;
        let commit = if directory { Commit::new().remove_directory(target) } else { Commit::new().remove_file(target) };
        self.displace(&name, commit).await?;
        parent.known.lock().touch(Timestamp::now());
        self.table.lock().unlink(&name);
        Ok(())
    }

    pub(crate) async fn rename(&self, from: Name, to: Name, replace: bool) -> Result<()> {
        let ((old_parent, old), (new_parent, new)) = (self.name_to_change(&from)?, self.name_to_change(&to)?);
        let commit = if replace { Commit::new().rename(old, new) } else { Commit::new().rename_no_replace(old, new) };
        let moved = last_attributes(self.displace(&to, commit).await?)?;
        old_parent.known.lock().touch(moved.changed);
        new_parent.known.lock().touch(moved.changed);
        let mut table = self.table.lock();
        if let Some(inode) = table.named(&from).filter(|inode| inode.id == moved.inode) {
            inode.known.lock().offer(moved, Instant::now());
        }
        table.rename(&from, to);
        Ok(())
    }

    /// Makes a commit that takes a name from its file. If that file is open, it lives on as an orphan.
    async fn displace(&self, name: &Name, commit: Commit) -> Result<Committed> {
        let named = self.table.lock().named(name);
        let Some(inode) = named else { return self.committer.commit(commit).await.map_err(Error::or_stale) };
        let mut file = self.lock(&inode).await;
        let open = inode.kind == Kind::Blob && inode.known.lock().opens > 0 && !file.is_orphan();
        let held = if open { file.hold(&self.view).await.ok() } else { None };
        let committed = self.committer.commit(commit).await.map_err(Error::or_stale)?;
        inode.known.lock().expire();
        // The name may have been another file's by then, and this one's writes must not vanish on a guess.
        if let Some(held) = held
            && self.view.stat(inode.id).await.is_err_and(|error| is_gone(&error))
        {
            file.orphan(held);
        }
        Ok(committed)
    }
}
