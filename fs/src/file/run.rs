//! Consecutive bytes that were written and are not yet committed.

use std::ops::Range;

use blobweave_client::{Content, Result, Volume, Writer};
use blobweave_core::chunk::Chunking;
use bytes::Bytes;

use super::source::Source;
use crate::budget::Share;

/// It gathers bytes in memory and hands each full page to a writer, so it holds about a page however long it grows.
pub(super) struct Run {
    /// For an append, where it would land if nobody else appended.
    pub(super) offset: u64,
    pub(super) append: bool,
    /// The bytes before `buffer`, which are with `writer` or in `content`.
    sent_bytes: u64,
    writer: Option<Box<Writer>>,
    buffer: Vec<u8>,
    /// Once this is set the run no longer changes.
    content: Option<Content>,
    share: Share,
}

impl Run {
    pub(super) fn new(offset: u64, append: bool, share: Share) -> Self {
        Self { offset, append, sent_bytes: 0, writer: None, buffer: Vec::new(), content: None, share }
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.offset..self.buffered_from() + self.buffer.len() as u64
    }

    fn buffered_from(&self) -> u64 {
        self.offset + self.sent_bytes
    }

    /// All of its bytes, unless some have been sent.
    pub(super) fn if_in_memory(&self) -> Option<&[u8]> {
        (self.sent_bytes == 0).then_some(&self.buffer)
    }

    /// Whether a write at `offset` begins within the bytes in memory, or right after them.
    pub(super) fn takes(&self, offset: u64) -> bool {
        self.content.is_none() && (self.buffered_from()..=self.range().end).contains(&offset)
    }

    /// Returns whether the budget has room for what is left in memory.
    pub(super) async fn write(&mut self, volume: &Volume, offset: u64, data: Vec<u8>) -> Result<bool> {
        let page_bytes = volume.options().page_bytes;
        let start = (offset - self.buffered_from()) as usize;
        if self.buffer.is_empty() {
            self.buffer = data;
        } else {
            let (over, beyond) = data.split_at(data.len().min(self.buffer.len() - start));
            self.buffer[start..start + over.len()].copy_from_slice(over);
            if self.writer.is_some() {
                self.buffer.reserve_exact(page_bytes.saturating_sub(self.buffer.len()).max(beyond.len()));
            }
            self.buffer.extend_from_slice(beyond);
        }
        let partial = (self.range().end % page_bytes as u64) as usize;
        if self.buffer.len() >= page_bytes || (self.writer.is_some() && self.buffer.len() > partial) {
            let rest = self.buffer.split_off(self.buffer.len() - partial);
            let pages = std::mem::replace(&mut self.buffer, rest);
            self.sent_bytes += pages.len() as u64;
            self.writer.get_or_insert_with(|| Box::new(volume.writer(self.offset))).write(pages).await?;
        }
        // Where pages end elsewhere than we expect, the writer keeps up to one back.
        let keeps_back = self.writer.is_some() && (self.append || volume.options().chunking != Chunking::Fixed);
        Ok(self.share.resize(self.buffer.capacity() + if keeps_back { page_bytes } else { 0 }))
    }

    /// Puts all of it on the stores, and frees its memory. After an error the run is of no use.
    pub(super) async fn store(&mut self, volume: &Volume) -> Result<&Content> {
        let content = match self.content.take() {
            Some(content) => content,
            None => {
                let rest = std::mem::take(&mut self.buffer);
                self.sent_bytes += rest.len() as u64;
                match self.writer.take() {
                    None => volume.upload(self.offset, rest).await?,
                    Some(mut writer) => {
                        writer.write(rest).await?;
                        writer.finish().await?
                    }
                }
            }
        };
        self.share.resize(0);
        Ok(self.content.insert(content))
    }

    /// Where to read a part of it. Pages on their way can be read only once they have arrived.
    pub(super) async fn source(&mut self, volume: &Volume, range: Range<u64>) -> Result<Source> {
        if let Some(start) = range.start.checked_sub(self.buffered_from()) {
            let bytes = &self.buffer[start as usize..][..(range.end - range.start) as usize];
            return Ok(Source::Memory(Bytes::copy_from_slice(bytes)));
        }
        let within = range.start - self.offset..range.end - self.offset;
        Ok(Source::Content(self.store(volume).await?.slice(within)))
    }
}
