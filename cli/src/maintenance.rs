//! `drain` and `fsck`.

use std::time::Duration;

use anyhow::{Result, bail};
use blobweave_client::Client;
use blobweave_client::internal::{Drain, Loss, MaintenanceExt};
use blobweave_core::id::StoreId;
use blobweave_core::place::escaped;
use clap::Args;
use serde_json::json;

use crate::output::{Output, count, json_name, row, table};

const POLL_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub struct DrainArgs {
    /// The store's id or address, as `blobweave status` shows them
    store: String,
    /// The store is down for good: give up what it alone had
    #[arg(long, conflicts_with = "undo")]
    lost: bool,
    /// Put the store back into use
    #[arg(long)]
    undo: bool,
    /// Return at once, while the cluster goes on
    #[arg(long)]
    no_wait: bool,
}

#[derive(Debug, Args)]
pub struct FsckArgs {
    /// Only look for missing values, and do not have the stores read all that they hold
    #[arg(long)]
    quick: bool,
}

async fn find_store(client: &Client, name: &str) -> Result<StoreId> {
    let status = client.status().await?;
    let stores = status.providers.iter().chain(&status.metadata_shards);
    let named: Vec<&str> =
        stores.filter(|store| store.id == name || store.address == name).map(|store| store.id.as_str()).collect();
    match named[..] {
        [id] => Ok(StoreId(u64::from_str_radix(id, 16)?)),
        [] => bail!("no store has the id or address {name:?} (`blobweave status` lists them)"),
        _ => bail!("{name} has been the address of several stores: name one by its id ({})", named.join(", ")),
    }
}

pub async fn drain(args: DrainArgs, client: &Client, out: Output) -> Result<()> {
    let store = find_store(client, &args.store).await?;
    let result = |groups: u32, text: &str| {
        out.result(&json!({"store": store.to_string(), "groups": groups}), format_args!("store {store} {text}"))
    };
    if args.undo {
        return result(client.drain(store, Drain::Undo).await?, "is back in use");
    }
    let mut groups = client.drain(store, if args.lost { Drain::Lost } else { Drain::Begin }).await?;
    let mut shown = 0;
    while groups > 0 && !args.no_wait {
        if std::mem::replace(&mut shown, groups) != groups {
            out.note(format_args!("{} to go", count(groups.into(), "group")));
        }
        tokio::time::sleep(POLL_PAUSE).await;
        let status = client.status().await?;
        // A store that is down leaves the map with its last group.
        groups =
            match status.providers.iter().chain(&status.metadata_shards).find(|known| known.id == store.to_string()) {
                Some(known) if !known.draining => bail!("store {store} was put back into use meanwhile"),
                known => known.map_or(0, |known| known.groups),
            };
    }
    result(groups, if groups == 0 { "holds nothing that is needed, and can be stopped" } else { "is being drained" })
}

pub async fn fsck(args: FsckArgs, client: &Client, out: Output) -> Result<()> {
    let checked = client.check(args.quick).await?;
    let silent: Vec<String> = checked.silent_stores.iter().map(StoreId::to_string).collect();
    let loss = |loss: &Loss| json!({"volume": loss.volume, "path": json_name(&loss.path), "first": loss.first, "last": loss.last});
    let json = json!({
        "checkedValues": checked.checked_values,
        "damagedCopies": checked.damaged_copies,
        "degradedValues": checked.degraded_values,
        "lostValues": checked.lost_values,
        "losses": checked.losses.iter().map(loss).collect::<Vec<_>>(),
        "moreLosses": checked.more_losses,
        "silentStores": silent,
    });
    let summary = table([
        row!["pages and nodes checked", checked.checked_values],
        row!["damaged copies found", checked.damaged_copies],
        row!["short of a copy", checked.degraded_values],
        row!["lost", checked.lost_values],
    ]);
    let line = |loss: &Loss| {
        let versions = if loss.first == loss.last {
            format!("version {}", loss.first)
        } else {
            format!("versions {} to {}", loss.first, loss.last)
        };
        row![format!("{}/{}", loss.volume, escaped(&loss.path)), versions]
    };
    let more = if checked.more_losses { "\nand more" } else { "" };
    let printed =
        out.result(&json, format!("{summary}\n\n{}{more}", table(checked.losses.iter().map(line))).trim_end());
    match (checked.losses.is_empty(), silent.is_empty()) {
        (true, _) => printed,
        (false, true) => bail!("some files have no good copy: read another version of each, or write it again"),
        (false, false) => {
            bail!("some files cannot be read: bring back the stores that are down ({})", silent.join(", "))
        }
    }
}
