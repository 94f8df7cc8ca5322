//! The memory budget, measured on the real worker.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use blobweave_client::{Commit, Create};
use blobweave_server::Role;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::process::MountProcess;
use super::*;

fn assert_within_budget(root: &MountProcess, what: &str) {
    let peak = root.peak_bytes() / MIB;
    println!("{what}: the worker's peak was {peak} MiB");
    assert!(peak < 512, "{what} took {peak} MiB");
}

fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

/// Runs `work` on this many threads at once, and gives each its number.
fn on_threads(threads: usize, work: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        for number in 0..threads {
            let work = &work;
            scope.spawn(move || work(number));
        }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn two_thousand_files_are_read_at_once() {
    allow_many_files();
    let fixture = Fixture::new().await;
    let data = random_bytes(1, 32 * MIB);
    let content = fixture.volume.upload(0, data.clone()).await.unwrap();
    let add = |commit: Commit, name: String| commit.create(&name, Create::blob()).write(&name, 0, &content);
    for first in (0..2000).step_by(500) {
        fixture
            .volume
            .commit((first..first + 500).map(|number: usize| number.to_string()).fold(Commit::new(), add))
            .await
            .unwrap();
    }
    let root = fixture.mount_process();
    let files: Vec<_> = (0..2000).map(|number| File::open(root.join(number.to_string())).unwrap()).collect();
    let length = if is_soak_run() { 4 * MIB } else { 256 * KIB };
    on_threads(files.len(), |number| {
        let mut found = vec![0; 64 * KIB];
        for expected in data[..length].chunks(found.len()) {
            (&files[number]).read_exact(&mut found).unwrap();
            assert_same(&found, expected);
        }
    });
    assert_within_budget(&root, "reading 2,000 files");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_huge_directory_is_listed_with_attributes() {
    let fixture = Fixture::new().await;
    let entries = if is_soak_run() { 1_000_000 } else { 100_000 };
    for first in (0..entries).step_by(5000) {
        let add = |commit: Commit, number: usize| commit.create(format!("entry-{number:020}"), Create::blob());
        fixture.volume.commit((first..first + 5000).fold(Commit::new(), add)).await.unwrap();
    }
    let root = fixture.mount_process();
    let first = File::open(root.join(format!("entry-{:020}", 0))).unwrap();
    let listing = fs::read_dir(&*root).unwrap();
    assert_eq!(listing.filter(|entry| entry.as_ref().unwrap().metadata().unwrap().is_file()).count(), entries);
    assert!(first.metadata().unwrap().is_file());
    assert_within_budget(&root, &format!("listing {entries} entries"));
}

#[tokio::test(flavor = "multi_thread")]
async fn inodes_that_exceed_the_budget_are_evicted_and_still_usable() {
    let fixture = Fixture::new().await;
    let root = fixture.mount_with(&Worker::new(0), MountOptions::default()).await;
    fixture.volume.put("dir/file", "old").await.unwrap();
    let past = format!(".versions/{}/dir", fixture.version().await);
    let flood = "for name in $(seq 200); do : > $root/$name; done";
    assert_eq!(shell(&root, &format!("root=$PWD; cd {past}; cat file; {flood}; cat file")), "oldold");
    assert_eq!(shell(&root, &format!("root=$PWD; cd dir; {flood}; echo new > file; cat file")), "new\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_wait_for_a_stalled_cluster_and_then_go_on() {
    const FILES: usize = 160;
    let mut fixture = Fixture::new().await;
    let data = random_bytes(2, 4 * MIB);
    let written = AtomicUsize::new(0);
    let root = fixture.mount_process();
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    let files: Vec<_> = (0..FILES).map(|number| write_only(root.join(number.to_string()))).collect();
    fixture.cluster.stop(provider).await;
    let write = |number: usize| {
        for chunk in data.chunks(100_000) {
            (&files[number]).write_all(chunk).unwrap();
            written.fetch_add(chunk.len(), SeqCst);
        }
        files[number].sync_all().unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(|| on_threads(FILES, write));
        // Backpressure shows only as a second in which the writers make no progress.
        let mut seen = 0;
        while seen == 0 || seen < written.load(SeqCst) {
            seen = written.load(SeqCst);
            thread::sleep(Duration::from_secs(1));
        }
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(fixture.cluster.restart(provider)));
        assert!(seen < FILES * data.len() / 2, "{seen} bytes were taken");
    });
    assert_same(&fixture.committed("77").await, &data);
    assert_within_budget(&root, "writing against a stalled cluster");
}
