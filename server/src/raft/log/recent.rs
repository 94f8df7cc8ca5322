//! The end of the log in memory: a cache, and the queue of what is not yet written.

use std::collections::VecDeque;
use std::ops::Range;

use openraft::storage::IOFlushed;

use crate::raft::types::{Entry, Types, weight};

/// Written entries are forgotten beyond this. Unwritten ones have their own bound.
const CACHE_BYTES: usize = 32 << 20;

pub struct Recent {
    /// The indexes in the whole log.
    held: Range<u64>,
    /// The last of them.
    entries: VecDeque<Entry>,
    bytes: usize,
    /// The index after the last entry on disk.
    written: u64,
    waiting: Vec<IOFlushed<Types>>,
    pub waiting_bytes: usize,
}

pub enum Found {
    Here(Vec<Entry>),
    OnDisk(Range<u64>),
}

impl Recent {
    pub fn new(held: Range<u64>) -> Self {
        Self { written: held.end, held, entries: VecDeque::new(), bytes: 0, waiting: Vec::new(), waiting_bytes: 0 }
    }

    pub fn held(&self) -> Range<u64> {
        self.held.clone()
    }

    fn first_cached(&self) -> u64 {
        self.held.end - self.entries.len() as u64
    }

    /// Returns false if the entry would leave a hole.
    pub fn push(&mut self, entry: Entry) -> bool {
        let index = entry.log_id.index;
        if self.held.is_empty() {
            (self.held, self.written) = (index..index, index);
        } else if index != self.held.end {
            return false;
        }
        self.held.end += 1;
        self.bytes += weight(&entry);
        self.waiting_bytes += weight(&entry);
        self.entries.push_back(entry);
        true
    }

    /// `done` is to be told once all that was pushed is on disk.
    pub fn wait(&mut self, done: IOFlushed<Types>) {
        self.waiting.push(done);
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// What to write, and whom to tell.
    pub fn take_unwritten(&mut self) -> (Vec<Entry>, Vec<IOFlushed<Types>>) {
        self.waiting_bytes = 0;
        let entries = self.entries.range((self.written - self.first_cached()) as usize..).cloned().collect();
        (entries, std::mem::take(&mut self.waiting))
    }

    pub fn wrote(&mut self, count: usize) {
        self.written += count as u64;
        while self.bytes > CACHE_BYTES && self.first_cached() < self.written {
            self.bytes -= self.entries.pop_front().as_ref().map_or(0, weight);
        }
    }

    /// Narrows the log to its part within `kept`. All of it must be written.
    pub fn keep(&mut self, kept: Range<u64>) {
        self.held = self.held.start.max(kept.start)..self.held.end.min(kept.end);
        self.held.end = self.held.end.max(self.held.start);
        self.written = self.held.end;
        self.entries.retain(|entry| kept.contains(&entry.log_id.index));
        self.bytes = self.entries.iter().map(weight).sum();
    }

    /// The first entries that the log has of `range`, about `limit_bytes` of them.
    pub fn find(&self, range: Range<u64>, limit_bytes: usize) -> Found {
        let (start, end) = (range.start.max(self.held.start), range.end.min(self.held.end));
        let cached = self.first_cached();
        if start >= end {
            return Found::Here(Vec::new());
        }
        if start < cached {
            return Found::OnDisk(start..end.min(cached));
        }
        let mut bytes = 0;
        let entries = self.entries.range((start - cached) as usize..(end - cached) as usize).take_while(|entry| {
            let before = bytes;
            bytes += weight(entry);
            before < limit_bytes
        });
        Found::Here(entries.cloned().collect())
    }
}
