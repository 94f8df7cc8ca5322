//! Creating inodes: through the pipeline if it takes them, and otherwise by a commit before the call returns.

use std::sync::Arc;
use std::time::Instant;

use blobweave_client::Kind;
use bytes::Bytes;

use super::xattrs::Xattrs;
use super::{Entry, FileSystem, Inode, Name};
use crate::backend::{Attributes, Commit, Create};
use crate::base::{CallId, Error, Result, Thread, if_exists};
use crate::writeback::journal::Key;
use crate::writeback::{NewFile, Preparation, Role};

/// A larger directory is not listed for the pipeline's sake.
const MAX_LISTED_NAMES: u64 = 8192;

impl FileSystem {
    pub(crate) async fn create(&self, name: Name, new: NewFile, call: CallId) -> Result<(Arc<Inode>, Entry)> {
        let xattrs = new.xattrs();
        let Some(attributes) = self.create_in_pipeline(&name, &new, call).await? else {
            return self.create_by_commit(name, new.to_create(), xattrs, call).await;
        };
        self.record_created(name, attributes, &xattrs)
    }

    pub(crate) async fn create_by_commit(
        &self,
        name: Name,
        create: Create,
        xattrs: Xattrs,
        call: CallId,
    ) -> Result<(Arc<Inode>, Entry)> {
        let entry = self.entry_for_commit(&name).await?;
        let mut commit = Commit::default();
        commit.create(&entry.target, create, &xattrs);
        let attributes = self.commit_for_call(call, commit).await?.last_attributes()?;
        entry.touch_parent(attributes.changed, attributes.kind == Kind::Directory);
        self.record_created(name, attributes, &xattrs)
    }

    fn record_created(&self, name: Name, attributes: Attributes, xattrs: &Xattrs) -> Result<(Arc<Inode>, Entry)> {
        let digest = attributes.xattr_digest;
        let (inode, entry) = self.record_lookup(name, None, attributes, Instant::now())?;
        inode.cache_xattrs(digest, xattrs, Instant::now());
        Ok((inode, entry))
    }

    /// `None` if the file needs a commit of its own.
    async fn create_in_pipeline(&self, name: &Name, new: &NewFile, call: CallId) -> Result<Option<Attributes>> {
        // An earlier worker may have served the call, in either way, and died before it could reply.
        if self.committer.role != Role::Writer || self.records().contains(Key::CallCommit(call)) {
            return Ok(None);
        } else if let Some(inode) = self.records().pipelined_inode(call) {
            return if_exists(self.mounted_view().await.stat(inode).await);
        }

        // The first release would commit the pipeline's log without the ACLs.
        if !new.xattrs.is_empty() && self.keeps_to_first_level() {
            return Ok(None);
        }

        let pipeline = &self.committer.pipeline;
        let entry = self.writable_entry(name).await?;
        let parent = &entry.parent;
        if let Preparation::List(id) = pipeline.prepare_create(self.committer.current_lease(), parent.id).await {
            pipeline.set_listing(id, parent.id, Box::pin(self.all_names(parent)).await?.as_deref());
        }
        let Some(created) = pipeline.try_create(&parent.stat().attributes, &name.bytes, new, call) else {
            return Ok(None);
        };
        entry.touch_parent(created.changed, false);
        parent.cache.lock().committed.links += u32::from(new.is_directory);
        Ok(Some(created))
    }

    /// `None` if the directory has too many names, or is displaced: lookups in a listed directory revalidate nothing.
    /// The kernel lets nobody change the directory meanwhile.
    async fn all_names(&self, directory: &Inode) -> Result<Option<Vec<Bytes>>> {
        let cached = self.take_cached_path(directory, Thread::default());
        if !self.is_in_place(directory, cached.as_ref()).await? || directory.stat().attributes.size > MAX_LISTED_NAMES {
            return Ok(None);
        }
        let view = self.mounted_view().await;
        let mut names = Vec::new();
        let mut next = Some(Bytes::new());
        while let Some(after) = next {
            let page = view.list(directory.id, after).await.map_err(Error::or_stale)?;
            names.extend(page.entries.into_iter().map(|entry| entry.name));
            next = page.next;
        }
        Ok(Some(names))
    }
}
