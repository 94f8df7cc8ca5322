//! The tree of commands, and the global flags. Each command's own flags are in its module.
//!
//! Doc comments on clap types, here and elsewhere, are the program's help and the source of `docs/reference`.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use blobweave_client::internal::ConfigExt;
use blobweave_client::{Config, Credentials, ReadCache};
use blobweave_core::units::{parse_duration, parse_size};
use blobweave_rpc::Transport;
use clap::{Arg, Args, Parser, Subcommand};

use crate::telemetry::TelemetryArgs;
use crate::value_parsers::{parse_switch, split_addresses};
use crate::{
    bench, cluster, completions, credentials, csi, demo, files, history, locate, maintenance, manager, mount, operator,
    serve, volume, warm,
};

pub const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";

const AFTER_HELP: &str = "\
A PLACE is VOLUME[@REV][/PATH], and REV is a version number, a tag, an RFC 3339 time or a date.
Sizes are written like 64Ki, 10Gi or 1T, and durations like 90s, 1h or 7d.
To begin, run `blobweave demo`.";

/// Parses the command line. An environment variable that is empty counts as unset.
pub fn parse<T: Parser>() -> T {
    fn without_empty_variables(command: clap::Command) -> clap::Command {
        let is_empty = |arg: &Arg| arg.get_env().and_then(std::env::var_os).is_some_and(|value| value.is_empty());
        command
            .mut_args(|arg| if is_empty(&arg) { arg.env(None) } else { arg })
            .mut_subcommands(without_empty_variables)
    }

    let matches = without_empty_variables(T::command()).get_matches();
    T::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// Storage in which every write makes a new version
#[derive(Debug, Parser)]
#[command(name = "blobweave", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(flatten)]
    pub global: GlobalArgs,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Global options")]
pub struct GlobalArgs {
    /// One or more of the cluster's version managers [default: 127.0.0.1:7400]
    #[arg(long, global = true, env = "BLOBWEAVE_ENDPOINT", value_name = "HOST:PORT[,...]")]
    endpoint: Option<String>,

    /// A directory with ca.crt, tls.crt and tls.key, for mutual TLS
    #[arg(long, global = true, env = "BLOBWEAVE_CREDENTIALS", value_name = "DIR")]
    credentials: Option<OsString>,

    /// Use plain text, also with addresses other than loopback
    #[arg(long, global = true, env = "BLOBWEAVE_INSECURE", value_parser = parse_switch)]
    insecure: bool,

    /// For how long each step is retried while servers are away [default: 3s to connect, then 30s]
    #[arg(long, global = true, env = "BLOBWEAVE_TIMEOUT", value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,

    /// This host, as stores name theirs. No two copies share one, and reads prefer it [default: this machine's name]
    #[arg(long, global = true, env = "BLOBWEAVE_HOST")]
    pub host: Option<String>,

    /// This host's zone. Copies go to distinct zones where there are enough, and reads prefer it
    #[arg(long, global = true, env = "BLOBWEAVE_ZONE")]
    pub zone: Option<String>,

    /// Keep the pages that are read in this directory, which all programs on a host can share
    #[arg(long, global = true, env = "BLOBWEAVE_READ_CACHE", value_name = "DIR")]
    read_cache: Option<OsString>,

    /// The most that the read cache holds
    #[arg(long, global = true, env = "BLOBWEAVE_READ_CACHE_SIZE", value_name = "SIZE", default_value = "10Gi")]
    #[arg(value_parser = parse_size)]
    read_cache_size: u64,

    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,

    /// Where a server or a mount serves /metrics and /healthz
    #[arg(long, global = true, env = "BLOBWEAVE_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<String>,

    #[command(flatten)]
    pub telemetry: TelemetryArgs,
}

impl GlobalArgs {
    pub fn metrics_address(&self) -> Option<&str> {
        self.metrics_listen.as_deref().filter(|address| !address.is_empty())
    }

    /// `--insecure` overrides `--credentials`.
    pub fn transport(&self) -> Result<Transport> {
        let dir = self.credentials.as_ref().filter(|dir| !dir.is_empty() && !self.insecure);
        Ok(Transport {
            insecure: self.insecure,
            credentials: dir.map(Credentials::from_dir).transpose()?,
            dialer: None,
        })
    }

    pub fn config(&self, transport: Transport) -> Result<Config> {
        let mut config = self.config_without_cache(transport);
        if let Some(cache) = self.read_cache()? {
            config = config.read_cache(cache);
        }
        Ok(config)
    }

    pub fn config_without_cache(&self, transport: Transport) -> Config {
        let endpoints = self.endpoint.as_deref().filter(|endpoints| !endpoints.is_empty()).unwrap_or(DEFAULT_ENDPOINT);
        let mut config =
            Config::new(split_addresses(endpoints)).transport(transport).zone(self.zone.clone().unwrap_or_default());
        if let Some(host) = &self.host {
            config = config.host(host);
        }
        if let Some(timeout) = self.timeout {
            config = config.connect_timeout(timeout).timeout(timeout);
        }
        config
    }

    pub fn read_cache(&self) -> Result<Option<ReadCache>> {
        let dir = self.read_cache.as_ref().filter(|dir| !dir.is_empty());
        Ok(dir.map(|dir| ReadCache::new(dir, self.read_cache_size)).transpose()?)
    }
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Take a guided tour on an embedded cluster
    Demo(demo::DemoArgs),
    /// Run a persistent cluster in one process, with one copy of each page
    Dev(serve::DevArgs),
    /// Run one server of a cluster
    Serve(serve::ServeArgs),
    /// Found the cluster, once, on fresh version managers
    Init,
    /// Show members, capacity and missing copies; exit with 0 only when healthy
    Status(cluster::StatusArgs),
    /// List, add and remove version managers
    #[command(subcommand)]
    Manager(manager::ManagerCommand),
    /// Make certificates for mutual TLS
    #[command(subcommand)]
    Credentials(credentials::CredentialsCommand),
    #[command(flatten)]
    Client(ClientCommand),
    /// Fill this host's read cache with a file or a directory
    Warm(warm::WarmArgs),
    /// Measure the cluster
    Bench(bench::BenchArgs),
    /// Mount a volume, or one version of it, and stay in the foreground
    Mount(mount::MountArgs),
    /// Print a script that completes commands and flags in a shell
    Completions(completions::CompletionsArgs),
    /// Run the Kubernetes operator
    Operator(operator::OperatorArgs),
    /// Run a part of the CSI driver
    #[command(subcommand)]
    Csi(csi::CsiCommand),
}

impl Command {
    /// Whether the command runs until it is stopped. Such a command logs at the level `info` by default.
    pub fn is_daemon(&self) -> bool {
        matches!(self, Self::Dev(_) | Self::Serve(_) | Self::Mount(_) | Self::Operator(_) | Self::Csi(_))
    }

    /// Whether this process obeys `--metrics-listen`. The keeper of `mount` leaves the port to its worker.
    pub fn serves_metrics(&self) -> bool {
        match self {
            Self::Mount(_) => mount::keeper_socket().is_some(),
            _ => self.is_daemon(),
        }
    }

    /// Whether the command may answer the kernel's requests for a mount.
    pub fn serves_mounts(&self) -> bool {
        matches!(self, Self::Mount(_) | Self::Csi(_))
    }

    /// The name of this process in traces, without the prefix `blobweave-`.
    pub fn service_name(&self) -> String {
        match self {
            Self::Serve(args) => args.role().to_string().replace(' ', "-"),
            Self::Dev(_) => "dev".to_owned(),
            Self::Mount(_) => "mount".to_owned(),
            Self::Operator(_) => "operator".to_owned(),
            Self::Csi(_) => "csi".to_owned(),
            _ => "cli".to_owned(),
        }
    }
}

#[derive(Debug, Subcommand)]
pub enum ClientCommand {
    /// Create, list, show, resize and remove volumes
    #[command(subcommand)]
    Volume(volume::VolumeCommand),
    /// Store a file, a directory or stdin as one new version
    Put(files::PutArgs),
    /// Add a file or stdin to the end of a blob
    Append(files::AppendArgs),
    /// Copy a file or a directory out of one version
    Get(files::GetArgs),
    /// List a directory
    Ls(files::LsArgs),
    /// List the versions that changed a volume or a path, oldest first
    Log(history::LogArgs),
    /// Remove a file or a whole directory; earlier versions keep it
    Rm(files::RmArgs),
    /// Show the paths and byte ranges in which two places differ
    Diff(history::DiffArgs),
    /// Name a version so that it is kept; or list or delete tags
    Tag(history::TagArgs),
    /// Make a new, writable volume from a version, without copying data
    Clone(history::CloneArgs),
    /// Make a new version that equals an old one
    Rollback(history::RollbackArgs),
    /// Show which hosts hold a file or a directory, and a node affinity to schedule by
    Locate(locate::LocateArgs),
    /// Make a recovery point in the archive now
    Archive,
    /// Run a whole cycle of garbage collection
    Gc,
    /// Check every copy, and name the files that have no good one
    Fsck(maintenance::FsckArgs),
    /// Move all that a store holds to others, so that it can be stopped
    Drain(maintenance::DrainArgs),
    /// Go on with a store whose directory was rolled back, and give up what only its newer directory had
    AcceptRollback(maintenance::AcceptRollbackArgs),
    /// Let applications at some volumes, and no others
    #[command(subcommand)]
    Grant(credentials::GrantCommand),
}
