//! The inodes that the kernel has cached, and the names that it has cached them under.
//!
//! The kernel walks a path through cached names that may be a second old. So an open revalidates: it asks the cluster
//! for the same path, and not for the inode. If that leads elsewhere the open fails as stale, and the kernel walks
//! again, looking up every name. It does so only once, so the name is then *contested* for a while: the kernel may not
//! cache it at all. Each lookup of it is then part of the open that follows, and that open needs no revalidation. Nor
//! are the names of a file with several links cached. The directories above such a name are still revalidated.
//!
//! The kernel may cache more inodes than the memory budget allows us. Those that are not in use are then evicted, and
//! reloaded from the cluster when the kernel names one.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Kind};
use blobweave_core::limits::PATH_BYTES;
use bytes::Bytes;

use super::{Inode, PastVersion};
use crate::backend::{Attributes, Blob, Target};
use crate::base::{InodeNumber, Reservation};
use crate::writeback::{CACHE_TTL, remaining_ttl};

/// The kernel may walk a name just before it expires, and send the open this much later.
const SLACK: Duration = Duration::from_secs(1);
const MAX_CONTESTED: usize = 4096;
/// Bounds a climb through uncached names, because rows that are out of date can form a cycle.
const MAX_UNCACHED_NAMES: usize = 64;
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
    retries: Option<Retries>,
}

/// The last lookup of an inode by a name that the kernel does not cache.
#[derive(Clone, Copy)]
struct UncachedLookup {
    parent: InodeNumber,
    at: Instant,
}

/// The walks to an inode that the kernel has been sent to repeat.
#[derive(Clone, Copy)]
struct Retries {
    count: u32,
    first_at: Instant,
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
            retries: None,
        }
    }

    fn recent_retries(&self) -> Option<Retries> {
        self.retries.filter(|retries| retries.first_at.elapsed() < SLACK)
    }
}

/// A path of cached names that the kernel may have trusted, and the inode that it takes the path to lead to.
pub(super) struct CachedPath {
    pub(super) path: Target,
    pub(super) leads_to: InodeId,
}

/// What a contested name led to lately, for the open that finds it replaced already.
struct ContestedBlob {
    blob: Blob,
    opened_at: Instant,
}

pub(super) struct InodeTable {
    rows: HashMap<InodeNumber, Row>,
    names: HashMap<Name, InodeNumber>,
    contested: HashMap<Name, Instant>,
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
    ) -> (Arc<Inode>, Duration) {
        let is_linked = attributes.kind != Kind::Directory && attributes.links > 1;
        let uncached = !self.reserve_row() || is_linked || self.is_contested(&name);
        self.lacks_names |= is_linked;
        let new = || Row::new(Inode::new(number, past.cloned(), attributes.clone(), requested_at), 0);
        let row = self.rows.entry(number).or_insert_with(new);
        let inode = row.inode.clone();

        let mut cache = inode.cache.lock();
        cache.update_if_newer(attributes, requested_at);
        let ttl = if uncached || cache.orphaned_at.is_some() { Duration::ZERO } else { remaining_ttl(requested_at) };
        drop(cache);

        row.lookups = row.lookups.saturating_add(1);
        row.uncached_lookup = Some(UncachedLookup { parent: name.parent, at: Instant::now() });
        // The kernel may still trust another name of a file. A directory has only one, which the kernel moves.
        if inode.kind != Kind::Directory && row.cached_until > Some(Instant::now()) && row.name.as_ref() != Some(&name)
        {
            row.other_name_lookups = row.other_name_lookups.saturating_add(1);
            self.lacks_names = true;
            return (inode, Duration::ZERO);
        }
        row.other_name_lookups = 0;
        row.cached_until = None;
        if !ttl.is_zero() {
            row.uncached_lookup = None;
            row.cached_until = Some(Instant::now() + ttl + SLACK);
        }
        self.set_name(number, Some(name));
        (inode, ttl)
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

    /// The last stretch of cached names through which the kernel may have come to an inode of the newest version. The
    /// caller is taken to serve that walk, so this uses up one of the inode's retries and lookups by other names.
    pub(super) fn take_cached_path(&mut self, mut number: InodeNumber) -> Option<CachedPath> {
        let now = Instant::now();
        let row = self.rows.get_mut(&number)?;
        // A repeated walk looks up all of its names. Any name that is still cached lies above where the walk started.
        let retries = row.recent_retries();
        row.retries = retries.filter(|left| left.count > 1).map(|left| Retries { count: left.count - 1, ..left });
        let trusted_from = Some(retries.map_or(now, |retries| retries.first_at + CACHE_TTL + SLACK));
        let mut came_by_other_name = row.other_name_lookups > 0;
        row.other_name_lookups -= u32::from(came_by_other_name);

        // Climb past the names that the kernel has just looked up.
        for _ in 0..MAX_UNCACHED_NAMES {
            let row = self.rows.get(&number)?;
            if !std::mem::take(&mut came_by_other_name) && row.cached_until >= trusted_from {
                break;
            }
            number = row.uncached_lookup.filter(|lookup| lookup.at.elapsed() < SLACK)?.parent;
        }

        // Gather the cached names above those.
        let leads_to = InodeId(number.0);
        let mut names = Vec::new();
        let mut length = 0;
        while let Some(Row { name: Some(name), cached_until, .. }) = self.rows.get(&number) {
            length += name.bytes.len() + 1;
            if *cached_until < trusted_from || length > PATH_BYTES {
                break;
            }
            names.push(&name.bytes[..]);
            number = name.parent;
        }
        names.reverse();
        (!names.is_empty()).then(|| CachedPath { path: Target::below(InodeId(number.0), names.join(&b'/')), leads_to })
    }

    /// Records that the kernel is being sent to walk to this inode again.
    pub(super) fn contest(&mut self, number: InodeNumber) {
        let Some(row) = self.rows.get_mut(&number) else { return };
        let retries = row.recent_retries().unwrap_or(Retries { count: 0, first_at: Instant::now() });
        row.retries = Some(Retries { count: retries.count.saturating_add(1), ..retries });
        // A walk that starts at a directory does not look it up, and must succeed the second time as well.
        if row.inode.kind == Kind::Directory {
            row.cached_until = None;
        } else if self.contested.len() < MAX_CONTESTED
            && let Some(name) = &row.name
        {
            self.contested.insert(name.clone(), Instant::now());
        }
    }

    pub(super) fn is_contested(&self, name: &Name) -> bool {
        self.contested.contains_key(name)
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
        self.contested.retain(|_, since| since.elapsed() < CACHE_TTL);
        self.contested_blobs.retain(|kept| kept.opened_at.elapsed() < CACHE_TTL + SLACK);
    }
}
