//! The keeper's pod. Of two on one host, the one that started last has the mounts.

use std::path::Path;
use std::time::Duration;

use blobweave_fs::Keeper;
use tokio_util::sync::CancellationToken;

use crate::error::Result;
use crate::lock;

/// For how long a keeper that is told to stop waits for the next. It is within the pod's grace period.
const SUCCESSOR_PATIENCE: Duration = Duration::from_secs(50);
const SUCCESSOR_PAUSE: Duration = Duration::from_millis(200);

/// Holds the mounts of this host's node plugin until `stop`, and then until the next keeper has them.
pub async fn run_keeper(socket: &Path, stop: CancellationToken) -> Result<()> {
    let path = socket.with_added_extension("lock");
    loop {
        let start = async { Result::<_>::Ok((lock::shared(&path, "a keeper").await?, Keeper::start(socket).await?)) };
        let Some((on_duty, keeper)) = stop.run_until_cancelled(start).await.transpose()? else { return Ok(()) };
        tracing::info!(mounts = keeper.mounts(), "listening on {}", socket.display());
        if stop.run_until_cancelled(keeper.replaced()).await.is_none() {
            await_successor(&keeper).await;
            return Ok(());
        }
        // If it ended now, the kubelet would start it again, and it would take the mounts back. And its successor may
        // yet go first, as when an upgrade is undone.
        drop((on_duty, keeper));
        if stop.run_until_cancelled(lock::alone(&path, "the next keeper")).await.transpose()?.is_none() {
            return Ok(());
        }
    }
}

async fn await_successor(keeper: &Keeper) {
    let needless = async {
        while keeper.mounts() > 0 {
            tokio::time::sleep(SUCCESSOR_PAUSE).await;
        }
    };
    if tokio::time::timeout(SUCCESSOR_PATIENCE, needless).await.is_err() {
        tracing::warn!("no keeper has taken over: until one starts, mounts end with the node plugin");
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    /// Waits until the path leads to another socket, and keeps that one's number from being used again.
    async fn next_socket(path: &Path, before: u64) -> u64 {
        loop {
            match std::fs::metadata(path).map(|found| found.ino()) {
                Ok(now) if now != before => {
                    std::fs::hard_link(path, path.with_extension(now.to_string())).unwrap();
                    return now;
                }
                _ => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    }

    #[tokio::test]
    async fn a_replaced_keeper_goes_back_on_duty_if_its_successor_ends() {
        let directory = tempfile::tempdir().unwrap();
        let (socket, [old, new]) = (directory.path().join("keeper.sock"), [(); 2].map(|()| CancellationToken::new()));
        let others = async {
            let first = next_socket(&socket, 0).await;
            let replace = async {
                let second = next_socket(&socket, first).await;
                new.cancel();
                second
            };
            let (ended, second) = tokio::join!(run_keeper(&socket, new.clone()), replace);
            ended.unwrap();
            next_socket(&socket, second).await;
            tokio::net::UnixStream::connect(&socket).await.unwrap();
            old.cancel();
        };
        let both = async { tokio::join!(run_keeper(&socket, old.clone()), others).0 };
        tokio::time::timeout(Duration::from_secs(60), both).await.unwrap().unwrap();
    }
}
