//! The write-ahead journal: all that the next worker needs to go on where this one died.
//!
//! It has two parts. [`Records`] are small facts in a memory file, which the keeper holds open. The [`JournalDir`] on
//! the local disk has a [`FileLog`] for each file with pending changes, and the pipeline's log.
//!
//! The journal guards against the death of a process and not of the host, so nothing in it is synced. A signal cannot
//! split a write within one memory page, and each record and log entry is written by one such write.

mod directory;
mod entry;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod key;
mod log;
mod records;
mod space;
mod values;

pub(crate) use self::directory::JournalDir;
pub(crate) use self::entry::LogEntry;
pub(crate) use self::key::{Key, LockOwner};
pub(crate) use self::log::{FileLog, Replayed};
pub(crate) use self::records::{DESCRIPTION_BYTES, Records};
pub use self::space::JournalLimits;
pub(crate) use self::space::JournalSpace;
pub(crate) use self::values::{
    CommitId, HandleRecord, LockRecord, Losses, OrphanLog, PastVersionRecord, PipelineRecord,
};
use crate::backend::{Commit, Lease, Volume};
use crate::base::CallId;

/// The size of a record and of a log entry. It divides a memory page, so none of them spans two.
const RECORD_BYTES: usize = 64;

/// A mount without a keeper stores no records, and may lack a directory. Its logs are then in memory.
pub(crate) struct Journal {
    pub(crate) records: Records,
    pub(crate) dir: Option<JournalDir>,
    /// Whether no earlier worker has had this journal.
    pub(crate) is_new: bool,
}

impl Journal {
    /// Makes a commit idempotent, on behalf of `lease`.
    ///
    /// The commit that `key` names has the same id, for the next worker too, until the key is removed. It also keeps its
    /// lease, under which the cluster stores its reply. Without a keeper there is no next worker, and the SDK's own ids
    /// are enough.
    pub(super) fn identify(&self, commit: &mut Commit, key: Option<Key>, lease: Option<Lease>, volume: &Volume) {
        commit.on_behalf_of = lease;
        commit.repeatable_since = u64::MAX;
        if !self.records.are_stored() {
            return;
        }
        // No commit may pass over an id that has been made and is not recorded yet.
        let _making_id = self.records.making_id.lock();
        let fresh = volume.request_id();
        if let Some(key) = key {
            let current = commit.on_behalf_of.as_ref().map(|lease| lease.id());
            let recorded = self.records.commit_id(key).unwrap_or_else(|| {
                let new = CommitId { id: fresh, lease: current };
                self.records.set_commit_id(key, new);
                new
            });
            commit.id = Some(recorded.id);
            if let Some(earlier) = recorded.lease.filter(|earlier| Some(*earlier) != current) {
                commit.on_behalf_of = Some(volume.resume_lease(earlier));
            }
        }
        let recorded = self.records.begin_commit(key).into_iter().filter_map(|key| self.records.commit_id(key));
        commit.repeatable_since = recorded.map(|recorded| recorded.id.since).fold(fresh.since, u64::min);
    }

    /// Removes the records of a call once the kernel has its reply, and so will not resend it.
    pub(crate) fn forget_call(&self, call: CallId) {
        for key in [Key::CallCommit(call), Key::Appended(call), Key::Pipelined(call)] {
            self.records.remove(key);
        }
    }
}
