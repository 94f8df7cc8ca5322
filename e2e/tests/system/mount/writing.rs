//! When writes are committed, and what happens when they cannot be.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use rustix::fs::{FallocateFlags, copy_file_range, fallocate};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn small_writes_are_batched_into_one_version() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount().await;
    fixture.volume.put("file", vec![1; 4 * MIB]).await.unwrap();
    let before = fixture.version().await;
    let expected = random_bytes(5, 3 * MIB);
    let mut file = write_only(root.join("file"));
    for chunk in expected.chunks(1000) {
        file.write_all(chunk).unwrap();
    }
    file.set_len(3 * MIB as u64).unwrap();
    shell(&root, "echo a child closes its copy of the descriptor");
    assert_same(&fs::read(root.join("file")).unwrap(), &expected);
    assert_eq!(fixture.version().await, before);
    drop(file);
    assert_eq!(fixture.version().await, before + 1);
    assert_same(&fixture.committed("file").await, &expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn fsync_o_sync_and_flush_commit() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount().await;
    let mut file = write_only(root.join("file"));
    file.write_all(b"a").unwrap();
    assert_eq!(fixture.committed("file").await, b"");
    file.sync_data().unwrap();
    assert_eq!(fixture.committed("file").await, b"a");
    file.write_all(b"b").unwrap();
    root.mount.flush().await.unwrap();
    assert_eq!(fixture.committed("file").await, b"ab");
    let mut synced = File::options().append(true).custom_flags(libc::O_SYNC).open(root.join("file")).unwrap();
    synced.write_all(b"c").unwrap();
    assert_eq!(fixture.committed("file").await, b"abc");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_interval_commits_a_file_that_stays_open() {
    let fixture = Fixture::with(|new| new.option("commitInterval", "1s")).await;
    let root = fixture.mount().await;
    let mut file = write_only(root.join("file"));
    file.write_all(b"pending").unwrap();
    harness::eventually("the write is committed", async || fixture.committed("file").await == b"pending").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_larger_than_the_budget_streams_as_one_version() {
    let fixture = Fixture::without_commit_interval().await;
    let volume = fixture.cluster.client().await.volume("data").await.unwrap();
    let dir = TempDir::new().unwrap();
    let mount = Worker::new(8 * MIB).mount(volume.clone(), dir.path(), MountOptions::default()).await.unwrap();
    let root = TestMount { mount, dir };
    let expected = random_bytes(6, 64 * MIB + 17);
    let mut file = write_only(root.join("file"));
    let before = fixture.version().await;
    for chunk in expected.chunks(300_001) {
        file.write_all(chunk).unwrap();
    }
    // All data but the SDK's upload window is sent before the close.
    assert!(volume.client().traffic().sent_bytes > 24 << 20);
    drop(file);
    assert_eq!(fixture.version().await, before + 1);
    assert_same(&fs::read(root.join("file")).unwrap(), &expected);

    let traffic = volume.client().traffic();
    assert!(traffic.received_bytes < 80 << 20, "reading ahead fetched {} bytes", traffic.received_bytes);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_kernel_keeps_its_cache_of_a_file_that_has_not_changed() {
    let fixture = Fixture::new().await;
    let expected = random_bytes(7, 100 * KIB);
    let dir = TempDir::new().unwrap();
    fixture.volume.put("file", expected.clone()).await.unwrap();
    let mount = Worker::default().mount(fixture.volume.clone(), dir.path(), MountOptions::default()).await.unwrap();
    let root = TestMount { mount, dir };
    assert_same(&fs::read(root.join("file")).unwrap(), &expected);
    let before = fixture.volume.client().traffic();
    assert_same(&fs::read(root.join("file")).unwrap(), &expected);
    assert_eq!(fixture.volume.client().traffic().since(before).received_bytes, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn direct_reads_bypass_the_kernels_cache() {
    let fixture = Fixture::new().await;
    fixture.volume.put("file", random_bytes(1, 64 * KIB)).await.unwrap();
    let client = fixture.volume.client();
    let dir = TempDir::new().unwrap();
    let _mount = Worker::default().mount(fixture.volume.clone(), dir.path(), MountOptions::default()).await.unwrap();
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(dir.path().join("file")).unwrap();
    for _ in 0..2 {
        let before = client.traffic().received_bytes;
        assert_same(&contents(&file), &random_bytes(1, 64 * KIB));
        assert!(client.traffic().received_bytes > before);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn more_scattered_writes_than_one_commit_holds_all_land() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount().await;
    let file = write_only(root.join("file"));
    let mut expected = vec![0; 25_000];
    for offset in (9..25_000).step_by(10) {
        file.write_all_at(b"x", offset as u64).unwrap();
        expected[offset] = b'x';
    }
    file.sync_all().unwrap();
    assert_same(&fixture.committed("file").await, &expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_volume_fails_sync_write_and_close() {
    let fixture = Fixture::with(|new| new.size(MIB as u64).option("commitInterval", "never")).await;
    let root = fixture.mount().await;
    fs::write(root.join("file"), "kept").unwrap();
    let mut file = write_only(root.join("file"));
    file.write_all(&random_bytes(8, 2 * MIB)).unwrap();
    assert_eq!(errno(file.sync_all()), Errno::NOSPC);
    assert_eq!(errno(file.write_all(b"more")), Errno::NOSPC);
    assert_eq!(text(root.join("file")), "kept");
    drop(file);

    let closing = shell(&root, "! LC_ALL=C dd if=/dev/urandom of=other bs=1M count=2 2>&1");
    assert!(closing.contains("closing") && closing.contains("No space left"), "{closing}");
    fs::write(root.join("file"), "fits").unwrap();
    assert_eq!(fixture.committed("file").await, b"fits");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_failed_in_the_background_is_reported() {
    let fixture = Fixture::with(|new| new.size(MIB as u64).option("commitInterval", "never")).await;
    let root = fixture.mount().await;
    let mut file = write_only(root.join("file"));
    let mut small = write_only(root.join("small"));
    file.write_all(&random_bytes(9, 2 * MIB)).unwrap();
    small.write_all(b"fits").unwrap();
    assert_eq!(root.mount.flush().await.unwrap_err().kind(), blobweave_client::ErrorKind::NoSpace);
    assert_eq!(errno(file.write_all(b"more")), Errno::NOSPC);
    assert_eq!(errno(file.sync_all()), Errno::NOSPC);
    assert_eq!(fixture.committed("small").await, b"fits");
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_wait_while_the_cluster_is_down() {
    let mut fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let mut file = write_only(root.join("file"));
    let servers = 0..fixture.cluster.servers.len();
    for server in servers.clone() {
        fixture.cluster.stop(server).await;
    }
    file.write_all(b"patient").unwrap();
    let sync = std::thread::spawn(move || file.sync_all());
    for server in servers.rev() {
        assert!(!sync.is_finished());
        fixture.cluster.restart(server).await;
    }
    sync.join().unwrap().unwrap();
    assert_eq!(fixture.committed("file").await, b"patient");
}

#[tokio::test(flavor = "multi_thread")]
async fn copies_and_holes_through_a_synchronous_descriptor_are_committed_at_once() {
    let fixture = Fixture::without_commit_interval().await;
    fixture.volume.put("source", "text").await.unwrap();
    let root = fixture.mount().await;
    let copy =
        File::options().write(true).create_new(true).custom_flags(libc::O_DSYNC).open(root.join("copy")).unwrap();
    copy_file_range(File::open(root.join("source")).unwrap(), None, &copy, None, 4).unwrap();
    assert_eq!(fixture.committed("copy").await, b"text");
    fallocate(&copy, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1, 2).unwrap();
    assert_eq!(fixture.committed("copy").await, b"t\0\0t");
}
