//! Invariant 6: garbage collection takes nothing that is, or becomes, part of a version.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobweave_client::internal::BlobExt;
use blobweave_client::{Client, Collected, Commit, Create, ErrorKind, NewVolume, Result, Revision, Version, Volume};
use blobweave_server::{ManagerConfig, Role};
use futures::TryStreamExt;
use tokio::task::JoinHandle;

use super::faults::{PausedClient, ShardProxy};
use super::{Fixture, MIB, assert_refused, assert_stores_about, create, read, read_uncached, stored_after_gc};
use crate::harness::{Cluster, ClusterSpec, eventually, random_bytes};

/// Options for a volume that keeps no history. Its pages are small, so that a mark must read lists from the shard.
const NO_HISTORY: [(&str, &str); 2] = [("keepFor", "0"), ("pageSize", "16Ki")];

/// A cluster in which a silent client's session lapses soon.
fn short_leases() -> ClusterSpec {
    let configure = |config: &mut ManagerConfig| {
        config.collect_interval = Duration::from_secs(3600);
        config.session_lease = Duration::from_secs(3);
    };
    ClusterSpec { configure, ..ClusterSpec::minimal() }
}

/// A client that runs `before` and is paused. Once resumed, it runs `after` with the result of `before`.
async fn paused_between<M: 'static, T: Send + 'static>(
    cluster: &Cluster,
    before: impl AsyncFnOnce(&Volume) -> M + Send + 'static,
    after: impl AsyncFnOnce(&Volume, M) -> T + Send + 'static,
) -> PausedClient<T> {
    let half_way = Arc::new(AtomicBool::new(false));
    let reached = half_way.clone();
    let work = async move |client: Client| {
        let volume = client.volume("data").await.unwrap();
        let middle = before(&volume).await;
        reached.store(true, Ordering::SeqCst);
        tokio::task::yield_now().await;
        after(&volume, middle).await
    };
    PausedClient::start(cluster.config(), work, move |_| half_way.load(Ordering::SeqCst)).await
}

/// A client that has uploaded 2 MiB and is paused. Once resumed, it commits them as the file `late`.
pub(super) async fn paused_before_commit(cluster: &Cluster) -> PausedClient<Result<Version>> {
    paused_between(
        cluster,
        async |volume| volume.upload(0, random_bytes(1, 2 * MIB)).await.unwrap(),
        async |volume, content| {
            Ok(volume.commit(Commit::new().create("late", Create::blob()).write("late", 0, &content)).await?.version)
        },
    )
    .await
}

/// Collects garbage until other clients' sessions protect nothing more, and the provider holds only about `bytes`.
async fn collect_down_to(client: &Client, bytes: usize) {
    eventually("the garbage is gone", async || stored_after_gc(client).await <= bytes + bytes / 16).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blob_that_was_opened_before_a_weave_outlives_its_old_tree() {
    let Fixture { mut cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let is_woven = async || volume.head().open("file").await.unwrap().tail_extents() == 0;
    let content = volume.upload(0, "x").await.unwrap();
    let scatter =
        |first: u64| (0..100).fold(Commit::new(), |commit, at| commit.write("file", first + 4 * at, &content));
    volume.put("file", "").await.unwrap();
    volume.commit(scatter(0)).await.unwrap();
    eventually("it has a tree", is_woven).await;

    // Without the shard, the next weave cannot end before the blobs are open.
    let reader = cluster.client().await;
    let readers_volume = reader.volume("data").await.unwrap();
    let shard = cluster.indexes(Role::MetadataShard)[0];
    cluster.stop(shard).await;
    volume.commit(scatter(1)).await.unwrap();
    let mut blobs = Vec::new();
    for _ in 0..8 {
        blobs.push(readers_volume.head().open("file").await.unwrap());
    }
    assert_eq!(blobs[0].tail_extents(), 100);
    cluster.restart(shard).await;
    eventually("it has a new tree", is_woven).await;
    for _ in 0..3 {
        stored_after_gc(volume.client()).await;
    }

    let expected = &b"xx\0\0".repeat(100)[..398];
    let calls_before = reader.traffic().manager_calls;
    assert_eq!(blobs[0].read(0, u64::MAX).await.unwrap(), expected);
    assert!(reader.traffic().manager_calls > calls_before, "the old tree was still there");
    let lengths: Vec<u64> = blobs[1].stream(0, u64::MAX).map_ok(|piece| piece.length()).try_collect().await.unwrap();
    assert_eq!(lengths.iter().sum::<u64>(), 398);
    assert_eq!((blobs[2].next_data(2).await.unwrap(), blobs[3].next_hole(4).await.unwrap()), (Some(4), 6));
    assert!(blobs[4].diff(&blobs[5]).await.unwrap().is_empty());
    assert_eq!(blobs[6].locate(0, u64::MAX).await.unwrap().used_bytes, 200);
    let copy = readers_volume.copy(&blobs[7], 0, u64::MAX).await.unwrap();
    assert_eq!(copy.read(0, u64::MAX).await.unwrap(), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_between_put_and_commit_are_spared() {
    let Fixture { cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let content = volume.upload(0, random_bytes(1, 2 * MIB)).await.unwrap();
    for _ in 0..3 {
        assert_stores_about(stored_after_gc(volume.client()).await, 2 * MIB);
    }
    volume.commit(Commit::new().create("file", Create::blob()).write("file", 0, &content)).await.unwrap();
    drop((content, volume.upload(0, random_bytes(2, 2 * MIB)).await.unwrap()));
    assert_stores_about(stored_after_gc(volume.client()).await, 2 * MIB);
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(1, 2 * MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_paused_until_its_pages_are_swept_is_refused() {
    let cluster = Cluster::start_with(short_leases()).await;
    let volume = create(&cluster.client().await, "data", &NO_HISTORY).await;
    let writer = paused_before_commit(&cluster).await;
    collect_down_to(volume.client(), 0).await;
    assert_refused(writer.resume().await, ErrorKind::StaleEpoch, "write it again");
    assert_eq!(volume.info().await.unwrap().version, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_writer_whose_pages_survived_restamps_them_and_commits() {
    let cluster = Cluster::start_with(short_leases()).await;
    let volume = create(&cluster.client().await, "data", &NO_HISTORY).await;
    volume.put("twin", random_bytes(1, 2 * MIB)).await.unwrap();
    drop(volume.upload(0, random_bytes(2, 2 * MIB)).await.unwrap());
    let writer = paused_before_commit(&cluster).await;
    collect_down_to(volume.client(), 2 * MIB).await;
    volume.commit(Commit::new().remove_file("twin")).await.unwrap();
    writer.resume().await.unwrap();
    stored_after_gc(volume.client()).await;
    assert!(read_uncached(&cluster, "data", "late").await == random_bytes(1, 2 * MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_write_puts_its_swept_pages_again() {
    let cluster = Cluster::start_with(short_leases()).await;
    let volume = create(&cluster.client().await, "data", &[("keepFor", "0")]).await;
    let work = async |client: Client| client.volume("data").await.unwrap().put("file", random_bytes(1, MIB)).await;
    let writer = PausedClient::start(cluster.config(), work, |client| client.traffic().manager_calls == 2).await;
    assert_eq!(volume.info().await.unwrap().version, 0, "it stopped just before its commit");
    assert_stores_about(cluster.status().await.stored_bytes as usize, MIB);
    collect_down_to(volume.client(), 0).await;
    assert_eq!(writer.resume().await.unwrap(), 1);
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(1, MIB));
}

/// Starts a collection, and returns once its mark waits for the shard.
async fn start_blocked_collection(client: &Client, proxy: &ShardProxy) -> JoinHandle<Collected> {
    client.settle().await;
    proxy.block();
    let client = client.clone();
    let collection = tokio::spawn(async move { client.collect_garbage().await.unwrap() });
    proxy.await_blocked_request().await;
    collection
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_that_finds_its_page_between_mark_and_sweep_keeps_it() {
    let Fixture { mut cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let proxy = ShardProxy::install(&mut cluster).await;
    volume.put("live", random_bytes(1, MIB)).await.unwrap();
    for seed in [2, 3] {
        volume.put("file", random_bytes(seed, MIB / 4)).await.unwrap();
    }
    volume.put("file", "").await.unwrap();

    let collection = start_blocked_collection(volume.client(), &proxy).await;
    let before = volume.client().traffic();
    volume.put("file", random_bytes(2, MIB / 4)).await.unwrap();
    assert_eq!(volume.client().traffic().since(before).sent_bytes, 0, "the pages were found, not sent");
    proxy.unblock();
    assert_stores_about(collection.await.unwrap().removed_bytes as usize, MIB / 4);
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(2, MIB / 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn deduplicated_puts_race_sweeps_and_lose_nothing() {
    let Fixture { cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let collector = cluster.client().await;
    let collect = async {
        loop {
            collector.collect_garbage().await.unwrap();
        }
    };
    let rewrite = async {
        for round in 0..150 {
            volume.put("file", random_bytes(round % 3, MIB / 8)).await.unwrap();
            assert!(read(&volume.head(), "file").await == random_bytes(round % 3, MIB / 8));
        }
    };
    tokio::select! {
        () = rewrite => {}
        () = collect => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clone_made_during_a_mark_is_whole() {
    let Fixture { mut cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let proxy = ShardProxy::install(&mut cluster).await;
    let expired = volume.put("file", random_bytes(1, MIB)).await.unwrap();
    volume.tag(volume.put("file", random_bytes(2, MIB)).await.unwrap(), "base").await.unwrap();
    volume.put("file", random_bytes(3, MIB)).await.unwrap();

    let collection = start_blocked_collection(volume.client(), &proxy).await;
    assert_refused(volume.clone_to(expired, NewVolume::new("late")).await, ErrorKind::VersionNotFound, "no version 1");
    volume.clone_to(Revision::Tag("base".into()), NewVolume::new("clone")).await.unwrap();
    volume.delete().await.unwrap();
    proxy.unblock();
    collection.await.unwrap();
    assert_stores_about(stored_after_gc(volume.client()).await, MIB);
    assert!(read_uncached(&cluster, "clone", "file").await == random_bytes(2, MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mark_that_cannot_read_metadata_sweeps_nothing() {
    let Fixture { mut cluster, volume } = Fixture::start(&NO_HISTORY).await;
    for seed in [1, 2] {
        volume.put("file", random_bytes(seed, 2 * MIB)).await.unwrap();
    }
    let shard = cluster.indexes(Role::MetadataShard)[0];
    cluster.stop(shard).await;
    assert_refused(volume.client().collect_garbage().await, ErrorKind::Internal, "nothing was swept");
    assert_stores_about(cluster.status().await.stored_bytes as usize, 4 * MIB);

    cluster.restart(shard).await;
    cluster.await_health().await;
    assert_stores_about(stored_after_gc(volume.client()).await, 2 * MIB);
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(2, 2 * MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_stops_in_mid_mark_sweeps_nothing() {
    let mut cluster = Cluster::start_with(ClusterSpec { managers: 3, ..ClusterSpec::minimal() }).await;
    let proxy = ShardProxy::install(&mut cluster).await;
    let volume = create(&cluster.client().await, "data", &NO_HISTORY).await;
    for seed in [1, 2] {
        volume.put("file", random_bytes(seed, 2 * MIB)).await.unwrap();
    }
    let leader = cluster.leader().await;
    let collection = start_blocked_collection(volume.client(), &proxy).await;
    cluster.stop(leader).await;
    volume.put("meanwhile", random_bytes(3, MIB / 4)).await.unwrap();
    assert_stores_about(cluster.status().await.stored_bytes as usize, 4 * MIB + MIB / 4);

    proxy.unblock();
    collection.await.unwrap();
    assert_stores_about(stored_after_gc(volume.client()).await, 2 * MIB + MIB / 4);
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(2, 2 * MIB));
    assert!(read_uncached(&cluster, "data", "meanwhile").await == random_bytes(3, MIB / 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_keeps_a_version_that_expires_under_it() {
    let Fixture { cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let old = volume.put("file", random_bytes(1, 2 * MIB)).await.unwrap();
    let reader = cluster.client().await.volume("data").await.unwrap();
    let view = reader.at(old).await.unwrap();
    volume.put("file", random_bytes(2, MIB)).await.unwrap();
    for _ in 0..2 {
        assert_stores_about(stored_after_gc(volume.client()).await, 3 * MIB);
    }
    assert_refused(volume.at(old).await, ErrorKind::VersionNotFound, "no version 1");
    assert!(read(&view, "file").await == random_bytes(1, 2 * MIB));
    drop(view);
    assert_stores_about(stored_after_gc(volume.client()).await, MIB);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_paused_past_its_lease_gets_errors_and_never_other_bytes() {
    let cluster = Cluster::start_with(short_leases()).await;
    let volume = create(&cluster.client().await, "data", &NO_HISTORY).await;
    volume.put("file", random_bytes(1, 2 * MIB)).await.unwrap();
    let reader = paused_between(
        &cluster,
        async |volume| (volume.at(1).await.unwrap(), volume.head().open("file").await.unwrap()),
        async |_, (view, blob)| (view.stat("file").await, blob.read(0, 100).await),
    );
    let reader = reader.await;
    volume.put("file", random_bytes(2, MIB)).await.unwrap();
    collect_down_to(volume.client(), MIB).await;
    let (stat, bytes) = reader.resume().await;
    assert_refused(stat, ErrorKind::VersionNotFound, "no version 1");
    assert_refused(bytes, ErrorKind::Corrupt, "has expired");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_stays_open_keeps_its_own_pages_and_nobody_elses() {
    let Fixture { cluster, volume } = Fixture::start(&NO_HISTORY).await;
    let idle = cluster.client().await.volume("data").await.unwrap();
    let mut writer = idle.writer(0);
    // The writer has enough pages for a list, and some more after it.
    writer.write(random_bytes(1, 5 * MIB)).await.unwrap();
    eventually("the pages are stored", async || cluster.status().await.stored_bytes as usize >= 5 * MIB).await;
    for seed in 2..5 {
        volume.put("hot", random_bytes(seed, 2 * MIB)).await.unwrap();
        collect_down_to(volume.client(), 7 * MIB).await;
    }
    writer.write("end").await.unwrap();
    let content = writer.finish().await.unwrap();
    idle.commit(Commit::new().create("slow", Create::blob()).write("slow", 0, &content)).await.unwrap();
    assert!(read_uncached(&cluster, "data", "slow").await == [&random_bytes(1, 5 * MIB)[..], b"end"].concat());
}
