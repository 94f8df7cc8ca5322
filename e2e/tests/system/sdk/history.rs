//! Versions, tags, rollbacks, diffs, clones and drafts.

use blobweave_client::{Cause, Commit, Create, Difference, ErrorKind, NewVolume, Revision, View};
use futures::TryStreamExt;
use jiff::SignedDuration;

use super::{Fixture, MIB, assert_refused, assert_stores_about, create, read, read_uncached, stored_after_gc};
use crate::harness::random_bytes;

#[tokio::test(flavor = "multi_thread")]
async fn a_version_is_found_by_number_tag_or_time() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[]).await;
    for text in ["one", "two", "three"] {
        volume.put("file", text).await.unwrap();
    }
    volume.tag(2, "second").await.unwrap();
    let log: Vec<_> = volume.log("", 0).try_collect().await.unwrap();
    assert_eq!(log.iter().map(|entry| entry.version).collect::<Vec<_>>(), [0, 1, 2, 3]);
    assert_eq!(
        (log[0].cause, &log[2].tags[..], &log[2].paths[..]),
        (Cause::Create, &["second".into()][..], &["file".into()][..])
    );

    let just_before = |version: usize| Revision::Time(log[version].time - SignedDuration::from_nanos(1));
    for revision in [2.into(), Revision::Tag("second".into()), Revision::Time(log[2].time), just_before(3)] {
        assert_eq!(read(&volume.at(revision).await.unwrap(), "file").await, "two");
    }
    assert_eq!(volume.at(Revision::Time(jiff::Timestamp::MAX)).await.unwrap().version(), Some(3));
    assert_refused(volume.at(just_before(0)).await, ErrorKind::VersionNotFound, "as of");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_whose_version_has_expired_does_not_find_an_older_tag() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[("keepFor", "0")]).await;
    volume.tag(volume.put("file", "tagged").await.unwrap(), "old").await.unwrap();
    volume.put("file", "expired").await.unwrap();
    let then = volume.log("", 2).try_next().await.unwrap().unwrap().time;
    volume.put("file", "newest").await.unwrap();
    stored_after_gc(volume.client()).await;
    assert_refused(volume.at(Revision::Time(then)).await, ErrorKind::VersionNotFound, "keeps 3 to 3");
    assert_eq!(volume.log("", 0).map_ok(|entry| entry.version).try_collect::<Vec<_>>().await.unwrap(), [1, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_is_one_more_version() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[]).await;
    let good = volume.put("file", "good").await.unwrap();
    volume.put("junk", "junk").await.unwrap();
    let bad = volume.put("file", "bad").await.unwrap();
    assert_eq!(volume.rollback(good).await.unwrap(), bad + 1);
    volume.append("file", " again").await.unwrap();
    assert_eq!(read(&volume.head(), "file").await, "good again");
    assert_refused(volume.head().stat("junk").await, ErrorKind::PathNotFound, "data/junk");
    assert_eq!(read(&volume.at(bad).await.unwrap(), "file").await, "bad");
    assert_eq!(volume.info().await.unwrap().logical_bytes, 10);
    assert_eq!(volume.log("", bad + 1).try_next().await.unwrap().unwrap().restored, Some(good));
}

/// One line for each difference: `+`, `-` or `~`, the path, and the changed ranges.
async fn diff(old: &View, new: &View) -> Vec<String> {
    let line = |found: Difference| {
        let sign = if found.old.is_none() {
            '+'
        } else if found.new.is_none() {
            '-'
        } else {
            '~'
        };
        format!("{sign}{} {:?}", String::from_utf8_lossy(&found.path), found.ranges)
    };
    old.diff("", new, "").await.unwrap().map_ok(line).try_collect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_diff_names_paths_and_byte_ranges() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[("keepFor", "0")]).await;
    for path in ["dir/big", "dir/same", "gone/file", "again"] {
        volume.put(path, random_bytes(1, 3 * MIB)).await.unwrap();
    }
    let old = volume.at(Revision::Head).await.unwrap();
    let clone = volume.clone_to(Revision::Head, NewVolume::new("clone")).await.unwrap();
    volume.write("dir/big", 1000, "changed").await.unwrap();
    volume.append("dir/big", "!").await.unwrap();
    volume.put("again", random_bytes(1, 3 * MIB)).await.unwrap();
    volume.commit(Commit::new().remove_tree("gone").create("dir/new", Create::symlink("big"))).await.unwrap();
    clone.write("dir/same", 0, "x").await.unwrap();
    // The versions in between expire, and the diff must not depend on them.
    stored_after_gc(volume.client()).await;

    let new = volume.at(Revision::Head).await.unwrap();
    let changed = "~dir/big [1000..1007, 3145728..3145729]";
    assert_eq!(diff(&old, &new).await, [changed, "+dir/new []", "-gone []", "-gone/file []"]);
    let clone = clone.at(Revision::Head).await.unwrap();
    assert_eq!(diff(&new, &clone).await, [changed, "-dir/new []", "~dir/same [0..1]", "+gone []", "+gone/file []"]);
    assert!(diff(&new, &new).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clone_outlives_its_source_and_holds_only_what_it_shows() {
    let Fixture { cluster, volume } = Fixture::start(&[("keepFor", "0")]).await;
    volume.put("kept", random_bytes(1, 2 * MIB)).await.unwrap();
    volume.put("replaced", random_bytes(2, 8 * MIB)).await.unwrap();
    let clone = volume.clone_to(Revision::Head, NewVolume::new("clone")).await.unwrap();
    volume.put("later", random_bytes(3, 8 * MIB)).await.unwrap();
    clone.put("replaced", random_bytes(4, MIB)).await.unwrap();
    volume.delete().await.unwrap();
    assert_stores_about(stored_after_gc(clone.client()).await, 3 * MIB);
    assert!(read_uncached(&cluster, "clone", "kept").await == random_bytes(1, 2 * MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_chain_of_clones_reads_right_while_it_is_flattened() {
    let Fixture { cluster, mut volume } = Fixture::start(&[("keepFor", "0")]).await;
    let mut log = String::new();
    for generation in 0..40 {
        log += &format!("{generation};");
        volume.append("log", format!("{generation};")).await.unwrap();
        volume.put(format!("own/{generation}"), generation.to_string()).await.unwrap();
        let clone = volume.clone_to(Revision::Head, NewVolume::new(format!("g{generation}"))).await.unwrap();
        std::mem::replace(&mut volume, clone).delete().await.unwrap();
        if generation % 13 == 0 || generation == 39 {
            stored_after_gc(volume.client()).await;
        }
        assert_eq!(read(&volume.head(), "log").await, log);
    }
    assert_eq!(volume.head().entries("own").try_collect::<Vec<_>>().await.unwrap().len(), 40);
    assert_eq!(read_uncached(&cluster, "g39", "own/0").await, "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retired_volume_lives_for_its_tags() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[]).await;
    volume.tag(volume.put("file", random_bytes(1, MIB)).await.unwrap(), "snapshot").await.unwrap();
    volume.put("file", random_bytes(2, 4 * MIB)).await.unwrap();
    volume.delete_keeping_tags().await.unwrap();
    assert_refused(volume.put("file", "").await, ErrorKind::VolumeNotFound, "only its tags");
    assert_stores_about(stored_after_gc(volume.client()).await, MIB);

    let restored = volume.clone_to(Revision::Tag("snapshot".into()), NewVolume::new("restored")).await.unwrap();
    volume.untag("snapshot").await.unwrap();
    assert_refused(volume.client().volume("data").await, ErrorKind::VolumeNotFound, "no volume data");
    stored_after_gc(volume.client()).await;
    assert!(read(&restored.head(), "file").await == random_bytes(1, MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_draft_shows_only_once_it_is_grafted() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[("keepFor", "0")]).await;
    volume.put("old", "old").await.unwrap();
    let stage = async |seed| {
        let draft = volume.draft().await.unwrap();
        let content = volume.upload(0, random_bytes(seed, 2 * MIB)).await.unwrap();
        draft.stage(Commit::new().create("d/new", Create::blob().parents()).write("d/new", 0, &content)).await.unwrap();
        draft
    };
    let kept = stage(1).await;
    let abandoned = stage(2).await;
    drop(abandoned);
    volume.append("old", "er").await.unwrap();
    assert_eq!(volume.head().entries("").try_collect::<Vec<_>>().await.unwrap().len(), 1);
    stored_after_gc(volume.client()).await;
    assert_stores_about(stored_after_gc(volume.client()).await, 2 * MIB);

    volume.commit(Commit::new().graft("", &kept)).await.unwrap();
    assert!(read(&volume.head(), "d/new").await == random_bytes(1, 2 * MIB));
    assert_refused(volume.head().stat("old").await, ErrorKind::PathNotFound, "old");
    assert_eq!(volume.info().await.unwrap().inodes, 3);

    let undone = stage(3).await;
    volume.rollback(volume.put("x", "").await.unwrap()).await.unwrap();
    assert_refused(volume.commit(Commit::new().graft("y", &undone)).await, ErrorKind::Conflict, "rolled back");
}

#[tokio::test(flavor = "multi_thread")]
async fn volumes_are_tagged_all_together_or_not_at_all() {
    let Fixture { cluster: _cluster, volume: data } = Fixture::start(&[]).await;
    let client = data.client().clone();
    let both = [data, create(&client, "log", &[]).await];
    both[1].put("file", "text").await.unwrap();
    both[1].tag(0, "taken").await.unwrap();
    assert_refused(client.tag_together(&both, "taken").await, ErrorKind::AlreadyExists, "taken");
    let versions: Vec<_> = client.tag_together(&both, "cut").await.unwrap().iter().map(|tag| tag.version).collect();
    assert_eq!(versions, [0, 1]);
    let holders = async |name| Vec::from_iter(client.tagged(name).await.unwrap().into_iter().map(|(volume, _)| volume));
    assert_eq!(holders("taken").await, ["log"]);
    assert_eq!(holders("cut").await, ["data", "log"]);
}
