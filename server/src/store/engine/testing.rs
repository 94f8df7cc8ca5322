//! What the store's unit tests need in order to observe the engine's files and to damage them. It exposes no lock.

use std::path::PathBuf;

use blobweave_core::id::Epoch;
use blobweave_proto::Result;

use super::record::{self, SegmentId};
use super::{Engine, recover, segments, stamps};
use crate::disk::Database;

pub const EPOCH_FILE: &str = stamps::FILE;
pub const HEADER_BYTES: usize = record::HEADER_BYTES;
pub const INDEX: &str = recover::INDEX;

pub fn segment_file_name(segment: SegmentId) -> String {
    segments::file_name(segment)
}

impl Engine {
    pub fn segment_path(&self, segment: SegmentId) -> PathBuf {
        self.dir.disk.describe(&segments::file_name(segment)).into()
    }

    /// The segments in the directory, whether or not the index knows them.
    pub fn segment_files(&self) -> Result<Vec<SegmentId>> {
        self.segments.list()
    }

    /// How many values are written and await an fsync.
    pub fn unsynced_values(&self) -> usize {
        self.state.lock().unsynced.len()
    }

    /// The index's rows. Writes to them pass by the totals in memory, as damage on the disk would.
    pub fn index_database(&self) -> &dyn Database {
        &*self.database
    }

    /// Writes the epoch file as the first stamp of `epoch` would.
    pub fn raise_epoch(&self, epoch: Epoch) -> Result<()> {
        self.stamps.raise(epoch)
    }
}
