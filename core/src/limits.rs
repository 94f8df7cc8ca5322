//! The limits that users can meet, and the checks whose errors name them.

use crate::Invalid;

/// The longest name of a file, in bytes.
pub const NAME_BYTES: usize = 255;
/// The longest path in a request, and the longest target of a symlink.
pub const PATH_BYTES: usize = 4095;
/// The longest name of a volume, tag, tenant, pool, host or zone.
pub const LABEL_BYTES: usize = 253;
/// The most hard links to one file.
pub const LINKS: usize = 1024;
/// The names and values of one file's extended attributes, together.
pub const XATTR_BYTES: usize = 128 << 10;
/// The most locked ranges in one file.
pub const LOCKS: usize = 4096;
/// The most locked ranges in all files of a volume.
pub const LOCKS_PER_VOLUME: usize = 131_072;
/// The most leases on one volume. Each writable mount has one.
pub const LEASES: usize = 16_384;
/// The most tags of one volume.
pub const TAGS: usize = 16_384;
/// The most rollbacks in the history that a volume keeps.
pub const ROLLBACKS: usize = 4096;
/// The longest chain of branches that a rollback may make. The leader flattens chains in the background.
pub const UNFLATTENED_BRANCHES: usize = 64;
/// How far below the root a directory may lie that another is moved into.
pub const DIRECTORY_DEPTH: usize = 4096;
/// The most grants in a cluster.
pub const GRANTS: u64 = 16_384;
pub const VOLUMES_PER_GRANT: usize = 256;
/// The most versions, the most drafts and the most tenants that one client's session holds.
pub const HOLDS_PER_SESSION: usize = 65_536;
/// The largest blob: 16 PiB.
pub const BLOB_BYTES: u64 = 1 << 54;
pub const MIN_PAGE_BYTES: u64 = 4 << 10;
pub const MAX_PAGE_BYTES: u64 = 64 << 20;
pub const CHANGES_PER_COMMIT: usize = 8192;
/// The most names in all paths of one commit, and the most directories above those that it moves.
pub const NAMES_PER_COMMIT: usize = 1 << 20;
/// The most that one commit writes of inodes, entries and extended attributes. Each change rewrites its file's.
pub const REWRITTEN_BYTES_PER_COMMIT: usize = 64 << 20;
/// The most extents in the message of one commit. The SDK stores a write of more than [`EXTENTS_PER_WRITE`] as lists.
pub const EXTENTS_PER_COMMIT: usize = 32_768;
pub const EXTENTS_PER_WRITE: usize = 32;
/// The longest tail. A commit that finds the tail this long is refused with `Busy`, and retried after a weave.
pub const TAIL_EXTENTS: usize = 1024;
/// The most that a mount with a write delegation may have acknowledged and not yet committed. A volume can exceed its
/// size by this much.
pub const DELEGATED_BYTES: u64 = 8 << 20;
/// The most files that such a mount may have created and not yet committed.
pub const DELEGATED_FILES: usize = 1024;
/// The metadata that counts as one inode. It is what a name costs, and about what its rows take at most.
pub const INODE_BYTES: u64 = 1024;
/// The most volumes that one request tags together.
pub const VOLUMES_TAGGED_TOGETHER: usize = 4096;
/// The keys and values of the options that one request gives a volume, together.
pub const OPTION_BYTES: usize = 4096;
/// The largest request for a change that is neither a commit nor a part of a draft.
pub const SMALL_REQUEST_BYTES: usize = 128 << 10;
/// The most protobuf fields in one request. Each element of a repeated field counts.
pub const FIELDS_PER_REQUEST: usize = 1 << 18;
/// The most values in one put, touch or get.
pub const VALUES_PER_CALL: usize = 32_768;
/// The most calls of one grant that are in progress on one server.
pub const GRANT_CALLS: usize = 32_768;
/// The most memory that the unanswered puts of one grant take on one store.
pub const GRANT_PUT_BYTES: usize = 512 << 20;
/// The most memory that the other unanswered requests of one grant take on one server, and so its unsent replies.
pub const GRANT_MESSAGE_BYTES: usize = 256 << 20;
/// More than any node or list takes, raw or stored.
pub const NODE_BYTES: usize = 64 << 10;
/// The most raw bytes of the page that a commit carries.
pub const CARRIED_PAGE_BYTES: usize = 64 << 10;
/// A listing can say where the bytes of a file of up to this size are.
pub const HINTED_FILE_BYTES: u64 = 128 << 10;
/// The largest request on a multiplexed stream: a commit with its page.
pub const SMALL_CALL_BYTES: usize = 96 << 10;
/// The most unanswered calls on one multiplexed stream.
pub const CALLS_PER_STREAM: usize = 256;
/// The largest message to or from a version manager.
pub const MANAGER_MESSAGE_BYTES: usize = 16 << 20;
/// The largest message to or from a store: a batch that ends with a page of the largest size.
pub const STORE_MESSAGE_BYTES: usize = 80 << 20;

/// How many inodes a volume of this size may use. That is four times what ext4 gives a large disk.
pub fn inode_allowance(size_bytes: u64) -> u64 {
    const BASE_INODES: u64 = 16_384;
    const SIZE_BYTES_PER_INODE: u64 = 4096;
    BASE_INODES + size_bytes / SIZE_BYTES_PER_INODE
}

/// A byte range ends past [`BLOB_BYTES`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "{length} bytes at offset {offset} end past the limit on a blob's size, {BLOB_BYTES} bytes (16 PiB): use a smaller offset"
)]
pub struct PastTheEnd {
    offset: u64,
    length: u64,
}

/// The end of a byte range, if a blob can be that long.
pub fn range_end(offset: u64, length: u64) -> Result<u64, PastTheEnd> {
    offset.checked_add(length).filter(|end| *end <= BLOB_BYTES).ok_or(PastTheEnd { offset, length })
}

/// Checks the name of a volume, tag, tenant, pool, host, zone or grant. `what` says which, for the error message.
pub fn check_label(what: &str, label: &str) -> Result<(), Invalid> {
    if label.len() > LABEL_BYTES {
        return Err(Invalid(format!("a {what} name of {} bytes is over the limit of {LABEL_BYTES}", label.len())));
    }
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !label.starts_with(|c: char| c.is_ascii_alphanumeric()) || !label.chars().all(allowed) {
        return Err(Invalid(format!(
            "{label:?} is not a valid {what} name: use ASCII letters, digits, '-', '_' and '.', and begin with a \
             letter or digit"
        )));
    }
    Ok(())
}
