//! Bringing values back from the archive.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::GroupId;
use blobweave_core::limits::MAX_PAGE_BYTES;
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use crate::archive::pack;
use crate::store::index::{self, Entry};
use crate::store::read::{PageWeight, Part, cut};
use crate::store::record::Key;
use crate::store::write::{Value, verify};
use crate::store::{Store, metrics};

const CACHE_BYTES: u64 = 64 << 20;
/// What all reads of the archive hold, until it is on the disk again. Each counts as at least the second.
const IN_FLIGHT_BYTES: (u32, u32) = (2 * MAX_PAGE_BYTES as u32, 1 << 20);
/// After that, the next read of a page that found no room tries again.
const KEPT_UNWRITTEN: Duration = Duration::from_secs(1);
/// Less than a client waits for a call, so that it does not take the store for dead.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Thawed {
    /// So that many reads of one page fetch it once, until it is on the disk.
    pages: Cache<Key, Bytes, PageWeight>,
    in_flight: Arc<Semaphore>,
}

impl Thawed {
    pub fn new() -> Self {
        let pages = Cache::with_weighter(64, CACHE_BYTES, PageWeight);
        Self { pages, in_flight: Arc::new(Semaphore::new(IN_FLIGHT_BYTES.0 as usize)) }
    }
}

impl Store {
    /// A part of a value, wherever it is. `Corrupt` means that neither the disk nor the archive has a sound copy.
    pub(in crate::store) async fn get_cold(self: &Arc<Self>, key: Key, part: Part) -> Result<Bytes> {
        let find = || async {
            match self.blocking(move |store| store.read_anew(&key, Part::Page)).await {
                Err(error) if error.kind() == ErrorKind::Busy => {
                    self.cold.thawed.pages.get_or_insert_async(&key, self.thaw(key)).await
                }
                outcome => outcome,
            }
        };
        let thaw = async {
            match find().await {
                // The value may be in a pack that the store has not heard of, or its pack may have been rewritten.
                Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::PathNotFound) => {
                    self.catch_up(key.group).await.map_err(|cause| {
                        Error::new(ErrorKind::Unavailable, "the archive's contents are not known").caused_by(cause)
                    })?;
                    find().await
                }
                outcome => outcome,
            }
        };
        match tokio::time::timeout(PATIENCE, thaw).await {
            Ok(Err(error)) if error.kind() == ErrorKind::PathNotFound => {
                Err(Error::new(ErrorKind::Corrupt, "the archive has lost it").caused_by(error))
            }
            Ok(page) => cut(&page?, part),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, "the archive does not answer")),
        }
    }

    async fn thaw(self: &Arc<Self>, key: Key) -> Result<Bytes> {
        let lacks = || Error::new(ErrorKind::Corrupt, format!("store {} lacks it", self.id));
        let entry = self.blocking(move |store| store.view(|rows| index::get(rows, &key))).await?;
        let (entry, packed) = entry.and_then(|entry| Some((entry, entry.packed?))).ok_or_else(lacks)?;
        let archive =
            self.setting()?.archives.get(self.cold.pack(key.group, packed.pack).ok_or_else(lacks)?.foreign)?;
        let cost = packed.stored_bytes.clamp(IN_FLIGHT_BYTES.1, IN_FLIGHT_BYTES.0);
        let memory = self.cold.thawed.in_flight.clone().acquire_many_owned(cost).await;
        let range = packed.offset..packed.offset.saturating_add(packed.stored_bytes.into());
        let page = match archive.read(&pack::name(key.group, packed.pack), Some(range)).await {
            Err(error) if error.kind() == ErrorKind::PathNotFound => archive.check_presence().await.and(Err(error)),
            outcome => outcome,
        }?;
        metrics::count_bytes("thaw", page.len());
        let checked = verify(Value { key, page: page.clone(), stamp: 0, reserved: entry.reserved })?;
        let store = self.clone();
        tokio::spawn(async move {
            let written = store.blocking(move |store| store.write(vec![checked])).await;
            drop(memory);
            if let Err(error) = written {
                tracing::debug!("a page stays only in the archive: {error:#}");
                tokio::time::sleep(KEPT_UNWRITTEN).await;
            }
            store.cold.thawed.pages.remove(&key);
        });
        Ok(page)
    }

    /// Copies back what must not stay cold: all nodes, and pages that a cluster without an archive was restored from.
    pub(super) async fn warm(self: &Arc<Self>, group: GroupId) -> Result<()> {
        if self.cold.evicts() {
            return Ok(());
        }
        let usage = self.blocking(move |store| Ok(store.state.lock().index.packs(group))).await?;
        for (id, usage) in usage.into_iter().filter(|(_, usage)| usage.cold_bytes > 0) {
            let Some(pack) =
                self.cold.pack(group, id).filter(|pack| !pack.missing && (pack.foreign || self.cold.is_shard()))
            else {
                continue;
            };
            // New writes come first. What does not fit is still read from the archive.
            let room = self.blocking(|store| store.space.room()).await?;
            if !self.cold.is_shard() && room.unreserved_bytes() < room.stored_bytes / 4 + usage.cold_bytes {
                let message = "it has no room for all that is being restored: add providers, or an archive";
                return Err(Error::new(ErrorKind::NoSpace, message));
            }
            let _memory = self.cold.packs_in_memory.acquire().await;
            let values = self.read_pack(group, &pack).await?;
            self.blocking(move |store| {
                let mut cold = Vec::new();
                for (key, Entry { reserved, .. }, page) in values {
                    if store.view(|rows| index::get(rows, &key))?.is_some_and(|entry| entry.is_cold()) {
                        cold.extend(verify(Value { key, page, stamp: 0, reserved }).ok());
                    }
                }
                store.write(cold)
            })
            .await?;
        }
        Ok(())
    }
}
