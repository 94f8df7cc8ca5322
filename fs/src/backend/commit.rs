//! A commit as plain data, which a backend translates or applies.

use std::collections::BTreeMap;
use std::ops::Range;

use blobweave_client::internal::RequestId;
use blobweave_client::{Error, ErrorKind, InodeId, Kind, Result, SetAttributes, Version};
use bytes::Bytes;
use jiff::Timestamp;

use super::{Attributes, Content, Lease, Target};
use crate::base::Owner;

/// Changes that take effect in order, as one version: all of them or none.
#[derive(Clone, Default)]
pub(crate) struct Commit {
    pub(super) changes: Vec<Change>,
    /// Makes the commit idempotent across workers: of all commits with one id, one takes effect.
    pub(crate) id: Option<RequestId>,
    /// The lease that commits, so that the commit does not recall that lease's own write delegation.
    pub(crate) on_behalf_of: Option<Lease>,
    /// No id with a lower `since` will be used again, so the cluster may drop those replies.
    pub(crate) repeatable_since: u64,
    /// The time that the mount shows for all the changes, so that the commit moves none of a file's times.
    pub(crate) shown_time: Option<Timestamp>,
    /// A program waits in an fsync, so the commit should carry its small writes.
    pub(crate) is_urgent: bool,
}

#[derive(Clone)]
pub(super) struct Change {
    pub(super) target: Target,
    pub(super) action: Action,
    /// When the mount acknowledged the change, if that was before its commit.
    pub(super) time: Option<Timestamp>,
}

/// What a change does to its target.
#[derive(Clone)]
pub(crate) enum Action {
    Create(Create),
    /// Without an offset it appends.
    Write {
        offset: Option<u64>,
        content: Content,
    },
    /// Like `Write`, for at most 64 KiB that are not stored yet. Such writes share pages.
    WriteSmall {
        offset: Option<u64>,
        data: Bytes,
    },
    Punch(Range<u64>),
    SetAttributes(SetAttributes),
    RemoveFile,
    RemoveDirectory,
    Rename {
        to: Target,
        replace: bool,
    },
    Exchange(Target),
    Link(Target),
    /// With `exists`, it fails unless that says rightly whether the attribute is there.
    SetXattr {
        name: Bytes,
        value: Bytes,
        exists: Option<bool>,
    },
    RemoveXattr(Bytes),
    /// Fails the commit with `Conflict` if the target has changed since this version.
    RequireUnchanged(Version),
    /// Fails the commit with `Conflict` unless the target leads to this inode. It takes feature level 2.
    RequireInode(InodeId),
    /// Fails the commit with `Fenced` if the lease has ended. It has no use for a target.
    RequireLease(Lease),
    /// Fails the commit with `Fenced` if the lease has ended, or has lost a lock on the file.
    RequireLocks(Lease, InodeId),
}

/// An inode to be made.
#[derive(Debug, Clone)]
pub(crate) struct Create {
    pub(crate) kind: Kind,
    pub(crate) mode: u32,
    pub(crate) owner: Owner,
    pub(crate) symlink: Bytes,
    pub(crate) device: u64,
    /// An id that came with the write delegation. Otherwise the cluster assigns one.
    pub(crate) inode: Option<InodeId>,
    /// The id of a file that the mount has had open without a name.
    pub(crate) unnamed_inode: Option<InodeId>,
}

impl Create {
    pub(crate) fn new(kind: Kind, mode: u32, owner: Owner) -> Self {
        Self { kind, mode, owner, symlink: Bytes::new(), device: 0, inode: None, unnamed_inode: None }
    }
}

impl Commit {
    /// A commit of one change.
    pub(crate) fn of(target: impl Into<Target>, action: Action) -> Self {
        let mut commit = Self::default();
        commit.push(target, action);
        commit
    }

    pub(crate) fn push(&mut self, target: impl Into<Target>, action: Action) {
        self.changes.push(Change { target: target.into(), action, time: None });
    }

    /// Creates a file that has extended attributes from the start. The last outcome has its attributes.
    pub(crate) fn create(&mut self, target: &Target, create: Create, xattrs: &BTreeMap<Bytes, Bytes>) {
        self.push(target.clone(), Action::Create(create));
        for (name, value) in xattrs {
            self.push(target.clone(), Action::SetXattr { name: name.clone(), value: value.clone(), exists: None });
        }
    }

    pub(crate) fn require_lease(&mut self, lease: Lease) {
        self.push(InodeId::ROOT, Action::RequireLease(lease));
    }

    /// Requires only the lease's locks on one file.
    pub(crate) fn require_locks(&mut self, lease: Lease, inode: InodeId) {
        self.push(InodeId::ROOT, Action::RequireLocks(lease, inode));
    }

    /// Adds another commit's changes after these.
    pub(crate) fn extend(&mut self, later: Self) {
        self.changes.extend(later.changes);
        self.shown_time = later.shown_time.or(self.shown_time);
        self.is_urgent |= later.is_urgent;
    }

    /// Dates all the changes so far.
    pub(crate) fn set_time(&mut self, time: Timestamp) {
        for change in &mut self.changes {
            change.time = Some(time);
        }
    }
}

impl Action {
    pub(crate) fn truncate(size: u64) -> Self {
        let mut set = SetAttributes::default();
        set.size = Some(size);
        Self::SetAttributes(set)
    }
}

/// The reply to a commit that is durable and visible.
#[derive(Debug, Clone)]
pub(crate) struct Committed {
    /// For each change, the attributes of its target just after it. A rename gives those of what it moved, and a
    /// removal none.
    pub(crate) attributes: Vec<Option<Attributes>>,
    /// Whether the lease that committed may go on using its write delegation.
    pub(crate) keeps_delegation: bool,
    /// For a commit to one file that begins with a write: the version that had last changed the file, if that is known.
    pub(crate) previous_version: Option<Version>,
}

impl Committed {
    /// The attributes of the last change's target.
    pub(crate) fn last_attributes(mut self) -> Result<Attributes> {
        let missing = || Error::new(ErrorKind::Internal, "the reply to a commit lacks attributes");
        self.attributes.pop().flatten().ok_or_else(missing)
    }
}
