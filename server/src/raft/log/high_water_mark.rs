//! The log's high-water mark: an index up to which the log is known to have been on disk.
//!
//! The mark lets recovery tell a log whose last segment was deleted or shortened from a log that simply ends there.
//! Every function here blocks.

use std::io::IoSlice;
use std::sync::Arc;

use blobweave_core::format::DecodeError;
use blobweave_proto::Result;

use crate::disk::{Disk, File};
use crate::raft::{proto, record};

/// Holds one record of [`proto::Reach`], which is overwritten in place.
const FILE_NAME: &str = "reach";

/// The mark is raised after entries are synced, without a sync of its own. It is lowered durably before entries are
/// dropped. A power loss may therefore leave the mark too low or torn, which only hides some damage. The mark is never
/// ahead of an intact log.
pub struct HighWaterMark {
    disk: Arc<dyn Disk>,
    file: Arc<dyn File>,
    end: u64,
}

impl HighWaterMark {
    /// Fails if a log that ends at `log_end` has lost entries that were once on disk.
    pub fn check(disk: &dyn Disk, log_end: u64) -> Result<()> {
        let Some(bytes) = disk.read(FILE_NAME)? else { return Ok(()) };
        match record::decode::<proto::Reach>(&bytes) {
            Ok(mark) if mark.end > log_end => {
                let cause = format!("entries {log_end} to {} are missing from the end of its log", mark.end - 1);
                Err(record::damaged(disk, "", &cause))
            }
            // A torn mark proves nothing.
            Ok(_) | Err(DecodeError::Corrupt(_)) => Ok(()),
            Err(newer) => Err(record::unreadable(disk, FILE_NAME, newer)),
        }
    }

    /// Replaces the mark. The log must be synced up to `end`.
    pub fn create(disk: Arc<dyn Disk>, end: u64) -> Result<Self> {
        disk.replace(FILE_NAME, &record::encode(&proto::Reach { end }))?;
        let file = disk.open(FILE_NAME).map_err(|error| disk.failure("open", FILE_NAME, error))?;
        Ok(Self { disk, file, end })
    }

    /// Moves the mark. Call this after the log has grown, and before it shrinks.
    pub fn set(&mut self, end: u64) -> Result<()> {
        let is_lowered = end < self.end;
        self.end = end;

        let failure = |error| self.disk.failure("write", FILE_NAME, error);
        let bytes = record::encode(&proto::Reach { end });
        self.file.write_at(0, &mut [IoSlice::new(&bytes)]).map_err(failure)?;
        if is_lowered {
            self.file.sync().map_err(failure)?;
        }
        Ok(())
    }
}
