//! `writeMode: staged`, in which writes wait in the local journal, and what happens when the journal's disk is full.

use std::io::Write;

use blobweave_server::Role;

use super::*;
use crate::small_disk::SmallDisk;

async fn staged_fixture() -> Fixture {
    Fixture::with(|new| new.option("writeMode", "staged").option("commitInterval", "never")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_does_not_wait_for_the_providers() {
    let mut fixture = staged_fixture().await;
    let journal = TempDir::new().unwrap();
    let data = random_bytes(1, 96 * MIB + 5);
    let root = fixture.mount_with(&Worker::new(8 * MIB).journal_dir(journal.path()), MountOptions::default()).await;
    let mut file = write_only(root.join("file"));
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    let before = fixture.version().await;
    fixture.cluster.stop(provider).await;
    for chunk in data.chunks(300_001) {
        file.write_all(chunk).unwrap();
    }
    assert_same(&fs::read(root.join("file")).unwrap(), &data);

    fixture.cluster.restart(provider).await;
    harness::eventually("the data is uploaded without a sync", async || fixture.cluster.segment_bytes() >= 96 * MIB)
        .await;
    file.sync_all().unwrap();
    assert_eq!(fixture.version().await, before + 1);
    assert_same(&fixture.committed("file").await, &data);
    drop(file);
    root.mount.unmount().await.unwrap();
    assert!(names(journal.path()).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_or_full_disk_only_makes_commits_come_sooner() {
    let Some(disk) = SmallDisk::new(16 << 20) else { return };
    let fixture = staged_fixture().await;
    let data = random_bytes(2, 40 * MIB);
    let root = fixture.mount_with(&Worker::default().journal_dir(disk.path()), MountOptions::default()).await;
    fs::write(root.join("large"), &data).unwrap();
    assert_same(&fixture.committed("large").await, &data);

    disk.fill();
    let mut file = write_only(root.join("small"));
    file.write_all(b"at once").unwrap();
    assert_eq!(fixture.committed("small").await, b"at once");
    drop(file);
    root.mount.unmount().await.unwrap();
}
