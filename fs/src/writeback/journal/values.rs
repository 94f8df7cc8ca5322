//! The value of each kind of record: its stored layout, and typed accessors on [`Records`].

use std::ops::Range;

use blobweave_client::internal::RequestId;
use blobweave_client::{ErrorKind, InodeId, Version};
use blobweave_core::id::LeaseId;
use blobweave_proto::convert::{nanoseconds, timestamp};
use jiff::Timestamp;
use zerocopy::little_endian::{I64, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Key, LockOwner, Records};
use crate::base::{CallId, Error, HandleId, InodeNumber};

#[derive(Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct HandleRecord {
    pub(crate) number: U64,
    /// From `Access::to_bits`.
    pub(crate) access: U64,
    /// The file's count of losses when it was opened.
    pub(crate) losses_at_open: U64,
}

#[derive(Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct PastVersionRecord {
    /// The hash of the version's name below `.versions`.
    pub(crate) name_hash: U64,
    pub(crate) version: U64,
}

/// Positions in the pipeline's log.
#[derive(Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct PipelineRecord {
    /// Where the first item begins that is not yet committed.
    pub(crate) start: U64,
    /// Where the batch ends that is being committed, or `start`.
    pub(crate) batch_end: U64,
    pub(crate) end: U64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct LockRecord {
    pub(crate) handle: HandleId,
    pub(crate) lease: LeaseId,
    pub(crate) exclusive: bool,
    /// The smallest range that covers all of the holder's locks.
    pub(crate) bounds: Range<u64>,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredLock {
    handle: U64,
    lease: U64,
    exclusive: U64,
    start: U64,
    end: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredCommitId {
    random_high: U64,
    random_low: U64,
    since: U64,
    /// 0 for none.
    lease: U64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct CommitId {
    pub(crate) id: RequestId,
    /// The lease on whose behalf the commit was first sent. The first release does not record it.
    pub(crate) lease: Option<LeaseId>,
}

/// How often a file's pending changes were lost, and why they last were.
#[derive(Debug, Clone)]
pub(crate) struct Losses {
    pub(crate) count: u64,
    pub(crate) last: Error,
}

/// Of the error, the journal keeps only as much as decides the errno.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredLosses {
    count: U64,
    cause: U64,
}

const CAUSE_OTHER: u64 = 0;
const CAUSE_STALE: u64 = 1;
const CAUSE_NO_SPACE: u64 = 2;

/// Whether the next worker can rebuild an orphan from its log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OrphanLog {
    Complete = 0,
    /// The log grew too long, or the disk refused an entry.
    Abandoned = 1,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredOrphan {
    log: U64,
    /// 0 in journal format 1, and once the log is abandoned.
    removed: I64,
}

impl Records {
    fn number(&self, key: Key) -> Option<u64> {
        self.get(key).map(U64::get)
    }

    pub(crate) fn lease(&self) -> Option<LeaseId> {
        self.number(Key::Lease).map(LeaseId)
    }

    pub(crate) fn set_lease(&self, lease: LeaseId) {
        self.put(Key::Lease, U64::new(lease.0));
    }

    pub(crate) fn handle(&self, handle: HandleId) -> Option<HandleRecord> {
        self.get(Key::Handle(handle))
    }

    pub(crate) fn set_handle(&self, handle: HandleId, record: HandleRecord) {
        self.put(Key::Handle(handle), record);
    }

    pub(super) fn commit_id(&self, key: Key) -> Option<CommitId> {
        let stored: StoredCommitId = self.get(key)?;
        let random = u128::from(stored.random_high.get()) << 64 | u128::from(stored.random_low.get());
        let lease = Some(LeaseId(stored.lease.get())).filter(|lease| lease.0 != 0);
        Some(CommitId { id: RequestId { random, since: stored.since.get() }, lease })
    }

    pub(crate) fn set_commit_id(&self, key: Key, CommitId { id, lease }: CommitId) {
        let random_high = U64::new((id.random >> 64) as u64);
        let random_low = U64::new(id.random as u64);
        let lease = U64::new(lease.map_or(0, |lease| lease.0));
        self.put(key, StoredCommitId { random_high, random_low, since: id.since.into(), lease });
    }

    pub(crate) fn set_appended(&self, call: CallId) {
        self.put(Key::Appended(call), ());
    }

    pub(crate) fn losses(&self, number: InodeNumber) -> Option<Losses> {
        let stored: StoredLosses = self.get(Key::Losses(number))?;
        let lost = |kind| blobweave_client::Error::new(kind, "writes to the file were lost earlier: open it again");
        let last = match stored.cause.get() {
            CAUSE_STALE => Error::Stale,
            CAUSE_NO_SPACE => lost(ErrorKind::NoSpace).into(),
            _ => lost(ErrorKind::Internal).into(),
        };
        Some(Losses { count: stored.count.get(), last })
    }

    pub(crate) fn set_losses(&self, number: InodeNumber, losses: &Losses) {
        let cause = match &losses.last {
            Error::Stale => CAUSE_STALE,
            Error::Cluster(error) if error.kind() == ErrorKind::NoSpace => CAUSE_NO_SPACE,
            _ => CAUSE_OTHER,
        };
        self.put(Key::Losses(number), StoredLosses { count: losses.count.into(), cause: cause.into() });
    }

    pub(crate) fn base_version(&self, number: InodeNumber) -> Option<Version> {
        self.number(Key::BaseVersion(number))
    }

    pub(crate) fn set_base_version(&self, number: InodeNumber, version: Version) {
        self.put(Key::BaseVersion(number), U64::new(version));
    }

    /// `None` if the file is no orphan.
    pub(crate) fn orphan(&self, number: InodeNumber) -> Option<OrphanLog> {
        let is_complete = self.number(Key::Orphan(number))? == OrphanLog::Complete as u64;
        Some(if is_complete { OrphanLog::Complete } else { OrphanLog::Abandoned })
    }

    pub(crate) fn set_orphan(&self, number: InodeNumber, log: OrphanLog) {
        self.put(Key::Orphan(number), U64::new(log as u64));
    }

    /// Records that a file is an orphan from `removed` on, with a complete log.
    pub(crate) fn begin_orphan(&self, number: InodeNumber, removed: Timestamp) {
        let log = U64::new(OrphanLog::Complete as u64);
        self.put(Key::Orphan(number), StoredOrphan { log, removed: nanoseconds(removed).into() });
    }

    /// When an orphan lost its last name, if that is known.
    pub(crate) fn orphaned_at(&self, number: InodeNumber) -> Option<Timestamp> {
        let removed = self.get::<StoredOrphan>(Key::Orphan(number))?.removed.get();
        (removed != 0).then(|| timestamp(removed))
    }

    pub(crate) fn past_version(&self, slot: u64) -> Option<PastVersionRecord> {
        self.get(Key::PastVersion(slot))
    }

    pub(crate) fn set_past_version(&self, slot: u64, record: PastVersionRecord) {
        self.put(Key::PastVersion(slot), record);
    }

    pub(crate) fn lock(&self, number: InodeNumber, owner: LockOwner) -> Option<LockRecord> {
        let stored: StoredLock = self.get(Key::Lock(number, owner))?;
        Some(LockRecord {
            handle: HandleId(stored.handle.get()),
            lease: LeaseId(stored.lease.get()),
            exclusive: stored.exclusive.get() != 0,
            bounds: stored.start.get()..stored.end.get(),
        })
    }

    pub(crate) fn set_lock(&self, number: InodeNumber, owner: LockOwner, record: LockRecord) {
        let stored = StoredLock {
            handle: record.handle.0.into(),
            lease: record.lease.0.into(),
            exclusive: u64::from(record.exclusive).into(),
            start: record.bounds.start.into(),
            end: record.bounds.end.into(),
        };
        self.put(Key::Lock(number, owner), stored);
    }

    pub(crate) fn pipeline(&self) -> Option<PipelineRecord> {
        self.get(Key::Pipeline)
    }

    pub(crate) fn set_pipeline(&self, record: PipelineRecord) {
        self.put(Key::Pipeline, record);
    }

    pub(crate) fn pipelined_inode(&self, call: CallId) -> Option<InodeId> {
        self.number(Key::Pipelined(call)).map(InodeId)
    }

    pub(crate) fn set_pipelined_inode(&self, call: CallId, inode: InodeId) {
        self.put(Key::Pipelined(call), U64::new(inode.0));
    }

    pub(crate) fn set_pipeline_loss(&self) {
        self.put(Key::PipelineLoss, ());
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::base::fixed::golden;
    use crate::writeback::journal::DESCRIPTION_BYTES;

    const FILE: InodeNumber = InodeNumber(4);
    const FLOCK: LockOwner = LockOwner { id: 9, whole_file: true };
    const FCNTL: LockOwner = LockOwner { id: 9, whole_file: false };
    const LOCK: LockRecord = LockRecord { handle: HandleId(1), lease: LeaseId(2), exclusive: true, bounds: 4..5 };

    fn reloaded(records: &Records) -> Records {
        Records::load(records.file().unwrap().try_clone().unwrap()).unwrap()
    }

    fn handle_record() -> HandleRecord {
        HandleRecord { number: 4.into(), access: 3.into(), losses_at_open: 1.into() }
    }

    #[test]
    fn the_next_worker_finds_the_records_that_were_not_removed() {
        let records = Records::create().unwrap();
        records.set_handle(HandleId(1), handle_record());
        records.set_lease(LeaseId(2));
        records.remove(Key::Handle(HandleId(1)));
        records.set_lock(FILE, FLOCK, LOCK);
        records.set_lease(LeaseId(3));

        let loaded = reloaded(&records);
        assert_eq!(loaded.keys().len(), 2);
        assert_eq!(loaded.lease(), Some(LeaseId(3)));
        assert_eq!(loaded.lock(FILE, FLOCK), Some(LOCK));
    }

    #[test]
    fn every_record_has_its_released_bytes() {
        let id = CommitId { id: RequestId { random: 5 << 64 | 6, since: 7 }, lease: None };
        let no_space = blobweave_client::Error::new(ErrorKind::NoSpace, "full").into();
        let records = Records::create().unwrap();
        records.set_lease(LeaseId(21));
        records.set_handle(HandleId(22), handle_record());
        records.set_commit_id(Key::CallCommit(CallId(23)), id);
        records.set_appended(CallId(24));
        records.set_commit_id(Key::FileCommit(FILE), id);
        records.set_losses(FILE, &Losses { count: 3, last: no_space });
        records.set_losses(InodeNumber(5), &Losses { count: 3, last: Error::Stale });
        records.set_base_version(FILE, 25);
        records.set_orphan(FILE, OrphanLog::Abandoned);
        records.set_past_version(26, PastVersionRecord { name_hash: 27.into(), version: 28.into() });
        records.set_lock(FILE, FCNTL, LOCK);
        records.set_lock(FILE, FLOCK, LOCK);
        records.set_pipeline(PipelineRecord { start: 30.into(), batch_end: 31.into(), end: 32.into() });
        records.set_commit_id(Key::BatchCommit, id);
        records.set_pipelined_inode(CallId(33), InodeId(34));
        records.set_pipeline_loss();

        let released: [&[u64]; 16] = [
            &[1, 0, 0, 21],
            &[2, 22, 0, 4, 3, 1],
            &[3, 23, 0, 5, 6, 7],
            &[4, 24, 0],
            &[5, 4, 0, 5, 6, 7],
            &[6, 4, 0, 3, 2],
            &[6, 5, 0, 3, 1],
            &[7, 4, 0, 25],
            &[8, 4, 0, 1],
            &[9, 26, 0, 27, 28],
            &[10, 4, 9, 1, 2, 1, 4, 5],
            &[11, 4, 9, 1, 2, 1, 4, 5],
            &[12, 0, 0, 30, 31, 32],
            &[13, 0, 0, 5, 6, 7],
            &[14, 33, 0, 34],
            &[15, 0, 0],
        ];
        let released = released.map(golden).concat();
        let mut written = vec![0; released.len()];
        records.file().unwrap().read_exact_at(&mut written, 16 << 10).unwrap();
        assert_eq!(written, released);
        assert_eq!(records.file().unwrap().metadata().unwrap().len(), (DESCRIPTION_BYTES + released.len()) as u64);

        let loaded = reloaded(&records);
        assert!(records.keys().into_iter().all(|key| loaded.contains(key)));
        assert_eq!(loaded.commit_id(Key::BatchCommit), Some(id));
        assert_eq!(loaded.orphan(FILE), Some(OrphanLog::Abandoned));
        assert!(matches!(loaded.losses(InodeNumber(5)), Some(Losses { count: 3, last: Error::Stale })));
    }
}
