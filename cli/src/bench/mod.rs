//! The `bench` command, which measures a cluster through the SDK. This file has its flags and manages its volume.

mod measurement;
mod workloads;

use std::num::{IntErrorKind, NonZeroU16, NonZeroU64, ParseIntError};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use blobweave_client::{Client, Config, NewVolume, Volume};
use blobweave_core::limits::range_end;
use blobweave_core::units::{parse_duration, parse_size};
use blobweave_rpc::runtime;
use clap::Args;
use futures::TryStreamExt;
use tokio_util::sync::CancellationToken;

use self::measurement::Measurement;
pub use self::workloads::random_bytes;
use self::workloads::{SMALL_IO_BYTES, Workload};
use crate::output::Output;
use crate::process::interruptible;
use crate::volume;

#[derive(Debug, Args)]
pub struct BenchArgs {
    /// What to measure, in this order
    #[arg(value_name = "WORKLOAD", default_values = ["write", "read", "read-4k", "write-4k", "commit", "stat"])]
    workloads: Vec<Workload>,

    #[command(flatten)]
    load: LoadArgs,

    /// Work in this volume, below `blobweave-bench/`, and keep the files and the clones [default: a new one, deleted afterwards]
    #[arg(long, value_parser = volume::parse_name)]
    volume: Option<String>,

    /// An option of the new volume, such as replicas=1
    #[arg(short = 'o', long = "option", value_name = "KEY=VALUE", value_parser = volume::parse_option)]
    #[arg(conflicts_with = "volume")]
    options: Vec<(String, String)>,

    /// First make the blob this large, by repeating 64 MiB. That takes no more space
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    fill: Option<u64>,
}

#[derive(Debug, Clone, Copy, Args)]
struct LoadArgs {
    /// How many clients work at once, each with connections and a range of the blob of its own
    #[arg(long, value_name = "N", default_value = "4", value_parser = parse_positive::<NonZeroU16>)]
    clients: NonZeroU16,

    /// The length of each client's range
    #[arg(long, default_value = "256Mi", value_parser = parse_length)]
    size: u64,

    /// Where the first range begins
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
    offset: u64,

    /// `write` commits after this many bytes [default: once]
    #[arg(long, value_name = "SIZE", value_parser = parse_length)]
    commit_size: Option<u64>,

    /// For how long each workload of small calls runs
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_duration)]
    time: Duration,

    /// Or how many calls each client makes
    #[arg(long, value_name = "N", conflicts_with = "time", value_parser = parse_positive::<NonZeroU64>)]
    count: Option<NonZeroU64>,
}

fn parse_positive<T: FromStr<Err = ParseIntError>>(text: &str) -> Result<T> {
    text.parse().map_err(|error: ParseIntError| match error.kind() {
        IntErrorKind::PosOverflow => anyhow!("write a smaller number"),
        _ => anyhow!("write a whole number from 1 up"),
    })
}

fn parse_length(text: &str) -> Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= SMALL_IO_BYTES, "write 4Ki or more");
    Ok(bytes)
}

impl LoadArgs {
    /// The offset at which the last client's range ends. Fails if that is beyond the largest blob.
    fn end_offset(&self) -> Result<u64> {
        let end = range_end(self.offset, self.size.saturating_mul(self.clients.get().into()));
        end.context("the ranges do not fit into one blob: lower --offset, --size or --clients")
    }
}

pub async fn run(args: BenchArgs, config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
    // Impossible ranges are refused before anything is created.
    args.load.end_offset()?;
    let client = interruptible(stop, Client::connect(config.clone())).await?;
    let outcome = match &args.volume {
        Some(name) => {
            let work = async { measure_all(&args, &client.volume(name).await?, &config, out).await };
            interruptible(stop, work).await
        }
        None => measure_in_temporary_volume(&args, &client, &config, out, stop).await,
    };
    client.close().await;
    outcome
}

async fn measure_in_temporary_volume(
    args: &BenchArgs,
    client: &Client,
    config: &Config,
    out: Output,
    stop: &CancellationToken,
) -> Result<()> {
    let name = format!("bench-{:016x}", runtime::random::<u64>());
    let volume = client.create_volume(NewVolume::new(&name).options(args.options.iter().cloned().collect())).await?;
    let outcome = interruptible(stop, measure_all(args, &volume, config, out)).await;

    // The volume is deleted before its clones are listed, so that no clone in flight can appear after the listing.
    let delete = async {
        volume.delete().await?;
        let clone_prefix = format!("{name}-");
        for clone in client.volumes().await?.iter().filter(|other| other.name.starts_with(&clone_prefix)) {
            client.volume(&clone.name).await?.delete().await?;
        }
        anyhow::Ok(())
    };
    let advice = format!("cannot clean up: remove the volumes whose names begin with {name}");
    match (outcome, delete.await) {
        (Err(error), Err(_)) => Err(error.context(advice)),
        (outcome, deleted) => outcome.and(deleted.context(advice)),
    }
}

async fn measure_all(args: &BenchArgs, volume: &Volume, config: &Config, out: Output) -> Result<()> {
    if let Some(size) = args.fill {
        workloads::fill(volume, size).await?;
    }
    let workloads = futures::stream::iter(args.workloads.iter().map(anyhow::Ok));
    let measurements = workloads.and_then(|workload| workload.measure(args.load, volume, config));
    out.list(measurements, Measurement::to_json, Measurement::to_line).await
}
