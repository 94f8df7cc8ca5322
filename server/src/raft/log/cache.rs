//! The newest log entries, in memory. They serve as a read cache and as the queue of entries that wait for the disk.

use std::collections::VecDeque;
use std::ops::Range;

use blobweave_rpc::memory;
use openraft::storage::IOFlushed;

use crate::raft::types::{Entry, Types, memory_bytes};

/// Beyond this size, entries that are on disk are evicted. Backpressure on appends bounds the unwritten ones.
const CACHE_BYTES: usize = 32 << 20;

pub struct EntryCache {
    /// The indexes of the whole log, cached or not.
    log_range: Range<u64>,
    /// A suffix of the log.
    entries: VecDeque<Entry>,
    cached_bytes: usize,
    /// The index after the last entry on disk.
    written_end: u64,
    /// One callback for each append that no write has picked up yet.
    callbacks: Vec<IOFlushed<Types>>,
    /// The size of the entries that no write has picked up yet.
    queued_bytes: usize,
}

pub enum Lookup {
    Cached(Vec<Entry>),
    /// These entries must be read from the segments.
    OnDisk(Range<u64>),
}

/// The entries for one write, and the callbacks to complete after its sync.
pub struct WriteBatch {
    pub entries: Vec<Entry>,
    pub callbacks: Vec<IOFlushed<Types>>,
}

/// An appended entry did not directly follow the last one.
pub struct Gap;

impl EntryCache {
    /// An empty cache for a log that has `log_range` on disk.
    pub fn new(log_range: Range<u64>) -> Self {
        Self {
            written_end: log_range.end,
            log_range,
            entries: VecDeque::new(),
            cached_bytes: 0,
            callbacks: Vec::new(),
            queued_bytes: 0,
        }
    }

    pub fn log_range(&self) -> Range<u64> {
        self.log_range.clone()
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn has_queued_appends(&self) -> bool {
        !self.callbacks.is_empty()
    }

    fn first_cached(&self) -> u64 {
        self.log_range.end - self.entries.len() as u64
    }

    /// Queues an entry for the next write. An empty log may continue at any index.
    pub fn push(&mut self, entry: Entry) -> Result<(), Gap> {
        let index = entry.log_id.index;
        if self.log_range.is_empty() {
            self.log_range = index..index;
            self.written_end = index;
        } else if index != self.log_range.end {
            return Err(Gap);
        }

        let bytes = memory_bytes(&entry);
        self.log_range.end += 1;
        self.cached_bytes += bytes;
        self.queued_bytes += bytes;
        self.entries.push_back(entry);
        Ok(())
    }

    /// Queues a callback, which is completed once every entry pushed so far is on disk.
    pub fn push_callback(&mut self, callback: IOFlushed<Types>) {
        self.callbacks.push(callback);
    }

    /// Empties the queue. The entries stay in the cache, and cannot be evicted before [`Self::mark_written`].
    pub fn take_batch(&mut self) -> WriteBatch {
        self.queued_bytes = 0;
        let first_unwritten = (self.written_end - self.first_cached()) as usize;
        WriteBatch {
            entries: self.entries.range(first_unwritten..).cloned().collect(),
            callbacks: std::mem::take(&mut self.callbacks),
        }
    }

    /// Records that `count` more entries are on disk, and evicts the oldest entries if the cache is too large.
    pub fn mark_written(&mut self, count: usize) {
        self.written_end += count as u64;
        debug_assert!(self.written_end <= self.log_range.end);
        while self.cached_bytes > memory::share(CACHE_BYTES, 32)
            && self.first_cached() < self.written_end
            && let Some(evicted) = self.entries.pop_front()
        {
            self.cached_bytes -= memory_bytes(&evicted);
        }
    }

    /// Narrows the log to its part within `kept`. The whole log must be on disk.
    pub fn retain(&mut self, kept: Range<u64>) {
        debug_assert_eq!(self.written_end, self.log_range.end);
        let start = self.log_range.start.max(kept.start);
        let end = self.log_range.end.min(kept.end).max(start);
        self.log_range = start..end;
        self.written_end = end;
        self.entries.retain(|entry| kept.contains(&entry.log_id.index));
        self.cached_bytes = self.entries.iter().map(memory_bytes).sum();
    }

    /// Finds the first entries that the log has of `range`. Of cached entries, it returns about `limit_bytes`.
    pub fn lookup(&self, range: Range<u64>, limit_bytes: usize) -> Lookup {
        let start = range.start.max(self.log_range.start);
        let end = range.end.min(self.log_range.end);
        if start >= end {
            return Lookup::Cached(Vec::new());
        }
        let first_cached = self.first_cached();
        if start < first_cached {
            return Lookup::OnDisk(start..end.min(first_cached));
        }

        let mut found = Vec::new();
        let mut bytes = 0;
        for entry in self.entries.range((start - first_cached) as usize..(end - first_cached) as usize) {
            if bytes >= limit_bytes {
                break;
            }
            bytes += memory_bytes(entry);
            found.push(entry.clone());
        }
        Lookup::Cached(found)
    }
}
