//! Clients that write and verify all through the upgrade, each on a thread of its own. No call of theirs may fail.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use blobweave_client::{Client, Config, Volume};
use bytes::Bytes;
use tokio::runtime::Runtime;

use super::cluster::{Build, Cluster};
use super::mount::{self, UpgradableMount};
use crate::cli::program::Shell;
use crate::harness::{poll_until, random_bytes};
use crate::mount::process::MountProcess;

/// The volume that clients of both builds write to.
const SHARED_VOLUME: &str = "shared";
/// The volume of a mount whose worker stays released.
const RELEASED_MOUNT_VOLUME: &str = "released-mount";
/// The pause between a workload's rounds, which leaves the servers some of the CPU.
const ROUND_PAUSE: Duration = Duration::from_millis(100);

/// Starts every workload. Add to the list whatever else has to keep working while two releases run side by side.
pub fn start(cluster: &Cluster, upgraded_mount: &UpgradableMount) -> Workloads {
    let shell = cluster.shell(Build::Released);
    // Small pages give the blobs lists and trees, so the metadata shards have work. Short retention makes garbage.
    shell.ok(&format!("volume create {SHARED_VOLUME} -o replicas=3 -o pageSize=4Ki -o keepLast=20 -o keepFor=1s"));
    shell.ok(&format!("volume create {RELEASED_MOUNT_VOLUME} -o replicas=3"));
    let released_mount = MountProcess::start(shell, RELEASED_MOUNT_VOLUME, |_| {});

    let workloads: Vec<Box<dyn Workload>> = vec![
        Box::new(CommandAppender::new(cluster, Build::Released, Build::Current)),
        Box::new(CommandAppender::new(cluster, Build::Current, Build::Released)),
        Box::new(SdkAppender::new(cluster)),
        Box::new(MountAppender::new(mount::VOLUME, upgraded_mount.path())),
        Box::new(MountAppender::new(RELEASED_MOUNT_VOLUME, &released_mount)),
    ];
    let stop = Arc::<AtomicBool>::default();
    let threads = workloads.into_iter().map(|workload| WorkloadThread::spawn(workload, stop.clone())).collect();
    Workloads { threads, stop, released_mount }
}

trait Workload: Send {
    /// Writes something, and asserts that it reads back.
    fn run_round(&mut self, round: u64);

    /// What the cluster must hold after the rounds so far. The workload closes its files and connections.
    fn finish(self: Box<Self>) -> Vec<ExpectedFile>;
}

struct ExpectedFile {
    /// `VOLUME/PATH`.
    place: String,
    bytes: Vec<u8>,
}

/// One record that is to be appended.
struct Record {
    offset: u64,
    bytes: Bytes,
}

impl ExpectedFile {
    fn new(volume: &str, path: &str) -> Self {
        Self { place: format!("{volume}/{path}"), bytes: Vec::new() }
    }

    /// Makes a round's record, and expects it at the end of the file. No two workloads write the same bytes.
    fn next_record(&mut self, round: u64) -> Record {
        // Some records fit in a commit, and with 4 KiB pages the longest needs a stored list of extents.
        const LENGTHS: [usize; 4] = [100, 5_000, 40_000, 150_000];
        let seed = u64::from_le_bytes(*blake3::hash(self.place.as_bytes()).as_bytes().first_chunk().unwrap());
        let bytes = random_bytes(seed ^ round, LENGTHS[round as usize % LENGTHS.len()]);
        let offset = self.bytes.len() as u64;
        self.bytes.extend(&bytes);
        Record { offset, bytes }
    }
}

/// Appends with one build's command, and reads each record back with the other's.
struct CommandAppender {
    writer: Shell,
    reader: Shell,
    file: ExpectedFile,
}

impl CommandAppender {
    fn new(cluster: &Cluster, writer: Build, reader: Build) -> Self {
        let file = ExpectedFile::new(SHARED_VOLUME, &format!("command-{writer:?}"));
        Self { writer: cluster.shell(writer), reader: cluster.shell(reader), file }
    }
}

impl Workload for CommandAppender {
    fn run_round(&mut self, round: u64) {
        let Record { offset, bytes } = self.file.next_record(round);
        let place = &self.file.place;
        self.writer.write("record", &bytes);
        assert_eq!(self.writer.json(&format!("append record {place}"))["offset"], offset);
        assert!(self.reader.bytes(&format!("get {place} - --offset {offset}")) == bytes, "{place} at {offset}");
    }

    fn finish(self: Box<Self>) -> Vec<ExpectedFile> {
        vec![self.file]
    }
}

/// Appends with this build's SDK. Unlike the commands, it keeps one session through every change of leader.
struct SdkAppender {
    volume: Volume,
    file: ExpectedFile,
    runtime: Runtime,
}

impl SdkAppender {
    const PATH: &str = "sdk";

    fn new(cluster: &Cluster) -> Self {
        let runtime = Runtime::new().unwrap();
        let config = Config::new(cluster.endpoint().split(',').map(String::from));
        let volume = runtime.block_on(async { Client::connect(config).await?.volume(SHARED_VOLUME).await }).unwrap();
        Self { volume, file: ExpectedFile::new(SHARED_VOLUME, Self::PATH), runtime }
    }
}

impl Workload for SdkAppender {
    fn run_round(&mut self, round: u64) {
        let Record { offset, bytes } = self.file.next_record(round);
        self.runtime.block_on(async {
            assert_eq!(self.volume.append(Self::PATH, bytes.clone()).await.unwrap().offset, offset);
            let blob = self.volume.head().open(Self::PATH).await.unwrap();
            assert!(blob.read(offset, u64::MAX).await.unwrap() == bytes, "{} at {offset}", self.file.place);
        });
    }

    fn finish(self: Box<Self>) -> Vec<ExpectedFile> {
        self.runtime.block_on(self.volume.client().clone().close());
        vec![self.file]
    }
}

/// Appends to a file that stays open in a mount, and syncs each record.
struct MountAppender {
    handle: File,
    file: ExpectedFile,
}

impl MountAppender {
    const PATH: &str = "log";

    fn new(volume: &str, mount_point: &Path) -> Self {
        let handle = File::options().read(true).append(true).create(true).open(mount_point.join(Self::PATH)).unwrap();
        Self { handle, file: ExpectedFile::new(volume, Self::PATH) }
    }
}

impl Workload for MountAppender {
    fn run_round(&mut self, round: u64) {
        let Record { offset, bytes } = self.file.next_record(round);
        self.handle.write_all(&bytes).unwrap();
        self.handle.sync_all().unwrap();
        // Without this, the kernel's cache would answer the read.
        rustix::fs::fadvise(&self.handle, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut found = vec![0; bytes.len()];
        self.handle.read_exact_at(&mut found, offset).unwrap();
        assert!(found == bytes, "{} at {offset}", self.file.place);
    }

    fn finish(self: Box<Self>) -> Vec<ExpectedFile> {
        vec![self.file]
    }
}

struct WorkloadThread {
    finished_rounds: Arc<AtomicU64>,
    handle: JoinHandle<Vec<ExpectedFile>>,
}

impl WorkloadThread {
    fn spawn(mut workload: Box<dyn Workload>, stop: Arc<AtomicBool>) -> Self {
        let finished_rounds = Arc::<AtomicU64>::default();
        let rounds = finished_rounds.clone();
        let handle = thread::spawn(move || {
            while !stop.load(SeqCst) {
                workload.run_round(rounds.load(SeqCst));
                rounds.fetch_add(1, SeqCst);
                thread::sleep(ROUND_PAUSE);
            }
            workload.finish()
        });
        Self { finished_rounds, handle }
    }
}

/// The running workloads. Dropping this tells them to stop.
pub struct Workloads {
    threads: Vec<WorkloadThread>,
    stop: Arc<AtomicBool>,
    released_mount: MountProcess,
}

impl Workloads {
    /// Waits until every workload has finished a round that began after this call.
    pub fn await_progress(&self) {
        let targets: Vec<u64> = self.threads.iter().map(|thread| thread.finished_rounds.load(SeqCst) + 2).collect();
        for (thread, target) in self.threads.iter().zip(targets) {
            poll_until("every workload has made progress", || {
                assert!(!thread.handle.is_finished(), "a workload has failed, as told above");
                (thread.finished_rounds.load(SeqCst) >= target).then_some(())
            });
        }
    }

    /// Stops the workloads, and returns all that they wrote.
    pub fn stop(mut self) -> Written {
        self.stop.store(true, SeqCst);
        let files = self.threads.drain(..).flat_map(|thread| thread.handle.join().unwrap()).collect::<Vec<_>>();

        // The released mount has written only to a file that it opened before the upgrade. It must make new ones too.
        fs::write(self.released_mount.join("last"), "written").unwrap();
        assert!(self.released_mount.stop());
        let last = ExpectedFile { bytes: b"written".into(), ..ExpectedFile::new(RELEASED_MOUNT_VOLUME, "last") };
        Written { files: files.into_iter().chain([last]).collect() }
    }
}

impl Drop for Workloads {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

pub struct Written {
    files: Vec<ExpectedFile>,
}

impl Written {
    /// Asserts that the shell's program reads every write, once and in order.
    pub fn verify(&self, shell: &Shell) {
        for ExpectedFile { place, bytes } in &self.files {
            assert!(shell.bytes(&format!("get {place} -")) == *bytes, "{place} differs from what was written");
        }
    }
}
