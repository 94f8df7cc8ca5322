//! `init`, `status`, `gc` and `archive`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blobweave_client::{Client, Config, ErrorKind, Status, StoreStatus};
use blobweave_core::units::{format_duration, parse_duration};
use clap::Args;
use jiff::Timestamp;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::output::{Output, count, row, size, table, time};
use crate::process::{interruptible, with_client};

const POLL_PAUSE: Duration = Duration::from_millis(200);
/// While waiting, one look at a cluster that does not answer ends after about this long.
const LOOK: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
pub struct StatusArgs {
    /// Keep looking for up to this long, also while the cluster is unreachable or not founded
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait_healthy: Option<Duration>,
}

pub async fn init(config: &Config, out: Output) -> Result<()> {
    let cluster = blobweave_client::internal::found(config).await?.to_string();
    out.result(&json!({"cluster": cluster}), format_args!("founded cluster {cluster}"))
}

pub async fn gc(client: &Client, out: Output) -> Result<()> {
    let collected = client.collect_garbage().await?;
    let (bytes, values) = (size(collected.removed_bytes), collected.removed_values);
    out.result(&collected, format_args!("removed {bytes} in {values} copies of pages and nodes"))
}

pub async fn archive(client: &Client, out: Output) -> Result<()> {
    let point = client.archive().await?;
    out.result(
        &json!({"recoveryPoint": point}),
        format_args!("the archive has the cluster as it was at {}", time(point)),
    )
}

pub async fn status(args: StatusArgs, mut config: Config, out: Output, stop: &CancellationToken) -> Result<()> {
    if args.wait_healthy.is_some() {
        config = config.connect_timeout(LOOK).timeout(LOOK);
    }
    let began = Instant::now();
    let status = loop {
        let status = with_client(config.clone(), stop, async |client: &Client| Ok(client.status().await?)).await;
        let may_mend = match &status {
            Ok(status) => !status.healthy,
            Err(error) => error
                .downcast_ref::<blobweave_client::Error>()
                .is_some_and(|error| matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::NotFounded)),
        };
        if !may_mend || args.wait_healthy.is_none_or(|wait| began.elapsed() >= wait) {
            break status;
        }
        let pause = async {
            tokio::time::sleep(POLL_PAUSE).await;
            anyhow::Ok(())
        };
        interruptible(stop, pause).await?;
    };
    // The exit status tells of the cluster, even if nobody reads the output.
    let status = status.inspect_err(|error| {
        let _ = out.result(&json!({"healthy": false, "serving": false, "problems": [format!("{error:#}")]}), "");
    })?;
    let printed = out.result(&status, describe(&status));
    if !status.healthy {
        bail!("the cluster is not healthy: {}", status.problems.join("; "));
    }
    printed
}

/// During an upgrade, it also names the members that the next level waits for.
fn describe_feature_level(status: &Status) -> String {
    let managers = status.managers.iter().map(|manager| (manager.address.as_str(), manager.feature_level));
    let stores = status.metadata_shards.iter().chain(&status.providers);
    let members: Vec<_> = managers.chain(stores.map(|store| (store.address.as_str(), store.feature_level))).collect();
    let level = status.feature_level;
    let Some(next) = members.iter().filter_map(|(_, supported)| *supported).max().filter(|next| *next > level) else {
        return level.to_string();
    };
    let behind = members.iter().filter(|(_, supported)| *supported < Some(next));
    match behind.map(|(address, _)| *address).collect::<Vec<_>>().join(", ").as_str() {
        "" => format!("{level}, rising to {next}"),
        behind => format!("{level}; level {next} waits for {behind}"),
    }
}

fn describe(status: &Status) -> String {
    let health = match (status.healthy, status.serving) {
        (true, _) => "healthy",
        (false, true) => "serving, but not healthy",
        (false, false) => "not serving",
    };
    let mut summary = vec![
        row!["cluster", status.cluster],
        row!["state", health],
        row!["data", format!("{} in {}", size(status.logical_bytes), count(status.volumes, "volume"))],
        row!["stored", format!("{} of {}", size(status.stored_bytes), size(status.capacity_bytes))],
        row!["copies missing", status.copies_missing],
        row!["groups moving", status.groups_moving],
        row!["feature level", describe_feature_level(status)],
    ];
    if let Some(archive) = &status.archive {
        let age = |point| {
            format_duration(Duration::from_secs(Timestamp::now().duration_since(point).as_secs().max(0) as u64))
        };
        let point = archive.recovery_point.map(|point| format!("{}, {} old", time(point), age(point)));
        summary.push(row!["archived", size(archive.stored_bytes)]);
        summary.push(row!["recovery point", point.as_deref().unwrap_or("none")]);
        summary.extend((archive.restoring_bytes > 0).then(|| row!["left to restore", size(archive.restoring_bytes)]));
        summary.extend(archive.problem.iter().map(|problem| row!["archiving fails", problem]));
    }
    let state = |up: bool| if up { "up" } else { "down" };
    let mut members = vec![row!["ROLE", "ID", "ADDRESS", "STATE", "HOST", "ZONE", "POOL", "STORED", "CAPACITY"]];
    members.extend(status.managers.iter().map(|manager| {
        let state = if manager.leader { "leader" } else { state(manager.up) };
        row!["version-manager", manager.id, manager.address, state, "", "", "", "", ""]
    }));
    for (role, stores) in [("metadata-shard", &status.metadata_shards), ("provider", &status.providers)] {
        members.extend(stores.iter().map(|store| {
            let state = if store.up && store.draining { "draining" } else { state(store.up) };
            let StoreStatus { id, address, host, zone, pool, .. } = store;
            row![role, id, address, state, host, zone, pool, size(store.stored_bytes), size(store.capacity_bytes)]
        }));
    }
    let events = table(status.events.iter().map(|event| row![time(event.time), event.message]));
    [table(summary), table(members), events].join("\n\n").trim_end().to_owned()
}
