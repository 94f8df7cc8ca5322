//! The attributes of files, and the usage of the volume.

use std::time::Instant;

use blobweave_client::{ErrorKind, Kind, SetAttributes};
use blobweave_core::limits::BLOB_BYTES;

use super::FileSystem;
use crate::backend::{Action, Commit};
use crate::base::{Error, InodeNumber, Result, if_exists};
use crate::writeback::{CACHE_TTL, InodeState, LockedFile, Stat};

pub(crate) struct Usage {
    pub(crate) size_bytes: u64,
    pub(crate) used_bytes: u64,
    pub(crate) used_inodes: u64,
    pub(crate) free_inodes: u64,
}

/// The file's mode without the set-id bits that a `chown` or an unprivileged write clears. `None` if it has none.
pub(super) fn unprivileged_mode(inode: &InodeState) -> Option<u32> {
    let mode = inode.stat().attributes.mode;
    let dropped = if mode & libc::S_IXGRP == 0 { libc::S_ISUID } else { libc::S_ISUID | libc::S_ISGID };
    (inode.kind != Kind::Directory && mode & dropped != 0).then_some(mode & !dropped)
}

impl FileSystem {
    pub(crate) async fn stat(&self, number: InodeNumber) -> Result<Stat> {
        let inode = self.inode(number).await?;
        let stat = inode.stat();
        if !self.is_live(&inode) {
            return Ok(Stat { ttl: CACHE_TTL, ..stat });
        } else if !stat.ttl.is_zero() {
            return Ok(stat);
        }

        let requested_at = Instant::now();
        let newest = if_exists(self.mounted_view().await.stat(inode.id).await)?;
        let (may_be_open, mut last) = {
            let cache = inode.cache.lock();
            (cache.opens > 0 || cache.unlinked, cache.committed.clone())
        };
        last.links = 0;
        // The descriptors of a file that was removed still read the bytes that they hold.
        let attributes = newest.or(may_be_open.then_some(last)).ok_or_else(|| self.stale(&inode))?;

        match LockedFile::try_lock(&inode, &self.committer, &self.budget) {
            Some(mut file)
                if file.is_dirty() && !file.is_orphan() && inode.cache.lock().is_older_than(requested_at) =>
            {
                file.rebase(attributes, requested_at);
            }
            _ => inode.cache.lock().update_if_newer(attributes, requested_at),
        }
        Ok(inode.stat())
    }

    pub(crate) async fn set_attributes(
        &self,
        number: InodeNumber,
        mut set: SetAttributes,
        through_descriptor: bool,
        drop_privileges: bool,
    ) -> Result<Stat> {
        let inode = self.inode(number).await?;
        let mut file = self.lock_for_write(&inode).await?;
        if drop_privileges {
            set.mode = set.mode.or_else(|| unprivileged_mode(&inode));
        }
        self.apply_attributes(&mut file, set, through_descriptor).await?;
        Ok(inode.stat())
    }

    /// Clears a file's set-id bits unless the caller may keep them, and returns whether any were cleared.
    pub(crate) async fn drop_privileges(&self, number: InodeNumber, may_keep: impl FnOnce() -> bool) -> Result<bool> {
        let inode = self.inode(number).await?;
        if unprivileged_mode(&inode).is_none() || may_keep() {
            return Ok(false);
        }
        self.set_attributes(number, SetAttributes::default(), true, true).await.map(|_| true)
    }

    /// Attributes join pending writes, so a copied file with its mode and times is one commit. A new size is committed
    /// at once unless the volume commits only on close: later, it would cut off what other mounts write meanwhile.
    pub(super) async fn apply_attributes(
        &self,
        file: &mut LockedFile<'_>,
        set: SetAttributes,
        through_descriptor: bool,
    ) -> Result<()> {
        if set.size.is_some_and(|size| size > BLOB_BYTES) {
            return Err(Error::TooLarge);
        }
        let resizes = set.size.is_some();
        let waits_for_close = self.commits_only_on_close();
        if file.is_dirty() || file.is_orphan() || resizes && waits_for_close && through_descriptor {
            file.set_attributes(set).await?;
            return if resizes && !waits_for_close { file.commit().await } else { Ok(()) };
        }
        if file.try_pipeline_attributes(set) {
            return Ok(());
        }
        file.commit_separately(Commit::of(file.inode.id, Action::SetAttributes(set)), None).await
    }

    /// A volume without a size can grow by the providers' free space.
    pub(crate) async fn usage(&self) -> Result<Usage> {
        self.committer.pipeline.drain().await;
        let info = self.volume.usage().await.map_err(Error::or_stale)?;
        let size_bytes = match info.size_bytes {
            Some(size_bytes) => size_bytes,
            None => match self.volume.cluster_free_bytes().await {
                // A grant does not show the cluster.
                Err(error) if error.kind() == ErrorKind::Denied => BLOB_BYTES,
                free_bytes => {
                    info.used_bytes.saturating_add(free_bytes? / self.volume.options().replicas.max(1) as u64)
                }
            },
        };
        Ok(Usage {
            size_bytes,
            used_bytes: info.used_bytes,
            used_inodes: info.used_inodes,
            free_inodes: info.free_inodes,
        })
    }
}
