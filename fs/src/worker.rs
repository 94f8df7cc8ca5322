//! Mounting and unmounting.

use std::path::Path;

use blobweave_client::{Error, ErrorKind, Result, Revision, Volume};

/// Serves any number of mounts within one memory budget.
#[derive(Debug, Clone, Default)]
pub struct Worker(());

/// What a mount shows, and to whom.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Any but the newest is read-only.
    pub revision: Revision,
    pub read_only: bool,
    /// Lets in users other than the one who mounts.
    pub allow_other: bool,
}

/// A mounted volume.
#[derive(Debug)]
pub struct Mount(());

impl Worker {
    pub fn new(_budget_bytes: usize) -> Self {
        Self(())
    }

    pub async fn mount(&self, _volume: Volume, _dir: &Path, _options: MountOptions) -> Result<Mount> {
        Err(Error::new(ErrorKind::Internal, "this build cannot mount yet"))
    }
}

impl Mount {
    /// Commits all that was written before the call.
    pub async fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// Returns once the data is durable.
    pub async fn unmount(self) -> Result<()> {
        Ok(())
    }

    /// Waits until someone else has unmounted it.
    pub async fn ended(&self) {}
}
