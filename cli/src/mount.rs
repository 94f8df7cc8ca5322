//! The `mount` command, which runs as two processes.
//!
//! The process that the user starts is the keeper. It runs the same command line again as the worker, which serves the
//! mount. If the worker dies, the keeper starts another, which resumes the mount.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use blobweave_client::{Client, Config, Place, Revision};
use blobweave_fs::{BlockOptions, FsType, Keeper, Kept, Mount, MountOptions, Worker};
use clap::Args;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::output::{Output, json_name};
use crate::process::interruptible;
use crate::value_parsers::whole_volume;

/// The environment variable that tells a worker where its keeper listens.
const KEEPER_SOCKET_VARIABLE: &str = "BLOBWEAVE_MOUNT_KEEPER";
/// How often a block volume's size is checked.
const RESIZE_POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
pub struct MountArgs {
    /// With @REV, the mount is read-only
    #[arg(value_name = "VOLUME[@REV]", value_parser = whole_volume())]
    place: Place,

    /// The directory to mount it on
    dir: PathBuf,

    /// Refuse writes
    #[arg(long)]
    read_only: bool,

    /// Let other users in, which root's mounts always do
    #[arg(long)]
    allow_other: bool,

    /// Attach it as a raw block device, to which DIR/device then leads
    #[arg(long, conflicts_with = "fs_type")]
    block: bool,

    /// Attach it as a block device, and mount the ext4 or xfs on that. A new volume is formatted
    #[arg(long, value_name = "TYPE")]
    fs_type: Option<FsType>,

    /// A mount option for the ext4 or xfs
    #[arg(short = 'o', long = "option", value_name = "OPTION", requires = "fs_type")]
    options: Vec<String>,

    /// Where writes wait on the local disk until they are committed
    #[arg(long, value_name = "DIR", env = "BLOBWEAVE_JOURNAL_DIR", default_value = "/var/tmp")]
    journal_dir: PathBuf,
}

/// The keeper's socket if this process is a worker, or `None` if it is the keeper.
pub fn keeper_socket() -> Option<PathBuf> {
    std::env::var_os(KEEPER_SOCKET_VARIABLE).map(PathBuf::from)
}

pub async fn run(args: MountArgs, config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
    if let Some(socket) = keeper_socket() {
        return run_worker(args, &socket, config, out, stop).await;
    }
    let exit_code = run_keeper(stop).await?;
    if exit_code != 0 {
        // The worker has already printed its error.
        std::process::exit(exit_code);
    }
    Ok(())
}

/// Supervises workers until the mount ends, and returns the exit code of the last one.
async fn run_keeper(stop: &CancellationToken) -> Result<i32> {
    let dir = tempfile::tempdir().context("cannot make a directory for the keeper's socket: set TMPDIR")?;
    let socket = dir.path().join("keeper");
    let mut worker = Command::new(std::env::current_exe().context("cannot find this program to run it as the worker")?);
    worker.args(std::env::args_os().skip(1)).env(KEEPER_SOCKET_VARIABLE, &socket);
    Ok(Keeper::start(&socket).await?.supervise(worker, stop).await?)
}

async fn run_worker(
    args: MountArgs,
    socket: &Path,
    config: Config,
    out: Output,
    stop: &CancellationToken,
) -> Result<()> {
    // The keeper's request to stop cancels a child token, not `stop` itself. A Ctrl-C reaches both processes, and a
    // signal that finds `stop` cancelled counts as the second, which ends the process.
    let stop = &stop.child_token();
    blobweave_fs::stop_with_keeper(stop.clone());
    let (worker, mut kept_mounts) = Worker::default().journal_dir(&args.journal_dir).with_keeper(socket).await?;
    // This keeper holds at most one mount.
    let kept = kept_mounts.pop();

    // Programs treat a failed write as lost data, so a mount waits for an unreachable cluster without a timeout.
    let config = config.timeout(Duration::MAX);
    let client = match kept {
        // A kept mount may have pending writes, so its worker does not give up on connecting either.
        Some(_) => Client::connect(config.connect_timeout(Duration::MAX)).await?,
        None => interruptible(stop, Client::connect(config)).await?,
    };

    let serve = async {
        let mount = match kept {
            Some(kept) => resume(&worker, &client, kept).await?,
            None => start_mount(args, &worker, &client, out, stop).await?,
        };
        tokio::select! {
            () = stop.cancelled() => {}
            () = mount.ended() => {}
            () = grow_after_resizes(&mount), if mount.device().is_some() => {}
        }
        Ok(mount.unmount().await?)
    };
    let outcome = serve.await;
    client.close().await;
    outcome
}

/// Mounts or attaches the volume, and prints the result.
async fn start_mount(
    args: MountArgs,
    worker: &Worker,
    client: &Client,
    out: Output,
    stop: &CancellationToken,
) -> Result<Mount> {
    let MountArgs { place, dir, read_only, allow_other, block, fs_type, options: mount_options, .. } = args;
    let volume = interruptible(stop, client.volume(&place.volume)).await?;
    let read_only = read_only || place.revision != Revision::Head;
    let mount = if block || fs_type.is_some() {
        let mut options = BlockOptions::default();
        options.revision = place.revision.clone();
        options.read_only = read_only;
        options.fs_type = fs_type;
        options.mount_options = mount_options;
        worker.attach(volume, &dir, options).await?
    } else {
        let mut options = MountOptions::default();
        options.revision = place.revision.clone();
        options.read_only = read_only;
        options.allow_other = allow_other || rustix::process::geteuid().is_root();
        worker.mount(volume, &dir, options).await?
    };

    let dir_json = json_name(dir.as_os_str().as_bytes());
    let device = mount.device();
    let json = json!({"volume": place.volume, "dir": dir_json, "readOnly": read_only, "device": device});
    let text = match device {
        Some(device) if block => format!("{place} is attached as {}", device.display()),
        _ => format!("{place} is mounted on {}", dir.display()),
    };
    // A closed stdout must not end the mount.
    let _ = out.result(&json, text);
    Ok(mount)
}

/// Grows a block volume's device after each `volume resize`, and never returns. A failure that repeats is logged once.
async fn grow_after_resizes(mount: &Mount) {
    let mut last_failure = None;
    loop {
        tokio::time::sleep(RESIZE_POLL_INTERVAL).await;
        let failure = mount.grow().await.err().map(|error| format!("{error:#}"));
        if let Some(message) = &failure
            && failure != last_failure
        {
            tracing::warn!("{message}");
        }
        last_failure = failure;
    }
}

/// Resumes the mount that the previous worker left. A mount that cannot be resumed is discarded.
async fn resume(worker: &Worker, client: &Client, kept: Kept) -> Result<Mount> {
    let resumed = async { worker.resume(client.volume(kept.volume()).await?, &kept).await }.await;
    if resumed.is_err() {
        worker.discard(kept).await;
    }
    resumed.context("cannot take over the mount: remove it with `umount` or `fusermount3 -u`, and mount it anew")
}
