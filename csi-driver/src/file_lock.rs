//! Advisory file locks, through which the driver's pods on one host take turns.
//!
//! A lock is released when its `File` is dropped or its process exits.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use crate::error::{Error, Result};

/// A lock is polled so that the wait can be cancelled. The interval is short and fixed, because pods' I/O stalls from
/// the exit of one node plugin until the next one has its lock.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Waits for an exclusive lock on `path`. `holder` names the process that is waited for, in the log.
pub(crate) async fn exclusive(path: &Path, holder: &str) -> Result<File> {
    acquire(path, holder, File::try_lock).await
}

/// Waits for a shared lock on `path`. `holder` is as for [`exclusive`].
pub(crate) async fn shared(path: &Path, holder: &str) -> Result<File> {
    acquire(path, holder, File::try_lock_shared).await
}

async fn acquire(path: &Path, holder: &str, try_lock: fn(&File) -> Result<(), TryLockError>) -> Result<File> {
    let file = File::options().append(true).create(true).open(path).map_err(Error::io("create", path))?;
    let mut has_logged = false;
    loop {
        match try_lock(&file) {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(Error::io("lock", path)(error)),
            Err(TryLockError::WouldBlock) if has_logged => tokio::time::sleep(POLL_INTERVAL).await,
            Err(TryLockError::WouldBlock) => {
                tracing::info!("standing by for as long as {holder} runs");
                has_logged = true;
            }
        }
    }
}
