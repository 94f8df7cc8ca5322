//! Sizes, holes, and files that lose their name while they are open.

use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, fallocate, statvfs};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn truncate_and_fallocate_make_holes() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let file = read_write(root.join("file"));
    file.write_all_at(b"0123456789", 0).unwrap();
    file.set_len(6).unwrap();
    assert_eq!(fixture.committed("file").await, b"012345");
    fallocate(&file, FallocateFlags::empty(), 4, 4).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 2).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 100).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1, 2).unwrap();
    assert_eq!(contents(&file), b"0\x00\x00345\x00\x00");
    file.sync_all().unwrap();
    assert_eq!(fixture.committed("file").await, b"0\x00\x00345\x00\x00");

    file.write_all_at(b"far", 1 << 40).unwrap();
    file.sync_all().unwrap();
    let stat = file.metadata().unwrap();
    assert_eq!(stat.len(), (1 << 40) + 3);
    assert!((1..100).contains(&stat.blocks()), "{} blocks", stat.blocks());
    assert_eq!(errno(file.set_len(1 << 60)), Errno::FBIG);
    assert_eq!(errno(file.write_all_at(b"x", 1 << 60)), Errno::FBIG);
}

#[tokio::test(flavor = "multi_thread")]
async fn fallocate_never_cuts_what_another_mount_wrote() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let file = read_write(root.join("file"));
    fixture.volume.write("file", 0, "0123456789").await.unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 4).unwrap();
    drop(file);
    assert_eq!(fixture.committed("file").await, b"0123456789");
}

#[tokio::test(flavor = "multi_thread")]
async fn statfs_shows_the_size_also_after_a_resize() {
    let fixture = Fixture::with(|new| new.size(64 << 20)).await;
    let root = fixture.mount().await;
    let mebibytes = || statvfs(&*root).map(|stat| [stat.f_blocks, stat.f_bavail].map(|n| (n * stat.f_frsize) >> 20));
    fs::write(root.join("file"), random_bytes(1, 4 * MIB)).unwrap();
    assert_eq!(mebibytes(), Ok([64, 60]));
    fixture.volume.resize(128 << 20).await.unwrap();
    assert_eq!(mebibytes(), Ok([128, 124]));
    fixture.volume.resize(0).await.unwrap();
    assert!(mebibytes().unwrap()[1] > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_file_outlives_its_name_and_garbage_collection() {
    let fixture = Fixture::with(|new| new.option("keepFor", "0s")).await;
    let root = fixture.mount().await;
    for rename in [false, true] {
        let path = root.join("file");
        let mut expected = random_bytes(2, 3 * MIB);
        fs::write(&path, &expected).unwrap();
        let file = read_write(&path);
        file.write_all_at(b"before", 5).unwrap();
        if rename {
            fs::write(root.join("new"), "new").unwrap();
            fs::rename(root.join("new"), &path).unwrap();
        } else {
            fs::remove_file(&path).unwrap();
        }
        file.write_all_at(b"after", 3 * MIB as u64).unwrap();
        file.sync_all().unwrap();
        for _ in 0..2 {
            fixture.volume.client().collect_garbage().await.unwrap();
        }
        expected[5..11].copy_from_slice(b"before");
        expected.extend(b"after");
        assert_same(&contents(&file), &expected);
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        drop(file);
        assert_eq!(fs::read(&path).ok(), rename.then(|| b"new".to_vec()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_file_takes_more_changes_than_a_commit_would() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let mut expected = random_bytes(3, 100 * KIB);
    fs::write(root.join("file"), &expected).unwrap();
    let writer = write_only(root.join("file"));
    let reader = File::open(root.join("file")).unwrap();
    fs::remove_file(root.join("file")).unwrap();
    expected.resize(250_000, 0);
    writer.set_len(250_000).unwrap();
    for offset in (0..250_000).step_by(100) {
        writer.write_all_at(b"mark", offset as u64).unwrap();
        expected[offset..][..4].copy_from_slice(b"mark");
    }
    assert_same(&contents(&reader), &expected);
    assert_eq!(fixture.volume.info().await.unwrap().used_bytes, 0);
}
