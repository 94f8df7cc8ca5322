//! Tests of real FUSE mounts of a real cluster, against the promises of `docs/volumes.md`. This file has the helpers.
//!
//! A test blocks in calls on its mount while other threads of its runtime serve them, so each needs a threaded runtime.

mod acls;
mod allowance;
mod block;
mod block_faults;
mod block_kinds;
mod datasets;
mod file_handles;
mod files;
mod fixed;
mod full_stores;
mod history;
mod leases;
mod lifetime;
mod lock_files;
mod locks;
mod mapping;
mod memory;
mod model;
mod names;
mod outage;
mod partition;
mod pipeline;
mod platforms;
mod posix;
mod postgres;
pub mod process;
mod programs;
mod removals;
mod sharing;
mod small_writes;
mod staged;
mod stale_names;
mod survival;
mod times;
mod unnamed;
mod writing;

use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use blobweave_client::{Client, NewVolume, Version, Volume};
use blobweave_e2e::leave_out;
use blobweave_fs::{Mount, MountOptions, Worker};
use rustix::io::Errno;
use tempfile::TempDir;

use crate::harness::{self, Cluster, ClusterSpec};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A cluster with one volume, `data`.
struct Fixture {
    volume: Volume,
    cluster: Cluster,
}

/// A mount that is served in the test's process. It dereferences to the mount point.
struct TestMount {
    /// Declared first, so that it is detached before its directory is removed, also when a test fails.
    mount: Mount,
    dir: TempDir,
}

impl TestMount {
    async fn of(worker: &Worker, client: &Client, options: MountOptions) -> Self {
        let volume = client.volume("data").await.unwrap();
        let dir = TempDir::new().unwrap();
        Self { mount: worker.mount(volume, dir.path(), options).await.unwrap(), dir }
    }
}

impl Deref for TestMount {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.dir.path()
    }
}

impl Fixture {
    async fn new() -> Self {
        Self::with(|new| new).await
    }

    /// A volume on which nothing is committed just because time has passed.
    async fn without_commit_interval() -> Self {
        Self::with(|new| new.option("commitInterval", "never")).await
    }

    async fn with(adjust: impl FnOnce(NewVolume) -> NewVolume) -> Self {
        Self::on(Cluster::start_with(ClusterSpec::minimal()).await, adjust).await
    }

    async fn on(cluster: Cluster, adjust: impl FnOnce(NewVolume) -> NewVolume) -> Self {
        let new = adjust(NewVolume::new("data").mode(0o777));
        Self { volume: cluster.client().await.create_volume(new).await.unwrap(), cluster }
    }

    /// Mounts the volume with a client of its own, as another host would.
    async fn mount(&self) -> TestMount {
        self.mount_with(&Worker::default(), MountOptions::default()).await
    }

    async fn mount_with(&self, worker: &Worker, options: MountOptions) -> TestMount {
        TestMount::of(worker, &self.cluster.client().await, options).await
    }

    /// A new cluster reaches its feature level a moment after it has begun to serve.
    async fn at_feature_level_two(self) -> Self {
        let client = self.volume.client();
        harness::eventually("the level has risen", async || client.status().await.unwrap().feature_level >= 2).await;
        self
    }

    async fn version(&self) -> Version {
        self.volume.info().await.unwrap().version
    }

    /// A file's bytes in the newest version.
    async fn committed(&self, path: &str) -> Vec<u8> {
        let blob = self.volume.head().open(path).await.unwrap();
        blob.read(0, blob.size()).await.unwrap().into()
    }
}

/// Whether to run at full size, as `make soak` does.
fn is_soak_run() -> bool {
    std::env::var_os("SOAK").is_some()
}

fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    harness::random_bytes(seed, length).into()
}

/// The error number of a call that must have failed.
fn errno<T: Debug>(result: io::Result<T>) -> Errno {
    Errno::from_io_error(&result.unwrap_err()).unwrap()
}

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// The sorted names in a directory.
fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let names = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.collect();
    names.sort();
    names
}

fn read_write(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn write_only(path: impl AsRef<Path>) -> File {
    File::options().write(true).create(true).truncate(false).open(path).unwrap()
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// Runs a script in a directory, and returns what it printed.
fn shell(dir: &Path, script: &str) -> String {
    let output = Command::new("sh").args(["-ec", &format!("cd \"$0\"; {script}")]).arg(dir).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Like `assert_eq!`, but a failure prints the first differing offset instead of megabytes of data.
#[track_caller]
fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let first = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("{} bytes for {}, which first differ at {first:?}", found.len(), expected.len());
    }
}
