//! The inodes that the kernel has cached, and the names that it has cached them under.
//!
//! `paths` has what follows from those names being up to a second old.
//!
//! The kernel may cache more inodes than the memory budget allows us. Those that are not in use are then evicted, and
//! reloaded from the cluster when the kernel names one.

mod paths;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Kind};
use bytes::Bytes;

pub(super) use self::paths::CachedPath;
use super::{Inode, PastVersion};
use crate::backend::{Attributes, Blob};
use crate::base::{InodeNumber, Reservation, Thread};
use crate::writeback::{CACHE_TTL, remaining_ttl};

/// The kernel may walk a name just before it expires, and send the open this much later.
const SLACK: Duration = Duration::from_secs(1);
const MAX_CONTESTED_BLOBS: usize = 256;
/// The memory of a row, its inode and its name, with the slack of the maps.
const ROW_BYTES: usize = 1024;
const MIN_ROWS_TO_EVICT: usize = 64;
/// The lookup count of an inode that is never forgotten.
const PINNED: u64 = u64::MAX;

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    pub(crate) parent: InodeNumber,
    pub(crate) bytes: Bytes,
}

impl Name {
    pub(crate) fn new(parent: InodeNumber, bytes: &[u8]) -> Self {
        Self { parent, bytes: Bytes::copy_from_slice(bytes) }
    }
}

/// Whether the kernel may cache the name that a lookup has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NameCaching {
    IfSafe,
    Never,
}

struct Row {
    inode: Arc<Inode>,
    /// How many lookups the kernel has made and not yet forgotten.
    lookups: u64,
    name: Option<Name>,
    /// Until when the kernel may use that name without a lookup.
    cached_until: Option<Instant>,
    /// Lookups by other names meanwhile. Each is part of an open that needs no revalidation.
    other_name_lookups: u32,
    uncached_lookup: Option<UncachedLookup>,
    /// The threads that are known to walk only after the kernel has been made to forget `name`.
    invalidated_for: Vec<Thread>,
}

/// The last lookup of an inode by a name that the kernel does not cache.
#[derive(Clone, Copy)]
struct UncachedLookup {
    parent: InodeNumber,
    at: Instant,
}

impl Row {
    fn new(inode: Inode, lookups: u64) -> Self {
        Self {
            inode: Arc::new(inode),
            lookups,
            name: None,
            cached_until: None,
            other_name_lookups: 0,
            uncached_lookup: None,
            invalidated_for: Vec::new(),
        }
    }
}

/// A name that the kernel may not cache for a while.
struct Contest {
    since: Instant,
    kind: Kind,
}

/// What a contested name led to lately, for the open that finds it replaced already.
struct ContestedBlob {
    blob: Blob,
    opened_at: Instant,
}

pub(super) struct InodeTable {
    rows: HashMap<InodeNumber, Row>,
    names: HashMap<Name, InodeNumber>,
    contested: HashMap<Name, Contest>,
    contested_blobs: VecDeque<ContestedBlob>,
    reservation: Reservation,
    /// Eviction looks at every row, so it waits until there are this many.
    evict_at: usize,
    /// Whether the kernel has ever known an inode by a name that is not in `names`.
    lacks_names: bool,
}

impl InodeTable {
    pub(super) fn new(reservation: Reservation) -> Self {
        Self {
            rows: HashMap::new(),
            names: HashMap::new(),
            contested: HashMap::new(),
            contested_blobs: VecDeque::new(),
            reservation,
            evict_at: MIN_ROWS_TO_EVICT,
            lacks_names: false,
        }
    }

    pub(super) fn has_all_names(&self) -> bool {
        !self.lacks_names
    }

    /// Adds an inode that the kernel has and the table lacks.
    pub(super) fn insert_reloaded(&mut self, inode: Inode) -> Arc<Inode> {
        self.reserve_row();
        self.lacks_names = true;
        self.rows.entry(inode.number).or_insert(Row::new(inode, 1)).inode.clone()
    }

    /// Returns whether the memory budget covers one more row.
    fn reserve_row(&mut self) -> bool {
        let fits = self.reservation.try_resize((self.rows.len() + 1) * ROW_BYTES);
        if !fits && self.rows.len() >= self.evict_at {
            self.evict();
        }
        fits
    }

    fn evict(&mut self) {
        let now = Some(Instant::now());
        // The root of a past version holds the slot that the numbers below it have.
        let is_needed = |row: &Row| row.inode.id == InodeId::ROOT || Arc::strong_count(&row.inode) > 1;
        self.rows.retain(|_, row| row.cached_until > now || is_needed(row));
        self.names.retain(|_, number| self.rows.contains_key(number));
        self.evict_at = MIN_ROWS_TO_EVICT.max(self.rows.len() + self.rows.len() / 4);
        self.rows.shrink_to(self.evict_at);
        self.names.shrink_to(self.evict_at);
        self.reservation.try_resize(self.rows.len() * ROW_BYTES);
    }

    /// Adds an inode that is never forgotten.
    pub(super) fn pin(&mut self, inode: Inode) {
        self.rows.insert(inode.number, Row::new(inode, PINNED));
    }

    pub(super) fn get(&self, number: InodeNumber) -> Option<Arc<Inode>> {
        self.rows.get(&number).map(|row| row.inode.clone())
    }

    pub(super) fn get_by_name(&self, name: &Name) -> Option<Arc<Inode>> {
        self.get(*self.names.get(name)?)
    }

    /// Whether the kernel has to look the inode up on every way to it.
    pub(super) fn is_always_looked_up(&self, number: InodeNumber) -> bool {
        self.rows.get(&number).is_some_and(|row| row.cached_until < Some(Instant::now()) && row.other_name_lookups == 0)
    }

    pub(super) fn parent(&self, number: InodeNumber) -> Option<InodeNumber> {
        Some(self.rows.get(&number)?.name.as_ref()?.parent)
    }

    /// Counts one lookup. Returns the inode, and for how long the kernel may cache the name.
    pub(super) fn record_lookup(
        &mut self,
        name: Name,
        number: InodeNumber,
        past: Option<&Arc<PastVersion>>,
        attributes: Attributes,
        requested_at: Instant,
        caching: NameCaching,
    ) -> (Arc<Inode>, Duration) {
        let is_linked = attributes.kind != Kind::Directory && attributes.links > 1;
        let uncached =
            !self.reserve_row() || is_linked || caching == NameCaching::Never || self.contested.contains_key(&name);
        self.lacks_names |= is_linked;
        let row = self.count_lookup(number, past, attributes, requested_at);
        let inode = row.inode.clone();
        let is_orphan = inode.cache.lock().orphaned_at.is_some();
        let ttl = if uncached || is_orphan { Duration::ZERO } else { remaining_ttl(requested_at) };

        row.uncached_lookup = Some(UncachedLookup { parent: name.parent, at: Instant::now() });
        // The kernel may still trust another name of a file. A directory has only one, which the kernel moves.
        if inode.kind != Kind::Directory && row.cached_until > Some(Instant::now()) && row.name.as_ref() != Some(&name)
        {
            row.other_name_lookups = row.other_name_lookups.saturating_add(1);
            self.lacks_names = true;
            return (inode, Duration::ZERO);
        }
        row.other_name_lookups = 0;
        row.invalidated_for = Vec::new();
        row.cached_until = None;
        if !ttl.is_zero() {
            row.uncached_lookup = None;
            row.cached_until = Some(Instant::now() + ttl + SLACK);
        }
        self.set_name(number, Some(name));
        (inode, ttl)
    }

    /// Counts one lookup that gives the kernel no name: that of a file handle, or of a file that has none.
    pub(super) fn record_nameless_lookup(
        &mut self,
        number: InodeNumber,
        past: Option<&Arc<PastVersion>>,
        attributes: Attributes,
        requested_at: Instant,
    ) -> Arc<Inode> {
        self.reserve_row();
        self.count_lookup(number, past, attributes, requested_at).inode.clone()
    }

    fn count_lookup(
        &mut self,
        number: InodeNumber,
        past: Option<&Arc<PastVersion>>,
        attributes: Attributes,
        requested_at: Instant,
    ) -> &mut Row {
        let new = || Row::new(Inode::new(number, past.cloned(), attributes.clone(), requested_at), 0);
        let row = self.rows.entry(number).or_insert_with(new);
        row.inode.cache.lock().update_if_newer(attributes, requested_at);
        row.lookups = row.lookups.saturating_add(1);
        row
    }

    /// Records that a name leads nowhere. Returns whether the kernel may have had it cached.
    pub(super) fn record_missing(&mut self, name: &Name) -> bool {
        self.names.remove(name).is_some()
    }

    pub(super) fn forget(&mut self, number: InodeNumber, lookups: u64) {
        let Some(row) = self.rows.get_mut(&number).filter(|row| row.lookups != PINNED) else { return };
        // The count of a reloaded inode is too low, so it can reach 0 early, even while the file is open.
        row.lookups = row.lookups.saturating_sub(lookups);
        if row.lookups == 0 && row.inode.cache.lock().opens == 0 {
            self.set_name(number, None);
            self.rows.remove(&number);
        }
    }

    pub(super) fn unlink(&mut self, name: &Name) {
        if let Some(row) = self.names.remove(name).and_then(|number| self.rows.get_mut(&number)) {
            row.cached_until = None;
        }
    }

    pub(super) fn exchange(&mut self, one: Name, other: Name) {
        for (number, name) in [(self.names.remove(&one), other.clone()), (self.names.remove(&other), one)] {
            if let Some(number) = number {
                self.set_name(number, Some(name));
            }
        }
    }

    pub(super) fn rename(&mut self, from: &Name, to: Name) {
        self.unlink(&to);
        if let Some(number) = self.names.remove(from) {
            self.set_name(number, Some(to));
        }
    }

    fn set_name(&mut self, number: InodeNumber, name: Option<Name>) {
        let Some(row) = self.rows.get_mut(&number) else { return };
        if let Some(old) = std::mem::replace(&mut row.name, name.clone())
            && self.names.get(&old) == Some(&number)
        {
            self.names.remove(&old);
        }
        if let Some(name) = name {
            self.names.insert(name, number);
        }
    }

    pub(super) fn keep_contested_blob(&mut self, blob: Blob) {
        self.contested_blobs.truncate(MAX_CONTESTED_BLOBS - 1);
        self.contested_blobs.push_front(ContestedBlob { blob, opened_at: Instant::now() });
    }

    pub(super) fn contested_blob(&self, id: InodeId) -> Option<Blob> {
        self.contested_blobs.iter().map(|kept| &kept.blob).find(|blob| blob.attributes().inode == id).cloned()
    }

    /// Brings the table within its budget, and drops what has expired.
    pub(super) fn trim(&mut self) {
        if !self.reservation.try_resize(self.rows.len() * ROW_BYTES) {
            self.evict();
        }
        self.contested.retain(|_, contest| contest.since.elapsed() < CACHE_TTL);
        self.contested_blobs.retain(|kept| kept.opened_at.elapsed() < CACHE_TTL + SLACK);
    }
}
