//! Opening the many small files of a dataset with one round trip each, in any order.
//!
//! An open must ask the leader, and only then knows which page to get. So a directory whose files keep being opened is
//! listed with their extents, and each later open gets that page while it asks. Pages never change, so the bytes are
//! right if the answer names the same extent. A hint that is out of date only wastes a read.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use blobweave_core::extent::{Extent, Source};
use blobweave_core::id::InodeId;
use blobweave_core::limits::HINTED_FILE_BYTES;
use blobweave_proto::convert::extent_from;
use blobweave_proto::v1 as proto;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::AbortOnDropHandle;

use super::{Placed, PlacementExt};
use crate::request::call_leader;
use crate::{Blob, Result, Target, View};

/// A page of a listing costs the leader far more than an open. One is fetched for this many opens without a hint.
const OPENS_PER_LISTING: u32 = 16;
/// About 5 MiB. No more is listed until some have been used, or [`MAX_DIRECTORIES`] has emptied them all.
const MAX_HINTS: usize = 56_000;
const MAX_DIRECTORIES: usize = 8192;
const MAX_EARLY_READS: usize = 32;

/// Opens files by their names, and remembers where their neighbours' bytes are.
pub struct SmallFiles {
    hints: Arc<Mutex<Hints>>,
    early_reads: Arc<Semaphore>,
}

#[derive(Default)]
struct Hints {
    /// By a hash of the directory and the name. Each serves once, since the kernel may cache the file from then on.
    extents: HashMap<u64, Extent>,
    hasher: RandomState,
    directories: HashMap<InodeId, Directory>,
}

struct Directory {
    opens_without_hint: u32,
    /// Where its listing goes on. `None` while a page is being fetched, and after the last.
    after: Option<Bytes>,
}

/// All bytes of a blob, whose read began before the blob was opened.
pub struct EarlyRead {
    bytes: Shared<BoxFuture<'static, Option<Bytes>>>,
    _permit: OwnedSemaphorePermit,
}

/// The reply to [`SmallFiles::open`].
pub struct Opened {
    pub placed: Placed,
    pub blob: Option<Blob>,
    pub early_read: Option<EarlyRead>,
}

impl EarlyRead {
    /// `None` if the read has failed. The blob's own may not, or else tells why.
    pub async fn bytes(&self) -> Option<Bytes> {
        self.bytes.clone().await
    }
}

impl Default for SmallFiles {
    fn default() -> Self {
        Self { hints: Arc::default(), early_reads: Arc::new(Semaphore::new(MAX_EARLY_READS)) }
    }
}

impl SmallFiles {
    /// Like [`PlacementExt::open_placed`], for a name in a directory.
    pub async fn open(&self, view: &View, directory: InodeId, name: Bytes, probe: Option<Target>) -> Result<Opened> {
        let hint = self.hints.lock().take(directory, &name);
        let early_read = hint.and_then(|extent| self.begin_read(view, extent));
        let (placed, blob) = view.open_placed(Target::below(directory, name), probe).await?;

        let Some(reader) = blob.as_ref().map(Blob::reader) else {
            return Ok(Opened { placed, blob, early_read: None });
        };
        let is_as_hinted = hint.is_some_and(|hint| reader.extents[..] == [hint] && hint.range() == (0..reader.size));
        if hint.is_none()
            && (1..=HINTED_FILE_BYTES).contains(&reader.size)
            && let Some(after) = self.hints.lock().count_open(directory)
        {
            tokio::spawn(list(view.clone(), directory, after, self.hints.clone()));
        }
        Ok(Opened { placed, blob, early_read: early_read.filter(|_| is_as_hinted) })
    }

    fn begin_read(&self, view: &View, extent: Extent) -> Option<EarlyRead> {
        let Source::Page { value, offset } = extent.source else { return None };
        let range = usize::try_from(offset).ok()?..usize::try_from(offset.checked_add(extent.length)?).ok()?;
        let permit = self.early_reads.clone().try_acquire_owned().ok()?;
        let values = view.volume.values().clone();
        let read = AbortOnDropHandle::new(tokio::spawn(async move { values.read(value, range).await }));
        let bytes = read.map(|read| Some(Bytes::from(read.ok()?.ok()?)));
        Some(EarlyRead { bytes: bytes.boxed().shared(), _permit: permit })
    }
}

/// A directory whose listing fails gets no more hints.
async fn list(view: View, directory: InodeId, after: Bytes, hints: Arc<Mutex<Hints>>) {
    let request = proto::ListRequest { want_only_extents: true, ..view.list_request(directory.into(), after) };
    match call_leader!(view.volume.client(), list, request).await {
        Ok(reply) => hints.lock().add(directory, reply),
        Err(error) => tracing::debug!("cannot list a directory ahead of its readers: {error:#}"),
    }
}

impl Hints {
    fn take(&mut self, directory: InodeId, name: &Bytes) -> Option<Extent> {
        self.extents.remove(&self.hasher.hash_one((directory, name)))
    }

    /// Counts the open of a small file that had no hint. Returns the name to list the directory after, if that is due.
    fn count_open(&mut self, directory: InodeId) -> Option<Bytes> {
        if self.directories.len() >= MAX_DIRECTORIES {
            *self = Self::default();
        }
        let unlisted = Directory { opens_without_hint: 0, after: Some(Bytes::new()) };
        let Directory { opens_without_hint, after } = self.directories.entry(directory).or_insert(unlisted);
        *opens_without_hint = opens_without_hint.saturating_add(1);
        let is_due = *opens_without_hint >= OPENS_PER_LISTING && self.extents.len() < MAX_HINTS;
        after.take_if(|_| is_due).inspect(|_| *opens_without_hint = 0)
    }

    fn add(&mut self, directory: InodeId, listing: proto::ListReply) {
        for entry in listing.entries.into_iter().take(MAX_HINTS.saturating_sub(self.extents.len())) {
            let extent = entry.only_extent.and_then(|extent| extent_from(&extent).ok());
            if let Some(extent) = extent.filter(|extent| extent.length <= HINTED_FILE_BYTES) {
                self.extents.insert(self.hasher.hash_one((directory, &entry.name)), extent);
            }
        }
        if let Some(listed) = self.directories.get_mut(&directory) {
            listed.after = listing.next;
        }
    }
}
