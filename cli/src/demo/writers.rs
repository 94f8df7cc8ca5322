//! The demo's concurrent writers of one blob, and the replay that computes what the blob must hold afterwards.

use anyhow::Result;
use blobweave_client::{Client, Config, Version};
use blobweave_rpc::runtime;
use tokio::task::JoinSet;

use crate::bench::random_bytes;

pub const WRITERS: usize = 8;
const WRITES_PER_WRITER: usize = 8;
/// The range that the writes fall in. It is about half their total length, so many of them overlap.
const BLOB_BYTES: usize = 32 << 20;
const MAX_WRITE_BYTES: usize = 2 << 20;

pub struct Write {
    pub offset: u64,
    pub data: Vec<u8>,
}

/// A write, with the version that its commit made.
pub struct CommittedWrite {
    pub version: Version,
    pub write: Write,
}

/// A list of writes for each writer. They have random data, and unaligned lengths and offsets.
pub fn plan() -> Vec<Vec<Write>> {
    let write = |_| {
        let length = 1 + runtime::random::<u32>() as usize % MAX_WRITE_BYTES;
        let data = random_bytes(length as u64);
        Write { offset: runtime::random::<u64>() % (BLOB_BYTES - length) as u64, data }
    };
    (0..WRITERS).map(|_| (0..WRITES_PER_WRITER).map(write).collect()).collect()
}

/// Runs the writers of `plan` concurrently, and returns all their writes in the order of versions. Each writer has its
/// own client, as if it were another pod.
pub async fn run(config: &Config, volume: &str, path: &str, plan: Vec<Vec<Write>>) -> Result<Vec<CommittedWrite>> {
    let mut writers = JoinSet::new();
    for writes in plan {
        writers.spawn(run_writer(config.clone(), volume.to_owned(), path.to_owned(), writes));
    }

    let mut committed = Vec::new();
    while let Some(of_one_writer) = writers.join_next().await {
        committed.extend(of_one_writer??);
    }
    committed.sort_by_key(|write| write.version);
    Ok(committed)
}

async fn run_writer(config: Config, volume: String, path: String, writes: Vec<Write>) -> Result<Vec<CommittedWrite>> {
    let client = Client::connect(config).await?;
    let volume = client.volume(&volume).await?;
    let mut committed = Vec::new();
    for write in writes {
        let version = volume.write(&path, write.offset, write.data.clone()).await?;
        committed.push(CommittedWrite { version, write });
    }
    client.close().await;
    Ok(committed)
}

/// The bytes of an empty blob after `writes`, applied in order.
pub fn replay(writes: &[CommittedWrite]) -> Vec<u8> {
    let mut blob = Vec::new();
    for CommittedWrite { write, .. } in writes {
        let start = write.offset as usize;
        let end = start + write.data.len();
        blob.resize(blob.len().max(end), 0);
        blob[start..end].copy_from_slice(&write.data);
    }
    blob
}
