//! `dev` and `serve`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use blobweave_client::Transport;
use blobweave_core::units::{parse_duration, parse_size};
use blobweave_server::{Listener, ManagerConfig, Role, Running, StoreConfig, start_dev, start_manager, start_store};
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

    /// No two copies share a host [default: this machine's name]
    #[arg(long)]
    host: Option<String>,

    /// Copies go to distinct zones where there are enough
    #[arg(long)]
    zone: Option<String>,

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
}

impl Setting {
    fn manager(&self, managers: Vec<String>) -> ManagerConfig {
        let mut config = ManagerConfig::new(managers);
        config.metrics = self.metrics;
        config
    }
}

pub async fn dev(args: DevArgs, setting: Setting, out: Output, stop: CancellationToken) -> Result<()> {
    let start = async {
        let listener = Listener::bind(&args.listen, &setting.transport).await?;
        start_dev(listener, &args.data_dir, setting.manager(Vec::new())).await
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
        if args.advertise.is_some() || args.pool.is_some() || args.capacity.is_some() || args.repair_rate.is_some() {
            tracing::warn!(
                "--advertise, --pool, --capacity and --repair-rate are for stores: a version manager ignores them"
            );
        }
        let mut config = setting.manager(managers);
        config.repair_after = args.repair_after.unwrap_or(config.repair_after);
        return start_manager(listener, &args.data_dir, config).await;
    }
    if args.repair_after.is_some() {
        tracing::warn!("--repair-after is for version managers: a store ignores it");
    }
    let mut config = StoreConfig::new(role, managers);
    (config.advertise, config.capacity_bytes) = (args.advertise, args.capacity);
    config.host = args.host.unwrap_or(config.host);
    config.zone = args.zone.unwrap_or(config.zone);
    config.repair_bytes_per_second = args.repair_rate.unwrap_or(config.repair_bytes_per_second);
    config.pool = args.pool.unwrap_or(config.pool);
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
