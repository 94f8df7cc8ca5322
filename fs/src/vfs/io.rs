//! Reading and changing the bytes of an open file. The changes become pending in `writeback`.

use std::ops::Range;

use blobweave_client::{ErrorKind, SetAttributes};
use blobweave_core::limits;
use bytes::Bytes;

use super::attributes::unprivileged_mode;
use super::{FileSystem, Process};
use crate::base::{CallId, Error, HandleId, InodeNumber, Result};
use crate::writeback::{InodeState, ReadSource, Role, SeekTo};

/// On a volume without a size, a smaller `fallocate` is not worth asking for the free space of every provider.
const CHECKED_WITHOUT_SIZE_BYTES: u64 = 64 << 20;

pub(crate) struct Write {
    /// `None` appends.
    pub(crate) offset: Option<u64>,
    pub(crate) data: Vec<u8>,
    /// The process that writes, if the kernel says so. It decides whose `close` commits.
    pub(crate) writer: Option<Process>,
    pub(crate) call: CallId,
    /// Whether the write must be committed before it returns.
    pub(crate) sync: bool,
    pub(crate) drop_privileges: bool,
}

/// What a write has made wrong in the kernel's cache.
pub(crate) struct Outdated {
    pub(crate) bytes: Option<Range<u64>>,
    pub(crate) attributes: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct FilePosition {
    pub(crate) handle: HandleId,
    pub(crate) offset: u64,
}

/// What `fallocate` does to a range. No space is set aside, because every write goes to new pages.
pub(crate) struct Allocate {
    pub(crate) offset: u64,
    pub(crate) length: u64,
    /// Makes the range a hole.
    pub(crate) punch: bool,
    /// Makes the file reach at least the range's end.
    pub(crate) grow: bool,
}

fn checked_range(offset: u64, length: u64) -> Result<Range<u64>> {
    Ok(offset..limits::range_end(offset, length).map_err(|_| Error::TooLarge)?)
}

impl FileSystem {
    pub(crate) async fn read(&self, handle: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        // After a takeover, what another host has written does not go with what the kernel has cached.
        self.committer.check_not_fenced()?;
        let open = self.files.get(handle)?;
        let range = offset..offset.saturating_add(length.into());
        let open = &*open;
        let read = |sources: Vec<ReadSource>| async move {
            if let [ReadSource::Blob(blob, range)] = &sources[..] {
                let read = open.read_ahead.lock().read(blob.clone(), range.clone(), &self.budget.reads);
                return Ok(read.await?);
            }
            Ok(ReadSource::read_all(sources).await?)
        };
        self.with_sources(open, range, read).await
    }

    /// Makes a write pending. It is committed before this returns only if it asks for that, or meets a limit.
    pub(crate) async fn write(&self, handle: HandleId, write: Write) -> Result<Outdated> {
        let open = self.files.get(handle)?;
        let mut file = self.lock_for_write(&open.inode).await?;
        file.check_no_loss_since(open.losses_at_open)?;
        let range = checked_range(write.offset.unwrap_or_else(|| file.size()), write.data.len() as u64)?;

        let mut set = SetAttributes::default();
        set.mode = if write.drop_privileges { unprivileged_mode(&open.inode) } else { None };
        if set.mode.is_some() {
            file.set_attributes(set).await?;
        }
        open.writers.lock().add(write.writer);
        file.write(write.offset, write.data, write.call).await?;
        if write.sync {
            file.sync().await?;
        }

        let bypassed = open.access.bypasses_cache();
        open.inode.cache.lock().generation += u64::from(bypassed);
        let others_read = *file.caching_readers() > usize::from(open.access.fills_cache());
        Ok(Outdated { bytes: (bypassed && others_read).then_some(range), attributes: set.mode.is_some() })
    }

    /// Where the first hole, or the first data, is from `offset` on. The file's end counts as a hole.
    pub(crate) async fn seek(&self, handle: HandleId, offset: u64, to: SeekTo) -> Result<Option<u64>> {
        let open = self.files.get(handle)?;
        let seek = |sources: Vec<ReadSource>| async move {
            let mut position = offset;
            for source in sources.into_iter().filter(|source| source.length() > 0) {
                if let Some(within) = source.seek(to).await? {
                    return Ok(Some(position + within));
                }
                position += source.length();
            }
            Ok((to == SeekTo::Hole && position > offset).then_some(position))
        };
        self.with_sources(&open, offset..u64::MAX, seek).await
    }

    /// Makes one file share pages of another, and returns the number of bytes. What is not committed cannot be shared:
    /// the kernel copies that itself after `Unsupported`.
    pub(crate) async fn copy(&self, from: FilePosition, to: FilePosition, length: u64) -> Result<u64> {
        let source = self.files.get(from.handle)?;
        let open = self.files.get(to.handle)?;
        let sources = {
            let mut file = self.lock(&source.inode).await;
            if !self.commits_only_on_close() {
                file.commit().await?;
            }
            if file.has_own_writes_in_base() {
                file.renew_base(&self.view).await;
            }
            file.sources(&self.view, from.offset..from.offset.saturating_add(length)).await?
        };
        let (blob, shared) = match &sources[..] {
            _ if sources.iter().all(|source| source.length() == 0) => return Ok(0),
            [ReadSource::Blob(blob, shared)] => (blob, shared.clone()),
            _ => return Err(Error::Unsupported),
        };

        let length = shared.end - shared.start;
        let mut file = self.lock_for_write(&open.inode).await?;
        file.check_no_loss_since(open.losses_at_open)?;
        open.writers.lock().add(None);
        file.copy(checked_range(to.offset, length)?.start, blob, shared).await?;
        if open.access.sync {
            file.commit().await?;
        }
        Ok(length)
    }

    pub(crate) async fn allocate(
        &self,
        handle: HandleId,
        Allocate { offset, length, punch, grow }: Allocate,
    ) -> Result<()> {
        let open = self.files.get(handle)?;
        let range = checked_range(offset, length)?;
        let mut file = self.lock_for_write(&open.inode).await?;
        file.check_no_loss_since(open.losses_at_open)?;
        if grow || !punch {
            self.check_space(&open.inode, &range).await?;
        }
        if punch {
            file.punch(range.clone()).await?;
        }
        let grows = grow && range.end > file.size();
        if grows {
            file.grow(range.end).await?;
        }
        if open.access.sync || grows && !self.commits_only_on_close() { file.commit().await } else { Ok(()) }
    }

    /// Refuses to allocate a range that could not be filled now. A block volume's file is as large as its volume, so
    /// its ranges always can.
    async fn check_space(&self, inode: &InodeState, range: &Range<u64>) -> Result<()> {
        let file = inode.stat().attributes;
        let within_file = range.end.min(file.size).saturating_sub(range.start);
        let needed = range.end - range.start - within_file.min(file.used_bytes);
        if needed == 0 || self.committer.role != Role::Writer {
            return Ok(());
        }
        let usage = self.volume.usage().await.map_err(Error::or_stale)?;
        let size_bytes = match usage.size_bytes {
            Some(size_bytes) => size_bytes,
            None if needed < CHECKED_WITHOUT_SIZE_BYTES => return Ok(()),
            None => self.usage().await?.size_bytes,
        };
        // The volume still counts what a pending truncation frees.
        let truncated_bytes = inode.cache.lock().committed.used_bytes.saturating_sub(file.used_bytes);
        let free = size_bytes.saturating_sub(usage.used_bytes.saturating_sub(truncated_bytes));
        if needed <= free {
            return Ok(());
        }
        let name = self.volume.name();
        let message =
            format!("{needed} bytes do not fit volume {name}, which has {free} free: remove files, or resize it");
        Err(blobweave_client::Error::new(ErrorKind::NoSpace, message).into())
    }

    /// Makes a file at least this long, durably.
    pub(crate) async fn extend(&self, number: InodeNumber, size: u64) -> Result<()> {
        let inode = self.inode(number).await?;
        let mut file = self.lock_for_write(&inode).await?;
        if size > file.size() {
            file.grow(size).await?;
        }
        file.commit().await
    }
}
