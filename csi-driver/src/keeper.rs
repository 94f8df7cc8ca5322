//! The keeper's process, which holds a host's mounts while the node plugin restarts.
//!
//! Two keepers run on one host during an upgrade. The one that started last takes the mounts, and the other stands by.

use std::path::Path;
use std::time::Duration;

use blobweave_fs::Keeper;
use tokio_util::sync::CancellationToken;

use crate::error::Result;
use crate::file_lock;

/// How long a keeper that is told to stop waits for a successor. It is shorter than the pod's grace period.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(50);
const SUCCESSOR_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Holds the mounts of this host's node plugin until `stop`, and then until a successor has taken them.
pub async fn run_keeper(socket: &Path, stop: CancellationToken) -> Result<()> {
    // An active keeper holds this lock shared. A keeper on standby waits to get it exclusively.
    let lock_path = socket.with_added_extension("lock");
    loop {
        let start = async {
            let active_lock = file_lock::shared(&lock_path, "a keeper").await?;
            let keeper = Keeper::start(socket).await?;
            Result::<_>::Ok((active_lock, keeper))
        };
        let Some(started) = stop.run_until_cancelled(start).await else { return Ok(()) };
        let (active_lock, keeper) = started?;
        tracing::info!(mounts = keeper.mounts(), "listening on {}", socket.display());

        let was_replaced = stop.run_until_cancelled(keeper.replaced()).await.is_some();
        if !was_replaced {
            wait_for_successor(&keeper).await;
            return Ok(());
        }

        // A replaced keeper stands by, for two reasons. If it exited, the kubelet would restart it, and it would take
        // the mounts back. And the successor may exit first, as it does when an upgrade is rolled back.
        drop(active_lock);
        drop(keeper);
        let successor_exited = file_lock::exclusive(&lock_path, "the next keeper");
        let Some(standby_lock) = stop.run_until_cancelled(successor_exited).await else { return Ok(()) };
        drop(standby_lock?);
    }
}

/// Waits until the keeper holds no mount, or for [`SUCCESSOR_TIMEOUT`].
async fn wait_for_successor(keeper: &Keeper) {
    let no_mounts_left = async {
        while keeper.mounts() > 0 {
            tokio::time::sleep(SUCCESSOR_POLL_INTERVAL).await;
        }
    };
    if tokio::time::timeout(SUCCESSOR_TIMEOUT, no_mounts_left).await.is_err() {
        tracing::warn!("no keeper has taken over: until one starts, mounts end with the node plugin");
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    /// Waits until `path` has another inode than `previous_inode`, and returns its number. A hard link keeps that
    /// number from being reused.
    async fn wait_for_new_socket(path: &Path, previous_inode: u64) -> u64 {
        loop {
            match std::fs::metadata(path).map(|metadata| metadata.ino()) {
                Ok(inode) if inode != previous_inode => {
                    std::fs::hard_link(path, path.with_extension(inode.to_string())).unwrap();
                    return inode;
                }
                _ => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    }

    #[tokio::test]
    async fn a_replaced_keeper_becomes_active_again_if_its_successor_exits() {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("keeper.sock");
        let stop_first = CancellationToken::new();
        let stop_successor = CancellationToken::new();

        let scenario = async {
            let first_inode = wait_for_new_socket(&socket, 0).await;
            let stop_after_takeover = async {
                let inode = wait_for_new_socket(&socket, first_inode).await;
                stop_successor.cancel();
                inode
            };
            let successor = run_keeper(&socket, stop_successor.clone());
            let (successor_outcome, successor_inode) = tokio::join!(successor, stop_after_takeover);
            successor_outcome.unwrap();

            wait_for_new_socket(&socket, successor_inode).await;
            tokio::net::UnixStream::connect(&socket).await.unwrap();
            stop_first.cancel();
        };
        let both = async { tokio::join!(run_keeper(&socket, stop_first.clone()), scenario) };
        let (first_outcome, ()) = tokio::time::timeout(Duration::from_secs(60), both).await.unwrap();
        first_outcome.unwrap();
    }
}
