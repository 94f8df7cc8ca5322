//! `mount`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use blobweave_client::{Client, Config, Place, Revision};
use blobweave_fs::{MountOptions, Worker};
use clap::Args;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::args::whole_volume;
use crate::output::{Output, json_name};
use crate::process::interruptible;

#[derive(Debug, Args)]
pub struct MountArgs {
    /// With @REV, the mount is read-only
    #[arg(value_name = "VOLUME[@REV]", value_parser = whole_volume())]
    place: Place,

    dir: PathBuf,

    /// Refuse writes
    #[arg(long)]
    read_only: bool,

    /// Let other users in, which root's mounts always do
    #[arg(long)]
    allow_other: bool,
}

pub async fn run(args: MountArgs, config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
    // Programs take a failed write for lost data, so a mount waits for the cluster however long it is away.
    let client = interruptible(stop, Client::connect(config.timeout(Duration::MAX))).await?;
    let outcome = serve(args, &client, out, stop).await;
    client.close().await;
    outcome
}

async fn serve(args: MountArgs, client: &Client, out: Output, stop: &CancellationToken) -> Result<()> {
    let MountArgs { place, dir, read_only, allow_other } = args;
    let volume = interruptible(stop, client.volume(&place.volume)).await?;
    let read_only = read_only || place.revision != Revision::Head;
    let allow_other = allow_other || rustix::process::geteuid().is_root();
    let worker = Worker::default();
    let mut options = MountOptions::default();
    (options.revision, options.read_only, options.allow_other) = (place.revision.clone(), read_only, allow_other);
    let mount = worker.mount(volume, &dir, options).await?;
    let json = json!({"volume": place.volume, "dir": json_name(dir.as_os_str().as_bytes()), "readOnly": read_only});
    // The mount goes on whether or not anyone reads this.
    let _ = out.result(&json, format_args!("{place} is mounted on {}", dir.display()));
    stop.run_until_cancelled(mount.ended()).await;
    Ok(mount.unmount().await?)
}
