//! Reading many small files, for which a mount has its lookups open them. Close-to-open consistency must still hold.

use std::os::fd::AsRawFd;

use blobweave_client::internal::SmallFiles;
use blobweave_client::{Commit, Create, InodeId, SetAttributes};

use super::*;
use crate::harness::eventually;

#[tokio::test(flavor = "multi_thread")]
async fn an_open_sees_what_another_host_wrote_after_the_lookup() {
    let fixture = Fixture::new().await.at_feature_level_two().await;
    let create = |commit: Commit, number| commit.create(format!("{number}"), Create::blob());
    fixture.volume.commit((0..300).fold(Commit::new(), create)).await.unwrap();
    let root = fixture.mount().await;
    let other = fixture.mount().await;
    for (round, numbers) in [0..100, 100..200, 200..299].into_iter().enumerate() {
        let last = (numbers.end - 1).to_string();
        numbers.for_each(|number| assert_eq!(text(root.join(number.to_string())), ""));

        let held = File::open(root.join(&last)).unwrap();
        assert_eq!(fs::metadata(root.join(&last)).unwrap().len(), 0);
        fs::write(other.join(&last), "new").unwrap();
        let path = match round {
            0 => root.join(&last),
            1 => {
                fs::rename(other.join(&last), other.join("299")).unwrap();
                assert_eq!(errno(File::open(root.join(&last))), Errno::NOENT);
                root.join("299")
            }
            // This open comes with no lookup at all.
            _ => format!("/proc/self/fd/{}", held.as_raw_fd()).into(),
        };
        assert_eq!(text(path), "new", "round {round}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_is_read_early_is_used_only_if_it_is_still_the_whole_file() {
    let fixture = Fixture::new().await;
    let volume = &fixture.volume;
    for number in 0..200 {
        volume.put(format!("{number}"), random_bytes(number, 5000)).await.unwrap();
    }
    let files = SmallFiles::default();
    let read_early = async |number: u64| {
        let opened = files.open(&volume.head(), InodeId::ROOT, number.to_string().into(), None).await.unwrap();
        opened.early_read?.bytes().await
    };
    assert_eq!(read_early(0).await, None);
    let mut numbers = 1..190;
    eventually("the directory is listed", async || read_early(numbers.next().unwrap()).await.is_some()).await;

    let resize = |size| {
        let mut set = SetAttributes::default();
        set.size = Some(size);
        set
    };
    volume.put("190", "replaced").await.unwrap();
    let patch = volume.upload(0, "patch").await.unwrap();
    let changes =
        Commit::new().write("191", 7, &patch).set_attributes("192", resize(6000)).set_attributes("193", resize(9));
    volume.commit(changes).await.unwrap();
    for number in 190..194 {
        assert_eq!(read_early(number).await, None, "{number}");
    }
    assert_same(&read_early(194).await.unwrap(), &random_bytes(194, 5000));
}

#[tokio::test(flavor = "multi_thread")]
async fn reading_many_files_asks_the_leader_once_for_each() {
    let fixture = Fixture::new().await.at_feature_level_two().await;
    for number in 0..300 {
        fixture.volume.put(format!("{number}"), random_bytes(number, 5000)).await.unwrap();
    }
    let client = fixture.cluster.client().await;
    let root = TestMount::of(&Worker::default(), &client, MountOptions::default()).await;
    let read =
        |number: u64| assert_same(&fs::read(root.join(number.to_string())).unwrap(), &random_bytes(number, 5000));
    (0..100).for_each(read);
    let before = client.traffic();
    (100..300).for_each(read);
    // Some calls come on top: the mount renews its lease, and the directory's attributes are refreshed once a second.
    let calls = client.traffic().since(before).manager_calls;
    assert!(calls < 300, "{calls}");
}
