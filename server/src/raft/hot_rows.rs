//! A cache of the rows that commands keep reading.
//!
//! Each commit reads its volume, its branch and the inodes on its path. In the database, finding the newest version of
//! one is a seek through every level, and those took most of the time of applying a commit.
//!
//! Only the state machine uses the cache, and only it writes to a database that it has read. So the cache always agrees
//! with the newest snapshot.

use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, Range};

use blobweave_proto::Result;
use blobweave_rpc::memory;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::rows::{Changes, Row, Rows, Scan};

/// The cache is emptied when it has taken in this much. What is hot comes back at once.
const MAX_BYTES: usize = 4 << 20;
const MAX_VALUE_BYTES: usize = 4 << 10;
/// What an entry costs besides its keys and its value.
const ENTRY_OVERHEAD_BYTES: usize = 192;

#[derive(Default)]
pub struct HotRows(Mutex<Cache>);

#[derive(Default)]
struct Cache {
    /// `None` for a row that does not exist.
    values: HashMap<Bytes, Option<Bytes>>,
    /// By their starts. No two overlap.
    ranges: BTreeMap<Bytes, CachedRange>,
    /// What was added since the cache was last empty, which is at least what it holds.
    added_bytes: usize,
}

struct CachedRange {
    end: Bytes,
    first: Option<Row>,
}

/// The newest snapshot of a database, read through its cache.
pub struct Cached<'a> {
    cache: &'a Mutex<Cache>,
    newest: &'a dyn Rows,
}

fn is_small(value: Option<&Bytes>) -> bool {
    value.is_none_or(|value| value.len() <= MAX_VALUE_BYTES)
}

/// A changed row may be a slice of a whole command, which the cache must not keep.
fn copy(bytes: &Bytes) -> Bytes {
    Bytes::copy_from_slice(bytes)
}

impl HotRows {
    pub fn over<'a>(&'a self, newest: &'a dyn Rows) -> Cached<'a> {
        Cached { cache: &self.0, newest }
    }

    /// Must go with every write to the database.
    pub fn update(&self, changes: &Changes) {
        let mut cache = self.0.lock();
        for (key, value) in changes {
            cache.update_value(key, value.as_ref());
            cache.update_range(key, value.as_ref());
        }
        cache.make_room(0);
    }
}

impl Cache {
    fn make_room(&mut self, bytes: usize) {
        if self.added_bytes + bytes > memory::share(MAX_BYTES, 256) {
            *self = Self::default();
        }
        self.added_bytes += bytes;
    }

    fn update_value(&mut self, key: &Bytes, value: Option<&Bytes>) {
        let Some(cached) = self.values.get_mut(key) else { return };
        if is_small(value) {
            self.added_bytes += value.map_or(0, Bytes::len).saturating_sub(cached.as_ref().map_or(0, Bytes::len));
            *cached = value.map(copy);
        } else {
            self.values.remove(key);
        }
    }

    fn update_range(&mut self, key: &Bytes, value: Option<&Bytes>) {
        let before = self.ranges.range_mut::<Bytes, _>(..=key).next_back();
        let Some((start, CachedRange { first, .. })) = before.filter(|(_, range)| *key < range.end) else { return };
        if first.as_ref().is_some_and(|(first, _)| first < key) {
            return;
        }
        match value.filter(|value| is_small(Some(value))) {
            Some(value) => {
                let old_bytes = first.as_ref().map_or(0, |(key, value)| key.len() + value.len());
                self.added_bytes += (key.len() + value.len()).saturating_sub(old_bytes);
                *first = Some((copy(key), copy(value)));
            }
            None => {
                let start = start.clone();
                self.ranges.remove(&start);
            }
        }
    }

    fn add_range(&mut self, range: Range<&[u8]>, first: Option<Row>) {
        let row_bytes = first.as_ref().map_or(0, |(key, value)| key.len() + value.len());
        self.make_room(ENTRY_OVERHEAD_BYTES + range.start.len() + range.end.len() + row_bytes);
        let last = self.ranges.range::<[u8], _>((Bound::Unbounded, Bound::Excluded(range.end))).next_back();
        if last.is_none_or(|(_, last)| last.end <= range.start) && range.start < range.end {
            let end = Bytes::copy_from_slice(range.end);
            self.ranges.insert(Bytes::copy_from_slice(range.start), CachedRange { end, first });
        }
    }
}

impl Cached<'_> {
    fn first_of(&self, range: Range<&[u8]>) -> Result<Option<Row>> {
        if let Some(cached) = self.cache.lock().ranges.get(range.start).filter(|cached| cached.end == range.end) {
            return Ok(cached.first.clone());
        }
        let first = self.newest.seek(range.clone(), range.start)?;
        if is_small(first.as_ref().map(|(_, value)| value)) {
            self.cache.lock().add_range(range, first.clone());
        }
        Ok(first)
    }
}

impl Rows for Cached<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(cached) = self.cache.lock().values.get(key) {
            return Ok(cached.clone());
        }
        let value = self.newest.get(key)?;
        if is_small(value.as_ref()) {
            let mut cache = self.cache.lock();
            cache.make_room(ENTRY_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len));
            cache.values.insert(Bytes::copy_from_slice(key), value.clone());
        }
        Ok(value)
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        self.newest.scan(from, to)
    }

    fn seek(&self, range: Range<&[u8]>, from: &[u8]) -> Result<Option<Row>> {
        match self.first_of(range.clone())? {
            Some((key, _)) if key < from => self.newest.seek(range, from),
            first => Ok(first),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::raft::databases::ClosedRows;
    use crate::rows::Overlay;

    fn write(rows: &mut BTreeMap<Bytes, Bytes>, hot: &HotRows, changes: Changes) {
        hot.update(&changes);
        for (key, value) in changes {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
    }

    #[test]
    fn reads_through_the_cache_and_a_transaction_give_what_a_scan_does() {
        let random = &mut StdRng::seed_from_u64(0);
        let key = |random: &mut StdRng| vec![random.random_range(0..6u8), random.random_range(0..4)];
        for _ in 0..50 {
            let mut rows = BTreeMap::new();
            let hot = HotRows::default();
            for _ in 0..200 {
                let cached = hot.over(&rows);
                let mut txn = Overlay::new(&cached);
                for _ in 0..random.random_range(0..4) {
                    match random.random_range(0..10) {
                        0..=4 => txn.delete(key(random)),
                        5 => txn.put(key(random), vec![random.random::<u8>(); MAX_VALUE_BYTES + 1]),
                        _ => txn.put(key(random), random.random::<[u8; 4]>().to_vec()),
                    }
                    let from = key(random);
                    // Some ranges overlap others.
                    let end = [from[0] + if random.random_ratio(1, 8) { 2 } else { 1 }];
                    let first = txn.scan(&from, &end).next().transpose().unwrap();
                    assert_eq!(txn.seek(&from[..1]..&end[..], &from).unwrap(), first);
                    assert_eq!(txn.get(&from).unwrap(), first.filter(|(key, _)| *key == from).map(|(_, value)| value));
                }
                let changes = txn.into_changes();
                write(&mut rows, &hot, changes);
            }
        }
    }

    #[test]
    fn a_row_that_was_read_follows_its_changes_without_the_database_until_others_push_it_out() {
        let mut rows = BTreeMap::new();
        let hot = HotRows::default();
        let read = |rows: &dyn Rows| hot.over(rows).seek(&b"a"[..]..&b"b"[..], b"a0");
        assert_eq!(read(&rows).unwrap(), None);
        for key in ["a9", "a8"] {
            write(&mut rows, &hot, [(key.into(), Some("new".into()))].into());
            assert_eq!(read(&ClosedRows).unwrap(), Some((key.into(), "new".into())));
        }
        for key in 0..MAX_BYTES / ENTRY_OVERHEAD_BYTES {
            hot.over(&rows).get(&key.to_be_bytes()).unwrap();
        }
        assert!(read(&ClosedRows).is_err());
    }
}
