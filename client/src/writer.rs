//! The first step of a write: cut, hash, sample, compress and send, all overlapped, within the client's window.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use blobweave_core::chunk;
use blobweave_core::extent::{Extent, Source};
use blobweave_core::id::ValueName;
use blobweave_core::limits;
use blobweave_data::Upload;
use blobweave_rpc::runtime;
use bytes::{Bytes, BytesMut};
use futures::future::try_join_all;
use tokio::sync::{OnceCell, OwnedSemaphorePermit};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::content::ContentBuilder;
use crate::stamps::Stamped;
use crate::{Content, Error, ErrorKind, Result, Volume};

/// Pages are hashed, and asked after, about this many bytes at a time.
const BATCH_BYTES: usize = 4 << 20;
const BATCHES_IN_FLIGHT: usize = 256;
/// A batch smaller than this is sent unasked and hashed on the spot: a round trip or a thread hop would cost more.
const SMALL_BYTES: usize = 32 << 10;

/// Streams bytes to the stores. Nothing is visible until the [`Content`] that it ends with is committed.
///
/// After an error, or a call that was dropped half way, it refuses to go on.
pub struct Writer {
    volume: Volume,
    /// Where in its blob the content is meant to go.
    offset: u64,
    /// The bytes that have been cut into pages.
    cut_bytes: u64,
    uncut: BytesMut,
    batches: VecDeque<AbortOnDropHandle<Result<Arc<Stamped>>>>,
    builder: ContentBuilder,
    broken: bool,
}

impl fmt::Debug for Writer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Writer").field("volume", &self.volume).field("offset", &self.offset).finish_non_exhaustive()
    }
}

impl Volume {
    /// A writer of content that is meant for `offset`. That only aligns its pages: it may be committed anywhere.
    pub fn writer(&self, offset: u64) -> Writer {
        let (uncut, batches, builder) = (BytesMut::new(), VecDeque::new(), ContentBuilder::new(self));
        Writer { volume: self.clone(), offset, cut_bytes: 0, uncut, batches, builder, broken: false }
    }

    /// Stores bytes that are at hand, as a [`Volume::writer`] would.
    pub async fn upload(&self, offset: u64, data: impl Into<Bytes>) -> Result<Content> {
        let mut writer = self.writer(offset);
        writer.feed(data.into(), true).await?;
        writer.finish().await
    }
}

impl Writer {
    /// Returns as soon as the window has room for the data.
    pub async fn write(&mut self, data: impl Into<Bytes>) -> Result<()> {
        self.feed(data.into(), false).await
    }

    /// Leaves a hole of `length` bytes.
    pub async fn skip(&mut self, length: u64) -> Result<()> {
        self.feed(Bytes::new(), true).await?;
        self.broken = true;
        limits::range_end(self.offset + self.cut_bytes, length)?;
        (self.cut_bytes, self.broken) = (self.cut_bytes + length, false);
        Ok(())
    }

    /// Waits until every page is on a majority of its group.
    pub async fn finish(mut self) -> Result<Content> {
        self.feed(Bytes::new(), true).await?;
        self.gather(0).await?;
        self.builder.finish(self.cut_bytes).await
    }

    /// With `last`, no bytes are kept back for a longer page.
    async fn feed(&mut self, mut data: Bytes, last: bool) -> Result<()> {
        if std::mem::replace(&mut self.broken, true) {
            return Err(Error::new(ErrorKind::Invalid, "an earlier call on this writer did not finish: start another"));
        }
        limits::range_end(self.offset, self.cut_bytes + (self.uncut.len() + data.len()) as u64)?;
        let page_bytes = self.volume.options().page_bytes;
        loop {
            let mut piece = data.split_to(data.len().min(BATCH_BYTES.max(page_bytes)));
            let last = last && data.is_empty();
            if !self.uncut.is_empty() {
                self.uncut.extend_from_slice(&piece);
                piece = if last || self.uncut.len() >= page_bytes { self.uncut.split().freeze() } else { Bytes::new() };
            }
            self.send(piece, last).await?;
            if data.is_empty() {
                self.broken = false;
                return Ok(());
            }
        }
    }

    async fn send(&mut self, mut bytes: Bytes, last: bool) -> Result<()> {
        let (options, first) = (self.volume.options(), self.cut_bytes);
        let mut pages = Vec::new();
        while let Some(length) =
            chunk::cut(options.chunking, options.page_bytes, self.offset + self.cut_bytes, &bytes, last)
        {
            pages.push((self.cut_bytes, bytes.split_to(length)));
            self.cut_bytes += length as u64;
        }
        self.uncut.extend_from_slice(&bytes);
        if pages.is_empty() {
            return Ok(());
        }
        let (client, batch_bytes) = (self.volume.client(), (self.cut_bytes - first) as usize);
        let permits = batch_bytes.min(client.config().window_bytes) as u32;
        let window = client.0.window.clone().acquire_many_owned(permits).await.ok().map(Arc::new);
        let span = tracing::debug_span!("put pages", volume = self.volume.name(), bytes = batch_bytes);
        let batch = put_batch(self.volume.clone(), pages, batch_bytes < SMALL_BYTES, window);
        self.batches.push_back(AbortOnDropHandle::new(tokio::spawn(batch.instrument(span))));
        self.gather(BATCHES_IN_FLIGHT).await
    }

    /// Takes in the batches that are done, and waits until no more than `most` are left.
    async fn gather(&mut self, most: usize) -> Result<()> {
        loop {
            let too_many = self.batches.len() > most;
            let Some(batch) = self.batches.pop_front_if(|batch| too_many || batch.is_finished()) else { return Ok(()) };
            self.builder.push_all(runtime::joined(batch.await)?).await?;
        }
    }
}

async fn put_batch(
    volume: Volume,
    pages: Vec<(u64, Bytes)>,
    small: bool,
    window: Option<Arc<OwnedSemaphorePermit>>,
) -> Result<Arc<Stamped>> {
    let hash = move || {
        let data = pages.into_iter().filter(|(_, raw)| !chunk::is_zero(raw));
        Ok(data.map(|(start, raw)| (start, ValueName::of_content(&raw), raw)).collect::<Vec<_>>())
    };
    let pages = if small { hash()? } else { runtime::compute(hash).await? };
    let (volume, options, (epoch, hold)) = (&volume, volume.options(), volume.hold_epoch());
    let put = |(start, name, raw): (u64, ValueName, Bytes)| {
        let length = raw.len() as u64;
        let outgoing = Arc::new(Upload {
            name,
            raw,
            compression: options.compression,
            epoch,
            reserved: options.reserve,
            flush_within: volume.values().buffering.as_ref().map(|buffering| buffering.flush_interval),
            probe: !small,
            encoded: OnceCell::new(),
            _window: window.clone(),
        });
        async move {
            let value = volume.values().put(outgoing, |map| volume.page_choices(map)).await?;
            Ok::<_, Error>(Extent { start, length, source: Source::Page { value, offset: 0 } })
        }
    };
    let extents = try_join_all(pages.into_iter().map(put).collect::<Vec<_>>()).await?;
    Ok(Stamped::new(volume.values(), extents.into(), (epoch, hold)))
}
