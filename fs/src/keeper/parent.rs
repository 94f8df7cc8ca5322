//! A keeper whose worker is its child. A byte on the child's stdin asks it to unmount.

use std::io::{self, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use blobweave_client::{Error, ErrorKind, Result};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Keeper;

/// A worker that crashes by itself this often in a row, each time this soon, is not started again.
const MOST_CRASHES: usize = 5;
const SOON: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);
/// What Rust exits with after a panic.
const PANICKED: i32 = 101;

impl Keeper {
    /// Runs a worker, and another whenever one is killed, crashes or fails while a mount is kept. It returns the exit
    /// code of the last. The worker must call [`stop_with_keeper`].
    pub async fn supervise(&self, worker: std::process::Command, stop: &CancellationToken) -> Result<i32> {
        let (mut worker, mut crashes) = (Command::from(worker), 0);
        loop {
            let (began, failure) = (Instant::now(), |error| Error::io("cannot run the mount's worker", error));
            let status = watch(worker.stdin(Stdio::piped()).spawn().map_err(failure)?, stop).await.map_err(failure)?;
            if let Some(code) = status.code().filter(|code| *code != PANICKED) {
                if code == 0 || self.mounts() == 0 || stop.is_cancelled() {
                    return Ok(code);
                }
                // It has said why. What kept it from taking the mount over may pass, and the mount holds writes.
                stop.run_until_cancelled(tokio::time::sleep(RETRY)).await;
                continue;
            }
            crashes = if status.signal() == Some(libc::SIGKILL) || began.elapsed() > SOON { 0 } else { crashes + 1 };
            if self.mounts() == 0 || crashes == MOST_CRASHES {
                let message = format!(
                    "the mount's worker has died ({status}) and cannot be replaced, so what was not committed is \
                     lost: remove the mount with `umount` or `fusermount3 -u`, and mount it anew"
                );
                return Err(Error::new(ErrorKind::Internal, message));
            }
            tracing::warn!("the mount's worker has died ({status}), and another takes over");
        }
    }
}

async fn watch(mut child: Child, stop: &CancellationToken) -> io::Result<ExitStatus> {
    let mut stdin = child.stdin.take();
    if stop.run_until_cancelled(child.wait()).await.is_none()
        && let Some(stdin) = &mut stdin
    {
        drop(stdin.write_all(b"\n").await);
    }
    child.wait().await
}

/// For the child of [`Keeper::supervise`]: cancels `stop` when the keeper asks for that, or has died. A keeper that
/// asks and then goes wants no waiting, and the process ends at once.
pub fn stop_with_keeper(stop: CancellationToken) {
    std::thread::spawn(move || {
        let next = || io::stdin().read_exact(&mut [0]).is_ok();
        let was_asked = next();
        stop.cancel();
        if was_asked && !next() {
            std::process::exit(1);
        }
    });
}
