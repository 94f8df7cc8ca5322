//! What a mount knows for sure while it holds its volume's write delegation.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::ops::Range;
use std::time::{Duration, Instant};

use blobweave_client::InodeId;
use bytes::Bytes;

use super::listed::ListedFiles;

/// The leader revokes the delegation of a holder that is silent for 5 seconds, so a confirmation is trusted for less.
const TRUSTED_FOR: Duration = Duration::from_secs(2);
/// A mount that dies with the delegation holds up other hosts, so it keeps the delegation only during a burst.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// About 5 MiB of hashes.
const MAX_NAMES: usize = 200_000;

/// No two delegations of a volume have the same id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DelegationId(u64);

/// What has to be done before the pipeline can create a file in a directory.
pub(crate) enum Preparation {
    None,
    /// List the directory, and pass its names to `Pipeline::set_listing`.
    List(DelegationId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Directory {
    /// A file has been created in the directory. It is listed only for a second one.
    Visited,
    /// All of the directory's names are in [`Delegation::names`].
    Listed,
    TooLarge,
}

/// One unbroken write delegation.
pub(super) struct Delegation {
    first_id: u64,
    /// The inode ids that are left for new files.
    pub(super) free_ids: Range<u64>,
    directories: HashMap<InodeId, Directory>,
    /// The hashes of all names that may exist in the listed directories. None is ever removed.
    names: HashSet<u64>,
    pub(super) listed: ListedFiles,
    /// When the last request was sent whose reply confirmed the delegation. `None` once it has been revoked.
    confirmed_at: Option<Instant>,
    pub(super) last_used: Instant,
}

impl Delegation {
    pub(super) fn new(ids: Range<u64>, requested_at: Instant) -> Self {
        Self {
            first_id: ids.start,
            free_ids: ids,
            directories: HashMap::new(),
            names: HashSet::new(),
            listed: ListedFiles::default(),
            confirmed_at: Some(requested_at),
            last_used: Instant::now(),
        }
    }

    pub(super) fn id(&self) -> DelegationId {
        DelegationId(self.first_id)
    }

    /// Does not bring back a delegation that has been revoked.
    pub(super) fn confirm(&mut self, requested_at: Instant) {
        self.confirmed_at = self.confirmed_at.map(|earlier| earlier.max(requested_at));
    }

    pub(super) fn revoke(&mut self) {
        self.confirmed_at = None;
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.confirmed_at.is_none()
    }

    /// Whether the mount may rely on it: it was confirmed lately, and has recorded every name.
    pub(super) fn is_valid(&self) -> bool {
        self.confirmed_at.is_some_and(|confirmed_at| confirmed_at.elapsed() < TRUSTED_FOR)
            && self.names.len() + self.directories.len() < MAX_NAMES
    }

    pub(super) fn is_idle(&self) -> bool {
        self.last_used.elapsed() > IDLE_AFTER
    }

    pub(super) fn has_created(&self, inode: InodeId) -> bool {
        (self.first_id..self.free_ids.start).contains(&inode.0)
    }

    /// Records that a file is about to be created in a directory.
    pub(super) fn visit(&mut self, directory: InodeId) -> Preparation {
        self.last_used = Instant::now();
        let was_visited = self.directories.get(&directory) == Some(&Directory::Visited);
        self.directories.entry(directory).or_insert(Directory::Visited);
        if was_visited { Preparation::List(self.id()) } else { Preparation::None }
    }

    /// `None` says that the directory has too many names to list.
    pub(super) fn set_listing(&mut self, directory: InodeId, names: Option<&[Bytes]>) {
        for name in names.unwrap_or_default() {
            self.add_name(directory, name);
        }
        self.directories.insert(directory, if names.is_some() { Directory::Listed } else { Directory::TooLarge });
    }

    pub(super) fn add_name(&mut self, directory: InodeId, name: &[u8]) {
        if self.names.len() < MAX_NAMES {
            self.names.insert(self.names.hasher().hash_one((directory, name)));
        }
    }

    pub(super) fn is_known_absent(&self, directory: InodeId, name: &[u8]) -> bool {
        self.directories.get(&directory) == Some(&Directory::Listed)
            && !self.names.contains(&self.names.hasher().hash_one((directory, name)))
    }
}
