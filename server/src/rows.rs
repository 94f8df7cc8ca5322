//! The ordered key-value interface between Raft's database and the state machine: snapshots to read, and an overlay
//! that buffers a transaction's writes.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::{Bytes, BytesMut};

/// The database takes neither an empty key nor one longer than this.
pub const MAX_KEY_BYTES: usize = u16::MAX as usize;
/// Work in steps ends a step once it has written one part in this many of its transaction's limit.
const STEP_SHARE: usize = 8;

/// A key and its value.
pub type Row = (Bytes, Bytes);

/// Rows in the order of their keys.
pub type Scan<'a> = Box<dyn Iterator<Item = Result<Row>> + 'a>;

/// For each key, its new value, or `None` to delete it.
pub type Changes = BTreeMap<Bytes, Option<Bytes>>;

/// A snapshot: the rows do not change while it is held.
pub trait Rows: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The rows from `from` up to but without `to`, in order.
    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_>;

    /// The first row of `range` that is not before `from`, which lies in that range. A cache may remember the range's
    /// first row, so this suits a caller that comes back to one range and mostly wants that row.
    fn seek(&self, range: Range<&[u8]>, from: &[u8]) -> Result<Option<Row>> {
        self.scan(from, range.end).next().transpose()
    }
}

/// The bounds of a scan. They are empty, not reversed, if `to` is before `from`.
pub fn bounds<'a>(from: &'a [u8], to: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(from), Bound::Excluded(to.max(from)))
}

/// A transaction. Reads see its own changes, which reach the database only if its owner writes them there.
pub struct Overlay<'a> {
    base: &'a dyn Rows,
    changes: Changes,
    /// The size of the keys and values in `changes`.
    changed_bytes: usize,
    limit_bytes: usize,
}

impl<'a> Overlay<'a> {
    pub fn new(base: &'a dyn Rows) -> Self {
        Self { base, changes: Changes::new(), changed_bytes: 0, limit_bytes: usize::MAX }
    }

    /// Makes every read fail while the changes take more than `bytes`, which ends the work that makes them.
    pub fn limit_to(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    pub fn is_over_limit(&self) -> bool {
        self.changed_bytes > self.limit_bytes
    }

    /// Whether work that can go on in a later command should stop here, well short of the limit.
    pub fn should_end_step(&self) -> bool {
        self.changed_bytes > self.limit_bytes / STEP_SHARE
    }

    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    fn change(&mut self, key: Bytes, value: Option<Bytes>) {
        let key_bytes = key.len();
        let size = |value: &Option<Bytes>| key_bytes + value.as_ref().map_or(0, Bytes::len);
        self.changed_bytes += size(&value);
        if let Some(replaced) = self.changes.insert(key, value) {
            self.changed_bytes -= size(&replaced);
        }
    }

    fn check_read(&self, key_bytes: usize) -> Result<()> {
        if self.is_over_limit() {
            return Err(Error::new(ErrorKind::TooLarge, "a transaction is over its limit"));
        }
        // The database would panic.
        if key_bytes > MAX_KEY_BYTES {
            return Err(Error::new(ErrorKind::TooLarge, format!("a key of {key_bytes} bytes is too long to look up")));
        }
        Ok(())
    }

    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.change(key.into(), Some(value.into()));
    }

    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.change(key.into(), None);
    }

    /// Adds to the end of a row, without copying it if this transaction wrote it. Returns whether the row exists.
    pub fn append(&mut self, key: &[u8], suffix: &[u8]) -> Result<bool> {
        let Some(value) = self.get(key)? else { return Ok(false) };
        // With this reference gone, `value` is the only one, and grows in place.
        self.delete(Bytes::copy_from_slice(key));
        let mut value = BytesMut::from(value);
        value.extend_from_slice(suffix);
        self.put(Bytes::copy_from_slice(key), value);
        Ok(true)
    }

    /// Keeps what `work` changes only if it succeeds.
    pub fn atomically<T, E>(&mut self, work: impl FnOnce(&mut Overlay<'_>) -> Result<T, E>) -> Result<T, E> {
        let mut inner = Overlay::new(self);
        let result = work(&mut inner)?;
        let changes = inner.into_changes();
        self.merge(changes);
        Ok(result)
    }

    pub fn merge(&mut self, changes: Changes) {
        for (key, value) in changes {
            self.change(key, value);
        }
    }

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    pub fn into_changes(self) -> Changes {
        self.changes
    }
}

impl Rows for Overlay<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.check_read(key.len())?;
        self.changes.get(key).map_or_else(|| self.base.get(key), |changed| Ok(changed.clone()))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        match self.check_read(from.len().max(to.len())) {
            Ok(()) => scan_changed(self.base, &self.changes, from, to),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }

    fn seek(&self, range: Range<&[u8]>, from: &[u8]) -> Result<Option<Row>> {
        self.check_read(from.len().max(range.end.len()))?;
        let below = self.base.seek(range.clone(), from)?;
        let change = self.changes.range::<[u8], _>(bounds(from, range.end)).next();
        match change.filter(|(key, _)| below.as_ref().is_none_or(|(below, _)| *key <= below)) {
            None => Ok(below),
            Some((key, Some(value))) => Ok(Some((key.clone(), value.clone()))),
            Some((_, None)) => self.scan(from, range.end).next().transpose(),
        }
    }
}

/// A scan of `base` with `changes` laid over it.
pub fn scan_changed<'a>(base: &'a dyn Rows, changes: &'a Changes, from: &[u8], to: &[u8]) -> Scan<'a> {
    let mut changes = changes.range::<[u8], _>(bounds(from, to)).peekable();
    let mut base = base.scan(from, to).peekable();
    Box::new(std::iter::from_fn(move || {
        loop {
            // The next change, unless a row of the base comes before it.
            let change = match base.peek() {
                Some(Ok((below, _))) => changes.next_if(|(key, _)| *key <= below),
                Some(Err(_)) => None,
                None => changes.next(),
            };
            let Some((key, value)) = change else { return base.next() };
            // A change hides the row of the base that has its key.
            base.next_if(|row| row.as_ref().is_ok_and(|(below, _)| below == key));
            if let Some(value) = value {
                return Some(Ok((key.clone(), value.clone())));
            }
        }
    }))
}

#[cfg(any(test, fuzzing))]
impl Rows for BTreeMap<Bytes, Bytes> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        Box::new(self.range::<[u8], _>(bounds(from, to)).map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_merges_changes_and_a_failed_step_leaves_none() {
        let base: BTreeMap<Bytes, Bytes> =
            ["a", "c", "d", "f"].into_iter().map(|key| (key.into(), "old".into())).collect();
        let mut overlay = Overlay::new(&base);
        overlay.put("b", "new");
        overlay.put("c", "new");
        overlay.delete("d");
        overlay.delete("e");
        let failed = overlay.atomically(|step| {
            step.delete("a");
            Err::<(), _>(Error::new(ErrorKind::Conflict, ""))
        });
        assert!(failed.is_err());
        let rows: Vec<_> = overlay.scan(b"a", b"z").map(Result::unwrap).collect();
        assert_eq!(rows, [("a", "old"), ("b", "new"), ("c", "new"), ("f", "old")].map(|(k, v)| (k.into(), v.into())));
        assert_eq!(overlay.scan(b"z", b"a").count(), 0);
        overlay.put("c", "newer");
        assert_eq!(overlay.changed_bytes(), "bnew".len() + "cnewer".len() + "de".len());
    }
}
