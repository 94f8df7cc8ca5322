//! The `demo` command. This file starts a cluster in a temporary directory, runs the tour on it, and cleans up.

mod sample;
mod tour;
mod verify;
mod writers;

use std::path::PathBuf;

use anyhow::{Context, Result};
use blobweave_client::{Client, Config};
use blobweave_server::{Listener, ManagerConfig, start_dev};
use clap::Args;
use tokio_util::sync::CancellationToken;

use self::sample::Sample;
use crate::output::Output;
use crate::process::{interruptible, with_client};

#[derive(Debug, Args)]
pub struct DemoArgs {
    /// A file or a directory to store; it is only read [default: Blobweave's sources, or this program]
    path: Option<PathBuf>,
}

pub async fn run(args: DemoArgs, out: Output, stop: &CancellationToken) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("blobweave-demo-").tempdir();
    let scratch = scratch.context("cannot make a temporary directory (set TMPDIR to a writable one)")?;
    let sample = Sample::choose(args.path, scratch.path())?;

    let data_dir = scratch.path().join("cluster");
    let start = async {
        let listener = Listener::bind("127.0.0.1:0", &Default::default()).await?;
        start_dev(listener, &data_dir, ManagerConfig::new(Vec::new())).await
    };
    let cluster = interruptible(stop, start).await?;

    let config = Config::new([cluster.address().to_string()]);
    let tour = async |client: &Client| tour::run(client, &config, &sample, out).await;
    let outcome = with_client(config.clone(), stop, tour).await;

    // The cluster is stopped even after a failed tour, whose error is the one to report.
    let stopped = cluster.stop().await;
    outcome?;
    stopped?;
    scratch.close().context("cannot remove the demo's temporary directory")
}
