//! How the process begins and ends: signals, the client's session and the exit status.

use std::fmt;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use blobweave_client::{Client, Config};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// What shells report for a program that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(Debug)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// The first SIGINT or SIGTERM asks for a clean stop, and the second ends the process.
pub fn stop_on_signal() -> Result<CancellationToken> {
    let listen = |kind| signal(kind).context("cannot handle signals");
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    let stop = CancellationToken::new();
    let asked = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if asked.is_cancelled() {
                std::process::exit(INTERRUPTED.into());
            }
            asked.cancel();
        }
    });
    Ok(stop)
}

/// Drops `work` at a signal, which wins over any progress that it could make at the same moment.
pub async fn interruptible<T, E>(stop: &CancellationToken, work: impl Future<Output = Result<T, E>>) -> Result<T>
where
    E: Into<anyhow::Error>,
{
    tokio::select! {
        biased;
        () = stop.cancelled() => Err(Interrupted.into()),
        outcome = work => outcome.map_err(Into::into),
    }
}

/// Connects, works until done or interrupted, and closes the session either way.
pub async fn with_client<T>(
    config: Config,
    stop: &CancellationToken,
    work: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<T> {
    let client = interruptible(stop, Client::connect(config)).await?;
    let outcome = interruptible(stop, work(&client)).await;
    client.close().await;
    outcome
}

pub fn conclude(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // Whoever read our output has had enough. A server that hangs up is `Unavailable`, never this.
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    if error.is::<Interrupted>() { INTERRUPTED.into() } else { ExitCode::FAILURE }
}
