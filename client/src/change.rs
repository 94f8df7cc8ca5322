//! The builder of a commit: its list of changes. `commit.rs` sends it.

use blobweave_core::id::{LeaseId, Version};
use blobweave_proto::convert::nanoseconds;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::change::Action;
use blobweave_proto::v1::remove::Scope;
use bytes::Bytes;
use jiff::Timestamp;

use crate::request::RequestId;
use crate::small_writes::SmallWrite;
use crate::{Content, Draft, Kind, Target};

/// Changes that [`Volume::commit`](crate::Volume::commit) makes in order, as one version: all of them or none.
#[derive(Debug, Clone, Default)]
pub struct Commit {
    pub(crate) changes: Vec<proto::Change>,
    /// The contents of the writes. They stay protected from garbage collection, and give the writes their epoch when
    /// the commit is sent.
    pub(crate) contents: Vec<Content>,
    /// The writes whose bytes are not stored yet. They get their extents when the commit is sent.
    pub(crate) small_writes: Vec<SmallWrite>,
    /// Somebody waits for the commit, so it should carry those bytes if it can.
    pub(crate) is_urgent: bool,
    /// The id of the first try, if the caller has chosen one.
    pub(crate) id: Option<RequestId>,
    /// The lease that makes the commit, whose write delegation is therefore not recalled.
    pub(crate) lease: Option<LeaseId>,
    /// With a lease: the lowest `since` of its commits that may yet be repeated under their ids.
    pub(crate) repeatable_since: u64,
}

/// A file, directory or symlink to be made. It belongs to root unless [`Create::owner`] says otherwise.
#[derive(Debug, Clone)]
pub struct Create(pub(crate) proto::Create);

impl Create {
    /// An empty blob with mode `0o644`.
    pub fn blob() -> Self {
        Self(proto::Create { kind: proto::Kind::Blob.into(), mode: 0o644, ..Default::default() })
    }

    /// An empty directory with mode `0o755`.
    pub fn directory() -> Self {
        Self(proto::Create { kind: proto::Kind::Directory.into(), mode: 0o755, ..Default::default() })
    }

    pub fn symlink(to: impl AsRef<[u8]>) -> Self {
        let symlink = Bytes::copy_from_slice(to.as_ref());
        Self(proto::Create { kind: proto::Kind::Symlink.into(), mode: 0o777, symlink, ..Default::default() })
    }

    /// A FIFO, a socket or a device, with mode `0o644`.
    pub fn special(kind: Kind, device: u64) -> Self {
        Self(proto::Create { kind: kind.to_proto().into(), device, ..Self::blob().0 })
    }

    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self(proto::Create { mode, ..self.0 })
    }

    /// Sets the owner. In a set-group-id directory, the directory's group overrides `gid`.
    #[must_use]
    pub fn owner(self, uid: u32, gid: u32) -> Self {
        Self(proto::Create { uid, gid, ..self.0 })
    }

    /// Succeeds also if a file of the same kind is there already, and leaves that file as it is.
    #[must_use]
    pub fn may_exist(self) -> Self {
        Self(proto::Create { may_exist: true, ..self.0 })
    }

    /// Also makes any missing parent directories.
    #[must_use]
    pub fn parents(self) -> Self {
        Self(proto::Create { parents: true, ..self.0 })
    }
}

/// Attributes to set. Fields that are `None` stay as they are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAttributes {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

impl Commit {
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of changes.
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub(crate) fn with_change(mut self, target: impl Into<Target>, action: Action) -> Self {
        self.changes.push(proto::Change {
            target: Some(target.into().into_proto()),
            action: Some(action),
            ..Default::default()
        });
        self
    }

    /// Adds another commit's changes after these.
    #[must_use]
    pub fn then(mut self, later: Self) -> Self {
        let moved = |write: SmallWrite| SmallWrite { change: self.changes.len() + write.change, ..write };
        self.small_writes.extend(later.small_writes.into_iter().map(moved));
        self.changes.extend(later.changes);
        self.contents.extend(later.contents);
        self
    }

    #[must_use]
    pub fn create(self, target: impl Into<Target>, create: Create) -> Self {
        self.with_change(target, Action::Create(create.0))
    }

    /// Writes to a blob that exists, or that an earlier change makes. A gap before `offset` becomes a hole.
    #[must_use]
    pub fn write(self, target: impl Into<Target>, offset: u64, content: &Content) -> Self {
        self.with_write(target, Some(offset), content)
    }

    /// Writes at the end that the blob has when the commit takes effect. Its [`Outcome`](crate::Outcome) says where.
    #[must_use]
    pub fn append(self, target: impl Into<Target>, content: &Content) -> Self {
        self.with_write(target, None, content)
    }

    fn with_write(mut self, target: impl Into<Target>, offset: Option<u64>, content: &Content) -> Self {
        let extents = content.reader.extents.iter().map(|extent| (*extent).into()).collect();
        self.contents.push(content.clone());
        self.with_change(target, Action::Write(proto::Write { offset, length: content.length(), extents, epoch: 0 }))
    }

    /// Cuts a blob short, or makes it longer by a hole.
    #[must_use]
    pub fn truncate(self, target: impl Into<Target>, size: u64) -> Self {
        self.set_attributes(target, SetAttributes { size: Some(size), ..SetAttributes::default() })
    }

    /// Makes a range a hole. The blob's size stays as it is.
    #[must_use]
    pub fn punch(self, target: impl Into<Target>, offset: u64, length: u64) -> Self {
        self.with_change(target, Action::Punch(proto::Punch { offset, length }))
    }

    #[must_use]
    pub fn set_attributes(self, target: impl Into<Target>, set: SetAttributes) -> Self {
        let SetAttributes { size, mode, uid, gid, accessed, modified } = set;
        let accessed = accessed.map(nanoseconds);
        let modified = modified.map(nanoseconds);
        self.with_change(
            target,
            Action::SetAttributes(proto::SetAttributes { size, mode, uid, gid, accessed, modified }),
        )
    }

    /// Unlinks anything but a directory.
    #[must_use]
    pub fn remove_file(self, target: impl Into<Target>) -> Self {
        self.remove(target, Scope::NotDirectory)
    }

    /// Removes an empty directory.
    #[must_use]
    pub fn remove_directory(self, target: impl Into<Target>) -> Self {
        self.remove(target, Scope::EmptyDirectory)
    }

    /// Removes a file, or a directory with everything below it.
    #[must_use]
    pub fn remove_tree(self, target: impl Into<Target>) -> Self {
        self.remove(target, Scope::Tree)
    }

    fn remove(self, target: impl Into<Target>, scope: Scope) -> Self {
        self.with_change(target, Action::Remove(proto::Remove { scope: scope.into() }))
    }

    /// Renames as POSIX does: a file replaces a file, and a directory an empty directory.
    #[must_use]
    pub fn rename(self, from: impl Into<Target>, to: impl Into<Target>) -> Self {
        self.with_change(from, Action::Rename(proto::Rename { to: Some(to.into().into_proto()), no_replace: false }))
    }

    /// Renames unless the new name is taken.
    #[must_use]
    pub fn rename_no_replace(self, from: impl Into<Target>, to: impl Into<Target>) -> Self {
        self.with_change(from, Action::Rename(proto::Rename { to: Some(to.into().into_proto()), no_replace: true }))
    }

    /// Swaps two names, which must both exist.
    #[must_use]
    pub fn exchange(self, target: impl Into<Target>, other: impl Into<Target>) -> Self {
        self.with_change(target, Action::Exchange(other.into().into_proto()))
    }

    /// Gives a file another name: a hard link.
    #[must_use]
    pub fn link(self, target: impl Into<Target>, new_name: impl Into<Target>) -> Self {
        self.with_change(target, Action::Link(new_name.into().into_proto()))
    }

    /// Sets an extended attribute. With `exists`, the attribute must be there already (`true`), or must not (`false`).
    #[must_use]
    pub fn set_xattr(self, target: impl Into<Target>, name: &[u8], value: &[u8], exists: Option<bool>) -> Self {
        let name = Bytes::copy_from_slice(name);
        let value = Some(Bytes::copy_from_slice(value));
        self.with_change(target, Action::SetXattr(proto::SetXattr { name, value, exists }))
    }

    #[must_use]
    pub fn remove_xattr(self, target: impl Into<Target>, name: &[u8]) -> Self {
        self.with_change(
            target,
            Action::SetXattr(proto::SetXattr { name: Bytes::copy_from_slice(name), value: None, exists: None }),
        )
    }

    /// Makes the commit fail with `Conflict` unless the target is still as it was at `version`, or still absent.
    ///
    /// Changes to other files do not matter. Once `version` has expired, the condition holds only if it is the
    /// target's own [`version`](crate::Attributes::version).
    #[must_use]
    pub fn require(self, target: impl Into<Target>, version: Version) -> Self {
        self.with_change(target, Action::Require(proto::Require { version, inode: 0 }))
    }

    /// Puts a draft at the target, in place of any directory there, the root included.
    #[must_use]
    pub fn graft(self, target: impl Into<Target>, draft: &Draft) -> Self {
        self.with_change(target, Action::Graft(proto::Graft { draft: Some(draft.id) }))
    }
}
