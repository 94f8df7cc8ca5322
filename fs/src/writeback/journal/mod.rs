//! The write-ahead journal: all that the next worker needs to go on where this one died.
//!
//! It has two parts. [`Records`] are small facts in a memory file, which the keeper holds open. The [`JournalDir`] on
//! the local disk has a [`FileLog`] for each file with pending changes, and the pipeline's log.
//!
//! The journal guards against the death of a process and not of the host, so nothing in it is synced. A signal cannot
//! split a write within one memory page, and each record and log entry is written by one such write.

mod directory;
mod entry;
mod key;
mod log;
mod records;
mod values;

use blobweave_client::internal::RequestId;

pub(crate) use self::directory::JournalDir;
pub(crate) use self::entry::LogEntry;
pub(crate) use self::key::{Key, LockOwner};
pub(crate) use self::log::{FileLog, Replayed};
pub(crate) use self::records::{DESCRIPTION_BYTES, Records};
pub(crate) use self::values::{HandleRecord, LockRecord, Losses, OrphanLog, PastVersionRecord, PipelineRecord};
use crate::backend::Volume;
use crate::base::CallId;

/// The size of a record and of a log entry. It divides a memory page, so none of them spans two.
const RECORD_BYTES: usize = 64;

/// A mount without a keeper stores no records, and has a directory only if its writes are staged.
pub(crate) struct Journal {
    pub(crate) records: Records,
    pub(crate) dir: Option<JournalDir>,
    /// Whether no earlier worker has had this journal.
    pub(crate) is_new: bool,
}

impl Journal {
    /// The id for the commit that `key` names. It stays the same, for the next worker too, until the key is removed.
    /// Without a keeper there is no next worker, and the SDK's own ids are enough.
    pub(super) fn commit_id(&self, key: Key, volume: &Volume) -> Option<RequestId> {
        if !self.records.are_stored() {
            return None;
        }
        Some(self.records.commit_id(key).unwrap_or_else(|| {
            let id = volume.request_id();
            self.records.set_commit_id(key, id);
            id
        }))
    }

    /// Removes the records of a call once the kernel has its reply, and so will not resend it.
    pub(crate) fn forget_call(&self, call: CallId) {
        for key in [Key::CallCommit(call), Key::Appended(call), Key::Created(call)] {
            self.records.remove(key);
        }
    }
}
