//! The read cache: pages on the local disk, shared by all processes that name the same directory.
//!
//! Each page is one file, `XX/NAME-TENANT`, in a store's encoding and uncompressed. Pages never change and frames have
//! checksums, so nothing is synced and nothing goes stale: a file that is torn or damaged is a miss. The reader that
//! fetches a page locks its file, and other readers wait for the lock. Eviction is LRU, by modification time.

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use blobweave_core::id::{TenantId, ValueName};
use blobweave_core::page::{self, Compression};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use tokio::time::Instant;

use crate::window::VolumeWindow;

const MIN_CACHE_BYTES: u64 = 1 << 20;
/// A process evicts each time that it has added one part in this many of the cache's size.
const EVICTION_FRACTION: u64 = 16;
/// Waiting for another reader's fetch adds to the latency of a healthy read. So the lock is polled at this interval, or
/// at a quarter of the time waited so far, and not with the longer pauses of a retry.
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A process that takes longer than this to fetch a page may be frozen, so the page is read without the cache.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
/// A hit updates a file's modification time only if that is older than this.
const LRU_RESOLUTION: Duration = Duration::from_secs(1);
/// Files are counted in whole blocks of this size.
const BLOCK_BYTES: u64 = 4096;
/// `NAME-TENANT`, in hexadecimal.
const FILE_NAME_BYTES: usize = 64 + 1 + 32;

/// A local directory that keeps the pages that were read, and evicts the least recently used. Clones share it.
#[derive(Debug, Clone)]
pub struct ReadCache(Arc<CacheDirectory>);

#[derive(Debug)]
struct CacheDirectory {
    path: PathBuf,
    size_bytes: u64,
    /// What this process has added since it last evicted.
    added_bytes: AtomicU64,
    opened_at: SystemTime,
    /// Why some page that was read since `opened_at` is not in the cache. It is set once, so no panic leaves it half made.
    first_loss: AssertUnwindSafe<OnceLock<Error>>,
}

enum CacheLookup {
    Hit(Vec<u8>),
    /// The page's file, locked for the caller to fill. Closing the file releases the lock.
    Miss(File),
    /// Another reader holds the lock.
    BeingFetched,
}

/// A candidate for eviction. The order of the fields sorts the least recently used first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CachedFile {
    last_used: SystemTime,
    bytes: u64,
    path: PathBuf,
}

impl ReadCache {
    /// Opens a cache, and makes its directory if need be. This call blocks.
    ///
    /// Whoever can read the directory can read the cached data.
    pub fn new(dir: impl Into<PathBuf>, size_bytes: u64) -> Result<Self> {
        if size_bytes < MIN_CACHE_BYTES {
            let message = format!("a read cache of {size_bytes} bytes is too small: give it at least 1Mi");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let cache = Self(Arc::new(CacheDirectory {
            path: dir.into(),
            size_bytes,
            added_bytes: AtomicU64::new(0),
            opened_at: SystemTime::now(),
            first_loss: AssertUnwindSafe(OnceLock::new()),
        }));
        make_private_directory(&cache.0.path).map_err(|error| cache.0.unusable(error))?;
        cache.evict().map(|()| cache)
    }

    /// Brings the cache within its size now, as reads do from time to time. This call blocks.
    pub fn evict(&self) -> Result<()> {
        self.0.evict().map_err(|error| self.0.unusable(error))
    }

    /// Fails if this handle or a clone could not store a page, or has evicted one that was read since [`Self::new`].
    /// Reads succeed all the same, so a program that fills the cache has to ask.
    pub fn check_all_kept(&self) -> Result<()> {
        self.0.first_loss.get().cloned().map_or(Ok(()), Err)
    }

    /// A range of a page. `fetch` returns the whole page, and runs only on a miss. A failing disk counts as a miss.
    pub(crate) async fn read(
        &self,
        tenant: TenantId,
        name: ValueName,
        range: Range<usize>,
        window: &Arc<VolumeWindow>,
        fetch: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<Vec<u8>> {
        let path = self.0.path.join(format!("{:02x}/{name}-{tenant}", name.0[0]));
        let began = Instant::now();
        let file_to_fill = loop {
            let path = path.clone();
            let range = range.clone();
            match runtime::blocking(move || Ok(look_up(&path, &name, range))).await? {
                Ok(CacheLookup::Hit(bytes)) => return Ok(bytes),
                Ok(CacheLookup::Miss(file)) => break Some(file),
                Ok(CacheLookup::BeingFetched) if began.elapsed() < LOCK_TIMEOUT => {
                    tokio::time::sleep(LOCK_POLL_INTERVAL.max(began.elapsed() / 4)).await;
                }
                Ok(CacheLookup::BeingFetched) => break None,
                Err(error) => {
                    self.0.record_failure(error);
                    break None;
                }
            }
        };

        let _share = window.reserve(1).await;
        let raw = fetch.await?;
        let outside = || Error::new(ErrorKind::Corrupt, format!("an extent lies outside page {name}"));
        let bytes = raw.get(range).ok_or_else(outside)?.to_vec();

        let directory = self.0.clone();
        runtime::blocking(move || {
            if let Some(file) = file_to_fill
                && let Err(error) = directory.fill(&file, &page::encode(&name, &raw, Compression::None))
            {
                directory.record_failure(error);
            }
            Ok(bytes)
        })
        .await
    }
}

fn make_private_directory(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn look_up(path: &Path, name: &ValueName, range: Range<usize>) -> io::Result<CacheLookup> {
    let open = || File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path);
    let file = open().or_else(|_| {
        if let Some(parent) = path.parent() {
            make_private_directory(parent)?;
        }
        open()
    })?;
    if let Some(bytes) = read_range(&file, name, range.clone()) {
        return Ok(CacheLookup::Hit(bytes));
    }
    match file.try_lock() {
        // The last holder of the lock may have filled the file since the first read.
        Ok(()) => Ok(read_range(&file, name, range).map_or_else(|| CacheLookup::Miss(file), CacheLookup::Hit)),
        Err(TryLockError::WouldBlock) => Ok(CacheLookup::BeingFetched),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Reads from a page's file, and marks the file as used. Returns `None` if the file is empty, torn or damaged.
fn read_range(file: &File, name: &ValueName, range: Range<usize>) -> Option<Vec<u8>> {
    let metadata = file.metadata().ok()?;
    let read_at = |range: Range<u64>| {
        let mut bytes = vec![0; range.end.min(metadata.len()).checked_sub(range.start)? as usize];
        file.read_exact_at(&mut bytes, range.start).ok()?;
        Some(bytes)
    };
    // The page is uncompressed, so its raw length is less than the file's.
    let table = read_at(0..page::max_table_end(metadata.len()) as u64)?;
    let frames = page::Header::decode(&table).ok()?.locate(&table, range.start as u32, range.len() as u32).ok()?;
    let bytes = page::decode(name, &read_at(frames.start as u64..frames.end as u64)?, Some(range)).ok()?;

    if metadata.modified().ok()?.elapsed().is_ok_and(|unused| unused > LRU_RESOLUTION) {
        // If this fails, the page is only evicted too early.
        let _ = file.set_modified(SystemTime::now());
    }
    Some(bytes)
}

impl CacheDirectory {
    fn unusable(&self, error: io::Error) -> Error {
        Error::io(format!("cannot keep a read cache in {}", self.path.display()), error)
    }

    fn record_failure(&self, error: io::Error) {
        tracing::debug!("cannot add to the read cache: {error}");
        self.first_loss.get_or_init(|| self.unusable(error));
    }

    fn fill(&self, file: &File, page: &[u8]) -> io::Result<()> {
        // The file counts even if the write fails, and a full disk is a good time to evict.
        let written = file.write_all_at(page, 0).and_then(|()| file.set_len(page.len() as u64));
        let bytes = (page.len() as u64).next_multiple_of(BLOCK_BYTES);
        if self.added_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes > self.size_bytes / EVICTION_FRACTION {
            self.added_bytes.store(0, Ordering::Relaxed);
            self.evict()?;
        }
        written
    }

    /// Removes the least recently used pages, leaving space for what will be added before the next eviction.
    fn evict(&self) -> io::Result<()> {
        let mut files = self.cached_files()?;
        files.sort_unstable();
        let mut budget = self.size_bytes - self.size_bytes / EVICTION_FRACTION;
        while let Some(kept) = files.pop_if(|file| file.bytes <= budget) {
            budget -= kept.bytes;
        }
        if files.last().is_some_and(|newest| newest.last_used >= self.opened_at) {
            let size = self.size_bytes;
            let message = format!("a read cache of {size} bytes cannot hold all that was read: raise its size");
            self.first_loss.get_or_init(|| Error::new(ErrorKind::NoSpace, message));
        }
        for file in files {
            // Another process may have removed the file already.
            let _ = fs::remove_file(file.path);
        }
        Ok(())
    }

    /// Lists only files that are named like pages, so that eviction never removes anything else in the directory.
    fn cached_files(&self) -> io::Result<Vec<CachedFile>> {
        let mut files = Vec::new();
        for subdirectory in fs::read_dir(&self.path)?.flatten().filter(|entry| entry.file_name().len() == 2) {
            let Ok(entries) = fs::read_dir(subdirectory.path()) else { continue };
            files.extend(entries.flatten().filter_map(|entry| CachedFile::from_entry(&entry)));
        }
        Ok(files)
    }
}

impl CachedFile {
    fn from_entry(entry: &fs::DirEntry) -> Option<Self> {
        let name = entry.file_name().into_encoded_bytes();
        if name.len() != FILE_NAME_BYTES || !name.iter().all(|byte| byte.is_ascii_hexdigit() || *byte == b'-') {
            return None;
        }
        let metadata = entry.metadata().ok()?;
        let bytes = metadata.size().max(1).next_multiple_of(BLOCK_BYTES);
        Some(Self { last_used: metadata.modified().ok()?, bytes, path: entry.path() })
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;

    #[tokio::test]
    async fn a_page_is_fetched_once_and_again_only_if_its_file_is_damaged() {
        let directory = tempfile::tempdir().unwrap();
        let cache = ReadCache::new(directory.path(), 64 << 20).unwrap();
        let raw: Vec<u8> = (0..100_000u32).map(|at| (at % 251) as u8).collect();
        let name = ValueName::of_content(&raw);
        let window = crate::window::Windows::new(1).of_volume(blobweave_core::id::VolumeId(1), None);
        let read =
            |fetched: Result<Vec<u8>>| cache.read(TenantId::of("test"), name, 99_000..100_000, &window, ready(fetched));
        let down = || Err(Error::new(ErrorKind::Unavailable, "the stores are down"));

        assert_eq!(read(Ok(raw.clone())).await.unwrap(), raw[99_000..]);
        assert_eq!(read(down()).await.unwrap(), raw[99_000..]);

        let path = &cache.0.cached_files().unwrap()[0].path;
        File::options().write(true).open(path).unwrap().set_len(50_000).unwrap();
        assert_eq!(read(down()).await.unwrap_err().kind(), ErrorKind::Unavailable);
        assert_eq!(read(Ok(raw.clone())).await.unwrap(), raw[99_000..]);
    }
}
