//! A run of consecutive written bytes that is buffered in memory and streamed to the stores (`writeMode: stream`).

use std::ops::Range;

use blobweave_client::Result;
use blobweave_core::chunk::Chunking;
use blobweave_core::limits::CARRIED_PAGE_BYTES;
use bytes::Bytes;

use super::ReadSource;
use crate::backend::{Content, Volume, Writer};
use crate::base::Reservation;

/// A run hands each full page to its [`Writer`], and so holds about one page however long it grows.
pub(super) struct BufferedRun {
    /// For an append, where it would land if nobody else appended.
    pub(super) offset: u64,
    pub(super) append: bool,
    /// The bytes before `buffer`, which are with `writer` or in `content`.
    sent_bytes: u64,
    writer: Option<Writer>,
    buffer: Vec<u8>,
    /// Once this is set the run no longer changes.
    content: Option<Content>,
    reservation: Reservation,
}

impl BufferedRun {
    pub(super) fn new(offset: u64, append: bool, reservation: Reservation) -> Self {
        Self { offset, append, sent_bytes: 0, writer: None, buffer: Vec::new(), content: None, reservation }
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.offset..self.buffered_from() + self.buffer.len() as u64
    }

    fn buffered_from(&self) -> u64 {
        self.offset + self.sent_bytes
    }

    pub(super) fn bytes_if_all_buffered(&self) -> Option<&[u8]> {
        (self.sent_bytes == 0).then_some(&self.buffer)
    }

    /// Ends a run that is all in memory and may share a page, and gives its bytes. Its memory stays reserved.
    pub(super) fn take_if_small(&mut self) -> Option<Bytes> {
        if self.sent_bytes > 0 || self.content.is_some() || self.buffer.len() > CARRIED_PAGE_BYTES {
            return None;
        }
        self.sent_bytes = self.buffer.len() as u64;
        // The bytes may be kept after the commit, counted by their length.
        self.buffer.shrink_to_fit();
        Some(std::mem::take(&mut self.buffer).into())
    }

    /// Whether a write at `offset` begins within the bytes in memory, or right after them.
    pub(super) fn accepts(&self, offset: u64) -> bool {
        self.content.is_none() && (self.buffered_from()..=self.range().end).contains(&offset)
    }

    /// Buffers the data, and starts to upload the full pages. Returns whether the memory budget covers the rest.
    pub(super) async fn write(&mut self, volume: &Volume, offset: u64, data: Vec<u8>) -> Result<bool> {
        let page_bytes = volume.options().page_bytes;
        let start = (offset - self.buffered_from()) as usize;
        if self.buffer.is_empty() {
            self.buffer = data;
        } else {
            let (overwritten, beyond) = data.split_at(data.len().min(self.buffer.len() - start));
            self.buffer[start..start + overwritten.len()].copy_from_slice(overwritten);
            if self.writer.is_some() {
                self.buffer.reserve_exact(page_bytes.saturating_sub(self.buffer.len()).max(beyond.len()));
            }
            self.buffer.extend_from_slice(beyond);
        }

        // Send all up to the last page boundary of the file, and keep the partial page after it.
        let partial = (self.range().end % page_bytes as u64) as usize;
        if self.buffer.len() >= page_bytes || (self.writer.is_some() && self.buffer.len() > partial) {
            let rest = self.buffer.split_off(self.buffer.len() - partial);
            let pages = std::mem::replace(&mut self.buffer, rest);
            self.sent_bytes += pages.len() as u64;
            self.writer.get_or_insert_with(|| volume.writer(self.offset)).write(pages.into()).await?;
        }

        // Where pages end elsewhere than we expect, the writer keeps up to one page back.
        let keeps_back = self.writer.is_some() && (self.append || volume.options().chunking != Chunking::Fixed);
        Ok(self.reservation.try_resize(self.buffer.capacity() + if keeps_back { page_bytes } else { 0 }))
    }

    /// Puts the whole run on the stores, and frees its memory. After an error the run is of no use.
    pub(super) async fn finish(&mut self, volume: &Volume) -> Result<&Content> {
        let content = match self.content.take() {
            Some(content) => content,
            None => {
                let rest = Bytes::from(std::mem::take(&mut self.buffer));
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
        self.reservation.try_resize(0);
        Ok(self.content.insert(content))
    }

    /// Where to read a range of the file that lies within the run. Pages that have been sent can be read only once they
    /// have arrived, so a read of those finishes the run.
    pub(super) async fn source(&mut self, volume: &Volume, range: Range<u64>) -> Result<ReadSource> {
        if let Some(start) = range.start.checked_sub(self.buffered_from()) {
            let bytes = &self.buffer[start as usize..][..(range.end - range.start) as usize];
            return Ok(ReadSource::Memory(Bytes::copy_from_slice(bytes)));
        }
        let within = range.start - self.offset..range.end - self.offset;
        Ok(ReadSource::Content(self.finish(volume).await?.slice(within)))
    }
}
