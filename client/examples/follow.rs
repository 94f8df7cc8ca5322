//! A reader that follows a writer, like `tail -f`: for each new version of a blob it prints what was appended.
//!
//! With a cluster running (`blobweave dev --data-dir DIR`): `cargo run -p blobweave-client --example follow`

use blobweave_client::{Client, Config, ErrorKind, NewVolume, Result, Version, Volume};
use futures::TryStreamExt;

const LINES: usize = 5;

async fn write(volume: &Volume) -> Result<()> {
    for epoch in 1..=LINES {
        volume.append("train.log", format!("epoch {epoch} is done\n")).await?;
    }
    Ok(())
}

async fn follow(volume: &Volume, after: Version) -> Result<()> {
    let mut versions = volume.follow("train.log", after + 1);
    let mut seen_bytes = 0;
    for _ in 0..LINES {
        let Some(entry) = versions.try_next().await? else { break };
        // The blob as of that very version, however far the writer has got since.
        let blob = volume.at(entry.version).await?.open("train.log").await?;
        print!("version {}: {}", entry.version, String::from_utf8_lossy(&blob.read(seen_bytes, u64::MAX).await?));
        seen_bytes = blob.size();
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = std::env::var("BLOBWEAVE_ENDPOINT").unwrap_or_else(|_| "127.0.0.1:7400".to_owned());
    let client = Client::connect(Config::new(endpoints.split(','))).await?;
    let volume = match client.create_volume(NewVolume::new("logs")).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => client.volume("logs").await?,
        created => created?,
    };
    let start = volume.put("train.log", "").await?;
    tokio::try_join!(follow(&volume, start), write(&volume))?;
    client.close().await;
    Ok(())
}
