//! What outlives a mount's worker: small records in shared memory, and each file's pending changes on the local disk.
//!
//! It guards against the death of a process and not of the host, so nothing in it is synced. A signal cannot split a
//! write within one memory page, and every step that matters is one such write.

mod folder;
mod log;
mod records;

use blobweave_client::Client;
use blobweave_client::internal::{ClientExt, RequestId};
use blobweave_core::id::ValueName;

pub(crate) use self::folder::Folder;
pub(crate) use self::log::{Log, Step};
pub(crate) use self::records::{Description, Key, Records};

/// One request of the kernel. It has the same number when it is sent again to the next worker.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Call(pub(crate) u64);

/// A mount without a keeper has no records, and a folder only if its writes are staged.
pub(crate) struct Journal {
    pub(crate) records: Records,
    pub(crate) folder: Option<Folder>,
    /// No earlier worker has had it.
    pub(crate) is_new: bool,
}

impl Journal {
    /// The id for a commit. It stays the same, for the next worker too, until the key is removed.
    pub(crate) fn commit_id(&self, key: Key, client: &Client) -> Option<RequestId> {
        if let Some([high, low, since, ..]) = self.records.get(key) {
            return Some(RequestId { random: u128::from(high) << 64 | u128::from(low), since });
        }
        let id = self.records.are_kept().then(|| client.request_id())?;
        self.records.put(key, [(id.random >> 64) as u64, id.random as u64, id.since]);
        Some(id)
    }

    /// The kernel has its answer, and will not ask again.
    pub(crate) fn answered(&self, call: Call) {
        [Key::Call, Key::Appended, Key::Made].into_iter().for_each(|key| self.records.remove(key(call)));
    }
}

/// The unit of both records and logs. It divides a memory page.
pub(crate) type Words = [u64; 8];
pub(crate) const WORDS_BYTES: usize = size_of::<Words>();

pub(crate) fn encode(words: Words) -> [u8; WORDS_BYTES] {
    std::array::from_fn(|at| words[at / 8].to_le_bytes()[at % 8])
}

pub(crate) fn decode(bytes: &[u8; WORDS_BYTES]) -> Words {
    std::array::from_fn(|at| u64::from_le_bytes(bytes.as_chunks().0[at]))
}

/// Fills up with zeros.
pub(crate) fn padded<const N: usize>(words: &[u64]) -> [u64; N] {
    std::array::from_fn(|at| words.get(at).copied().unwrap_or_default())
}

/// For what the next worker compares, which may be of another release. The standard library's hash can change.
pub(crate) fn lasting_hash(bytes: &[u8]) -> u64 {
    let hash = ValueName::of_content(bytes).0;
    u64::from_be_bytes(std::array::from_fn(|at| hash[at]))
}
