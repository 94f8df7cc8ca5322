//! What a mount caches of one inode: its committed attributes, and those that its pending changes give it.

use std::time::{Duration, Instant};

use blobweave_client::{InodeId, Kind};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::LockHolder;
use super::file::{FileState, LentBase};
use crate::backend::Attributes;
use crate::base::InodeNumber;

/// For how long cached names and attributes are trusted. An open never relies on them.
pub(crate) const CACHE_TTL: Duration = Duration::from_secs(1);

pub(crate) struct InodeState {
    pub(crate) number: InodeNumber,
    pub(crate) id: InodeId,
    pub(crate) kind: Kind,
    pub(crate) cache: Mutex<InodeCache>,
    /// Held across calls to the cluster, which puts the file's opens, writes, commits and removal in one order.
    pub(super) file: tokio::sync::Mutex<FileState>,
    /// Set while a commit holds `file`, so that reads need not wait for it.
    pub(super) lent_base: Mutex<Option<Box<LentBase>>>,
}

/// Attributes to show, and for how long the kernel may cache them.
pub(crate) struct Stat {
    pub(crate) number: InodeNumber,
    pub(crate) attributes: Attributes,
    pub(crate) ttl: Duration,
}

/// The part of an inode that can be read without waiting for the cluster.
pub(crate) struct InodeCache {
    pub(crate) committed: Attributes,
    /// Set while changes are pending.
    pub(crate) uncommitted: Option<Uncommitted>,
    /// When the file was removed through this mount, if it has been open ever since.
    pub(crate) orphaned_at: Option<Instant>,
    /// Whether a name of this inode was removed through this mount. The kernel opens FIFOs without telling us, so the
    /// inode may be open although `opens` is 0.
    pub(crate) unlinked: bool,
    pub(crate) opens: usize,
    /// The number of opens through which a mapping could write.
    pub(crate) mappable_opens: usize,
    /// Changed only under the file's lock.
    pub(crate) lock_holders: Vec<LockHolder>,
    /// When the request for `committed` was sent. `None` if they have expired.
    requested_at: Option<Instant>,
    /// A reply to a request from before this time may lack a change of ours. Versions cannot tell that, because a
    /// rollback lowers them.
    last_local_change: Option<Instant>,
    /// Rises whenever the kernel's page cache of the file may have become wrong.
    pub(crate) generation: u64,
    /// The generation at which the kernel's page cache was last invalidated.
    pub(crate) invalidated_generation: u64,
}

pub(crate) struct Uncommitted {
    /// The committed attributes with the pending changes applied.
    pub(super) attributes: Box<Attributes>,
    /// When the first pending change was made.
    pub(crate) since: Instant,
}

impl InodeState {
    pub(crate) fn new(number: InodeNumber, attributes: Attributes, requested_at: Instant) -> Self {
        let id = attributes.inode;
        let kind = attributes.kind;
        let cache = InodeCache {
            committed: attributes,
            uncommitted: None,
            orphaned_at: None,
            unlinked: false,
            opens: 0,
            mappable_opens: 0,
            lock_holders: Vec::new(),
            requested_at: Some(requested_at),
            last_local_change: None,
            // The kernel may have pages of the file from before the inode was evicted, or from the last worker.
            generation: 1,
            invalidated_generation: 0,
        };
        Self {
            number,
            id,
            kind,
            cache: Mutex::new(cache),
            file: tokio::sync::Mutex::default(),
            lent_base: Mutex::default(),
        }
    }

    pub(crate) fn stat(&self) -> Stat {
        let cache = self.cache.lock();
        let attributes = match &cache.uncommitted {
            Some(uncommitted) => &uncommitted.attributes,
            None => &cache.committed,
        };
        let ttl = if cache.orphaned_at.is_some() {
            CACHE_TTL
        } else {
            cache.requested_at.map_or(Duration::ZERO, remaining_ttl)
        };
        Stat { number: self.number, attributes: attributes.clone(), ttl }
    }
}

/// For how much longer the reply to a request from that time is trusted.
pub(crate) fn remaining_ttl(requested_at: Instant) -> Duration {
    CACHE_TTL.saturating_sub(requested_at.elapsed())
}

impl InodeCache {
    /// Caches a reply, unless something newer is cached. Pending changes keep the attributes that they build on.
    pub(crate) fn update_if_newer(&mut self, attributes: Attributes, requested_at: Instant) {
        if self.uncommitted.is_none() && self.is_older_than(requested_at) {
            self.update(attributes, requested_at);
        }
    }

    pub(crate) fn is_older_than(&self, requested_at: Instant) -> bool {
        Some(requested_at) >= self.requested_at.max(self.last_local_change)
    }

    pub(super) fn update(&mut self, attributes: Attributes, requested_at: Instant) {
        if attributes.version != self.committed.version {
            self.generation += 1;
        }
        self.committed = attributes;
        self.requested_at = Some(requested_at);
    }

    /// Caches the attributes that our own commit has given the inode.
    pub(super) fn record_own_commit(&mut self, attributes: Attributes) {
        let now = Instant::now();
        self.update(attributes, now);
        self.uncommitted = None;
        self.last_local_change = Some(now);
    }

    /// Makes the next `stat` ask the cluster.
    pub(crate) fn expire(&mut self) {
        self.requested_at = None;
        self.last_local_change = Some(Instant::now());
    }

    /// Forgets local changes that will never be committed.
    pub(super) fn discard_uncommitted(&mut self) {
        self.uncommitted = None;
        self.generation += 1;
        self.expire();
    }

    /// Records that we changed a directory's entries. The kernel asks for the directory's attributes after each such
    /// change, and this saves asking the cluster.
    pub(crate) fn touch(&mut self, time: Timestamp) {
        self.committed.modified = time;
        self.committed.changed = time;
        self.last_local_change = Some(Instant::now());
    }

    pub(crate) fn last_local_change(&self) -> Option<Instant> {
        self.last_local_change
    }
}
