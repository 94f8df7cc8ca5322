//! How far the Raft log may grow before it is compacted.

/// The log takes no more than one in this many bytes of its disk, unless that is less than [`MIN_LOG_BYTES`].
const DISK_SHARE: u64 = 8;
const MIN_LOG_BYTES: u64 = 1 << 20;
/// Only whole segments are purged, so a full log is spread over at least this many.
const MIN_SEGMENTS: u64 = 16;

/// A log over either limit is compacted to half of that limit. A member that was away can catch up from that half
/// without a snapshot.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub entries: u64,
    pub bytes: u64,
    /// The size at which the log rolls over to a new file.
    pub segment_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { entries: 500_000, bytes: 128 << 20, segment_bytes: 8 << 20 }
    }
}

impl Limits {
    /// Lowers the limits to suit a small disk.
    pub(crate) fn scaled_to_disk(self, disk_bytes: u64) -> Self {
        let bytes = self.bytes.min((disk_bytes / DISK_SHARE).max(MIN_LOG_BYTES));
        Self { bytes, segment_bytes: self.segment_bytes.min(bytes / MIN_SEGMENTS), ..self }
    }
}
