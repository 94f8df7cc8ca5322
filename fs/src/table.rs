//! The inodes that the kernel remembers, and the names that it remembers them by.
//!
//! The kernel walks a path through names that may be a second old. So an open asks the cluster for the same path, and
//! not for the inode. If that leads elsewhere the open fails as stale, and the kernel walks again, asking for every
//! name. It does so only once, so the name is then *contested* for a while: it is not remembered at all, which makes
//! each lookup of it part of the open that follows, and that open needs no check.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Attributes, Blob, InodeId, Kind, Target};
use blobweave_core::limits::PATH_BYTES;
use bytes::Bytes;

use crate::history::Past;
use crate::inode::{FRESH_FOR, Inode, Number, remaining};

/// The kernel may walk a name at the end of its life, and send the open a little later.
const SLACK: Duration = Duration::from_secs(1);
const MOST_CONTESTED: usize = 4096;
const MOST_SPARES: usize = 256;

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    pub(crate) parent: Number,
    pub(crate) bytes: Bytes,
}

impl Name {
    pub(crate) fn new(parent: Number, bytes: &[u8]) -> Self {
        Self { parent, bytes: Bytes::copy_from_slice(bytes) }
    }
}

struct Row {
    inode: Arc<Inode>,
    lookups: u64,
    name: Option<Name>,
    /// Until when the kernel may use that name without asking.
    remembered: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Table {
    rows: HashMap<Number, Row>,
    names: HashMap<Name, Number>,
    contested: HashMap<Name, Instant>,
    /// What contested names led to lately, for the open that finds it replaced already.
    spares: VecDeque<(Blob, Instant)>,
}

impl Table {
    /// Adds an inode that is never forgotten.
    pub(crate) fn pin(&mut self, inode: Inode) {
        self.rows.insert(inode.number, Row { inode: Arc::new(inode), lookups: u64::MAX, name: None, remembered: None });
    }

    pub(crate) fn get(&self, number: Number) -> Option<Arc<Inode>> {
        self.rows.get(&number).map(|row| row.inode.clone())
    }

    pub(crate) fn named(&self, name: &Name) -> Option<Arc<Inode>> {
        self.get(*self.names.get(name)?)
    }

    pub(crate) fn parent(&self, number: Number) -> Option<Number> {
        Some(self.rows.get(&number)?.name.as_ref()?.parent)
    }

    /// Counts one lookup, and says for how long the kernel may remember the name.
    pub(crate) fn enter(
        &mut self,
        name: Name,
        number: Number,
        past: Option<&Arc<Past>>,
        attributes: Attributes,
        asked: Instant,
    ) -> (Arc<Inode>, Duration) {
        let contested = self.is_contested(&name);
        let row = self.rows.entry(number).or_insert_with(|| {
            let inode = Arc::new(Inode::new(number, past.cloned(), attributes.clone(), asked));
            Row { inode, lookups: 0, name: None, remembered: None }
        });
        let inode = row.inode.clone();
        let mut known = inode.known.lock();
        known.offer(attributes, asked);
        let fresh_for = if contested || known.orphaned.is_some() { Duration::ZERO } else { remaining(asked) };
        drop(known);
        row.lookups = row.lookups.saturating_add(1);
        row.remembered = (!fresh_for.is_zero()).then(|| Instant::now() + fresh_for + SLACK);
        self.set_name(number, Some(name));
        (inode, fresh_for)
    }

    pub(crate) fn forget(&mut self, number: Number, lookups: u64) {
        let Some(row) = self.rows.get_mut(&number).filter(|row| row.lookups != u64::MAX) else { return };
        row.lookups = row.lookups.saturating_sub(lookups);
        if row.lookups == 0 {
            self.set_name(number, None);
            self.rows.remove(&number);
        }
    }

    pub(crate) fn unlink(&mut self, name: &Name) {
        self.names.remove(name);
    }

    pub(crate) fn rename(&mut self, from: &Name, to: Name) {
        self.names.remove(&to);
        if let Some(number) = self.names.remove(from) {
            self.set_name(number, Some(to));
        }
    }

    fn set_name(&mut self, number: Number, name: Option<Name>) {
        let Some(row) = self.rows.get_mut(&number) else { return };
        if let Some(old) = std::mem::replace(&mut row.name, name.clone())
            && self.names.get(&old) == Some(&number)
        {
            self.names.remove(&old);
        }
        self.names.extend(name.map(|name| (name, number)));
    }

    /// The remembered names through which the kernel may have come to an inode of the newest version.
    pub(crate) fn path(&self, mut number: Number) -> Option<Target> {
        let (now, mut names, mut length) = (Instant::now(), Vec::new(), 0);
        while let Some(Row { name: Some(name), remembered: Some(until), .. }) = self.rows.get(&number) {
            length += name.bytes.len() + 1;
            if *until < now || length > PATH_BYTES {
                break;
            }
            names.push(&name.bytes[..]);
            number = name.parent;
        }
        names.reverse();
        (!names.is_empty()).then(|| Target::below(InodeId(number.0), names.join(&b'/')))
    }

    /// Notes that the kernel is being sent to walk to this inode again.
    pub(crate) fn contest(&mut self, number: Number) {
        let Some(row) = self.rows.get_mut(&number) else { return };
        // A walk that starts at a directory does not look it up, and must succeed the second time as well.
        if row.inode.kind == Kind::Directory {
            row.remembered = None;
        } else if self.contested.len() < MOST_CONTESTED {
            self.contested.extend(row.name.clone().map(|name| (name, Instant::now())));
        }
    }

    pub(crate) fn is_contested(&self, name: &Name) -> bool {
        self.contested.contains_key(name)
    }

    pub(crate) fn keep_spare(&mut self, blob: Blob) {
        self.spares.truncate(MOST_SPARES - 1);
        self.spares.push_front((blob, Instant::now()));
    }

    pub(crate) fn spare(&self, id: InodeId) -> Option<Blob> {
        self.spares.iter().map(|(blob, _)| blob).find(|blob| blob.attributes().inode == id).cloned()
    }

    pub(crate) fn end_old_contests(&mut self) {
        self.contested.retain(|_, since| since.elapsed() < FRESH_FOR);
        self.spares.retain(|(_, since)| since.elapsed() < FRESH_FOR + SLACK);
    }
}
