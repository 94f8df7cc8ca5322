//! The `blobweave` program. It parses the command line, sets up the process, and dispatches to one module for each
//! family of commands. Under the name `kubectl-blobweave`, the same binary is the kubectl plugin.

mod allocator;
mod args;
mod bench;
mod cgroup;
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
mod value_parsers;
mod volume;
mod warm;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use blobweave_client::{Client, Config};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::args::{Cli, ClientCommand, Command};
use crate::output::Output;
use crate::process::interruptible;
use crate::serve::ServerOptions;
use crate::telemetry::{OnBindFailure, Telemetry};

/// The blocking threads that a client command gets for disk I/O, in addition to one for each core.
const DISK_THREADS: usize = 4;
/// How long the exit waits for blocking threads. A thread that waits for stdin or for a full pipe never ends by itself.
const THREAD_SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);

/// The size of the runtime's pool of blocking threads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockingPool {
    /// For client commands. Their many short tasks would keep a default pool growing, and each thread has its own heap.
    Small,
    Default,
}

fn main() -> ExitCode {
    let program = std::env::args_os().next().unwrap_or_default();
    let outcome = if Path::new(&program).ends_with(kubectl::PROGRAM) { plugin_main() } else { cli_main() };
    process::report_outcome(outcome)
}

fn plugin_main() -> Result<()> {
    let plugin: kubectl::Plugin = args::parse();
    let telemetry = plugin.telemetry;
    on_runtime(BlockingPool::Small, || telemetry.start("cli", false), async |stop| plugin.run(&stop).await)
}

fn cli_main() -> Result<()> {
    let cli: Cli = args::parse();
    // Threads inherit this setting, so it must precede the runtime.
    if cli.command.serves_mounts() {
        blobweave_fs::guard_against_reclaim();
    }

    let pool = if matches!(cli.command, Command::Client(_)) { BlockingPool::Small } else { BlockingPool::Default };
    let telemetry = cli.global.telemetry;
    let service = cli.command.service_name();
    let is_daemon = cli.command.is_daemon();
    if is_daemon {
        process::raise_open_file_limit();
    }
    on_runtime(pool, || telemetry.start(&service, is_daemon), async |stop| run(cli, stop).await)
}

/// Runs `work` on a new runtime, with signals handled and telemetry started, and then shuts all of that down.
fn on_runtime(
    pool: BlockingPool,
    start_telemetry: impl FnOnce() -> Result<Telemetry>,
    work: impl AsyncFnOnce(CancellationToken) -> Result<()>,
) -> Result<()> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if pool == BlockingPool::Small {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        builder.max_blocking_threads(cores + DISK_THREADS);
    }
    let runtime = builder.enable_all().build()?;

    let (telemetry, outcome) = runtime.block_on(async {
        let stop = process::stop_on_signal()?;
        let telemetry = start_telemetry()?;
        anyhow::Ok((telemetry, work(stop).await))
    })?;

    telemetry.finish();
    runtime.shutdown_timeout(THREAD_SHUTDOWN_TIMEOUT);
    outcome
}

async fn run(Cli { global, command }: Cli, stop: CancellationToken) -> Result<()> {
    let out = Output { json: global.json };
    // These two commands run before the transport and the read cache are set up. They need no cluster, and
    // `--credentials` may name the very directory that is about to be written.
    let command = match command {
        Command::Credentials(command) => return credentials::run(command, out),
        Command::Completions(args) => return completions::run(args, out),
        other => other,
    };

    let transport = global.transport()?;
    let metrics_address = global.metrics_address().filter(|_| command.serves_metrics());
    if let Some(address) = metrics_address {
        let on_failure = if command.serves_mounts() { OnBindFailure::RetryInBackground } else { OnBindFailure::Fail };
        telemetry::serve_metrics(address, transport.credentials.clone(), on_failure).await?;
    }
    let config = match command {
        // A benchmark measures the cluster, so it must not read from the cache. `warm` opens the cache itself.
        Command::Bench(_) | Command::Warm(_) => global.config_without_cache(transport.clone()),
        _ => global.config(transport.clone())?,
    };
    let server_options = ServerOptions {
        transport,
        serves_metrics: metrics_address.is_some(),
        host: global.host.clone(),
        zone: global.zone.clone(),
    };

    match command {
        Command::Demo(args) => demo::run(args, out, &stop).await,
        Command::Dev(args) => serve::dev(args, server_options, out, stop).await,
        Command::Serve(args) => serve::serve(args, server_options, out, stop).await,
        Command::Init => interruptible(&stop, cluster::init(&config, out)).await,
        Command::Status(args) => cluster::status(args, config, out, &stop).await,
        Command::Manager(command) => interruptible(&stop, manager::run(command, &config, out)).await,
        Command::Client(command) => run_with_client(command, config, out, &stop).await,
        Command::Bench(args) => bench::run(args, config, out, &stop).await,
        Command::Warm(args) => warm::run(args, config, global.read_cache()?, out, &stop).await,
        Command::Mount(args) => mount::run(args, config, out, &stop).await,
        Command::Operator(args) => operator::run(args, stop).await,
        Command::Csi(command) => csi::run(command, &global, stop).await,
        // Both were dispatched above.
        Command::Credentials(_) | Command::Completions(_) => Ok(()),
    }
}

/// Runs a command that needs one connected client and nothing else. The kubectl plugin calls this too.
async fn run_with_client(command: ClientCommand, config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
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
        ClientCommand::AcceptRollback(args) => maintenance::accept_rollback(args, client, out).await,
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
