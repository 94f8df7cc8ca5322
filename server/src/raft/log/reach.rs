//! How far the log is known to have reached. Everything here blocks.

use std::io::IoSlice;
use std::sync::Arc;

use blobweave_core::format::DecodeError;
use blobweave_proto::Result;

use crate::disk::{Disk, File};
use crate::raft::{proto, record};

const NAME: &str = "reach";

/// The file `reach` is one record of [`proto::Reach`], overwritten in place. It tells a log whose last file was deleted
/// or shortened from one that just ends there.
///
/// It is raised after entries are synced, without a sync of its own, and lowered durably before any are dropped. So a
/// power loss may leave it behind or torn, which hides some damage, but never ahead of a sound log.
pub struct Reach {
    disk: Arc<dyn Disk>,
    file: Arc<dyn File>,
    end: u64,
}

impl Reach {
    /// Refuses a log that ends before an entry which it once had on disk.
    pub fn check(disk: &dyn Disk, end: u64) -> Result<()> {
        match disk.read(NAME)?.map(|bytes| record::decode::<proto::Reach>(&bytes)) {
            Some(Ok(reach)) if reach.end > end => {
                let cause = format!("entries {end} to {} are missing from the end of its log", reach.end - 1);
                Err(record::damaged(disk, "", &cause))
            }
            None | Some(Ok(_) | Err(DecodeError::Corrupt(_))) => Ok(()),
            Some(Err(newer)) => Err(record::unreadable(disk, NAME, newer)),
        }
    }

    /// The log must be synced up to `end`.
    pub fn begin(disk: Arc<dyn Disk>, end: u64) -> Result<Self> {
        disk.replace(NAME, &record::encode(&proto::Reach { end }))?;
        let file = disk.open(NAME).map_err(|error| disk.failure("open", NAME, error))?;
        Ok(Self { disk, file, end })
    }

    /// To be called after the log has grown, and before it shrinks.
    pub fn set(&mut self, end: u64) -> Result<()> {
        let lowered = end < std::mem::replace(&mut self.end, end);
        let written = self.file.write_at(0, &mut [IoSlice::new(&record::encode(&proto::Reach { end }))]);
        let synced = written.and_then(|()| if lowered { self.file.sync() } else { Ok(()) });
        synced.map_err(|error| self.disk.failure("write", NAME, error))
    }
}
