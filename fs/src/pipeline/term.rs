//! What a mount knows for sure while it has the sole use of its volume.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::ops::Range;
use std::time::{Duration, Instant};

use blobweave_client::InodeId;

/// The leader takes the sole use from a holder that is silent for 5 seconds, so that is not relied on for as long.
const TRUSTED_FOR: Duration = Duration::from_secs(2);
/// A mount that dies with the sole use holds up others, so it is kept only during a burst.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// About 5 MiB.
const MOST_NAMES: usize = 200_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Directory {
    /// One file was made in it, which is no reason to list it.
    Met,
    /// Each of its names is among the term's.
    Known,
    TooLarge,
}

/// One unbroken sole use.
pub(super) struct Term {
    first_inode: u64,
    /// The numbers that are left.
    pub(super) inodes: Range<u64>,
    directories: HashMap<InodeId, Directory>,
    /// The hashes of all names that may exist in the known directories. None is ever removed.
    names: HashSet<u64>,
    /// When the last call began that the cluster answered with leave to go on, unless a later one had none.
    confirmed: Option<Instant>,
    pub(super) used: Instant,
}

impl Term {
    pub(super) fn new(inodes: Range<u64>, asked: Instant) -> Self {
        let (directories, names) = Default::default();
        Self { first_inode: inodes.start, inodes, directories, names, confirmed: Some(asked), used: Instant::now() }
    }

    pub(super) fn confirm(&mut self, alone: bool, asked: Instant) {
        self.confirmed = self.confirmed.filter(|_| alone).map(|earlier| earlier.max(asked));
    }

    pub(super) fn holds(&self) -> bool {
        self.confirmed.is_some_and(|asked| asked.elapsed() < TRUSTED_FOR)
            && self.names.len() + self.directories.len() < MOST_NAMES
    }

    pub(super) fn is_refused(&self) -> bool {
        self.confirmed.is_none()
    }

    pub(super) fn is_over(&self) -> bool {
        !self.holds() || self.used.elapsed() > IDLE_AFTER
    }

    pub(super) fn has_made(&self, inode: InodeId) -> bool {
        (self.first_inode..self.inodes.start).contains(&inode.0)
    }

    /// What was known of a directory before this call, in which a file is to be made.
    pub(super) fn meet(&mut self, directory: InodeId) -> Option<Directory> {
        self.used = Instant::now();
        let before = self.directories.get(&directory).copied();
        self.directories.entry(directory).or_insert(Directory::Met);
        before
    }

    pub(super) fn set(&mut self, directory: InodeId, what: Directory) {
        self.directories.insert(directory, what);
    }

    pub(super) fn note(&mut self, directory: InodeId, name: &[u8]) {
        if self.names.len() < MOST_NAMES {
            self.names.insert(self.names.hasher().hash_one((directory, name)));
        }
    }

    pub(super) fn lacks(&self, directory: InodeId, name: &[u8]) -> bool {
        self.directories.get(&directory) == Some(&Directory::Known)
            && !self.names.contains(&self.names.hasher().hash_one((directory, name)))
    }

    /// No two terms of a volume have the same.
    pub(super) fn id(&self) -> u64 {
        self.first_inode
    }
}
