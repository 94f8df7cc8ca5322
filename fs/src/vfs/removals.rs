//! Removing many files through the pipeline, as `rm -r` does. Their lookups and removals then cost no request.

use blobweave_client::InodeId;
use jiff::Timestamp;

use super::table::CachedPath;
use super::{FileSystem, Inode, Name};
use crate::backend::Attributes;
use crate::base::{CallId, InodeNumber, Result, Thread, if_exists};
use crate::writeback::Role;
use crate::writeback::journal::Key;

impl FileSystem {
    /// The file that has a name, if the pipeline knows it and the caller's path to its directory is right.
    pub(super) async fn listed_file(&self, parent: &Inode, name: &Name, thread: Thread) -> Result<Option<Attributes>> {
        let pipeline = &self.committer.pipeline;
        if !self.is_live(parent) || pipeline.listed_file(parent.id, &name.bytes).is_none() {
            return Ok(None);
        }
        let is_unchecked = |cached: &CachedPath| !pipeline.is_checked_path(parent.id, &cached.path);
        if let Some(cached) = self.take_cached_path(parent, thread).filter(is_unchecked) {
            let Some(unchanged) = pipeline.before_request() else { return Ok(None) };
            if !Box::pin(self.is_path_valid(Some(cached.clone()))).await? {
                return Ok(None);
            }
            pipeline.add_checked_path(unchanged, parent.id, cached.path);
        }
        Ok(pipeline.listed_file(parent.id, &name.bytes))
    }

    /// Returns false if the file needs a commit of its own.
    pub(super) async fn remove_in_pipeline(&self, name: &Name, thread: Thread, call: CallId) -> Result<bool> {
        // An earlier worker may have served the call, in either way, and died before it could reply.
        if self.records().contains(Key::CallCommit(call)) {
            return Ok(false);
        } else if let Some(inode) = self.records().pipelined_inode(call) {
            return Ok(if_exists(self.mounted_view().await.stat(inode).await)?.is_none());
        }

        let entry = self.writable_entry(name).await?;
        let Some(listed) = self.listed_file(&entry.parent, name, thread).await? else { return Ok(false) };
        let Some(inode) = self.table.lock().get(InodeNumber(listed.inode.0)) else { return Ok(false) };
        // An open file becomes an orphan, which takes requests. The lock keeps the file from being opened meanwhile.
        let _file = self.lock(&inode).await;
        let time = Timestamp::now();
        if inode.cache.lock().opens > 0 || !self.committer.pipeline.try_remove(inode.id, &entry.target, time, call) {
            return Ok(false);
        }
        inode.cache.lock().expire();
        entry.touch_parent(time, false);
        self.table.lock().unlink(name);
        Ok(true)
    }

    /// Follows a removal that had a commit of its own. In a burst of them, it lists the files that are likely to be next.
    pub(super) async fn prepare_next_removals(&self, directory: InodeId, removed: &Name) {
        // The first release would misread the pipeline's log.
        if self.committer.role != Role::Writer || self.keeps_to_first_level() {
            return;
        }
        let pipeline = &self.committer.pipeline;
        if pipeline.count_removal(self.committer.current_lease()).await
            && let Some(unchanged) = pipeline.before_request()
            && let Ok(page) = self.mounted_view().await.list(directory, removed.bytes.clone()).await
        {
            pipeline.add_listed(unchanged, directory, &page.entries);
        }
    }
}
