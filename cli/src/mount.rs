//! `mount`. The command is the keeper, and runs itself again as the worker.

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

use crate::args::whole_volume;
use crate::output::{Output, json_name};
use crate::process::interruptible;

/// Set for the worker, to its keeper's socket.
pub const KEEPER: &str = "BLOBWEAVE_MOUNT_KEEPER";
/// How often a block volume's size is looked at.
const GROW_PAUSE: Duration = Duration::from_secs(1);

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

pub async fn run(args: MountArgs, config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
    match std::env::var_os(KEEPER) {
        Some(socket) => work(args, Path::new(&socket), config, out, stop).await,
        None => match keep(stop).await? {
            0 => Ok(()),
            // The worker has said why.
            code => std::process::exit(code),
        },
    }
}

async fn keep(stop: &CancellationToken) -> Result<i32> {
    let dir = tempfile::tempdir().context("cannot make a directory for the keeper's socket: set TMPDIR")?;
    let socket = dir.path().join("keeper");
    let mut worker = Command::new(std::env::current_exe().context("cannot find this program to run it as the worker")?);
    worker.args(std::env::args_os().skip(1)).env(KEEPER, &socket);
    Ok(Keeper::start(&socket).await?.supervise(worker, stop).await?)
}

async fn work(args: MountArgs, socket: &Path, config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
    // Not `stop` itself: a Ctrl-C reaches both processes, and must not count twice.
    let stop = &stop.child_token();
    blobweave_fs::stop_with_keeper(stop.clone());
    let (worker, mut kept) = Worker::default().journal_dir(&args.journal_dir).with_keeper(socket).await?;
    // Programs take a failed write for lost data, so a mount waits for the cluster however long it is away.
    let (config, kept) = (config.timeout(Duration::MAX), kept.pop());
    let client = match kept {
        Some(_) => Client::connect(config.connect_timeout(Duration::MAX)).await?,
        None => interruptible(stop, Client::connect(config)).await?,
    };
    let served = async {
        let mount = match kept {
            Some(kept) => resume(&worker, &client, kept).await?,
            None => mount(args, &worker, &client, out, stop).await?,
        };
        tokio::select! {
        () = stop.cancelled() => {}
        () = mount.ended() => {}
        () = follow_size(&mount), if mount.device().is_some() => {}
        }
        Ok(mount.unmount().await?)
    };
    let outcome = served.await;
    client.close().await;
    outcome
}

async fn mount(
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
        (options.revision, options.read_only) = (place.revision.clone(), read_only);
        (options.fs_type, options.mount_options) = (fs_type, mount_options);
        worker.attach(volume, &dir, options).await?
    } else {
        let allow_other = allow_other || rustix::process::geteuid().is_root();
        let mut options = MountOptions::default();
        (options.revision, options.read_only, options.allow_other) = (place.revision.clone(), read_only, allow_other);
        worker.mount(volume, &dir, options).await?
    };
    let (name, device) = (json_name(dir.as_os_str().as_bytes()), mount.device());
    let json = json!({"volume": place.volume, "dir": name, "readOnly": read_only, "device": device});
    let text = match device.filter(|_| block) {
        Some(device) => format!("{place} is attached as {}", device.display()),
        None => format!("{place} is mounted on {}", dir.display()),
    };
    // The mount goes on whether or not anyone reads this.
    let _ = out.result(&json, format_args!("{text}"));
    Ok(mount)
}

/// Grows a block volume after each `volume resize`, for ever.
async fn follow_size(mount: &Mount) {
    let mut last = None;
    loop {
        tokio::time::sleep(GROW_PAUSE).await;
        let failure = mount.grow().await.err().map(|error| format!("{error:#}"));
        if let Some(failure) = failure.as_ref().filter(|_| failure != last) {
            tracing::warn!("{failure}");
        }
        last = failure;
    }
}

async fn resume(worker: &Worker, client: &Client, kept: Kept) -> Result<Mount> {
    let resumed = async { worker.resume(client.volume(kept.volume()).await?, &kept).await }.await;
    if resumed.is_err() {
        worker.discard(kept).await;
    }
    resumed.context("cannot take over the mount: remove it with `umount` or `fusermount3 -u`, and mount it anew")
}
