//! `dev` and `serve`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use blobweave_core::units::{parse_duration, parse_size};
use blobweave_rpc::Transport;
use blobweave_server::{
    ArchiveConfig, Listener, ManagerConfig, Role, Running, StoreConfig, start_dev, start_manager, start_store,
};
use clap::{Args, ValueEnum};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::args::{DEFAULT_ENDPOINT, addresses};
use crate::output::Output;

#[derive(Debug, Args)]
pub struct DevArgs {
    /// Where the cluster keeps everything
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,

    /// The cluster's endpoint; port 0 takes any free one
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ENDPOINT)]
    listen: String,

    #[command(flatten)]
    archives: ArchiveArgs,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum ServerRole {
    /// Orders commits, and keeps volumes, directories and the cluster map
    VersionManager,
    /// Holds pages
    Provider,
    /// Holds the nodes of segment trees
    MetadataShard,
}

#[derive(Debug, Args)]
pub struct ServeArgs {
    /// What the server does
    role: ServerRole,

    /// This server's own directory
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,

    /// The HOST:PORT to serve
    #[arg(long, value_name = "ADDR")]
    listen: String,

    /// All the version managers, each as HOST:PORT
    #[arg(long, value_name = "A,B,C")]
    managers: String,

    /// Where others reach this store [default: the address that it listens on]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,

    /// The pool that volumes can ask for [default: default]
    #[arg(long)]
    pool: Option<String>,

    /// The most that this store may hold [default: nearly all of its disk]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    capacity: Option<u64>,

    /// For how long a version manager waits for a store that is down, before its copies are made anew [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    repair_after: Option<Duration>,

    /// The most that this store copies from others in a second, for repair and for moves [default: 128Mi]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    repair_rate: Option<u64>,

    /// A provider's RAM for data of volumes with durability=memory that is not on its disk yet [default: 256Mi]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    buffer: Option<u64>,

    /// This provider's directory goes when its host does. Only volumes that name its pool use it
    #[arg(long, requires = "pool")]
    ephemeral: bool,

    /// For how long an ephemeral provider stays after SIGTERM, until others have its pages [default: 100s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "ephemeral")]
    hand_over_for: Option<Duration>,

    #[command(flatten)]
    archives: ArchiveArgs,
}

/// Every server of a cluster needs the same.
#[derive(Debug, Args)]
struct ArchiveArgs {
    /// Copy everything to s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///PATH
    #[arg(long, value_name = "URL", env = "BLOBWEAVE_ARCHIVE")]
    archive: Option<String>,

    /// A directory with one file for each of the archive's settings, such as AWS_ACCESS_KEY_ID
    #[arg(long, value_name = "DIR", requires = "archive")]
    archive_settings: Option<PathBuf>,

    /// Between two recovery points [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "archive")]
    archive_interval: Option<Duration>,

    /// Begin a new cluster from the newest recovery point in this archive, which is only read
    #[arg(long, value_name = "URL", env = "BLOBWEAVE_RESTORE_FROM")]
    restore_from: Option<String>,

    /// The settings of that archive
    #[arg(long, value_name = "DIR", requires = "restore_from")]
    restore_settings: Option<PathBuf>,
}

impl ArchiveArgs {
    fn configs(&self) -> (Option<ArchiveConfig>, Option<ArchiveConfig>) {
        let config = |url: &Option<String>, settings: &Option<PathBuf>| {
            url.as_ref().filter(|url| !url.is_empty()).map(|url| ArchiveConfig::new(url, settings.clone()))
        };
        (config(&self.archive, &self.archive_settings), config(&self.restore_from, &self.restore_settings))
    }
}

impl ServeArgs {
    pub fn role(&self) -> Role {
        match self.role {
            ServerRole::VersionManager => Role::VersionManager,
            ServerRole::Provider => Role::Provider,
            ServerRole::MetadataShard => Role::MetadataShard,
        }
    }
}

/// What the global flags say to a server.
pub struct Setting {
    pub transport: Transport,
    pub metrics: bool,
    pub host: Option<String>,
    pub zone: Option<String>,
}

impl Setting {
    fn manager(&self, managers: Vec<String>, archives: &ArchiveArgs) -> ManagerConfig {
        let mut config = ManagerConfig::new(managers);
        config.metrics = self.metrics;
        (config.archive, config.restore_from) = archives.configs();
        config.archive_interval = archives.archive_interval.unwrap_or(config.archive_interval);
        config
    }
}

pub async fn dev(args: DevArgs, setting: Setting, out: Output, stop: CancellationToken) -> Result<()> {
    let start = async {
        let listener = Listener::bind(&args.listen, &setting.transport).await?;
        start_dev(listener, &args.data_dir, setting.manager(Vec::new(), &args.archives)).await
    };
    run(start, "dev cluster", out, stop).await
}

pub async fn serve(args: ServeArgs, setting: Setting, out: Output, stop: CancellationToken) -> Result<()> {
    let role = args.role();
    run(start(args, role, setting), &role.to_string(), out, stop).await
}

async fn start(args: ServeArgs, role: Role, setting: Setting) -> blobweave_client::Result<Running> {
    let (listener, managers) = (Listener::bind(&args.listen, &setting.transport).await?, addresses(&args.managers));
    if role == Role::VersionManager {
        let has_size = args.capacity.or(args.repair_rate).or(args.buffer).is_some();
        if args.advertise.is_some() || args.pool.is_some() || has_size {
            tracing::warn!(
                "--advertise, --pool, --capacity, --repair-rate and --buffer are for stores, and are ignored here"
            );
        }
        let mut config = setting.manager(managers, &args.archives);
        config.repair_after = args.repair_after.unwrap_or(config.repair_after);
        return start_manager(listener, &args.data_dir, config).await;
    }
    if args.repair_after.is_some() {
        tracing::warn!("--repair-after is for version managers: a store ignores it");
    }
    let mut config = StoreConfig::new(role, managers);
    (config.advertise, config.capacity_bytes) = (args.advertise, args.capacity);
    config.host = setting.host.unwrap_or(config.host);
    config.zone = setting.zone.unwrap_or(config.zone);
    config.repair_bytes_per_second = args.repair_rate.unwrap_or(config.repair_bytes_per_second);
    config.pool = args.pool.unwrap_or(config.pool);
    config.buffer_bytes = args.buffer.map_or(config.buffer_bytes, |bytes| bytes.try_into().unwrap_or(usize::MAX));
    (config.ephemeral, config.hand_over_for) = (args.ephemeral, args.hand_over_for.unwrap_or(config.hand_over_for));
    (config.archive, config.restore_from) = args.archives.configs();
    start_store(listener, &args.data_dir, config).await
}

async fn run(
    start: impl Future<Output = blobweave_client::Result<Running>>,
    what: &str,
    out: Output,
    stop: CancellationToken,
) -> Result<()> {
    let Some(running) = stop.run_until_cancelled(start).await.transpose()? else { return Ok(()) };
    let address = running.address();
    // A server goes on whether or not anyone reads this.
    let _ = out.result(&json!({"address": address}), format_args!("the {what} listens on {address}"));
    Ok(running.run_until(stop.cancelled()).await?)
}
