//! The four steps of the demo's tour. Every figure that a step prints is measured as the step runs.
//!
//! Each step returns its part of the `--json` result.

use std::fmt::Display;
use std::io::Cursor;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use blobweave_client::transfer::{self, Position, Source};
use blobweave_client::{Client, Commit, Config, NewVolume, Revision, Version, Volume};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::sample::Sample;
use super::verify;
use super::writers::{self, CommittedWrite, WRITERS};
use crate::output::{Output, count, size};
use crate::progress::ProgressBar;

const VOLUME: &str = "demo";
const CLONE: &str = "trial";
const TAG: &str = "original";
const FILES_PATH: &str = "files";
const SHARED_BLOB: &str = "shared";
/// No rate is shown for fewer bytes, because it would measure round trips and not throughput.
const MIN_BYTES_FOR_RATE: u64 = 16 << 20;

struct Tour<'a> {
    sample: &'a Sample,
    volume: Volume,
    out: Output,
    /// How many bytes have been read back and compared so far.
    checked_bytes: u64,
}

/// The outcome of the second step, whose writes the fourth step checks again.
struct ConcurrentWrites {
    json: Value,
    writes: Vec<CommittedWrite>,
}

pub async fn run(client: &Client, config: &Config, sample: &Sample, out: Output) -> Result<()> {
    let volume = client.create_volume(NewVolume::new(VOLUME)).await?;
    let mut tour = Tour { sample, volume, out, checked_bytes: 0 };
    tour.print(
        "Blobweave is storage in which every write makes a new version.\n\
         This tour runs a whole cluster in this process, in a temporary directory.",
    )?;

    let put = tour.store_sample().await?;
    let ConcurrentWrites { json: writers, writes } = tour.write_concurrently(config).await?;
    let get = tour.read_old_version().await?;
    let clone = tour.clone_and_change(&writes).await?;

    let checked_bytes = tour.checked_bytes;
    out.result(
        &json!({"put": put, "writers": writers, "get": get, "clone": clone, "checkedBytes": checked_bytes}),
        format_args!(
            "\nEvery byte matched: {} read back and compared.\n\
             To type these commands yourself, start a cluster with `blobweave dev --data-dir DIR`.",
            size(checked_bytes)
        ),
    )
}

impl Tour<'_> {
    /// Prints narration, which `--json` suppresses.
    fn print(&self, text: impl Display) -> Result<()> {
        if self.out.json { Ok(()) } else { self.out.result(&(), text) }
    }

    fn print_step(&self, title: impl Display, commands: &[String]) -> Result<()> {
        self.print(format_args!("\n{title}"))?;
        for command in commands {
            self.print(format_args!("   $ blobweave {command}"))?;
        }
        Ok(())
    }

    fn print_finding(&self, text: impl Display) -> Result<()> {
        self.print(format_args!("   {text}"))
    }

    async fn store_sample(&self) -> Result<Value> {
        let commands = [
            format!("volume create {VOLUME}"),
            format!("put {} {VOLUME}/{FILES_PATH}", self.sample.shell_argument),
            format!("tag {VOLUME} {TAG}"),
        ];
        self.print_step(format_args!("1. Store {} as one atomic version.", self.sample.title), &commands)?;

        let source = Source::Path(self.sample.path.clone());
        let began = Instant::now();
        let bar = ProgressBar::new();
        let stored =
            transfer::put(&self.volume, source, FILES_PATH.as_bytes(), Position::Replace, bar.callback()).await?;
        let seconds = began.elapsed().as_secs_f64();
        drop(bar);
        self.volume.tag(stored.version, TAG).await?;

        let files = stored.totals.files;
        let bytes = stored.totals.bytes;
        let stored_bytes = self.volume.space().await?.stored_bytes;
        self.print_finding(format_args!(
            "Version {} holds {}: {}.",
            stored.version,
            count(files, "file"),
            format_throughput(bytes, seconds)
        ))?;
        self.print_finding(format_args!("After compression and deduplication that takes {}.", size(stored_bytes)))?;
        Ok(json!({"files": files, "bytes": bytes, "storedBytes": stored_bytes, "seconds": seconds}))
    }

    async fn write_concurrently(&mut self, config: &Config) -> Result<ConcurrentWrites> {
        let plan = writers::plan();
        let title = format!("2. Let {WRITERS} writers change one blob at once, in overlapping ranges, with no locks.");
        self.print_step(title, &[format!("put PIECE {VOLUME}/{SHARED_BLOB} --offset N &")])?;

        let began = Instant::now();
        let writes = writers::run(config, VOLUME, SHARED_BLOB, plan).await?;
        let seconds = began.elapsed().as_secs_f64();
        let bytes = writes.iter().map(|committed| committed.write.data.len() as u64).sum();
        self.print_finding(format_args!(
            "{0} writes made {0} versions: {1}.",
            writes.len(),
            format_throughput(bytes, seconds)
        ))?;

        let volume = self.volume.clone();
        let half = self.check_last_version(&volume, &writes[..writes.len() / 2]).await?;
        let last = self.check_last_version(&volume, &writes).await?;
        self.print_finding(format_args!("Versions {half} and {last} each equal a replay of the writes up to there."))?;
        let json = json!({"writers": WRITERS, "versions": writes.len(), "bytes": bytes, "seconds": seconds});
        Ok(ConcurrentWrites { json, writes })
    }

    /// Checks the shared blob at the version of the last of `writes`, and returns that version.
    async fn check_last_version(&mut self, volume: &Volume, writes: &[CommittedWrite]) -> Result<Version> {
        let version = last_version(writes)?;
        self.check_replay(volume, version.into(), writes).await?;
        Ok(version)
    }

    /// Checks that the shared blob at `revision` equals the replay of `writes`.
    async fn check_replay(&mut self, volume: &Volume, revision: Revision, writes: &[CommittedWrite]) -> Result<()> {
        let view = volume.at(revision).await?;
        let expected = writers::replay(writes);
        let length = expected.len() as u64;
        let checked = verify::blob(&view, SHARED_BLOB.as_bytes(), Cursor::new(expected), length).await;
        self.checked_bytes += checked.context("the shared blob is not the replay of its writes")?;
        Ok(())
    }

    async fn read_old_version(&mut self) -> Result<Value> {
        let commands = [format!("rm {VOLUME}/{FILES_PATH}"), format!("get {VOLUME}@{TAG}/{FILES_PATH} ./restored")];
        self.print_step("3. Remove the files, then read them from the old version.", &commands)?;
        let removed = self.volume.commit(Commit::new().remove_tree(FILES_PATH)).await?.version;

        let began = Instant::now();
        let old = self.volume.at(Revision::Tag(TAG.into())).await?;
        let bytes = verify::tree(&old, FILES_PATH, &self.sample.path).await?;
        let seconds = began.elapsed().as_secs_f64();
        self.checked_bytes += bytes;
        self.print_finding(format_args!(
            "Gone in version {removed}, and all there in {VOLUME}@{TAG}: {}.",
            format_throughput(bytes, seconds)
        ))?;
        Ok(json!({"bytes": bytes, "seconds": seconds}))
    }

    async fn clone_and_change(&mut self, writes: &[CommittedWrite]) -> Result<Value> {
        const PATCH: &[u8] = b"hello";
        const OFFSET: u64 = 1000;
        let volume = self.volume.clone();
        let version = last_version(writes)?;
        let commands = [
            format!("clone {VOLUME}@{version} {CLONE}"),
            format!("put hello.txt {CLONE}/{SHARED_BLOB} --offset {OFFSET}"),
            format!("diff {VOLUME}@{version} {CLONE}"),
        ];
        self.print_step("4. Clone the volume as it was before the removal, and change the clone.", &commands)?;

        let traffic_before = volume.client().traffic();
        let began = Instant::now();
        let clone = volume.clone_to(version, NewVolume::new(CLONE)).await?;
        let seconds = began.elapsed().as_secs_f64();
        let sent_bytes = volume.client().traffic().since(traffic_before).sent_bytes;
        let bytes = clone.info().await?.logical_bytes;
        self.print_finding(format_args!(
            "Cloning {} took {} and copied {}.",
            size(bytes),
            format_seconds(seconds),
            size(sent_bytes)
        ))?;
        self.checked_bytes += verify::tree(&clone.head(), FILES_PATH, &self.sample.path).await?;
        self.check_replay(&clone, Revision::Head, writes).await?;

        let changed = clone.write(SHARED_BLOB, OFFSET, PATCH).await?;
        let old = volume.at(version).await?;
        let new = clone.at(changed).await?;
        ensure!(
            new.open(SHARED_BLOB).await?.read(OFFSET, PATCH.len() as u64).await? == PATCH,
            "the clone lost a write"
        );
        let mut differences = old.diff("", &new, "").await?;
        while let Some(difference) = differences.try_next().await? {
            let path = String::from_utf8_lossy(&difference.path);
            self.print_finding(format_args!("The two now differ in `{path}`, at bytes {:?}.", difference.ranges))?;
        }
        self.check_replay(&volume, Revision::Head, writes).await?;
        self.print_finding(format_args!("The blob in {VOLUME} is as it was."))?;
        Ok(json!({"bytes": bytes, "sentBytes": sent_bytes, "seconds": seconds}))
    }
}

fn last_version(writes: &[CommittedWrite]) -> Result<Version> {
    Ok(writes.last().context("nothing was written")?.version)
}

fn format_seconds(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}

fn format_throughput(bytes: u64, seconds: f64) -> String {
    let mut text = format!("{} in {}", size(bytes), format_seconds(seconds));
    if bytes >= MIN_BYTES_FOR_RATE {
        text += &format!(", {}/s", size((bytes as f64 / seconds) as u64));
    }
    text
}
