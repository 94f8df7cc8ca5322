//! A checkpoint written by many ranks: each writes its own range of one blob, all at once and with no lock. Once all
//! have finished, one commit gives the checkpoint its name, so readers never see half of one.
//!
//! With a cluster running (`blobweave dev --data-dir DIR`): `cargo run -p blobweave-client --example checkpoint`

use blobweave_client::{Client, Commit, Config, Create, ErrorKind, NewVolume, Result, Revision};
use futures::future::try_join_all;

const VOLUME: &str = "checkpoints";
const RANKS: u64 = 8;
const STEPS: u64 = 3;
const SHARD_BYTES: usize = 2 << 20;

async fn connect() -> Result<Client> {
    let endpoints = std::env::var("BLOBWEAVE_ENDPOINT").unwrap_or_else(|_| "127.0.0.1:7400".to_owned());
    Client::connect(Config::new(endpoints.split(','))).await
}

/// A rank's part of the model. Only the first rank's changes from step to step.
fn weights(rank: u64, step: u64) -> Vec<u8> {
    let seed = if rank == 0 { RANKS + step } else { rank };
    (0..SHARD_BYTES as u64 / 8)
        .flat_map(|index| (index ^ seed << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes())
        .collect()
}

/// What each rank does, in a process of its own in a real job. It returns the bytes that it had to send.
async fn save_shard(rank: u64, step: u64) -> Result<u64> {
    let client = connect().await?;
    client
        .volume(VOLUME)
        .await?
        .write(format!("partial/{step}"), rank * SHARD_BYTES as u64, weights(rank, step))
        .await?;
    client.settle().await;
    let sent_bytes = client.traffic().sent_bytes;
    client.close().await;
    Ok(sent_bytes)
}

#[tokio::main]
async fn main() -> Result<()> {
    let client = connect().await?;
    let volume = match client.create_volume(NewVolume::new(VOLUME)).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => client.volume(VOLUME).await?,
        created => created?,
    };
    for step in 1..=STEPS {
        let sent_bytes: u64 = try_join_all((0..RANKS).map(|rank| save_shard(rank, step))).await?.iter().sum();
        let note = volume.upload(0, format!("saved step {step}\n")).await?;
        let publish = Commit::new()
            .rename(format!("partial/{step}"), "latest")
            .create("journal", Create::blob().may_exist())
            .append("journal", &note);
        let version = volume.commit(publish).await?.version;
        println!("step {step} is {VOLUME}@{version}/latest, and took {sent_bytes} bytes to send");
    }

    let latest = volume.at(Revision::Head).await?.open("latest").await?;
    for rank in 0..RANKS {
        assert!(latest.read(rank * SHARD_BYTES as u64, SHARD_BYTES as u64).await? == weights(rank, STEPS));
    }
    println!("all {} bytes of the last checkpoint read back", latest.size());
    client.close().await;
    Ok(())
}
