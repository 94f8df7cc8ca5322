//! The documented limits on names, sizes and commits.

use blobweave_client::{Commit, Create, ErrorKind, NewVolume};
use blobweave_core::limits::{BLOB_BYTES, CHANGES_PER_COMMIT, NAME_BYTES};

use super::{Fixture, assert_refused};
use crate::harness::random_bytes;

/// A commit that makes the same change `count` times.
fn repeated(count: usize, change: impl Fn(Commit) -> Commit) -> Commit {
    let mut commit = Commit::new();
    for _ in 0..count {
        commit = change(commit);
    }
    commit
}

#[tokio::test(flavor = "multi_thread")]
async fn each_limit_can_be_reached_and_is_named_when_passed() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[("pageSize", "4Ki")]).await;
    volume.put("n".repeat(NAME_BYTES), "x").await.unwrap();
    volume.write("huge", BLOB_BYTES - 1, "x").await.unwrap();
    assert_eq!(volume.head().open("huge").await.unwrap().read(BLOB_BYTES - 2, 9).await.unwrap(), "\0x");
    volume.commit(repeated(CHANGES_PER_COMMIT, |commit| commit.create("a", Create::blob().may_exist()))).await.unwrap();
    let pages = volume.upload(0, random_bytes(1, 32 * 4096)).await.unwrap();
    let version = volume.info().await.unwrap().version;

    assert_refused(volume.put("n".repeat(NAME_BYTES + 1), "x").await, ErrorKind::NameTooLong, "limit of 255");
    assert_refused(volume.put("d/".repeat(2048), "x").await, ErrorKind::NameTooLong, "limit of 4095");
    assert_refused(
        volume.client().create_volume(NewVolume::new("v".repeat(254))).await,
        ErrorKind::Invalid,
        "limit of 253",
    );
    assert_refused(volume.append("huge", "x").await, ErrorKind::TooLarge, "16 PiB");
    assert_refused(volume.write("a", u64::MAX, "x").await, ErrorKind::TooLarge, "16 PiB");
    assert_refused(volume.commit(Commit::new().truncate("a", BLOB_BYTES + 1)).await, ErrorKind::TooLarge, "16 PiB");
    assert_refused(volume.head().open("huge").await.unwrap().read(0, u64::MAX).await, ErrorKind::TooLarge, "1 GiB");
    let too_many = [
        (repeated(CHANGES_PER_COMMIT + 1, |commit| commit.truncate("a", 0)), "limit of 8192"),
        (
            (0..5).fold(Commit::new(), |commit, top| {
                commit.create(format!("{top}{}", "/d".repeat(2000)), Create::blob().parents())
            }),
            "more directories",
        ),
        (repeated(1025, |commit| commit.append("a", &pages)), "limit of 32768"),
        (repeated(5000, |commit| commit.create("l", Create::symlink([b'x'; 4000]))), "16 MiB"),
    ];
    for (commit, limit) in too_many {
        assert_refused(volume.commit(commit).await, ErrorKind::TooLarge, limit);
    }
    assert_eq!(volume.info().await.unwrap().version, version);
}
