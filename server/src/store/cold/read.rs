//! Reading a cold value from the archive. The value is then written back to the disk, in the background.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blobweave_core::limits::MAX_PAGE_BYTES;
use blobweave_proto::v1::Pack;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::memory;
use bytes::Bytes;
use futures::future::join_all;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use super::tables;
use crate::archive::pack;
use crate::store::engine::{Engine, Entry, Key, Lookup, PackLocation, PageWeight, Part, ReadRequest, Value};
use crate::store::{Store, metrics};

const MAX_CACHE_BYTES: usize = 64 << 20;
const EXPECTED_CACHED_PAGES: usize = 64;
/// The limit on the pages that are between the archive and the disk.
const MAX_IN_FLIGHT_BYTES: usize = 2 * MAX_PAGE_BYTES as usize;
/// Each page counts as at least this much, which also bounds the number of reads.
const MIN_READ_COST_BYTES: u32 = 1 << 20;
/// How long a page that could not be written back stays cached. The next read after that tries again.
const UNWRITTEN_CACHE_TIME: Duration = Duration::from_secs(1);
/// It is less than a client waits for a call, so that the client does not take the store for dead.
const READ_TIMEOUT: Duration = Duration::from_secs(20);

fn in_flight_bytes() -> u32 {
    MIN_READ_COST_BYTES.max(memory::share(MAX_IN_FLIGHT_BYTES, 16) as u32)
}

pub struct ArchiveReads {
    /// Pages that are not on the disk yet, so that many reads of one page download it once.
    pages: Arc<Cache<Key, Bytes, PageWeight>>,
    in_flight: Arc<Semaphore>,
}

impl ArchiveReads {
    pub fn new() -> Self {
        Self {
            pages: Arc::new(Cache::with_weighter(
                EXPECTED_CACHED_PAGES,
                memory::share(MAX_CACHE_BYTES, 16) as u64,
                PageWeight,
            )),
            in_flight: Arc::new(Semaphore::new(in_flight_bytes() as usize)),
        }
    }
}

/// Reads a value from wherever it is, so the outcome is never [`Lookup::Archived`].
///
/// A miss means that neither the disk nor the archive has a valid copy.
pub async fn read(store: &Store, request: ReadRequest) -> Lookup {
    within_timeout(read_part(store, request)).await
}

/// Like [`read`], for all ranges of a get. Together the outcomes fit in one message.
///
/// Each range needs its whole page for a moment, however short it is. So only a few pages are held at a time.
pub async fn read_all(store: &Store, requests: Vec<ReadRequest>) -> Result<Vec<Lookup>> {
    let keys: Vec<Key> = requests.iter().map(|request| request.key).collect();
    let entries = store.engine.blocking(move |engine| keys.iter().map(|key| engine.entry(key)).collect());
    let entries: Vec<Option<Entry>> = entries.await?;
    let page_memory = &Semaphore::new(in_flight_bytes() as usize);
    let room = &AtomicUsize::new(Engine::reply_room(requests.len()));

    let mut reads = Vec::with_capacity(requests.len());
    for (request, entry) in requests.into_iter().zip(entries) {
        let page_bytes = entry.map_or(0, |entry| entry.stored_bytes).min(in_flight_bytes());
        reads.push(within_timeout(async move {
            let _page = page_memory.acquire_many(page_bytes).await;
            let lookup = read_part(store, request).await;
            let Lookup::Found(frames) = &lookup else { return lookup };
            match room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(frames.len())) {
                // The copy lets go of the rest of the page.
                Ok(_) => Lookup::Found(Bytes::copy_from_slice(frames)),
                Err(_) => Lookup::over_reply_limit(),
            }
        }));
    }
    Ok(join_all(reads).await)
}

async fn within_timeout(read: impl Future<Output = Lookup>) -> Lookup {
    let no_answer = |_| Lookup::Unreadable(Error::new(ErrorKind::Unavailable, "the archive does not answer"));
    tokio::time::timeout(READ_TIMEOUT, read).await.unwrap_or_else(no_answer)
}

async fn read_part(store: &Store, ReadRequest { key, part }: ReadRequest) -> Lookup {
    match read_page_with_refresh(store, key).await {
        Lookup::Found(page) => Lookup::part_of(&page, part),
        other => other,
    }
}

async fn read_page_with_refresh(store: &Store, key: Key) -> Lookup {
    let lookup = read_page(store, key).await;
    if !lookup.is_miss() {
        return lookup;
    }
    // The value may be in a pack that the store has not heard of, or its pack may have been rewritten.
    if let Err(cause) = tables::refresh_group(store, key.group).await {
        let error = Error::new(ErrorKind::Unavailable, "the archive's contents are not known").caused_by(cause);
        return Lookup::Unreadable(error);
    }
    read_page(store, key).await
}

async fn read_page(store: &Store, key: Key) -> Lookup {
    match store.engine.blocking(move |engine| Ok(engine.read(&key, Part::Page))).await {
        Ok(Lookup::Archived) => {}
        Ok(lookup) => return lookup,
        Err(error) => return Lookup::Unreadable(error),
    }
    // The cache keeps only a page that was found. Any other outcome passes through it as the error.
    let download = async {
        match read_from_archive(store, key).await {
            Lookup::Found(page) => Ok(page),
            other => Err(other),
        }
    };
    store.cold.archive_reads.pages.get_or_insert_async(&key, download).await.map_or_else(|other| other, Lookup::Found)
}

async fn read_from_archive(store: &Store, key: Key) -> Lookup {
    let entry = match store.engine.blocking(move |engine| engine.entry(&key)).await {
        Ok(entry) => entry,
        Err(error) => return Lookup::Unreadable(error),
    };
    let Some(Entry { packed: Some(location), reserved, .. }) = entry else { return Lookup::Absent };
    let Some(pack) = store.engine.pack_tables().pack(key.group, location.pack) else { return Lookup::Absent };

    // The archive and the checksums speak in error kinds, which become outcomes here.
    match download_and_write_back(store, key, &pack, location, reserved).await {
        Ok(page) => Lookup::Found(page),
        Err(error) if error.kind() == ErrorKind::PathNotFound => {
            Lookup::Damaged(Error::new(ErrorKind::Corrupt, "the archive has lost it").caused_by(error))
        }
        Err(error) if error.kind() == ErrorKind::Corrupt => Lookup::Damaged(error),
        Err(error) => Lookup::Unreadable(error),
    }
}

/// Returns the verified page, and does not wait for the write.
async fn download_and_write_back(
    store: &Store,
    key: Key,
    pack: &Pack,
    location: PackLocation,
    reserved: bool,
) -> Result<Bytes> {
    let archive = store.cold.archives.get(pack.foreign)?;
    let cost_bytes = location.stored_bytes.clamp(MIN_READ_COST_BYTES, in_flight_bytes());
    let memory = store.cold.archive_reads.in_flight.clone().acquire_many_owned(cost_bytes).await;

    let range = location.offset..location.offset.saturating_add(location.stored_bytes.into());
    let downloaded = archive.read(&pack::name(key.group, pack.id), Some(range)).await;
    if downloaded.as_ref().is_err_and(|error| error.kind() == ErrorKind::PathNotFound) {
        // A pack counts as lost only if the archive itself is there.
        archive.check_presence().await?;
    }
    let page = downloaded?;
    metrics::count_bytes("thaw", page.len());
    let verified = Value { key, page: page.clone(), stamp: 0, reserved, leaves_margin: false }.verify()?;

    let engine = store.engine.clone();
    let cached_pages = store.cold.archive_reads.pages.clone();
    tokio::spawn(async move {
        let written = engine.blocking(move |engine| engine.put_verified(vec![verified])).await;
        drop(memory);
        if let Err(error) = written {
            tracing::debug!("a page stays only in the archive: {error:#}");
            tokio::time::sleep(UNWRITTEN_CACHE_TIME).await;
        }
        cached_pages.remove(&key);
    });
    Ok(page)
}
