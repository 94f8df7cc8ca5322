//! What a mount knows of one file, directory or symlink.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blobweave_client::{Attributes, InodeId, Kind};
use jiff::Timestamp;
use parking_lot::Mutex;

use crate::file::File;
use crate::history::Past;
use crate::holder::Holder;

/// For how long names and attributes are believed. An open never relies on them.
pub(crate) const FRESH_FOR: Duration = Duration::from_secs(1);

/// An inode's number within a mount.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Number(pub(crate) u64);

impl Number {
    pub(crate) const ROOT: Self = Self(InodeId::ROOT.0);
}

pub(crate) struct Inode {
    pub(crate) number: Number,
    pub(crate) id: InodeId,
    pub(crate) kind: Kind,
    /// Set below `.versions`.
    pub(crate) past: Option<Arc<Past>>,
    pub(crate) known: Mutex<Known>,
    /// Held across calls to the cluster, which puts the file's opens, writes, commits and removal in one order.
    pub(crate) file: tokio::sync::Mutex<File>,
}

/// Attributes to show, and for how long they may be remembered.
pub(crate) struct Stat {
    pub(crate) number: Number,
    pub(crate) attributes: Attributes,
    pub(crate) fresh_for: Duration,
}

/// The part of an inode that can be read without waiting.
pub(crate) struct Known {
    pub(crate) committed: Attributes,
    /// The attributes with what is not yet committed, and since when something is not.
    pub(crate) local: Option<(Box<Attributes>, Instant)>,
    /// When it was removed through this mount, if it has been open ever since.
    pub(crate) orphaned: Option<Instant>,
    /// A name of it was removed through this mount. The kernel opens FIFOs without us, so it may well be open.
    pub(crate) unlinked: bool,
    pub(crate) opens: usize,
    /// The opens through which a mapping could write.
    pub(crate) mappers: usize,
    /// Changed only under the file's lock.
    pub(crate) holders: Vec<Holder>,
    /// When the cluster was asked for `committed`.
    asked: Option<Instant>,
    /// An answer to a question from before this may lack a change of ours. Versions cannot tell: a rollback lowers them.
    changed_here: Option<Instant>,
    /// Counts the times that the kernel's cache may have become wrong, and how many of those it has been purged of.
    pub(crate) changes: u64,
    pub(crate) purged: u64,
}

impl Inode {
    pub(crate) fn new(number: Number, past: Option<Arc<Past>>, attributes: Attributes, asked: Instant) -> Self {
        let (id, kind) = (attributes.inode, attributes.kind);
        let known = Known {
            committed: attributes,
            local: None,
            orphaned: None,
            unlinked: false,
            opens: 0,
            mappers: 0,
            holders: Vec::new(),
            asked: Some(asked),
            changed_here: None,
            // The kernel may have pages of it from before the table let go of it, or from the last worker.
            changes: 1,
            purged: 0,
        };
        Self { number, id, kind, past, known: Mutex::new(known), file: tokio::sync::Mutex::default() }
    }

    pub(crate) fn stat(&self) -> Stat {
        let known = self.known.lock();
        let attributes = known.local.as_ref().map_or(&known.committed, |(local, _)| local);
        let fresh_for =
            if known.orphaned.is_some() { FRESH_FOR } else { known.asked.map_or(Duration::ZERO, remaining) };
        Stat { number: self.number, attributes: attributes.clone(), fresh_for }
    }
}

/// For how much longer the answer to a question from that time is believed.
pub(crate) fn remaining(asked: Instant) -> Duration {
    FRESH_FOR.saturating_sub(asked.elapsed())
}

impl Known {
    /// Takes in an answer, unless something newer is known. Pending changes keep the attributes that they build on.
    pub(crate) fn offer(&mut self, attributes: Attributes, asked: Instant) {
        if self.local.is_none() && self.is_older_than(asked) {
            self.accept(attributes, asked);
        }
    }

    pub(crate) fn is_older_than(&self, asked: Instant) -> bool {
        Some(asked) >= self.asked.max(self.changed_here)
    }

    pub(crate) fn accept(&mut self, attributes: Attributes, asked: Instant) {
        self.changes += u64::from(attributes.version != self.committed.version);
        (self.committed, self.asked) = (attributes, Some(asked));
    }

    /// Takes in the outcome of our own commit.
    pub(crate) fn settle(&mut self, attributes: Attributes) {
        let now = Instant::now();
        self.accept(attributes, now);
        (self.local, self.changed_here) = (None, Some(now));
    }

    /// Has the cluster asked the next time.
    pub(crate) fn expire(&mut self) {
        (self.asked, self.changed_here) = (None, Some(Instant::now()));
    }

    /// Forgets local changes that will never be committed.
    pub(crate) fn revert(&mut self) {
        self.local = None;
        self.changes += 1;
        self.expire();
    }

    /// Notes that we changed a directory's entries. The kernel asks for its attributes after each such change, and
    /// this saves asking the cluster.
    pub(crate) fn touch(&mut self, time: Timestamp) {
        (self.committed.modified, self.committed.changed, self.changed_here) = (time, time, Some(Instant::now()));
    }

    pub(crate) fn changed_here(&self) -> Option<Instant> {
        self.changed_here
    }
}
