//! Extension traits that add the unsupported methods to the SDK's types.

use blobweave_core::id::{InodeId, Version};
use blobweave_proto::convert::nanoseconds;
use blobweave_proto::v1::change::Action;
use blobweave_proto::v1::{Require, Write};
use blobweave_rpc::Transport;
use bytes::Bytes;
use jiff::Timestamp;

use super::{Lease, RequestId};
use crate::small_writes::SmallWrite;
use crate::{Blob, Client, Commit, Committed, Config, Create, Target, View};

pub trait ConfigExt {
    /// Sets the credentials, whether plain text is allowed, and how servers are dialled, all at once.
    #[must_use]
    fn transport(self, transport: Transport) -> Self;
}

impl ConfigExt for Config {
    fn transport(mut self, transport: Transport) -> Self {
        self.connect.transport = transport;
        self
    }
}

pub trait ClientExt {
    /// Makes every call of this client and its clones fail with `VolumeNotFound`, including those in flight. Use it
    /// when the cluster is known to be destroyed, so that nothing waits for it to come back.
    fn abandon(&self);

    /// A fresh id for [`CommitExt::with_id`]. Take it just before the commit.
    fn request_id(&self) -> RequestId;
}

impl ClientExt for Client {
    fn abandon(&self) {
        self.stop_keep_alive();
        self.session().managers().abandon();
        self.stores().abandon();
    }

    fn request_id(&self) -> RequestId {
        RequestId { random: blobweave_rpc::runtime::random(), since: self.session().request_count() }
    }
}

pub trait CommitExt {
    /// Fences the commit: it fails with `Fenced` unless the lease, and so its locks, are still held. An attached volume
    /// takes no commit without this.
    #[must_use]
    fn require_lease(self, lease: &Lease) -> Self;

    /// Like [`CommitExt::require_lease`], but only the lease's locks on this file must still be held.
    #[must_use]
    fn require_locks(self, lease: &Lease, inode: InodeId) -> Self;

    /// Fails the commit with `Conflict` unless `path` leads to `inode`. It takes feature level 2.
    #[must_use]
    fn require_inode(self, path: Target, inode: InodeId) -> Self;

    /// Writes at most 64 KiB that are not stored yet, or appends them. Such writes share pages, in the order in which they
    /// are added.
    #[must_use]
    fn write_small(self, target: Target, offset: Option<u64>, data: Bytes) -> Self;

    /// Says that somebody waits for the commit. If its small writes fit one page, it then takes that page to the version
    /// managers, and does not wait for the providers.
    #[must_use]
    fn urgent(self) -> Self;

    /// Names the lease that makes the commit, so that it does not recall that lease's own write delegation.
    #[must_use]
    fn on_behalf_of(self, lease: &Lease) -> Self;

    /// Dates the changes so far at `time`, when a mount acknowledged them under its write delegation.
    #[must_use]
    fn acknowledged_at(self, time: Timestamp) -> Self;

    /// Dates the changes so far at the `time` that a mount shows for them. It has no effect below feature level 2.
    #[must_use]
    fn shown_at(self, time: Timestamp) -> Self;

    /// Lets another process repeat the commit after a crash: of all commits with this id, one takes effect, and each
    /// gets its reply. On behalf of a lease, that holds for as long as the lease does. Otherwise they fail with
    /// `Forgotten` once the volume's later replies have displaced it.
    #[must_use]
    fn with_id(self, id: RequestId) -> Self;

    /// Promises that no id with a lower `since` will be used again on behalf of the commit's lease, so that the
    /// managers can drop those replies.
    #[must_use]
    fn repeatable_since(self, since: u64) -> Self;
}

impl CommitExt for Commit {
    fn require_lease(self, lease: &Lease) -> Self {
        self.with_change("", Action::RequireLease(lease.id().0))
    }

    fn require_locks(self, lease: &Lease, inode: InodeId) -> Self {
        self.with_change(inode, Action::RequireLease(lease.id().0))
    }

    fn require_inode(self, path: Target, inode: InodeId) -> Self {
        self.with_change(path, Action::Require(Require { version: 0, inode: inode.0 }))
    }

    fn write_small(mut self, target: Target, offset: Option<u64>, data: Bytes) -> Self {
        let write = Write { offset, length: data.len() as u64, ..Write::default() };
        self.small_writes.push(SmallWrite { change: self.changes.len(), data });
        self.with_change(target, Action::Write(write))
    }

    fn urgent(self) -> Self {
        Self { is_urgent: true, ..self }
    }

    fn repeatable_since(self, repeatable_since: u64) -> Self {
        Self { repeatable_since, ..self }
    }

    fn on_behalf_of(self, lease: &Lease) -> Self {
        Self { lease: Some(lease.id()), ..self }
    }

    fn acknowledged_at(mut self, time: Timestamp) -> Self {
        for change in &mut self.changes {
            change.time = Some(nanoseconds(time));
        }
        self
    }

    fn shown_at(mut self, time: Timestamp) -> Self {
        for change in &mut self.changes {
            change.shown_time = Some(nanoseconds(time));
        }
        self
    }

    fn with_id(self, id: RequestId) -> Self {
        Self { id: Some(id), ..self }
    }
}

pub trait CommittedExt {
    /// Whether the lease that made the commit may go on using its write delegation.
    fn keeps_delegation(&self) -> bool;

    /// For a commit to one blob that begins with a write: the version that had last changed that blob. Below feature
    /// level 2 the cluster does not tell.
    fn previous_version(&self) -> Option<Version>;
}

impl CommittedExt for Committed {
    fn keeps_delegation(&self) -> bool {
        self.keeps_delegation
    }

    fn previous_version(&self) -> Option<Version> {
        self.previous_version
    }
}

pub trait CreateExt {
    /// Gives the new file one of the numbers from [`Lease::acquire_delegation`], which must be used in rising order.
    #[must_use]
    fn inode(self, inode: InodeId) -> Self;

    /// Gives a new blob one of the numbers from [`InodesExt::reserve_inodes`](super::InodesExt::reserve_inodes).
    #[must_use]
    fn unnamed_inode(self, inode: InodeId) -> Self;
}

impl CreateExt for Create {
    fn inode(mut self, inode: InodeId) -> Self {
        self.0.inode = inode.0;
        self
    }

    fn unnamed_inode(mut self, inode: InodeId) -> Self {
        self.0.unnamed_inode = inode.0;
        self
    }
}

pub trait ViewExt {
    /// Names the lease that reads, so that the read does not recall that lease's own write delegation.
    #[must_use]
    fn on_behalf_of(self, lease: &Lease) -> Self;
}

impl ViewExt for View {
    fn on_behalf_of(mut self, lease: &Lease) -> Self {
        self.lease = Some(lease.id());
        self
    }
}

pub trait BlobExt {
    /// How many extents were committed to the blob and not yet woven into its tree.
    fn tail_extents(&self) -> usize;
}

impl BlobExt for Blob {
    fn tail_extents(&self) -> usize {
        self.tail_extents
    }
}
