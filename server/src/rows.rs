//! The ordered key-value interface between Raft's database and the state machine: snapshots to read, and an overlay
//! that buffers a transaction's writes.

use std::collections::BTreeMap;
use std::ops::Bound;

use blobweave_proto::Result;
use bytes::Bytes;

/// Keys and their values, in the order of the keys.
pub type Scan<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes)>> + 'a>;

/// For each key, its new value, or `None` to delete it.
pub type Changes = BTreeMap<Bytes, Option<Bytes>>;

/// A snapshot: the rows do not change while it is held.
pub trait Rows: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The rows from `from` up to but without `to`, in order.
    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_>;
}

/// The bounds of a scan. They are empty, not reversed, if `to` is before `from`.
pub fn bounds<'a>(from: &'a [u8], to: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(from), Bound::Excluded(to.max(from)))
}

/// A transaction. Reads see its own changes, which reach the database only if its owner writes them there.
pub struct Overlay<'a> {
    base: &'a dyn Rows,
    changes: Changes,
}

impl<'a> Overlay<'a> {
    pub fn new(base: &'a dyn Rows) -> Self {
        Self { base, changes: Changes::new() }
    }

    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.changes.insert(key.into(), Some(value.into()));
    }

    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.changes.insert(key.into(), None);
    }

    /// Keeps what `work` changes only if it succeeds.
    pub fn atomically<T, E>(&mut self, work: impl FnOnce(&mut Overlay<'_>) -> Result<T, E>) -> Result<T, E> {
        let mut inner = Overlay::new(self);
        let result = work(&mut inner)?;
        let changes = inner.into_changes();
        self.changes.extend(changes);
        Ok(result)
    }

    pub fn into_changes(self) -> Changes {
        self.changes
    }
}

impl Rows for Overlay<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.changes.get(key).map_or_else(|| self.base.get(key), |changed| Ok(changed.clone()))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        scan_changed(self.base, &self.changes, from, to)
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

#[cfg(test)]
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
    use blobweave_proto::{Error, ErrorKind};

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
    }
}
