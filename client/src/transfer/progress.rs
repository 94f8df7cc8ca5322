//! Counting the files and bytes of a transfer, and reporting its progress.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

/// What a transfer tells its callback. Holes count as bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    pub bytes: u64,
    /// `None` for the put of a stream, and for the get of a tree.
    pub total_bytes: Option<u64>,
}

/// What a transfer moved.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Totals {
    /// The number of blobs and symlinks.
    pub files: u64,
    /// Their size, including holes.
    pub bytes: u64,
}

/// The running totals of one transfer. Clones share them.
#[derive(Clone)]
pub(super) struct Meter(Arc<Counts>);

struct Counts {
    files: AtomicU64,
    bytes: AtomicU64,
    total_bytes: Option<u64>,
    report: Box<dyn Fn(Progress) + Send + Sync>,
}

impl Meter {
    pub(super) fn new(total_bytes: Option<u64>, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self(Arc::new(Counts {
            files: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            total_bytes,
            report: Box::new(report),
        }))
    }

    pub(super) fn add_file(&self) {
        self.0.files.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn add_bytes(&self, more: u64) {
        let bytes = self.0.bytes.fetch_add(more, Ordering::Relaxed).saturating_add(more);
        (self.0.report)(Progress { bytes, total_bytes: self.0.total_bytes });
    }

    pub(super) fn totals(&self) -> Totals {
        Totals { files: self.0.files.load(Ordering::Relaxed), bytes: self.0.bytes.load(Ordering::Relaxed) }
    }
}
