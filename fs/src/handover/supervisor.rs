//! A keeper that runs its worker as a child process, as `blobweave mount` does. A byte on the child's stdin asks it to
//! unmount.

use std::io::{self, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use blobweave_client::{Error, ErrorKind, Result};
use futures::future::BoxFuture;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Keeper;

/// A worker that crashes this often in a row, each time within [`CRASH_WINDOW`] of its start, is not started again.
const MAX_CRASHES: usize = 5;
const CRASH_WINDOW: Duration = Duration::from_secs(10);
/// The pause before a worker that has exited with an error is started again.
const RESTART_DELAY: Duration = Duration::from_secs(2);
/// What Rust exits with after a panic.
const PANICKED: i32 = 101;

impl Keeper {
    /// Runs a worker, and another whenever one is killed, crashes or fails while a mount is kept. It returns the exit
    /// code of the last. The worker must call [`stop_with_keeper`].
    pub fn supervise<'a>(
        &'a self,
        worker: std::process::Command,
        stop: &'a CancellationToken,
    ) -> BoxFuture<'a, Result<i32>> {
        Box::pin(self.run_workers(worker.into(), stop))
    }

    async fn run_workers(&self, mut worker: Command, stop: &CancellationToken) -> Result<i32> {
        let mut crashes = 0;
        loop {
            let began = Instant::now();
            let failure = |error| Error::io("cannot run the mount's worker", error);
            let child = worker.stdin(Stdio::piped()).spawn().map_err(failure)?;
            let status = wait_or_stop(child, stop).await.map_err(failure)?;
            if let Some(code) = status.code().filter(|code| *code != PANICKED) {
                if code == 0 || self.mounts() == 0 || stop.is_cancelled() {
                    return Ok(code);
                }
                // The worker has logged why it could not take the mount over. That may pass, and the mount holds
                // writes.
                stop.run_until_cancelled(tokio::time::sleep(RESTART_DELAY)).await;
                continue;
            }

            crashes =
                if status.signal() == Some(libc::SIGKILL) || began.elapsed() > CRASH_WINDOW { 0 } else { crashes + 1 };
            if self.mounts() == 0 || crashes == MAX_CRASHES {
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

/// Waits for the child's exit. If `stop` comes first, it asks the child to unmount.
async fn wait_or_stop(mut child: Child, stop: &CancellationToken) -> io::Result<ExitStatus> {
    let mut stdin = child.stdin.take();
    if stop.run_until_cancelled(child.wait()).await.is_none()
        && let Some(stdin) = &mut stdin
    {
        drop(stdin.write_all(b"\n").await);
    }
    child.wait().await
}

/// For the child of [`Keeper::supervise`]: cancels `stop` when the keeper asks for that, or has died. A keeper that
/// asks and then exits wants no waiting, and this process then ends at once.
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
