//! Pages on the local disk, shared by all processes that name the same directory.
//!
//! Each page is one file, `XX/NAME-TENANT`, in a store's encoding and uncompressed. Pages never change and frames have
//! checksums, so nothing is synced and nothing goes stale: a file that is torn or damaged is a miss. Whoever fetches a
//! page holds a lock on its file, and others wait for that. A file's time of modification is that of its last use.

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use blobweave_core::id::{TenantId, ValueName};
use blobweave_core::page::{self, Compression};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use tokio::sync::Semaphore;
use tokio::time::Instant;

const LEAST_BYTES: u64 = 1 << 20;
/// Each process trims the directory when it has added one part in this many of the size.
const TRIMS: u64 = 16;
/// Whole pages in memory.
const FETCHES_AT_ONCE: usize = 16;
const LOCK_POLL: Duration = Duration::from_millis(2);
/// Another process that takes longer than this to fetch a page may be frozen.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
const USE_PRECISION: Duration = Duration::from_secs(1);
/// The longest table of frames is that of the largest page.
const TABLE_BYTES: u64 = page::HEADER_BYTES as u64 + 4 * (blobweave_core::limits::MAX_PAGE_BYTES / 4096);
const FILE_NAME_BYTES: usize = 64 + 1 + 32;

/// A directory in which pages that were read are kept, the least recently used going first. Clones share it.
#[derive(Debug, Clone)]
pub struct ReadCache(Arc<Folder>);

#[derive(Debug)]
struct Folder {
    dir: PathBuf,
    size_bytes: u64,
    added_bytes: AtomicU64,
    fetches: Semaphore,
}

enum Found {
    Bytes(Vec<u8>),
    /// It is ours to fill, for as long as this is open.
    Locked(File),
    BeingFetched,
}

impl ReadCache {
    /// Makes the directory if need be. Whoever can read it can read the data. It blocks.
    pub fn new(dir: impl Into<PathBuf>, size_bytes: u64) -> Result<Self> {
        if size_bytes < LEAST_BYTES {
            let message = format!("a read cache of {size_bytes} bytes is too small: give it at least 1Mi");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let (added_bytes, fetches) = (AtomicU64::new(0), Semaphore::new(FETCHES_AT_ONCE));
        let folder = Folder { dir: dir.into(), size_bytes, added_bytes, fetches };
        (make_dir(&folder.dir).and_then(|()| folder.trim()))
            .map_err(|error| Error::io(format!("cannot keep a read cache in {}", folder.dir.display()), error))?;
        Ok(Self(Arc::new(folder)))
    }

    /// A range of a page. `fetch` gives all of it, and runs only if no sound copy is here. A failing disk costs only time.
    pub(crate) async fn read(
        &self,
        tenant: TenantId,
        name: ValueName,
        range: Range<usize>,
        fetch: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<Vec<u8>> {
        let (path, began) = (self.0.dir.join(format!("{:02x}/{name}-{tenant}", name.0[0])), Instant::now());
        let file = loop {
            let (path, range) = (path.clone(), range.clone());
            match runtime::blocking(move || Ok(look(&path, &name, range))).await? {
                Ok(Found::Bytes(bytes)) => return Ok(bytes),
                Ok(Found::Locked(file)) => break Some(file),
                Ok(Found::BeingFetched) if began.elapsed() < LOCK_PATIENCE => {
                    tokio::time::sleep(LOCK_POLL.max(began.elapsed() / 4)).await;
                }
                _ => break None,
            }
        };
        let _turn = self.0.fetches.acquire().await;
        let (raw, folder) = (fetch.await?, self.0.clone());
        let outside = || Error::new(ErrorKind::Corrupt, format!("an extent lies outside page {name}"));
        let bytes = raw.get(range).ok_or_else(outside)?.to_vec();
        runtime::blocking(move || {
            if let Some(Err(error)) = file.map(|file| folder.fill(&file, &page::encode(&name, &raw, Compression::None)))
            {
                tracing::debug!("cannot add to the read cache: {error}");
            }
            Ok(bytes)
        })
        .await
    }
}

fn make_dir(dir: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

fn look(path: &Path, name: &ValueName, range: Range<usize>) -> io::Result<Found> {
    let open = || File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path);
    let file = open().or_else(|_| path.parent().map_or(Ok(()), make_dir).and_then(|()| open()))?;
    if let Some(bytes) = read(&file, name, range.clone()) {
        return Ok(Found::Bytes(bytes));
    }
    match file.try_lock() {
        // Someone may have filled it just now.
        Ok(()) => Ok(read(&file, name, range).map_or_else(|| Found::Locked(file), Found::Bytes)),
        Err(TryLockError::WouldBlock) => Ok(Found::BeingFetched),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn read(file: &File, name: &ValueName, range: Range<usize>) -> Option<Vec<u8>> {
    let metadata = file.metadata().ok()?;
    let read_at = |range: Range<u64>| {
        let mut bytes = vec![0; range.end.min(metadata.len()).checked_sub(range.start)? as usize];
        file.read_exact_at(&mut bytes, range.start).ok().map(|()| bytes)
    };
    let table = read_at(0..TABLE_BYTES.min(page::HEADER_BYTES as u64 + 4 * metadata.len().div_ceil(4096)))?;
    let frames = page::Header::decode(&table).ok()?.locate(&table, range.start as u32, range.len() as u32).ok()?;
    let bytes = page::decode(name, &read_at(frames.start as u64..frames.end as u64)?, Some(range)).ok()?;
    if metadata.modified().ok()?.elapsed().is_ok_and(|unused| unused > USE_PRECISION) {
        // At worst it goes too early.
        let _ = file.set_modified(SystemTime::now());
    }
    Some(bytes)
}

impl Folder {
    fn fill(&self, file: &File, page: &[u8]) -> io::Result<()> {
        let written = file.write_all_at(page, 0).and_then(|()| file.set_len(page.len() as u64));
        let bytes = page.len().next_multiple_of(4096) as u64;
        if self.added_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes > self.size_bytes / TRIMS {
            self.added_bytes.store(0, Ordering::Relaxed);
            self.trim()?;
        }
        written
    }

    /// Removes only files that are named as ours are, and leaves room for what comes until the next trim.
    fn trim(&self) -> io::Result<()> {
        let mut files = Vec::new();
        for folder in fs::read_dir(&self.dir)?.flatten().filter(|folder| folder.file_name().len() == 2) {
            let ours = fs::read_dir(folder.path()).into_iter().flatten().flatten().filter(|file| {
                let name = file.file_name().into_encoded_bytes();
                name.len() == FILE_NAME_BYTES && name.iter().all(|byte| byte.is_ascii_hexdigit() || *byte == b'-')
            });
            files.extend(ours.filter_map(|file| {
                let metadata = file.metadata().ok()?;
                Some((metadata.modified().ok()?, metadata.size().max(1).next_multiple_of(4096), file.path()))
            }));
        }
        files.sort_unstable();
        let mut room = self.size_bytes - self.size_bytes / TRIMS;
        while let Some((_, bytes, _)) = files.pop_if(|(_, bytes, _)| *bytes <= room) {
            room -= bytes;
        }
        // Another process may be removing the same.
        files.into_iter().for_each(|(_, _, path)| drop(fs::remove_file(path)));
        Ok(())
    }
}
