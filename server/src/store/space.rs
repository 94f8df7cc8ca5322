//! How much a store may hold.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};

use crate::disk::Disk;

/// A small store has small segments, since one segment's worth is kept back for compaction.
const LEAST_SEGMENTS: u64 = 16;
const SEGMENT_BYTES: (u64, u64) = (64 << 10, 128 << 20);
/// This share of the disk, within these bounds, stays free for the index's journal and its own compactions.
const INDEX_SHARE: u64 = 8;
const INDEX_BYTES: (u64, u64) = (4 << 20, 512 << 20);

pub struct Space {
    disk: Arc<dyn Disk>,
    limit_bytes: Option<u64>,
    stored_bytes: AtomicU64,
    reserved_bytes: AtomicU64,
    promised_bytes: Arc<AtomicU64>,
}

/// Room that is kept for values in the buffer, until this is dropped.
pub struct Promise {
    all: Arc<AtomicU64>,
    bytes: u64,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.all.fetch_sub(self.bytes, Relaxed);
    }
}

/// The figures of one moment. They are not kept, because a disk may grow, or be shared.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    pub stored_bytes: u64,
    /// What puts may still add.
    pub free_bytes: u64,
    /// How much of that is only for volumes with `reserve`.
    pub reserved_bytes: u64,
    /// No segment is longer, unless it has just one record.
    pub segment_bytes: u64,
}

impl Space {
    pub fn new(disk: Arc<dyn Disk>, limit_bytes: Option<u64>, stored_bytes: u64) -> Self {
        Self {
            disk,
            limit_bytes,
            stored_bytes: stored_bytes.into(),
            reserved_bytes: 0.into(),
            promised_bytes: Arc::default(),
        }
    }

    pub fn add(&self, bytes: u64) {
        self.stored_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: u64) {
        self.stored_bytes.fetch_sub(bytes, Relaxed);
    }

    pub fn reserve(&self, bytes: u64) {
        self.reserved_bytes.store(bytes, Relaxed);
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Relaxed)
    }

    /// Admits records as [`Room::admit`] does, and keeps their room from all others.
    pub fn promise(&self, records: &[(u64, bool)]) -> Result<Promise> {
        let promise = Promise { all: self.promised_bytes.clone(), bytes: records.iter().map(|(bytes, _)| bytes).sum() };
        let earlier = promise.all.fetch_add(promise.bytes, Relaxed);
        self.room_beside(earlier)?.admit(records.iter().copied()).map(|()| promise)
    }

    /// What is promised counts as stored.
    pub fn room(&self) -> Result<Room> {
        self.room_beside(self.promised_bytes.load(Relaxed))
    }

    fn room_beside(&self, promised_bytes: u64) -> Result<Room> {
        let stored_bytes = self.stored_bytes();
        let unused = self.disk.free_bytes().map_err(|error| self.disk.failure("measure", "", error))?;
        let disk_bytes = stored_bytes.saturating_add(unused);
        let for_index = (disk_bytes / INDEX_SHARE).clamp(INDEX_BYTES.0, INDEX_BYTES.1);
        let for_segments = disk_bytes.saturating_sub(for_index).min(self.limit_bytes.unwrap_or(u64::MAX));
        let segment_bytes = (for_segments / LEAST_SEGMENTS).clamp(SEGMENT_BYTES.0, SEGMENT_BYTES.1);
        let stored_bytes = stored_bytes.saturating_add(promised_bytes);
        let free_bytes = for_segments.saturating_sub(segment_bytes).saturating_sub(stored_bytes);
        Ok(Room { stored_bytes, free_bytes, reserved_bytes: self.reserved_bytes.load(Relaxed), segment_bytes })
    }
}

impl Room {
    pub fn load(&self) -> proto::StoreLoad {
        proto::StoreLoad {
            capacity_bytes: self.stored_bytes + self.free_bytes,
            stored_bytes: self.stored_bytes,
            evicts: false,
        }
    }

    pub fn unreserved_bytes(&self) -> u64 {
        self.free_bytes.saturating_sub(self.reserved_bytes)
    }

    /// Whether space is so short that compaction should take segments that are mostly live too.
    pub fn is_short(&self) -> bool {
        self.unreserved_bytes() < self.stored_bytes / 8
    }

    /// Admits new records, given the bytes of each and whether it may use the reserve.
    pub fn admit(&self, records: impl Iterator<Item = (u64, bool)>) -> Result<()> {
        let (mut all, mut ordinary) = (0, 0);
        for (bytes, reserved) in records {
            all += bytes;
            ordinary += if reserved { 0 } else { bytes };
        }
        let cause = if all > self.free_bytes {
            format!("has room for {} more", self.free_bytes)
        } else if ordinary > self.unreserved_bytes() {
            format!("keeps {} more for volumes with `reserve`", self.reserved_bytes.min(self.free_bytes))
        } else {
            return Ok(());
        };
        let message = format!(
            "a store is too full for {all} bytes, as it holds {} and {cause}: delete data and run `blobweave gc`, or \
             add capacity",
            self.stored_bytes
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }
}
