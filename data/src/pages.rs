//! Uploading a batch of a volume's pages, which the SDK's `Writer` has cut.
//!
//! A batch goes through three steps, so that its caller can decide where to wait:
//!
//! 1. [`PageUploader::reserve`] waits for space in the write window. This is the backpressure on a writer.
//! 2. [`PageBatch::hash`] names each page by its content, and drops the pages that are all zeros.
//! 3. [`PageUploader::put`] stores each page on a quorum of some group, and returns the extents.

use std::sync::Arc;

use blobweave_core::chunk;
use blobweave_core::extent::{Extent, Source};
use blobweave_core::id::{TenantId, ValueName, VolumeId};
use blobweave_core::options::VolumeOptions;
use blobweave_proto::Result;
use blobweave_rpc::runtime;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::put::{EpochHold, PutOptions, Upload};
use crate::window::{VolumeWindow, WindowShare};
use crate::{Choices, Map, Stores, TenantValues};

/// A smaller batch is hashed on the calling thread, and sent without first asking whether the stores have its pages.
/// The hop to another thread, or the extra round trip, would cost more than it saves.
const SMALL_BATCH_BYTES: usize = 32 << 10;

/// Puts pages for one volume, with that volume's placement, compression and durability.
pub struct PageUploader {
    values: TenantValues,
    volume: VolumeId,
    options: VolumeOptions,
    window: Arc<VolumeWindow>,
    cached_choices: Mutex<CachedChoices>,
}

/// The groups that may take the volume's pages, and the map that they were computed from.
#[derive(Default)]
struct CachedChoices {
    map: Arc<Map>,
    choices: Arc<Choices>,
}

/// The bytes of one page, before hashing and compression.
pub struct RawPage {
    /// Where the page's extent starts.
    pub start: u64,
    pub data: Bytes,
}

/// Pages that have their share of the write window.
pub struct PageBatch {
    pages: Vec<RawPage>,
    bytes: usize,
    window: WindowShare,
}

/// Pages that have their names, and are ready to be put.
pub struct HashedBatch {
    pages: Vec<HashedPage>,
    is_small: bool,
    window: WindowShare,
}

struct HashedPage {
    name: ValueName,
    raw: RawPage,
}

impl PageUploader {
    pub fn new(stores: &Arc<Stores>, tenant: TenantId, volume: VolumeId, options: VolumeOptions) -> Self {
        let values = stores.of_tenant(tenant).for_volume(volume, &options);
        let window = stores.write_windows.of_volume(volume, options.pool.as_deref());
        Self { values, volume, options, window, cached_choices: Mutex::default() }
    }

    /// The tenant's values, with the volume's durability.
    pub fn values(&self) -> &TenantValues {
        &self.values
    }

    pub fn options(&self) -> &VolumeOptions {
        &self.options
    }

    /// Waits until the pages fit into the write window. They keep their share until their last copy is done.
    pub async fn reserve(&self, pages: Vec<RawPage>) -> PageBatch {
        let bytes = pages.iter().map(|page| page.data.len()).sum();
        PageBatch { pages, bytes, window: self.window.reserve(bytes).await }
    }

    /// Puts all pages concurrently. Once each is on a quorum of its group, it returns their extents, in order, and the
    /// hold on the epoch that they are stamped with.
    pub async fn put<H: EpochHold>(
        &self,
        batch: HashedBatch,
        hold_current_epoch: impl Fn() -> H + Sync,
    ) -> Result<(Vec<Extent>, H)> {
        let options = PutOptions {
            compression: self.options.compression,
            use_reserved_space: self.options.reserve,
            flush_within: self.values.flush_within(),
            deduplicate: !batch.is_small,
            _window: Some(batch.window),
        };
        let uploads: Vec<_> =
            batch.pages.iter().map(|page| Upload::new(page.name, page.raw.data.clone(), options.clone())).collect();
        let (values, hold) = self.values.put_all(&uploads, |map| self.choices(map), hold_current_epoch).await?;
        let extents = batch.pages.iter().zip(values).map(|(HashedPage { raw, .. }, value)| Extent {
            start: raw.start,
            length: raw.data.len() as u64,
            source: Source::Page { value, offset: 0 },
        });
        Ok((extents.collect(), hold))
    }

    pub(crate) fn choices(&self, map: &Arc<Map>) -> Arc<Choices> {
        let mut cached = self.cached_choices.lock();
        if !Arc::ptr_eq(&cached.map, map) {
            let choices = map.page_choices(self.volume, &self.options, &self.values.stores.config.host);
            *cached = CachedChoices { map: map.clone(), choices: Arc::new(choices) };
        }
        cached.choices.clone()
    }
}

impl PageBatch {
    /// The total length of the pages.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Names each page by its hash. A page of zeros gets no extent, and so becomes a hole.
    pub async fn hash(self) -> Result<HashedBatch> {
        let Self { pages, bytes, window } = self;
        let is_small = bytes < SMALL_BATCH_BYTES;
        let hash = move || {
            let with_data = pages.into_iter().filter(|page| !chunk::is_zero(&page.data));
            Ok(with_data.map(|raw| HashedPage { name: ValueName::of_content(&raw.data), raw }).collect())
        };
        let pages = if is_small { hash()? } else { runtime::compute(hash).await? };
        Ok(HashedBatch { pages, is_small, window })
    }
}
