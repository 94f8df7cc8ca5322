//! A file system on a block volume, while its host is paused, its worker is killed, or the cluster is down.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use blobweave_client::ErrorKind;
use blobweave_fs::{BlockOptions, FsType};
use rustix::process::{Signal, kill_process};

use super::*;
use crate::harness::eventually;

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_host_is_fenced() {
    let spec = ClusterSpec { configure: |config| config.lock_lease = Duration::from_secs(3), ..ClusterSpec::minimal() };
    let Some(fixture) = Fixture::for_block(spec, 64, &[]).await else { return };
    let mut first = fixture.attach("data --fs-type ext4");
    shell(&first, "echo synced > file; sync file");
    let late = write_only(first.join("late"));
    let worker = first.worker_pid();
    late.write_all_at(&random_bytes(1, MIB), 0).unwrap();
    kill_process(worker, Signal::STOP).unwrap();
    let syncing = thread::spawn(move || late.sync_all());

    let dir = TempDir::new().unwrap();
    let mut options = BlockOptions::default();
    let mut second = None;
    options.fs_type = Some(FsType::Ext4);
    eventually("the lease has lapsed", async || {
        match Worker::default().attach(fixture.volume.clone(), dir.path(), options.clone()).await {
            Ok(mount) => second = Some(mount),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict, "{error:#}"),
        }
        second.is_some()
    })
    .await;
    fs::write(dir.path().join("second"), random_bytes(2, 2 * MIB)).unwrap();
    second.unwrap().unmount().await.unwrap();

    let version = fixture.version().await;
    kill_process(worker, Signal::CONT).unwrap();
    assert_eq!(errno(syncing.join().unwrap()), Errno::IO);
    assert!(!first.stop() && names(&*first).is_empty());
    assert_eq!(fixture.version().await, version);
    fixture.e2fsck("data");
    let third = fixture.attach("data --fs-type ext4");
    assert_eq!(text(third.join("file")), "synced\n");
    assert_same(&fs::read(third.join("second")).unwrap(), &random_bytes(2, 2 * MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn ext4_goes_on_through_kills_and_an_outage() {
    const FILES: usize = 16;
    let Some(mut fixture) = Fixture::for_block(ClusterSpec::minimal(), 64, &[]).await else { return };
    let mut root = fixture.attach("data --fs-type ext4");
    let done = AtomicBool::new(false);
    let rounds = AtomicUsize::new(0);
    let data = |round: usize| random_bytes(round as u64, 1 + round * 7919 % (300 * KIB));
    let work = || {
        while !done.load(SeqCst) {
            let round = rounds.load(SeqCst);
            let path = root.join((round % FILES).to_string());
            let data = data(round);
            let file = read_write(&path);
            file.set_len(0).unwrap();
            file.write_all_at(&data, 0).unwrap();
            if round.is_multiple_of(3) {
                file.sync_all().unwrap();
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            }
            assert_same(&contents(&file), &data);
            rounds.fetch_add(1, SeqCst);
        }
    };
    let disturb = async {
        for _ in 0..if is_soak_run() { 200 } else { 10 } {
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..150))).await;
            root.kill_worker();
        }
        root.worker_pid();
        for server in (0..3).rev() {
            fixture.cluster.stop(server).await;
        }
        let before = rounds.load(SeqCst);
        // This is the length of the outage. In a soak run it outlasts every timeout.
        tokio::time::sleep(Duration::from_secs(if is_soak_run() { 150 } else { 3 })).await;
        let stalled = rounds.load(SeqCst);
        for server in 0..3 {
            fixture.cluster.restart(server).await;
        }
        eventually("the work goes on", async || rounds.load(SeqCst) > stalled + FILES).await;
        assert!(stalled <= before + 6);
    };
    thread::scope(|scope| {
        scope.spawn(work);
        let _done = SetOnDrop(&done);
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(disturb));
    });
    assert!(root.stop());
    fixture.e2fsck("data");
    let root = fixture.attach("data --fs-type ext4 --read-only");
    let rounds = rounds.into_inner();
    for round in rounds - FILES..rounds {
        assert_same(&fs::read(root.join((round % FILES).to_string())).unwrap(), &data(round));
    }
}

/// Sets a flag when it is dropped, so that a thread that makes load ends also when the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
