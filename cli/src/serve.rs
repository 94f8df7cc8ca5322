//! The `dev` and `serve` commands, which turn flags into a server's configuration and run it until it is stopped.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use blobweave_core::units::{format_size, parse_duration, parse_size};
use blobweave_rpc::{Transport, memory};
use blobweave_server::{
    ArchiveConfig, Listener, ManagerConfig, Role, Running, StoreConfig, start_dev, start_manager, start_store,
};
use clap::{Args, ValueEnum};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::args::DEFAULT_ENDPOINT;
use crate::output::Output;
use crate::value_parsers::split_addresses;
use crate::{allocator, cgroup};

/// Below this, what a server needs whatever it does leaves no room for its buffers.
const MIN_MEMORY_BYTES: u64 = 128 << 20;
const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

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

    /// A provider's RAM for data of volumes with durability=memory that is not on its disk yet [default: 256Mi, or an
    /// eighth of --memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    buffer: Option<u64>,

    /// The limit that the server sizes its buffers and caches to [default: that of its cgroup]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,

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
    /// The archive that the cluster writes to.
    fn archive(&self) -> Option<ArchiveConfig> {
        archive_config(self.archive.as_ref(), self.archive_settings.clone())
    }

    /// The archive that a new cluster is restored from.
    fn restore_from(&self) -> Option<ArchiveConfig> {
        archive_config(self.restore_from.as_ref(), self.restore_settings.clone())
    }
}

/// An empty URL counts as none.
fn archive_config(url: Option<&String>, settings: Option<PathBuf>) -> Option<ArchiveConfig> {
    url.filter(|url| !url.is_empty()).map(|url| ArchiveConfig::new(url, settings))
}

fn parse_memory(text: &str) -> Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= MIN_MEMORY_BYTES, "a server needs at least {}", format_size(MIN_MEMORY_BYTES));
    Ok(bytes)
}

fn set_memory_limit(bytes: u64) {
    if bytes < MIN_MEMORY_BYTES {
        let [bytes, least] = [bytes, MIN_MEMORY_BYTES].map(format_size);
        tracing::warn!(
            "the memory limit leaves a server {bytes}, and it may be killed with less than {least}: raise it"
        );
    }
    let bytes = bytes.max(MIN_MEMORY_BYTES);
    tracing::info!("buffers and caches are sized to a memory limit of {}", format_size(bytes));
    allocator::fit_to_limit(bytes);
    memory::set_limit(bytes.try_into().unwrap_or(usize::MAX));
}

impl ServeArgs {
    /// A data directory in RAM counts against the cgroup too.
    fn memory_limit(&self) -> Option<u64> {
        let is_in_ram = rustix::fs::statfs(&self.data_dir).is_ok_and(|found| found.f_type == TMPFS_MAGIC);
        let stored_bytes = self.capacity.filter(|_| is_in_ram).unwrap_or(0);
        self.memory.or_else(|| Some(cgroup::memory_limit()?.saturating_sub(stored_bytes)))
    }

    pub fn role(&self) -> Role {
        match self.role {
            ServerRole::VersionManager => Role::VersionManager,
            ServerRole::Provider => Role::Provider,
            ServerRole::MetadataShard => Role::MetadataShard,
        }
    }
}

/// The settings of a server that come from global flags.
pub struct ServerOptions {
    pub transport: Transport,
    pub serves_metrics: bool,
    pub host: Option<String>,
    pub zone: Option<String>,
}

pub async fn dev(args: DevArgs, options: ServerOptions, out: Output, stop: CancellationToken) -> Result<()> {
    // The version manager and the provider get half each. The metadata shard needs little.
    if let Some(bytes) = cgroup::memory_limit() {
        set_memory_limit(bytes / 2);
    }
    let start = async {
        let listener = Listener::bind(&args.listen, &options.transport).await?;
        start_dev(listener, &args.data_dir, base_manager_config(Vec::new(), &args.archives, &options)).await
    };
    run_until_stopped(start, "dev cluster", out, stop).await
}

pub async fn serve(args: ServeArgs, options: ServerOptions, out: Output, stop: CancellationToken) -> Result<()> {
    if let Some(bytes) = args.memory_limit() {
        set_memory_limit(bytes);
    }
    let start = async {
        let listener = Listener::bind(&args.listen, &options.transport).await?;
        if args.role() == Role::VersionManager {
            start_manager(listener, &args.data_dir, manager_config(&args, &options)).await
        } else {
            start_store(listener, &args.data_dir, store_config(&args, &options)).await
        }
    };
    run_until_stopped(start, &args.role().to_string(), out, stop).await
}

/// The part of a version manager's configuration that `dev` and `serve` share.
fn base_manager_config(managers: Vec<String>, archives: &ArchiveArgs, options: &ServerOptions) -> ManagerConfig {
    let mut config = ManagerConfig::new(managers);
    config.host = options.host.clone().unwrap_or_else(machine_name);
    config.metrics = options.serves_metrics;
    config.archive = archives.archive();
    config.restore_from = archives.restore_from();
    config.archive_interval = archives.archive_interval.unwrap_or(config.archive_interval);
    config
}

/// The host of a version manager that has no `--host`.
///
/// A pod's host name is its own. The operator gives its pods their Kubernetes node in `HOST`, beside `POD_IP`. To pass
/// that as a flag would change the pod template, and so restart every version manager when the operator is upgraded.
fn machine_name() -> String {
    let is_in_pod = ["KUBERNETES_SERVICE_HOST", "POD_IP"].iter().all(|name| std::env::var_os(name).is_some());
    let node = std::env::var("HOST").ok().filter(|_| is_in_pod);
    node.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned())
}

fn manager_config(args: &ServeArgs, options: &ServerOptions) -> ManagerConfig {
    let has_store_flags = args.advertise.is_some()
        || args.pool.is_some()
        || args.capacity.is_some()
        || args.repair_rate.is_some()
        || args.buffer.is_some();
    if has_store_flags {
        tracing::warn!(
            "--advertise, --pool, --capacity, --repair-rate and --buffer are for stores, and are ignored here"
        );
    }

    let mut config = base_manager_config(split_addresses(&args.managers), &args.archives, options);
    config.repair_after = args.repair_after.unwrap_or(config.repair_after);
    config
}

fn store_config(args: &ServeArgs, options: &ServerOptions) -> StoreConfig {
    if args.repair_after.is_some() {
        tracing::warn!("--repair-after is for version managers: a store ignores it");
    }

    let mut config = StoreConfig::new(args.role(), split_addresses(&args.managers));
    config.advertise = args.advertise.clone();
    config.capacity_bytes = args.capacity;
    config.host = options.host.clone().unwrap_or(config.host);
    config.zone = options.zone.clone().unwrap_or(config.zone);
    config.repair_bytes_per_second = args.repair_rate.unwrap_or(config.repair_bytes_per_second);
    config.pool = args.pool.clone().unwrap_or(config.pool);
    if let Some(bytes) = args.buffer {
        config.buffer_bytes = bytes.try_into().unwrap_or(usize::MAX);
    }
    config.ephemeral = args.ephemeral;
    config.hand_over_for = args.hand_over_for.unwrap_or(config.hand_over_for);
    config.archive = args.archives.archive();
    config.restore_from = args.archives.restore_from();
    config
}

/// Starts a server, prints its address, and runs it until `stop`. A stop during the start is no error.
async fn run_until_stopped(
    start: impl Future<Output = blobweave_client::Result<Running>>,
    description: &str,
    out: Output,
    stop: CancellationToken,
) -> Result<()> {
    let Some(running) = stop.run_until_cancelled(start).await.transpose()? else { return Ok(()) };
    let address = running.address();
    // A closed stdout must not end the server.
    let _ = out.result(&json!({"address": address}), format_args!("the {description} listens on {address}"));
    Ok(running.run_until(stop.cancelled()).await?)
}
