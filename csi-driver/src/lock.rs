//! Locks by which the driver's pods on one host know of each other. Each ends with its file or its process.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use crate::error::{Error, Result};

const PAUSE: Duration = Duration::from_millis(20);

/// Waits until nobody else has it. `holder` is for the log.
pub(crate) async fn alone(path: &Path, holder: &str) -> Result<File> {
    take(path, holder, File::try_lock).await
}

/// Waits until nobody has it alone.
pub(crate) async fn shared(path: &Path, holder: &str) -> Result<File> {
    take(path, holder, File::try_lock_shared).await
}

async fn take(path: &Path, holder: &str, try_lock: fn(&File) -> Result<(), TryLockError>) -> Result<File> {
    let file = File::options().append(true).create(true).open(path).map_err(Error::io("create", path))?;
    let mut has_waited = false;
    loop {
        match try_lock(&file) {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(Error::io("lock", path)(error)),
            Err(TryLockError::WouldBlock) if has_waited => tokio::time::sleep(PAUSE).await,
            Err(TryLockError::WouldBlock) => {
                tracing::info!("standing by for as long as {holder} runs");
                has_waited = true;
            }
        }
    }
}
