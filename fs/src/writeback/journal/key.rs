//! The keys of the journal's records. The `values` module has what each holds.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::{CallId, HandleId, InodeNumber};

/// A process or an open file, as the kernel names the owner of a lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct LockOwner {
    pub(crate) id: u64,
    /// Whether this owns `flock` locks. Those never conflict with `fcntl` locks, even under one id.
    pub(crate) whole_file: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    /// The mount's lease.
    Lease,
    /// An open file.
    Handle(HandleId),
    /// The id of the commit that a call makes.
    CallCommit(CallId),
    /// An append that is in its file's log, or committed, and whose reply the kernel lacks. It has no value.
    Appended(CallId),
    /// The id of the commit that is being made of a file's log.
    FileCommit(InodeNumber),
    /// How often a file's pending changes were lost, and why.
    Losses(InodeNumber),
    /// The version that an open file is being read from.
    BaseVersion(InodeNumber),
    /// An open file that is being removed through this mount, or has been.
    Orphan(InodeNumber),
    /// A past version that is in use below `.versions`, by its slot.
    PastVersion(u64),
    /// A holder of locks on a file.
    Lock(InodeNumber, LockOwner),
    /// The extent of the pipeline's log. While this exists, the mount may hold the write delegation.
    Pipeline,
    /// The id of the commit that is being made of the pipeline's batch.
    BatchCommit,
    /// The inode that a call has created or removed, or was about to, through the pipeline.
    Pipelined(CallId),
    /// The pipeline has lost a change, and no program has been told. It has no value.
    PipelineLoss,
}

/// The stored number of each kind of key. A free slot has 0.
mod kind {
    pub const LEASE: u64 = 1;
    pub const HANDLE: u64 = 2;
    pub const CALL_COMMIT: u64 = 3;
    pub const APPENDED: u64 = 4;
    pub const FILE_COMMIT: u64 = 5;
    pub const LOSSES: u64 = 6;
    pub const BASE_VERSION: u64 = 7;
    pub const ORPHAN: u64 = 8;
    pub const PAST_VERSION: u64 = 9;
    pub const RANGE_LOCK: u64 = 10;
    pub const WHOLE_FILE_LOCK: u64 = 11;
    pub const PIPELINE: u64 = 12;
    pub const BATCH_COMMIT: u64 = 13;
    pub const PIPELINED: u64 = 14;
    pub const PIPELINE_LOSS: u64 = 15;
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct StoredKey {
    kind: U64,
    /// The handle, call, inode or slot that the record is about.
    subject: U64,
    lock_owner: U64,
}

impl Key {
    pub(super) fn encode(self) -> StoredKey {
        let stored =
            |kind: u64, subject: u64| StoredKey { kind: kind.into(), subject: subject.into(), lock_owner: U64::ZERO };
        match self {
            Self::Lease => stored(kind::LEASE, 0),
            Self::Handle(handle) => stored(kind::HANDLE, handle.0),
            Self::CallCommit(call) => stored(kind::CALL_COMMIT, call.0),
            Self::Appended(call) => stored(kind::APPENDED, call.0),
            Self::FileCommit(number) => stored(kind::FILE_COMMIT, number.0),
            Self::Losses(number) => stored(kind::LOSSES, number.0),
            Self::BaseVersion(number) => stored(kind::BASE_VERSION, number.0),
            Self::Orphan(number) => stored(kind::ORPHAN, number.0),
            Self::PastVersion(slot) => stored(kind::PAST_VERSION, slot),
            Self::Lock(number, owner) => {
                let kind = if owner.whole_file { kind::WHOLE_FILE_LOCK } else { kind::RANGE_LOCK };
                StoredKey { lock_owner: owner.id.into(), ..stored(kind, number.0) }
            }
            Self::Pipeline => stored(kind::PIPELINE, 0),
            Self::BatchCommit => stored(kind::BATCH_COMMIT, 0),
            Self::Pipelined(call) => stored(kind::PIPELINED, call.0),
            Self::PipelineLoss => stored(kind::PIPELINE_LOSS, 0),
        }
    }

    /// `None` for a free slot.
    pub(super) fn decode(stored: &StoredKey) -> Option<Self> {
        let subject = stored.subject.get();
        let call = CallId(subject);
        let number = InodeNumber(subject);
        let lock = |whole_file| Self::Lock(number, LockOwner { id: stored.lock_owner.get(), whole_file });
        Some(match stored.kind.get() {
            kind::LEASE => Self::Lease,
            kind::HANDLE => Self::Handle(HandleId(subject)),
            kind::CALL_COMMIT => Self::CallCommit(call),
            kind::APPENDED => Self::Appended(call),
            kind::FILE_COMMIT => Self::FileCommit(number),
            kind::LOSSES => Self::Losses(number),
            kind::BASE_VERSION => Self::BaseVersion(number),
            kind::ORPHAN => Self::Orphan(number),
            kind::PAST_VERSION => Self::PastVersion(subject),
            kind::RANGE_LOCK => lock(false),
            kind::WHOLE_FILE_LOCK => lock(true),
            kind::PIPELINE => Self::Pipeline,
            kind::BATCH_COMMIT => Self::BatchCommit,
            kind::PIPELINED => Self::Pipelined(call),
            kind::PIPELINE_LOSS => Self::PipelineLoss,
            _ => return None,
        })
    }

    /// Whether the record holds the id of a commit.
    pub(super) fn is_of_commit(self) -> bool {
        matches!(self, Self::CallCommit(_) | Self::FileCommit(_) | Self::BatchCommit)
    }

    /// The file that the key names, if it names one.
    pub(crate) fn file(self) -> Option<InodeNumber> {
        match self {
            Self::FileCommit(number)
            | Self::Losses(number)
            | Self::BaseVersion(number)
            | Self::Orphan(number)
            | Self::Lock(number, _) => Some(number),
            _ => None,
        }
    }
}
