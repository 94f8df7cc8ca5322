//! The `blobweave` program: flags, output and wiring.

mod args;
mod cluster;
mod csi;
mod demo;
mod files;
mod history;
mod maintenance;
mod manager;
mod mount;
mod operator;
mod output;
mod process;
mod progress;
mod serve;
mod volume;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use blobweave_client::Client;
use clap::Parser;
use tokio_util::sync::CancellationToken;

use crate::args::{Cli, ClientCommand, Command};
use crate::output::Output;
use crate::process::interruptible;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Beside one for each core. Left alone, the pool keeps growing under many short tasks, and each thread has a heap.
const DISK_THREADS: usize = 4;
/// A thread that waits for stdin, or for a full pipe, never ends by itself.
const LAST_THREADS: Duration = Duration::from_millis(500);

fn main() -> ExitCode {
    let cli = Cli::parse();
    process::start_logging(cli.command.is_daemon());
    if matches!(cli.command, Command::Mount(_) | Command::Csi(_)) {
        blobweave_fs::guard_against_reclaim();
    }
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if matches!(cli.command, Command::Client(_)) {
        runtime.max_blocking_threads(std::thread::available_parallelism().map_or(1, usize::from) + DISK_THREADS);
    }
    let outcome = runtime.enable_all().build().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        runtime.shutdown_timeout(LAST_THREADS);
        outcome
    });
    process::conclude(outcome)
}

async fn run(Cli { global, command }: Cli) -> Result<()> {
    let (stop, out) = (process::stop_on_signal()?, Output { json: global.json });
    match command {
        Command::Demo(args) => demo::run(args, out, &stop).await,
        Command::Dev(args) => serve::dev(args, global.insecure, out, stop).await,
        Command::Serve(args) => serve::serve(args, global.insecure, out, stop).await,
        Command::Init => interruptible(&stop, cluster::init(&global.config(), out)).await,
        Command::Status(args) => cluster::status(args, global.config(), out, &stop).await,
        Command::Manager(command) => interruptible(&stop, manager::run(command, &global.config(), out)).await,
        Command::Client(command) => run_with_client(command, global.config(), out, &stop).await,
        Command::Mount(args) => mount::run(args, global.config(), out, &stop).await,
        Command::Operator(args) => operator::run(args, stop).await,
        Command::Csi(command) => csi::run(command, stop).await,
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
        ClientCommand::Gc => cluster::gc(client, out).await,
    };
    process::with_client(config, stop, work).await
}
