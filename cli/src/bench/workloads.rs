//! The workloads of `bench`. Each runs on several clients at once, and each client has its own range of one blob.

use std::ops::Range;
use std::time::Instant;

use anyhow::{Result, ensure};
use blobweave_client::{Client, Commit, Config, Content, Create, ErrorKind, NewVolume, Piece, Revision, Volume};
use blobweave_core::chunk::is_zero;
use blobweave_rpc::runtime;
use clap::ValueEnum;
use futures::TryStreamExt;
use futures::future::{join_all, try_join_all};
use rand::Rng;
use tokio::task::JoinSet;

use super::LoadArgs;
use super::measurement::{CallStats, Measurement, RateUnit};

const DIRECTORY: &str = "blobweave-bench";
const BLOB: &str = "blobweave-bench/blob";
const HOLES_MESSAGE: &str = "the range to read has holes: run the workload `write` first";
pub const SMALL_IO_BYTES: u64 = 4 << 10;
const UPLOAD_CHUNK_BYTES: u64 = 1 << 20;
/// `--fill` uploads this much once, and refers to it again and again.
const FILL_PATTERN_BYTES: u64 = 64 << 20;
const FILL_PATTERNS_PER_COMMIT: u64 = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    /// Write random bytes in sequence, and commit them
    Write,
    /// Read in sequence
    Read,
    /// Read 4 KiB at random offsets
    #[value(name = "read-4k")]
    SmallRead,
    /// Write 4 KiB at random offsets, each as a commit
    #[value(name = "write-4k")]
    SmallWrite,
    /// Append 4 KiB that are stored already, which leaves the providers out
    Commit,
    /// Look up the blob's attributes
    Stat,
    /// Clone the volume
    Clone,
}

impl Workload {
    /// Runs the workload. One that needs existing data is preceded by an unmeasured `write`, if the blob is too short.
    pub(super) async fn measure(self, load: LoadArgs, volume: &Volume, config: &Config) -> Result<Measurement> {
        let needs_data = matches!(self, Self::Read | Self::SmallRead | Self::SmallWrite);
        if needs_data && blob_size(volume).await? < load.end_offset()? {
            Self::Write.run(load, volume, config).await?;
        }
        self.run(load, volume, config).await
    }

    async fn run(self, load: LoadArgs, volume: &Volume, config: &Config) -> Result<Measurement> {
        volume.commit(create_if_missing(BLOB)).await?;
        // Each run connects its own clients, so they have nothing cached.
        let connect = async |_| Client::connect(config.clone()).await?.volume(volume.name()).await;
        let volumes = try_join_all((0..load.clients.get()).map(connect)).await?;

        let began = Instant::now();
        let mut clients = JoinSet::new();
        for (number, volume) in (0..).zip(&volumes) {
            let start = load.offset + number * load.size;
            let client = BenchClient { volume: volume.clone(), range: start..start + load.size, load, began };
            clients.spawn(client.run(self));
        }
        let mut per_client = Vec::new();
        while let Some(stats) = clients.join_next().await {
            per_client.push(stats??);
        }
        let elapsed = began.elapsed();

        join_all(volumes.iter().map(|volume| volume.client().clone().close())).await;
        let name = self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
        let unit = if matches!(self, Self::Write | Self::Read) { RateUnit::Megabytes } else { RateUnit::Calls };
        Ok(Measurement::new(name, unit, elapsed, per_client))
    }
}

/// One client's share of a workload.
struct BenchClient {
    volume: Volume,
    /// The bytes of the blob that this client reads and writes.
    range: Range<u64>,
    load: LoadArgs,
    began: Instant,
}

impl BenchClient {
    async fn run(self, workload: Workload) -> Result<CallStats> {
        let volume = &self.volume;
        // The id keeps this client's files and clones apart from those of other clients and of earlier runs.
        let id = runtime::random::<u32>();
        match workload {
            Workload::Write => self.write().await,
            Workload::Read => self.read().await,
            Workload::SmallRead => {
                let blob = volume.head().open(BLOB).await?;
                let read = |_| async {
                    ensure!(!is_zero(&blob.read(self.random_offset(), SMALL_IO_BYTES).await?), HOLES_MESSAGE);
                    anyhow::Ok(())
                };
                self.repeat(SMALL_IO_BYTES, read).await
            }
            Workload::SmallWrite => {
                self.repeat(SMALL_IO_BYTES, |_| volume.write(BLOB, self.random_offset(), random_bytes(SMALL_IO_BYTES)))
                    .await
            }
            Workload::Commit => {
                let content = upload_random(volume, 0..SMALL_IO_BYTES).await?;
                let path = format!("{DIRECTORY}/appended-{id:08x}");
                volume.commit(create_if_missing(&path)).await?;
                self.repeat(0, |_| volume.commit(Commit::new().append(&path, &content))).await
            }
            Workload::Stat => {
                let view = volume.head();
                self.repeat(0, |_| view.stat(BLOB)).await
            }
            Workload::Clone => {
                let new_clone = |call| NewVolume::new(format!("{}-{id:08x}-{call}", volume.name()));
                self.repeat(0, |call| volume.clone_to(Revision::Head, new_clone(call))).await
            }
        }
    }

    /// Returns only after the last replicas are stored and the weaves have finished, so the measured time includes
    /// them.
    async fn write(&self) -> Result<CallStats> {
        let mut stats = CallStats::default();
        let commit_bytes = self.load.commit_size.unwrap_or(self.load.size);
        for range in split_range(self.range.clone(), commit_bytes) {
            let write = async {
                let content = upload_random(&self.volume, range.clone()).await?;
                Ok(self.volume.commit(Commit::new().write(BLOB, range.start, &content)).await?)
            };
            stats.record(range.end - range.start, write).await?;
        }
        self.volume.client().settle().await;
        Ok(stats)
    }

    async fn read(&self) -> Result<CallStats> {
        let mut stats = CallStats::default();
        let size = self.load.size;
        let read = async {
            let mut pieces = self.volume.head().open(BLOB).await?.stream(self.range.start, size);
            let mut data_bytes = 0;
            while let Some(piece) = pieces.try_next().await? {
                if let Piece::Data(data) = piece {
                    data_bytes += data.len() as u64;
                }
            }
            ensure!(data_bytes == size, HOLES_MESSAGE);
            Ok(())
        };
        stats.record(size, read).await?;
        Ok(stats)
    }

    /// Makes one call after another, at least once, until `--count` or `--time` is reached. `call` gets the number of
    /// calls so far, and each call counts as `bytes`.
    async fn repeat<T, E, F>(&self, bytes: u64, call: impl Fn(u64) -> F) -> Result<CallStats>
    where
        F: Future<Output = Result<T, E>>,
        anyhow::Error: From<E>,
    {
        let mut stats = CallStats::default();
        loop {
            let next = call(stats.calls);
            stats.record(bytes, async { Ok(next.await?) }).await?;
            let is_done = match self.load.count {
                Some(count) => stats.calls == count.get(),
                None => self.began.elapsed() >= self.load.time,
            };
            if is_done {
                return Ok(stats);
            }
        }
    }

    /// A random multiple of [`SMALL_IO_BYTES`] from the start of the client's range.
    fn random_offset(&self) -> u64 {
        let blocks = self.load.size / SMALL_IO_BYTES;
        self.range.start + runtime::random::<u64>() % blocks * SMALL_IO_BYTES
    }
}

/// Grows the blob to `size` by repeating one pattern, so that only the pattern takes space.
pub async fn fill(volume: &Volume, size: u64) -> Result<()> {
    blobweave_core::limits::range_end(0, size)?;
    let missing = blob_size(volume).await?..size;
    let pattern_bytes = FILL_PATTERN_BYTES.min(size.saturating_sub(missing.start));
    let pattern = upload_random(volume, 0..pattern_bytes).await?;

    for commit_range in split_range(missing, FILL_PATTERN_BYTES * FILL_PATTERNS_PER_COMMIT) {
        let mut commit = create_if_missing(BLOB);
        for range in split_range(commit_range, FILL_PATTERN_BYTES) {
            commit = commit.write(BLOB, range.start, &pattern.slice(0..range.end - range.start));
        }
        volume.commit(commit).await?;
    }
    volume.client().settle().await;
    Ok(())
}

async fn blob_size(volume: &Volume) -> Result<u64> {
    match volume.head().stat(BLOB).await {
        Err(error) if error.kind() == ErrorKind::PathNotFound => Ok(0),
        found => Ok(found?.size),
    }
}

fn create_if_missing(path: &str) -> Commit {
    Commit::new().create(path, Create::blob().may_exist().parents())
}

/// Cuts `range` into consecutive ranges of `step` bytes. The last may be shorter.
fn split_range(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(step as usize).map(move |start| start..end.min(start.saturating_add(step)))
}

/// Stores random pages for `range` of a blob, and commits nothing.
async fn upload_random(volume: &Volume, range: Range<u64>) -> Result<Content> {
    let mut writer = volume.writer(range.start);
    for chunk in split_range(range, UPLOAD_CHUNK_BYTES) {
        writer.write(random_bytes(chunk.end - chunk.start)).await?;
    }
    Ok(writer.finish().await?)
}

/// Bytes that neither compress nor deduplicate. The generator is faster than any cluster, so it limits no benchmark.
pub fn random_bytes(length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    rand::make_rng::<rand::rngs::SmallRng>().fill_bytes(&mut bytes);
    bytes
}
