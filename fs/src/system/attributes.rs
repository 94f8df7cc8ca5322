//! The attributes of files, and of the volume.

use std::time::Instant;

use blobweave_client::{Commit, ErrorKind, Kind, SetAttributes};
use blobweave_core::limits::BLOB_BYTES;

use super::FileSystem;
use crate::error::{Error, Result, if_there};
use crate::file::Locked;
use crate::inode::{FRESH_FOR, Inode, Number, Stat};

pub(crate) struct Usage {
    pub(crate) size_bytes: u64,
    pub(crate) used_bytes: u64,
    pub(crate) inodes: u64,
}

/// The mode that a file is left with by a `chown`, or a write without privilege, if that is another.
pub(super) fn unprivileged_mode(inode: &Inode) -> Option<u32> {
    let mode = inode.stat().attributes.mode;
    let dropped = if mode & libc::S_IXGRP == 0 { libc::S_ISUID } else { libc::S_ISUID | libc::S_ISGID };
    (inode.kind != Kind::Directory && mode & dropped != 0).then_some(mode & !dropped)
}

impl FileSystem {
    pub(crate) async fn stat(&self, number: Number) -> Result<Stat> {
        let inode = self.inode(number).await?;
        let stat = inode.stat();
        if !self.is_live(&inode) {
            return Ok(Stat { fresh_for: FRESH_FOR, ..stat });
        } else if !stat.fresh_for.is_zero() {
            return Ok(stat);
        }
        let asked = Instant::now();
        let newest = if_there(self.mounted().await.stat(inode.id).await)?;
        let (may_be_open, mut last) = {
            let known = inode.known.lock();
            (known.opens > 0 || known.unlinked, known.committed.clone())
        };
        last.links = 0;
        // If it was removed, its descriptors still read what they hold.
        let attributes = newest.or(may_be_open.then_some(last)).ok_or_else(|| self.stale(&inode))?;
        match Locked::if_free(&inode, &self.committer, &self.budget) {
            Some(mut file) if file.is_dirty() && !file.is_orphan() && inode.known.lock().is_older_than(asked) => {
                file.adopt(attributes, asked);
            }
            _ => inode.known.lock().offer(attributes, asked),
        }
        Ok(inode.stat())
    }

    pub(crate) async fn set_attributes(
        &self,
        number: Number,
        mut set: SetAttributes,
        through_descriptor: bool,
        drop_privileges: bool,
    ) -> Result<Stat> {
        let inode = self.inode(number).await?;
        let mut file = self.lock_to_change(&inode).await?;
        if drop_privileges {
            set.mode = set.mode.or_else(|| unprivileged_mode(&inode));
        }
        self.set(&mut file, set, through_descriptor).await?;
        Ok(inode.stat())
    }

    /// Clears a file's set-id bits, and says whether it had any.
    pub(crate) async fn drop_privileges(&self, number: Number) -> Result<bool> {
        let inode = self.inode(number).await?;
        if unprivileged_mode(&inode).is_none() {
            return Ok(false);
        }
        self.set_attributes(number, SetAttributes::default(), true, true).await.map(|_| true)
    }

    /// Attributes join pending writes, so a copied file with its mode and times is one commit. A new size does not
    /// wait unless the volume asks for that: it would cut off what other mounts write meanwhile.
    pub(super) async fn set(&self, file: &mut Locked<'_>, set: SetAttributes, through_descriptor: bool) -> Result<()> {
        if set.size.is_some_and(|size| size > BLOB_BYTES) {
            return Err(Error::TooLarge);
        }
        let (resizes, waits) = (set.size.is_some(), self.commits_only_on_close());
        if !(file.is_dirty() || file.is_orphan() || resizes && waits && through_descriptor) {
            if file.pipeline_attributes(set) {
                return Ok(());
            }
            return file.commit_alone(Commit::new().set_attributes(file.inode.id, set), None).await;
        }
        file.set_later(set).await?;
        if resizes && !waits { file.commit().await } else { Ok(()) }
    }

    /// A volume without a size can grow by what the providers have free.
    pub(crate) async fn usage(&self) -> Result<Usage> {
        self.committer.pipeline.settle().await;
        let info = self.volume.info().await.map_err(Error::or_stale)?;
        let size_bytes = match info.size_bytes {
            Some(size_bytes) => size_bytes,
            None => match self.volume.client().status().await {
                // A grant does not show the cluster.
                Err(error) if error.kind() == ErrorKind::Denied => BLOB_BYTES,
                status => {
                    let free_bytes = status.map(|status| status.capacity_bytes.saturating_sub(status.stored_bytes))?;
                    info.used_bytes.saturating_add(free_bytes / self.volume.options().replicas.max(1) as u64)
                }
            },
        };
        Ok(Usage { size_bytes, used_bytes: info.used_bytes, inodes: info.inodes })
    }
}
