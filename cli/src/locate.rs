//! The `locate` command, which shows the hosts that hold some data, so that pods can be scheduled near it.

use anyhow::Result;
use blobweave_client::{Client, Holding, Location, Place};
use blobweave_core::units::parse_size;
use clap::Args;
use serde_json::{Value, json};

use crate::output::{Output, row, size, table};
use crate::value_parsers::place;

/// The weight of a preferred node affinity runs from 1 to this.
const MAX_AFFINITY_WEIGHT: u128 = 100;

#[derive(Debug, Args)]
pub struct LocateArgs {
    /// A file or a directory, as VOLUME[@REV][/PATH]
    #[arg(value_parser = place())]
    pub place: Place,

    /// The byte of a file at which the range begins
    #[arg(long, value_name = "N", value_parser = parse_size)]
    offset: Option<u64>,

    /// How many bytes the range has [default: to the end]
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
}

pub async fn run(LocateArgs { place, offset, length }: LocateArgs, client: &Client, out: Output) -> Result<()> {
    let view = client.volume(&place.volume).await?.at(place.revision).await?;
    let location = match (offset, length) {
        (None, None) => view.locate(&place.path[..]).await?,
        _ => view.open(&place.path[..]).await?.locate(offset.unwrap_or(0), length.unwrap_or(u64::MAX)).await?,
    };

    let share = |bytes: u64| format!("{:.0}%", 100.0 * bytes as f64 / location.used_bytes.max(1) as f64);
    let mut rows = vec![row!["HOST", "ZONE", "HOLDS", "SHARE"]];
    for holding in &location.hosts {
        rows.push(row![holding.host, holding.zone, size(holding.bytes), share(holding.bytes)]);
    }
    if location.elsewhere_bytes > 0 {
        rows.push(row!["(archive, or down)", "", size(location.elsewhere_bytes), share(location.elsewhere_bytes)]);
    }

    let affinity = node_affinity(&location);
    // JSON is valid YAML, so the last line can be pasted into a pod's spec.
    let text = format!("{}\n\naffinity: {affinity}", table(rows));
    let mut json = json!(location);
    json["affinity"] = affinity;
    out.result(&json, text)
}

/// A pod's `affinity`, which prefers each host by the share of the bytes that it holds.
fn node_affinity(location: &Location) -> Value {
    let term = |holding: &Holding| {
        let weight = u128::from(holding.bytes) * MAX_AFFINITY_WEIGHT / u128::from(location.used_bytes.max(1));
        let host = json!({"key": "metadata.name", "operator": "In", "values": [holding.host]});
        json!({"weight": weight.clamp(1, MAX_AFFINITY_WEIGHT) as u8, "preference": {"matchFields": [host]}})
    };
    let terms: Vec<Value> = location.hosts.iter().map(term).collect();
    json!({"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": terms}})
}
