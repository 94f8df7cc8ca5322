//! Clients that make random calls on one volume, and record them for `history` to check. Any error fails the test.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use blobweave_client::internal::MaintenanceExt;
use blobweave_client::{Blob, Client, Commit, Create, ErrorKind, NewVolume, Revision, Volume};
use futures::StreamExt;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::cluster::{Cluster, config};
use super::history::{self, BLOBS, Call, Record, TimedCall, WriteKind};
use super::network::{self, HOSTS};
use crate::harness::{eventually, random_bytes};

/// Hardly any multiple of this length is a multiple of the page size, so writes are unaligned.
const RECORD_BYTES: usize = 3000;
/// A write of this many records has more pages than a commit names directly, so its extents are stored as a list.
const LONG_WRITE: usize = 48;
/// One client runs on each host, and is partitioned with it. Two more are never partitioned.
const CLIENTS: usize = HOSTS + 2;

fn now() -> i64 {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed().as_nanos() as i64
}

fn path(blob: usize) -> String {
    format!("blob-{blob}")
}

fn offset(records: usize) -> u64 {
    (records * RECORD_BYTES) as u64
}

fn bytes_of(records: &[Record]) -> Vec<u8> {
    let bytes = |record: &Record| match record {
        0 => vec![0; RECORD_BYTES],
        _ => [&record.to_le_bytes()[..], &random_bytes(*record, RECORD_BYTES - 8)].concat(),
    };
    records.iter().map(bytes).collect::<Vec<_>>().concat()
}

/// Reads up to `count` records, and asserts that each is whole.
async fn read(opened: &Blob, blob: usize, at: usize, count: usize) -> Call {
    let bytes = opened.read(offset(at), offset(count)).await.unwrap();
    let size = opened.size() as usize / RECORD_BYTES;
    let records: Vec<Record> =
        bytes.chunks(RECORD_BYTES).map(|record| u64::from_le_bytes(*record.first_chunk().unwrap())).collect();
    assert!(records.len() == count.min(size.saturating_sub(at)) && bytes == bytes_of(&records), "{opened:?} at {at}");
    Call::Read { blob, at, records, size, version: opened.version() }
}

#[derive(Default)]
struct Progress {
    /// How many rounds each client has finished.
    rounds: [AtomicUsize; CLIENTS],
    /// Copies that garbage collection removed.
    collected: AtomicU64,
    done: AtomicBool,
}

struct LoadClient {
    volume: Volume,
    random: SmallRng,
    next_record: Record,
    history: Vec<TimedCall>,
}

impl LoadClient {
    async fn run(number: usize, seed: u64, progress: Arc<Progress>) -> Vec<TimedCall> {
        let client = Client::connect(config().host(format!("host-{number}"))).await.unwrap();
        let mut load_client = Self {
            volume: client.volume("data").await.unwrap(),
            random: SmallRng::seed_from_u64(seed << 8 | number as u64),
            next_record: (number as u64 + 1) << 32,
            history: Vec::new(),
        };
        while !progress.done.load(Ordering::Relaxed) {
            load_client.run_round().await;
            progress.rounds[number].fetch_add(1, Ordering::Relaxed);
            tokio::time::sleep(Duration::from_millis(load_client.random.random_range(0..40))).await;
        }
        client.close().await;
        load_client.history
    }

    async fn run_round(&mut self) {
        let blob = self.random.random_range(0..BLOBS);
        let at = self.random.random_range(0..100);
        let count = if self.random.random_ratio(1, 30) { LONG_WRITE } else { self.random.random_range(1..4) };
        let records: Vec<Record> = (self.next_record..).take(count).collect();
        self.next_record += count as u64;
        let volume = &self.volume;
        let data = bytes_of(&records);
        let mut called = now();
        let commit = |kind, at, require, version| Call::Commit { blob, kind, at, records, require, version };
        let appended = |offset: u64| offset as usize / RECORD_BYTES;
        let call = match self.random.random_range(0..100) {
            0 => commit(WriteKind::Put, 0, None, volume.put(path(blob), data).await.unwrap()),
            1..25 => commit(WriteKind::Write, at, None, volume.write(path(blob), offset(at), data).await.unwrap()),
            25..50 => {
                let appended_at = volume.append(path(blob), data).await.unwrap();
                commit(WriteKind::Append, appended(appended_at.offset), None, appended_at.version)
            }
            50..65 => {
                let opened = volume.head().open(path(blob)).await.unwrap();
                self.history.push(history::timed(called, now(), read(&opened, blob, at, 1).await));
                let require = opened.version();
                let content = volume.upload(0, data).await.unwrap();
                called = now();
                match volume.commit(Commit::new().require(path(blob), require).append(path(blob), &content)).await {
                    Ok(committed) => commit(
                        WriteKind::Append,
                        appended(committed.outcomes[1].offset),
                        Some(require),
                        committed.version,
                    ),
                    Err(error) if error.kind() == ErrorKind::Conflict => Call::Conflict { blob, require },
                    Err(error) => panic!("a conditional commit failed: {error:#}"),
                }
            }
            65..95 => read(&volume.head().open(path(blob)).await.unwrap(), blob, at, 16).await,
            _ => return self.use_a_clone(blob, at).await,
        };
        self.history.push(history::timed(called, now(), call));
    }

    /// Making a clone counts as a read of the newest version. The records that go to the clone become garbage. Later
    /// rounds write the same records to the volume itself, so their deduplication races with the sweep.
    async fn use_a_clone(&mut self, blob: usize, at: usize) {
        let new = NewVolume::new(format!("clone-{}", self.next_record));
        let called = now();
        let clone = self.volume.clone_to(Revision::Head, new).await.unwrap();
        let returned = now();
        let opened = clone.head().open(path(blob)).await.unwrap();
        self.history.push(history::timed(called, returned, read(&opened, blob, at, 16).await));
        for record in (self.next_record..).take(4) {
            let data = bytes_of(&[record]);
            let version = clone.put(path(blob), bytes_of(&[record])).await.unwrap();
            let opened = clone.head().open(path(blob)).await.unwrap();
            assert!(opened.version() == version && opened.read(0, offset(2)).await.unwrap() == data);
        }
        clone.delete().await.unwrap();
    }
}

async fn collect(client: Client, progress: Arc<Progress>) {
    while !progress.done.load(Ordering::Relaxed) {
        progress.collected.fetch_add(client.collect_garbage().await.unwrap().removed_values, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

pub struct Clients {
    volume: Volume,
    progress: Arc<Progress>,
    tasks: Vec<JoinHandle<Vec<TimedCall>>>,
}

impl Clients {
    pub async fn start(cluster: &Cluster, seed: u64) -> Self {
        let volume = cluster.client.create_volume(NewVolume::new("data").option("pageSize", "4Ki")).await.unwrap();
        let mut blobs = Commit::new();
        for blob in 0..BLOBS {
            blobs = blobs.create(path(blob), Create::blob());
        }
        volume.commit(blobs).await.unwrap();
        let progress = Arc::<Progress>::default();
        let start = |number| {
            let runtime = if number < HOSTS { network::runtime_on(number) } else { Handle::current() };
            runtime.spawn(LoadClient::run(number, seed, progress.clone()))
        };
        tokio::spawn(collect(cluster.client.clone(), progress.clone()));
        let clients = Self { volume, tasks: (0..CLIENTS).map(start).collect(), progress };
        clients.await_progress().await;
        clients
    }

    pub async fn await_progress(&self) {
        for rounds in &self.progress.rounds {
            let wanted = rounds.load(Ordering::Relaxed) + 3;
            eventually("every client goes on", async || rounds.load(Ordering::Relaxed) >= wanted).await;
        }
    }

    /// Stops the clients. Asserts that their history is linearizable, that every commit reads back, and that no copy is
    /// missing.
    pub async fn verify(self, cluster: &mut Cluster) {
        self.progress.done.store(true, Ordering::Relaxed);
        let mut history = futures::future::try_join_all(self.tasks).await.unwrap().concat();
        let removed = cluster.client.collect_garbage().await.unwrap().removed_values;
        let removed = removed + self.progress.collected.load(Ordering::Relaxed);
        cluster.await_health().await;

        // A new client has nothing in its caches.
        let volume = Client::connect(config()).await.unwrap().volume(self.volume.name()).await.unwrap();
        for blob in 0..BLOBS {
            let called = now();
            let opened = volume.head().open(path(blob)).await.unwrap();
            let whole = read(&opened, blob, 0, opened.size() as usize / RECORD_BYTES).await;
            history.push(history::timed(called, now(), whole));
        }
        if !history::is_linearizable(&history) {
            history.sort_by_key(|timed| timed.call_time);
            for timed in &history {
                eprintln!("{} to {} ns: {:?}", timed.call_time, timed.return_time, timed.op);
            }
            panic!("that history is not linearizable");
        }

        let read_back = async |timed: &TimedCall| {
            let Call::Commit { blob, at, ref records, version, .. } = timed.op else {
                return 0;
            };
            let opened = volume.at(version).await.unwrap().open(path(blob)).await.unwrap();
            let bytes = opened.read(offset(at), offset(records.len())).await.unwrap();
            assert!(bytes == bytes_of(records), "{:?} reads back as other bytes", timed.op);
            bytes.len()
        };
        let lengths = futures::stream::iter(&history).map(read_back).buffer_unordered(32);
        let bytes: usize = lengths.collect::<Vec<_>>().await.iter().sum();

        let has_all_copies = async || {
            let checked = cluster.client.check(false).await.unwrap();
            let found = (checked.lost_values, checked.damaged_copies, checked.losses.len());
            assert!(checked.checked_values > 0 && found == (0, 0, 0), "{checked:?}");
            checked.degraded_values == 0 && checked.unreachable_stores.is_empty()
        };
        eventually("every value has all its copies", has_all_copies).await;
        eprintln!("{} calls are linearizable; {bytes} bytes read back; {removed} copies collected", history.len());
    }
}
