//! The `blobweave` program: flags, output and wiring.

mod args;
mod bench;
mod cluster;
mod completions;
mod credentials;
mod csi;
mod demo;
mod files;
mod history;
mod kubectl;
mod locate;
mod maintenance;
mod manager;
mod mount;
mod operator;
mod output;
mod process;
mod progress;
#[cfg(test)]
mod reference;
#[cfg(test)]
mod released;
mod serve;
mod telemetry;
mod volume;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use blobweave_client::Client;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::args::{Cli, ClientCommand, Command};
use crate::output::Output;
use crate::process::interruptible;
use crate::telemetry::Telemetry;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Beside one for each core. Left alone, the pool keeps growing under many short tasks, and each thread has a heap.
const DISK_THREADS: usize = 4;
/// A thread that waits for stdin, or for a full pipe, never ends by itself.
const LAST_THREADS: Duration = Duration::from_millis(500);

fn main() -> ExitCode {
    let program = std::env::args_os().next().unwrap_or_default();
    let outcome = if Path::new(&program).ends_with(kubectl::PROGRAM) {
        let plugin: kubectl::Plugin = args::parse();
        on_runtime(true, async |stop| {
            let telemetry = plugin.telemetry.start("cli", false)?;
            Ok((telemetry, plugin.run(&stop).await))
        })
    } else {
        let cli: Cli = args::parse();
        if cli.command.serves_mounts() {
            blobweave_fs::guard_against_reclaim();
        }
        on_runtime(matches!(cli.command, Command::Client(_)), async |stop| {
            let telemetry = cli.global.telemetry.start(&cli.command.service(), cli.command.is_daemon())?;
            Ok((telemetry, run(cli, stop).await))
        })
    };
    process::conclude(outcome)
}

fn on_runtime(brief: bool, work: impl AsyncFnOnce(CancellationToken) -> Result<(Telemetry, Result<()>)>) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if brief {
        runtime.max_blocking_threads(std::thread::available_parallelism().map_or(1, usize::from) + DISK_THREADS);
    }
    let runtime = runtime.enable_all().build()?;
    let (telemetry, outcome) = runtime.block_on(async { work(process::stop_on_signal()?).await })?;
    telemetry.finish();
    runtime.shutdown_timeout(LAST_THREADS);
    outcome
}

async fn run(Cli { global, command }: Cli, stop: CancellationToken) -> Result<()> {
    let out = Output { json: global.json };
    // These need no cluster, and the credentials may be what is about to be made.
    let command = match command {
        Command::Credentials(command) => return credentials::run(command, out),
        Command::Completions(args) => return completions::run(args, out),
        other => other,
    };
    let transport = global.transport()?;
    let is_keeper = matches!(command, Command::Mount(_)) && std::env::var_os(mount::KEEPER).is_none();
    let metrics = global.metrics_address().filter(|_| command.is_daemon() && !is_keeper);
    if let Some(address) = metrics {
        telemetry::serve_metrics(address, transport.credentials.clone(), command.serves_mounts()).await?;
    }
    let config = match command {
        // A benchmark must not read from the cache.
        Command::Bench(_) => global.config_without_cache(transport.clone()),
        _ => global.config(transport.clone())?,
    };
    let setting =
        serve::Setting { transport, metrics: metrics.is_some(), host: global.host.clone(), zone: global.zone.clone() };
    match command {
        Command::Demo(args) => demo::run(args, out, &stop).await,
        Command::Dev(args) => serve::dev(args, setting, out, stop).await,
        Command::Serve(args) => serve::serve(args, setting, out, stop).await,
        Command::Init => interruptible(&stop, cluster::init(&config, out)).await,
        Command::Status(args) => cluster::status(args, config, out, &stop).await,
        Command::Manager(command) => interruptible(&stop, manager::run(command, &config, out)).await,
        Command::Client(command) => run_with_client(command, config, out, &stop).await,
        Command::Bench(args) => bench::run(args, config, out, &stop).await,
        Command::Mount(args) => mount::run(args, config, out, &stop).await,
        Command::Operator(args) => operator::run(args, stop).await,
        Command::Csi(command) => csi::run(command, &global, stop).await,
        // These have returned above.
        Command::Credentials(_) | Command::Completions(_) => Ok(()),
    }
}

async fn run_with_client(
    command: ClientCommand,
    config: blobweave_client::Config,
    out: Output,
    stop: &CancellationToken,
) -> Result<()> {
    let work = async |client: &Client| match command {
        ClientCommand::Volume(command) => volume::run(command, client, out).await,
        ClientCommand::Put(args) => files::put(args, client, out).await,
        ClientCommand::Append(args) => files::append(args, client, out).await,
        ClientCommand::Get(args) => files::get(args, client, out).await,
        ClientCommand::Ls(args) => files::ls(args, client, out).await,
        ClientCommand::Rm(args) => files::rm(args, client, out).await,
        ClientCommand::Log(args) => history::log(args, client, out).await,
        ClientCommand::Diff(args) => history::diff(args, client, out).await,
        ClientCommand::Tag(args) => history::tag(args, client, out).await,
        ClientCommand::Clone(args) => history::clone(args, client, out).await,
        ClientCommand::Rollback(args) => history::rollback(args, client, out).await,
        ClientCommand::Drain(args) => maintenance::drain(args, client, out).await,
        ClientCommand::Fsck(args) => maintenance::fsck(args, client, out).await,
        ClientCommand::Grant(command) => credentials::grant(command, client, out).await,
        ClientCommand::Locate(args) => locate::run(args, client, out).await,
        ClientCommand::Archive => cluster::archive(client, out).await,
        ClientCommand::Gc => cluster::gc(client, out).await,
    };
    let traced = async |client: &Client| work(client).instrument(tracing::debug_span!("command")).await;
    process::with_client(config, stop, traced).await
}
