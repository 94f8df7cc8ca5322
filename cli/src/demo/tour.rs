//! The steps of the tour. Every figure that it prints is measured as it runs.

use std::fmt::Display;
use std::io::Cursor;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use blobweave_client::transfer::{self, Position, Source};
use blobweave_client::{Client, Commit, Config, NewVolume, Revision, Version, Volume};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::check;
use super::sample::Sample;
use super::writers::{self, WRITERS, Write};
use crate::output::{Output, count, size};
use crate::progress::Bar;

const VOLUME: &str = "demo";
const CLONE: &str = "trial";
const TAG: &str = "original";
const FILES: &str = "files";
const SHARED: &str = "shared";

struct Tour<'a> {
    sample: &'a Sample,
    volume: Volume,
    out: Output,
    checked_bytes: u64,
}

pub async fn run(client: &Client, config: &Config, sample: &Sample, out: Output) -> Result<()> {
    let volume = client.create_volume(NewVolume::new(VOLUME)).await?;
    let mut tour = Tour { sample, volume, out, checked_bytes: 0 };
    tour.say(
        "Blobweave is storage in which every write makes a new version.\n\
         This tour runs a whole cluster in this process, in a temporary directory.",
    )?;
    let put = tour.store().await?;
    let (writers, writes) = tour.write_at_once(config).await?;
    let get = tour.go_back().await?;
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
    fn say(&self, text: impl Display) -> Result<()> {
        if self.out.json { Ok(()) } else { self.out.result(&(), text) }
    }

    fn step(&self, title: impl Display, commands: &[String]) -> Result<()> {
        self.say(format_args!("\n{title}"))?;
        commands.iter().try_for_each(|command| self.say(format_args!("   $ blobweave {command}")))
    }

    fn found(&self, text: impl Display) -> Result<()> {
        self.say(format_args!("   {text}"))
    }

    async fn store(&self) -> Result<Value> {
        let commands = [
            format!("volume create {VOLUME}"),
            format!("put {} {VOLUME}/{FILES}", self.sample.argument),
            format!("tag {VOLUME} {TAG}"),
        ];
        self.step(format_args!("1. Store {} as one atomic version.", self.sample.title), &commands)?;
        let (source, began, bar) = (Source::Path(self.sample.path.clone()), Instant::now(), Bar::new());
        let stored = transfer::put(&self.volume, source, FILES.as_bytes(), Position::Replace, bar.report()).await?;
        let seconds = began.elapsed().as_secs_f64();
        drop(bar);
        self.volume.tag(stored.version, TAG).await?;
        let (files, bytes, stored_bytes) =
            (stored.totals.files, stored.totals.bytes, self.volume.space().await?.stored_bytes);
        self.found(format_args!(
            "Version {} holds {}: {}.",
            stored.version,
            count(files, "file"),
            pace(bytes, seconds)
        ))?;
        self.found(format_args!("After compression and deduplication that takes {}.", size(stored_bytes)))?;
        Ok(json!({"files": files, "bytes": bytes, "storedBytes": stored_bytes, "seconds": seconds}))
    }

    async fn write_at_once(&mut self, config: &Config) -> Result<(Value, Vec<(Version, Write)>)> {
        let plan = writers::plan();
        let title = format!("2. Let {WRITERS} writers change one blob at once, in overlapping ranges, with no locks.");
        self.step(title, &[format!("put PIECE {VOLUME}/{SHARED} --offset N &")])?;
        let began = Instant::now();
        let writes = writers::race(config, VOLUME, SHARED, plan).await?;
        let seconds = began.elapsed().as_secs_f64();
        let bytes = writes.iter().map(|(_, write)| write.data.len() as u64).sum();
        self.found(format_args!("{0} writes made {0} versions: {1}.", writes.len(), pace(bytes, seconds)))?;
        let volume = self.volume.clone();
        let half = self.check_shared(&volume, &writes[..writes.len() / 2]).await?;
        let last = self.check_shared(&volume, &writes).await?;
        self.found(format_args!("Versions {half} and {last} each equal a replay of the writes up to there."))?;
        Ok((json!({"writers": WRITERS, "versions": writes.len(), "bytes": bytes, "seconds": seconds}), writes))
    }

    /// Checks the shared blob at the last of these writes, and gives its version.
    async fn check_shared(&mut self, volume: &Volume, writes: &[(Version, Write)]) -> Result<Version> {
        let version = writes.last().context("nothing was written")?.0;
        self.check_replay(volume, version.into(), writes).await.map(|()| version)
    }

    async fn check_replay(&mut self, volume: &Volume, revision: Revision, writes: &[(Version, Write)]) -> Result<()> {
        let (view, expected) = (volume.at(revision).await?, writers::replay(writes));
        let length = expected.len() as u64;
        let checked = check::blob(&view, SHARED.as_bytes(), Cursor::new(expected), length).await;
        self.checked_bytes += checked.context("the shared blob is not the replay of its writes")?;
        Ok(())
    }

    async fn go_back(&mut self) -> Result<Value> {
        let commands = [format!("rm {VOLUME}/{FILES}"), format!("get {VOLUME}@{TAG}/{FILES} ./restored")];
        self.step("3. Remove the files, then read them from the old version.", &commands)?;
        let removed = self.volume.commit(Commit::new().remove_tree(FILES)).await?.version;
        let (began, old) = (Instant::now(), self.volume.at(Revision::Tag(TAG.into())).await?);
        let bytes = check::tree(&old, FILES, &self.sample.path).await?;
        let seconds = began.elapsed().as_secs_f64();
        self.checked_bytes += bytes;
        self.found(format_args!(
            "Gone in version {removed}, and all there in {VOLUME}@{TAG}: {}.",
            pace(bytes, seconds)
        ))?;
        Ok(json!({"bytes": bytes, "seconds": seconds}))
    }

    async fn clone_and_change(&mut self, writes: &[(Version, Write)]) -> Result<Value> {
        const PATCH: &[u8] = b"hello";
        const OFFSET: u64 = 1000;
        let (volume, version) = (self.volume.clone(), writes.last().context("nothing was written")?.0);
        let commands = [
            format!("clone {VOLUME}@{version} {CLONE}"),
            format!("put hello.txt {CLONE}/{SHARED} --offset {OFFSET}"),
            format!("diff {VOLUME}@{version} {CLONE}"),
        ];
        self.step("4. Clone the volume as it was before the removal, and change the clone.", &commands)?;
        let (before, began) = (volume.client().traffic(), Instant::now());
        let clone = volume.clone_to(version, NewVolume::new(CLONE)).await?;
        let (seconds, sent_bytes) = (began.elapsed().as_secs_f64(), volume.client().traffic().since(before).sent_bytes);
        let bytes = clone.info().await?.logical_bytes;
        self.found(format_args!("Cloning {} took {} and copied {}.", size(bytes), span(seconds), size(sent_bytes)))?;
        self.checked_bytes += check::tree(&clone.head(), FILES, &self.sample.path).await?;
        self.check_replay(&clone, Revision::Head, writes).await?;

        let changed = clone.write(SHARED, OFFSET, PATCH).await?;
        let (old, new) = (volume.at(version).await?, clone.at(changed).await?);
        ensure!(new.open(SHARED).await?.read(OFFSET, PATCH.len() as u64).await? == PATCH, "the clone lost a write");
        let mut differences = old.diff("", &new, "").await?;
        while let Some(difference) = differences.try_next().await? {
            let path = String::from_utf8_lossy(&difference.path);
            self.found(format_args!("The two now differ in `{path}`, at bytes {:?}.", difference.ranges))?;
        }
        self.check_replay(&volume, Revision::Head, writes).await?;
        self.found(format_args!("The blob in {VOLUME} is as it was."))?;
        Ok(json!({"bytes": bytes, "sentBytes": sent_bytes, "seconds": seconds}))
    }
}

fn span(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}

/// For a few bytes, a rate would tell of round trips and not of throughput.
fn pace(bytes: u64, seconds: f64) -> String {
    let rate = (bytes >= 16 << 20).then(|| format!(", {}/s", size((bytes as f64 / seconds) as u64)));
    format!("{} in {}{}", size(bytes), span(seconds), rate.unwrap_or_default())
}
