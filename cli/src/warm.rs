//! The `warm` command, which fills this host's read cache before the programs that need the data start.

use anyhow::{Context, Result};
use blobweave_client::transfer::walk;
use blobweave_client::{Attributes, Client, Config, Kind, Piece, Place, ReadCache, View};
use clap::Args;
use futures::future::ready;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::output::{Output, count, size};
use crate::process::with_client;
use crate::progress::ProgressBar;
use crate::value_parsers::place;

const FILES_IN_FLIGHT: usize = 128;
/// About what the stream of one blob fetches ahead.
const FILE_AHEAD_BYTES: u64 = 24 << 20;
const TOTAL_AHEAD_BYTES: usize = 64 << 20;

#[derive(Debug, Args)]
pub struct WarmArgs {
    /// A file or a directory, as VOLUME[@REV][/PATH]
    #[arg(value_parser = place())]
    place: Place,
}

pub async fn run(
    args: WarmArgs,
    config: Config,
    cache: Option<ReadCache>,
    out: Output,
    stop: &CancellationToken,
) -> Result<()> {
    let cache = cache.context("there is no read cache to fill: name the mounts' directory with --read-cache")?;
    with_client(config.read_cache(cache.clone()), stop, async |client| warm(args.place, client, cache, out).await).await
}

async fn warm(place: Place, client: &Client, cache: ReadCache, out: Output) -> Result<()> {
    let view = client.volume(&place.volume).await?.at(place.revision).await?;
    let top = view.stat(&place.path[..]).await?;
    let add =
        |(files, bytes): (u64, u64), blob: Attributes| ready(Ok((files + 1, bytes.saturating_add(blob.used_bytes))));
    let (files, bytes) = blobs(&view, &top).try_fold((0, 0), add).await?;

    let bar = ProgressBar::of_total(bytes);
    let memory = Semaphore::new(TOTAL_AHEAD_BYTES);
    let read = async |blob: Attributes| -> blobweave_client::Result<()> {
        let _memory = memory.acquire_many(blob.used_bytes.min(FILE_AHEAD_BYTES) as u32).await;
        let mut pieces = view.open(blob.inode).await?.stream(0, u64::MAX);
        while let Some(piece) = pieces.try_next().await? {
            if let Piece::Data(data) = piece {
                bar.advance(data.len() as u64);
            }
            cache.check_all_kept()?;
        }
        Ok(())
    };
    blobs(&view, &top).try_for_each_concurrent(FILES_IN_FLIGHT, &read).await?;
    drop(bar);

    // The next program that opens the cache would evict too, and nobody would hear of that.
    tokio::task::spawn_blocking(move || cache.evict().and_then(|()| cache.check_all_kept())).await??;
    out.note(format_args!("the read cache holds {}, {}", count(files, "file"), size(bytes)));
    out.result(&json!({"version": view.version(), "files": files, "bytes": bytes}), "")
}

/// The blobs below `top`, or `top` itself.
fn blobs(view: &View, top: &Attributes) -> BoxStream<'static, blobweave_client::Result<Attributes>> {
    let all = match top.kind {
        Kind::Directory => walk(view, top.inode).map_ok(|found| found.attributes).boxed(),
        _ => stream::iter([Ok(top.clone())]).boxed(),
    };
    all.try_filter(|found| ready(found.kind == Kind::Blob)).boxed()
}
