//! Reading and changing the bytes of an open file.

use std::ops::Range;

use blobweave_client::SetAttributes;
use blobweave_core::limits;
use bytes::Bytes;

use super::attributes::unprivileged_mode;
use super::{FileSystem, HandleId, Process};
use crate::error::{Error, Result};
use crate::file::Source;
use crate::inode::Number;
use crate::journal::Call;

pub(crate) struct Write {
    /// `None` appends.
    pub(crate) offset: Option<u64>,
    pub(crate) data: Vec<u8>,
    pub(crate) writer: Option<Process>,
    pub(crate) call: Call,
    pub(crate) sync: bool,
    pub(crate) drop_privileges: bool,
}

/// What a write has made wrong in the kernel's cache.
pub(crate) struct Outdated {
    pub(crate) bytes: Option<Range<u64>>,
    pub(crate) attributes: bool,
}

fn range(offset: u64, length: u64) -> Result<Range<u64>> {
    Ok(offset..limits::range_end(offset, length).map_err(|_| Error::TooLarge)?)
}

impl FileSystem {
    pub(crate) async fn read(&self, handle: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        // What another host has written since does not go with what the kernel has cached.
        self.committer.check_not_fenced()?;
        let open = self.files.get(handle)?;
        let range = offset..offset.saturating_add(length.into());
        // A past file's bytes are held since its open, so the view is only ever used for a live one.
        let sources = self.lock(&open.inode).await.sources(&self.view, range).await?;
        if let [Source::Blob(blob, range)] = &sources[..] {
            let read = open.ahead.lock().read(blob.clone(), range.clone(), &self.budget.reads);
            return Ok(read.await?);
        }
        Ok(Source::read_all(sources).await?)
    }

    pub(crate) async fn write(&self, handle: HandleId, write: Write) -> Result<Outdated> {
        let open = self.files.get(handle)?;
        let mut file = self.lock_to_change(&open.inode).await?;
        file.check(open.losses)?;
        let range = range(write.offset.unwrap_or_else(|| file.size()), write.data.len() as u64)?;
        let mut set = SetAttributes::default();
        set.mode = if write.drop_privileges { unprivileged_mode(&open.inode) } else { None };
        if set.mode.is_some() {
            file.set_later(set).await?;
        }
        open.writers.lock().add(write.writer);
        file.write(write.offset, write.data, write.call).await?;
        if write.sync {
            file.commit().await?;
        }
        let bypassed = open.access.bypasses_cache();
        open.inode.known.lock().changes += u64::from(bypassed);
        let others_read = file.file.readers > usize::from(open.access.fills_cache());
        Ok(Outdated { bytes: (bypassed && others_read).then_some(range), attributes: set.mode.is_some() })
    }

    /// Where the first hole, or the first data, is from `offset` on. The file's end counts as a hole.
    pub(crate) async fn seek(&self, handle: HandleId, offset: u64, hole: bool) -> Result<Option<u64>> {
        let open = self.files.get(handle)?;
        let sources = self.lock(&open.inode).await.sources(&self.view, offset..u64::MAX).await?;
        let mut position = offset;
        for source in sources.iter().filter(|source| source.length() > 0) {
            if let Some(within) = source.seek(hole).await? {
                return Ok(Some(position + within));
            }
            position += source.length();
        }
        Ok((hole && position > offset).then_some(position))
    }

    /// Makes one file share pages of another, and says how many bytes it does. What is not committed cannot be
    /// shared: the kernel copies that itself after `Unsupported`.
    pub(crate) async fn copy(&self, from: (HandleId, u64), to: (HandleId, u64), length: u64) -> Result<u64> {
        let (source, open) = (self.files.get(from.0)?, self.files.get(to.0)?);
        let sources = {
            let mut file = self.lock(&source.inode).await;
            if !self.commits_only_on_close() {
                file.commit().await?;
            }
            file.sources(&self.view, from.1..from.1.saturating_add(length)).await?
        };
        let (blob, shared) = match &sources[..] {
            _ if sources.iter().all(|source| source.length() == 0) => return Ok(0),
            [Source::Blob(blob, shared)] => (blob, shared.clone()),
            _ => return Err(Error::Unsupported),
        };
        let (length, mut file) = (shared.end - shared.start, self.lock_to_change(&open.inode).await?);
        file.check(open.losses)?;
        open.writers.lock().add(None);
        file.copy(range(to.1, length)?.start, blob, shared).await?;
        if open.access.sync {
            file.commit().await?;
        }
        Ok(length)
    }

    /// With `punch` the range becomes a hole, and with `grow` the file reaches at least its end. No space is set
    /// aside: every write goes to new pages.
    pub(crate) async fn allocate(
        &self,
        handle: HandleId,
        offset: u64,
        length: u64,
        punch: bool,
        grow: bool,
    ) -> Result<()> {
        let (open, range) = (self.files.get(handle)?, range(offset, length)?);
        let mut file = self.lock_to_change(&open.inode).await?;
        file.check(open.losses)?;
        if punch {
            file.punch(range.clone()).await?;
        }
        let grows = grow && range.end > file.size();
        if grows {
            file.grow(range.end).await?;
        }
        if open.access.sync || grows && !self.commits_only_on_close() { file.commit().await } else { Ok(()) }
    }

    /// Makes a file at least this long, durably.
    pub(crate) async fn extend(&self, number: Number, size: u64) -> Result<()> {
        let inode = self.inode(number).await?;
        let mut file = self.lock_to_change(&inode).await?;
        if size > file.size() {
            file.grow(size).await?;
        }
        file.commit().await
    }
}
