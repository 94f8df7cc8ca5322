//! What the clients of a benchmark do.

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

use super::Load;
use super::figure::{Figure, Tally};

const DIRECTORY: &str = "blobweave-bench";
const BLOB: &str = "blobweave-bench/blob";
const HOLES: &str = "the range to read has holes: run the workload `write` first";
pub const SMALL_BYTES: u64 = 4 << 10;
const PIECE_BYTES: u64 = 1 << 20;
const REPEATED_BYTES: u64 = 64 << 20;
const REPEATS_PER_COMMIT: u64 = 128;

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
    /// Its clients are new, so they have nothing cached.
    pub(super) async fn measure(self, load: Load, volume: &Volume, config: &Config) -> Result<Figure> {
        if matches!(self, Self::Read | Self::SmallRead | Self::SmallWrite) && blob_size(volume).await? < load.end()? {
            Self::Write.run(load, volume, config).await?;
        }
        self.run(load, volume, config).await
    }

    async fn run(self, load: Load, volume: &Volume, config: &Config) -> Result<Figure> {
        volume.commit(create(BLOB)).await?;
        let connect = async |_| Client::connect(config.clone()).await?.volume(volume.name()).await;
        let volumes = try_join_all((0..load.clients.get()).map(connect)).await?;
        let (began, mut clients, mut tallies) = (Instant::now(), JoinSet::new(), Vec::new());
        for (number, volume) in (0..).zip(&volumes) {
            let start = load.offset + number * load.size;
            let part = Part { volume: volume.clone(), range: start..start + load.size, load, began };
            clients.spawn(part.work(self));
        }
        while let Some(tally) = clients.join_next().await {
            tallies.push(tally??);
        }
        let took = began.elapsed();
        join_all(volumes.iter().map(|volume| volume.client().clone().close())).await;
        let name = self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
        Ok(Figure::new(name, matches!(self, Self::Write | Self::Read), took, tallies))
    }
}

/// One client's part of a workload.
struct Part {
    volume: Volume,
    range: Range<u64>,
    load: Load,
    began: Instant,
}

impl Part {
    async fn work(self, workload: Workload) -> Result<Tally> {
        let (volume, id) = (&self.volume, runtime::random::<u32>());
        match workload {
            Workload::Write => self.write().await,
            Workload::Read => self.read().await,
            Workload::SmallRead => {
                let blob = volume.head().open(BLOB).await?;
                let read = |_| async {
                    ensure!(!is_zero(&blob.read(self.anywhere(), SMALL_BYTES).await?), HOLES);
                    anyhow::Ok(())
                };
                self.repeat(SMALL_BYTES, read).await
            }
            Workload::SmallWrite => {
                self.repeat(SMALL_BYTES, |_| volume.write(BLOB, self.anywhere(), noise(SMALL_BYTES))).await
            }
            Workload::Commit => {
                let (content, path) = (upload(volume, 0..SMALL_BYTES).await?, format!("{DIRECTORY}/appended-{id:08x}"));
                volume.commit(create(&path)).await?;
                self.repeat(0, |_| volume.commit(Commit::new().append(&path, &content))).await
            }
            Workload::Stat => {
                let view = volume.head();
                self.repeat(0, |_| view.stat(BLOB)).await
            }
            Workload::Clone => {
                let new = |call| NewVolume::new(format!("{}-{id:08x}-{call}", volume.name()));
                self.repeat(0, |call| volume.clone_to(Revision::Head, new(call))).await
            }
        }
    }

    /// It includes the last copies, and the weaves.
    async fn write(&self) -> Result<Tally> {
        let (mut tally, step) = (Tally::default(), self.load.commit_size.unwrap_or(self.load.size));
        for range in steps(self.range.clone(), step) {
            let write = async {
                let content = upload(&self.volume, range.clone()).await?;
                Ok(self.volume.commit(Commit::new().write(BLOB, range.start, &content)).await?)
            };
            tally.time(range.end - range.start, write).await?;
        }
        self.volume.client().settle().await;
        Ok(tally)
    }

    async fn read(&self) -> Result<Tally> {
        let (mut tally, size) = (Tally::default(), self.load.size);
        let read = async {
            let (mut pieces, mut bytes) = (self.volume.head().open(BLOB).await?.stream(self.range.start, size), 0);
            while let Some(piece) = pieces.try_next().await? {
                bytes += if let Piece::Data(data) = piece { data.len() as u64 } else { 0 };
            }
            ensure!(bytes == size, HOLES);
            Ok(())
        };
        tally.time(size, read).await?;
        Ok(tally)
    }

    /// Makes one call after another, and at least one.
    async fn repeat<T, E, F>(&self, bytes: u64, call: impl Fn(u64) -> F) -> Result<Tally>
    where
        F: Future<Output = Result<T, E>>,
        anyhow::Error: From<E>,
    {
        let mut tally = Tally::default();
        loop {
            let next = call(tally.calls);
            tally.time(bytes, async { Ok(next.await?) }).await?;
            if self.load.count.map_or(self.began.elapsed() >= self.load.time, |count| tally.calls == count.get()) {
                return Ok(tally);
            }
        }
    }

    fn anywhere(&self) -> u64 {
        self.range.start + runtime::random::<u64>() % (self.load.size / SMALL_BYTES) * SMALL_BYTES
    }
}

/// Grows the blob to `size`.
pub async fn fill(volume: &Volume, size: u64) -> Result<()> {
    blobweave_core::limits::range_end(0, size)?;
    let missing = blob_size(volume).await?..size;
    let content = upload(volume, 0..REPEATED_BYTES.min(size.saturating_sub(missing.start))).await?;
    for range in steps(missing, REPEATED_BYTES * REPEATS_PER_COMMIT) {
        let write = |commit: Commit, to: Range<u64>| commit.write(BLOB, to.start, &content.slice(0..to.end - to.start));
        volume.commit(steps(range, REPEATED_BYTES).fold(create(BLOB), write)).await?;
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

fn create(path: &str) -> Commit {
    Commit::new().create(path, Create::blob().may_exist().parents())
}

fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(step as usize).map(move |start| start..end.min(start.saturating_add(step)))
}

async fn upload(volume: &Volume, range: Range<u64>) -> Result<Content> {
    let mut writer = volume.writer(range.start);
    for piece in steps(range, PIECE_BYTES) {
        writer.write(noise(piece.end - piece.start)).await?;
    }
    Ok(writer.finish().await?)
}

/// Bytes that neither compress nor repeat, made faster than any cluster takes them.
pub fn noise(length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    rand::make_rng::<rand::rngs::SmallRng>().fill_bytes(&mut bytes);
    bytes
}
