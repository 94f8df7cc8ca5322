//! Writers that change one blob at once, and the replay that says what it must then hold.

use anyhow::Result;
use blobweave_client::{Client, Config, Version};
use blobweave_rpc::runtime;
use tokio::task::JoinSet;

use crate::bench::noise;

pub const WRITERS: usize = 8;
const WRITES_EACH: usize = 8;
/// Half of what is written, so many writes overlap.
const BLOB_BYTES: usize = 32 << 20;
const LONGEST_WRITE_BYTES: usize = 2 << 20;

pub struct Write {
    pub offset: u64,
    pub data: Vec<u8>,
}

/// For each writer, noise of odd lengths at odd offsets.
pub fn plan() -> Vec<Vec<Write>> {
    let write = |_| {
        let length = 1 + runtime::random::<u32>() as usize % LONGEST_WRITE_BYTES;
        let data = noise(length as u64);
        Write { offset: runtime::random::<u64>() % (BLOB_BYTES - length) as u64, data }
    };
    (0..WRITERS).map(|_| (0..WRITES_EACH).map(write).collect()).collect()
}

/// Each writer has a connection of its own, as if it were another pod. The writes come back in the order of versions.
pub async fn race(config: &Config, volume: &str, path: &str, plan: Vec<Vec<Write>>) -> Result<Vec<(Version, Write)>> {
    let mut writers = JoinSet::new();
    for writes in plan {
        let (config, volume, path) = (config.clone(), volume.to_owned(), path.to_owned());
        writers.spawn(async move {
            let client = Client::connect(config).await?;
            let (volume, mut done) = (client.volume(&volume).await?, Vec::new());
            for write in writes {
                done.push((volume.write(&path, write.offset, write.data.clone()).await?, write));
            }
            client.close().await;
            anyhow::Ok(done)
        });
    }
    let mut all = Vec::new();
    while let Some(done) = writers.join_next().await {
        all.extend(done??);
    }
    all.sort_by_key(|(version, _)| *version);
    Ok(all)
}

pub fn replay(writes: &[(Version, Write)]) -> Vec<u8> {
    let mut blob = Vec::new();
    for (_, Write { offset, data }) in writes {
        let range = *offset as usize..*offset as usize + data.len();
        blob.resize(blob.len().max(range.end), 0);
        blob[range].copy_from_slice(data);
    }
    blob
}
