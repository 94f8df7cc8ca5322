//! Linking, removing and renaming. Each is one commit, made before the call returns, except in `removals`.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::Kind;
use jiff::Timestamp;

use super::lookup::is_versions_dir;
use super::{Entry, FileSystem, Inode, Name};
use crate::backend::{Action, Attributes, Commit, Committed, Create, Target};
use crate::base::{CallId, Error, InodeNumber, Owner, Result, Thread, if_exists};
use crate::writeback::journal::Key;
use crate::writeback::{LockedFile, next_change_time};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Rename {
    /// Whether a file that has the new name already is replaced.
    pub(crate) replace: bool,
    /// The owner of a whiteout to leave at the old name.
    pub(crate) whiteout: Option<Owner>,
}

/// A directory entry that the mount may change.
pub(super) struct WritableEntry {
    pub(super) parent: Arc<Inode>,
    pub(super) target: Target,
}

impl WritableEntry {
    /// Updates the parent's cached times. A subdirectory counts as a link of its parent, so with `links_may_change` the
    /// cluster has to be asked for the parent's attributes.
    pub(super) fn touch_parent(&self, time: Timestamp, links_may_change: bool) {
        let mut cache = self.parent.cache.lock();
        cache.touch(time);
        if links_may_change {
            cache.expire();
        }
    }
}

impl FileSystem {
    /// Like [`Self::writable_entry`], for a commit outside the pipeline, which must learn that the name may exist.
    pub(super) async fn entry_for_commit(&self, name: &Name) -> Result<WritableEntry> {
        let entry = self.writable_entry(name).await?;
        self.committer.pipeline.add_name(entry.parent.id, &name.bytes);
        Ok(entry)
    }

    pub(super) async fn writable_entry(&self, name: &Name) -> Result<WritableEntry> {
        let parent = self.inode(name.parent).await?;
        self.check_writable(&parent)?;
        if is_versions_dir(name.parent, &name.bytes) {
            return Err(Error::ReadOnly);
        }
        Ok(WritableEntry { target: Target::below(parent.id, name.bytes.clone()), parent })
    }

    /// Makes a commit that takes effect once, even if the kernel resends the call to the next worker.
    pub(super) async fn commit_for_call(&self, call: CallId, commit: Commit) -> Result<Committed> {
        self.committer.commit(commit, Some(Key::CallCommit(call))).await.map_err(Error::or_stale)
    }

    pub(crate) async fn link(&self, number: InodeNumber, name: Name, call: CallId) -> Result<Entry> {
        let new = self.entry_for_commit(&name).await?;
        let inode = self.inode(number).await?;
        if !self.is_live(&inode) {
            return Err(Error::OtherVersion);
        }
        let mut file = self.lock(&inode).await;
        if let Some(xattrs) = inode.unnamed_xattrs() {
            file.commit_unnamed(&new.target, &xattrs, Key::CallCommit(call)).await?;
            self.forget_unnamed(&inode);
        } else {
            let commit = Commit::of(inode.id, Action::Link(new.target.clone()));
            file.commit_separately(commit, Some(Key::CallCommit(call))).await?;
        }

        let attributes = inode.cache.lock().committed.clone();
        new.touch_parent(attributes.changed, false);
        let (_, entry) = self.record_lookup(name, None, attributes, Instant::now())?;
        Ok(entry)
    }

    #[cfg(test)]
    pub(crate) async fn remove(&self, name: Name, is_directory: bool, call: CallId) -> Result<()> {
        self.remove_by(name, is_directory, Thread::default(), call).await
    }

    pub(crate) async fn remove_by(&self, name: Name, is_directory: bool, thread: Thread, call: CallId) -> Result<()> {
        if !is_directory && self.remove_in_pipeline(&name, thread, call).await? {
            return Ok(());
        }
        let mut commit = self.begin_removal(&name, thread).await?;
        let entry = self.entry_for_commit(&name).await?;
        let action = if is_directory { Action::RemoveDirectory } else { Action::RemoveFile };
        let removed = self.cached_inode_named(&name, &entry).await?;
        // The reply to a removal has no attributes to learn its time from, so the commit brings the time.
        let time = Timestamp::now();
        commit.push(entry.target.clone(), action);
        commit.shown_time = Some(time);
        let committed = self.commit_unlinking(removed, call, commit).await;
        committed.map_err(|error| self.send_back_if_displaced(error, &name, thread))?;
        let earlier = entry.parent.cache.lock().committed.changed;
        entry.touch_parent(time, is_directory);
        entry.parent.cache.lock().committed.changed = next_change_time(earlier, time);
        self.table.lock().unlink(&name);
        Box::pin(self.prepare_next_removals(entry.parent.id, &name)).await;
        Ok(())
    }

    pub(crate) async fn rename(&self, from: Name, to: Name, how: Rename, call: CallId) -> Result<()> {
        let old = self.entry_for_commit(&from).await?;
        let new = self.entry_for_commit(&to).await?;
        let mut commit =
            Commit::of(old.target.clone(), Action::Rename { to: new.target.clone(), replace: how.replace });
        if let Some(owner) = how.whiteout {
            commit.push(old.target.clone(), Action::Create(Create::new(Kind::CharacterDevice, 0, owner)));
        }
        let replaced = if how.replace { self.cached_inode_named(&to, &new).await? } else { None };

        let requested_at = Instant::now();
        let mut committed = self.commit_unlinking(replaced, call, commit).await?;
        if how.whiteout.is_some() {
            committed.attributes.pop();
        }
        let moved = committed.last_attributes()?;

        for entry in [old, new] {
            entry.touch_parent(moved.changed, moved.kind == Kind::Directory);
        }
        let inode = {
            let mut table = self.table.lock();
            table.rename(&from, to);
            table.get(InodeNumber(moved.inode.0))
        };
        if let Some(inode) = inode {
            inode.cache.lock().update_if_newer(moved, requested_at);
            self.refresh_if_dirty(&inode).await;
        }
        Ok(())
    }

    /// Pending changes keep the attributes that they build on, so those of a file that was moved are fetched at once.
    /// Otherwise its ctime would move later, without a call.
    async fn refresh_if_dirty(&self, inode: &Inode) {
        let is_dirty = inode.cache.lock().uncommitted.is_some();
        if is_dirty && self.refresh(&mut self.lock(inode).await).await.is_err() {
            inode.cache.lock().expire();
        }
    }

    /// Fetches the attributes of a file, unless no other mount can have changed them.
    pub(super) async fn refresh(&self, file: &mut LockedFile<'_>) -> Result<()> {
        if !file.is_orphan() && !self.committer.pipeline.has_created(file.inode.id) {
            let requested_at = Instant::now();
            let newest = self.mounted_view().await.stat(file.inode.id).await.map_err(Error::or_stale)?;
            file.rebase(newest, requested_at);
        }
        Ok(())
    }

    pub(crate) async fn exchange(&self, one: Name, other: Name, call: CallId) -> Result<()> {
        let first = self.entry_for_commit(&one).await?;
        let second = self.entry_for_commit(&other).await?;
        let commit = Commit::of(first.target.clone(), Action::Exchange(second.target.clone()));
        let time = self.commit_for_call(call, commit).await?.last_attributes()?.changed;

        first.touch_parent(time, true);
        second.touch_parent(time, true);
        let moved = [&one, &other].map(|name| self.table.lock().get_by_name(name));
        self.table.lock().exchange(one, other);
        for inode in moved.into_iter().flatten() {
            inode.cache.lock().expire();
            self.refresh_if_dirty(&inode).await;
        }
        Ok(())
    }

    /// The inode that has the name, if this mount has it cached. The table has only one name of each inode, and none
    /// from the last worker, so the cluster may have to be asked.
    async fn cached_inode_named(&self, name: &Name, entry: &WritableEntry) -> Result<Option<Arc<Inode>>> {
        let (named, has_all_names) = {
            let table = self.table.lock();
            (table.get_by_name(name), table.has_all_names())
        };
        if named.is_some() || has_all_names {
            return Ok(named);
        }
        let found = if_exists(self.mounted_view().await.stat(entry.target.clone()).await)?;
        Ok(found.and_then(|found| self.table.lock().get(InodeNumber(found.inode.0))))
    }

    /// Makes a commit that takes a name from `unlinked`. If that was its last name and it is open, it becomes an
    /// orphan.
    async fn commit_unlinking(&self, unlinked: Option<Arc<Inode>>, call: CallId, commit: Commit) -> Result<Committed> {
        let Some(inode) = unlinked else { return self.commit_for_call(call, commit).await };
        let mut file = self.lock(&inode).await;

        // The descriptors of an open file go on reading its bytes, which can be opened only before the commit.
        let is_open = inode.kind == Kind::Blob && inode.cache.lock().opens > 0 && !file.is_orphan();
        let mut last_attributes = None;
        if is_open && let Ok(blob) = file.open_base(&self.view).await {
            file.hold_for_removal(&blob).await;
            let removed = Timestamp::now();
            last_attributes = Some(Attributes { changed: removed, ..blob.attributes().clone() });
            self.records().begin_orphan(inode.number, removed);
        }

        let committed = self.commit_for_call(call, commit).await;
        inode.cache.lock().expire();
        inode.cache.lock().unlinked |= committed.is_ok() && inode.kind != Kind::Blob;
        let Some(last_attributes) = last_attributes else { return committed };

        // The name may have been another file's by then, and this file's writes must not vanish on a guess.
        let requested_at = Instant::now();
        match if_exists(self.mounted_view().await.stat(inode.id).await) {
            Ok(None) if committed.is_ok() => file.make_orphan(last_attributes),
            remaining => {
                self.records().remove(Key::Orphan(inode.number));
                if let Ok(Some(attributes)) = remaining {
                    file.rebase(attributes, requested_at);
                }
            }
        }
        committed
    }
}
