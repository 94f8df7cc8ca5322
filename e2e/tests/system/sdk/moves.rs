//! Stores that die, join and leave under load.

use std::time::Duration;

use blobweave_client::internal::{Drain, MaintenanceExt};
use blobweave_client::{ErrorKind, NewVolume, Status, StoreStatus, Volume};
use blobweave_server::Role;

use super::faults::ShardProxy;
use super::{MIB, assert_refused, assert_stores_about, create, read, read_uncached, stored_after_gc};
use crate::harness::{Cluster, ClusterSpec, eventually, random_bytes, store_id};

const RECORD_BYTES: usize = 40_001;

/// The status of the store that has this index in the cluster. The harness names each host after that index.
fn on_host(status: &Status, index: usize) -> Option<&StoreStatus> {
    status.providers.iter().chain(&status.metadata_shards).find(|store| store.host == format!("host-{index}"))
}

/// Appends, reads and collects for as long as `event` takes, and returns all that the log must then hold.
async fn under_load(volume: &Volume, event: impl Future<Output = ()>) -> Vec<u8> {
    let mut model = Vec::new();
    let done = std::cell::Cell::new(false);
    let load = async {
        while !done.get() {
            let record = random_bytes(1_000_000 + model.len() as u64, RECORD_BYTES);
            assert_eq!(volume.append("log", record.clone()).await.unwrap().offset, model.len() as u64);
            model.extend(record);
            let middle = model.len() / 2;
            assert!(
                volume.head().open("log").await.unwrap().read(middle as u64, 9000).await.unwrap()
                    == model[middle..][..9000]
            );
            if (model.len() / RECORD_BYTES).is_multiple_of(10) {
                volume.client().collect_garbage().await.unwrap();
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::join!(load, async {
        event.await;
        done.set(true);
    });
    model
}

/// Waits until no group is moving, and asserts that every value has all its copies.
async fn assert_fully_replicated(cluster: &Cluster, volume: &Volume) {
    volume.client().settle().await;
    eventually("every copy is in place", async || {
        let status = cluster.status().await;
        status.healthy && status.groups_moving == 0
    })
    .await;
    let checked = volume.client().check(true).await.unwrap();
    assert!(checked.checked_values > 0 && (checked.degraded_values, checked.lost_values) == (0, 0), "{checked:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_copies_of_dead_stores_are_rebuilt_on_the_others() {
    let spec = ClusterSpec {
        shards: 4,
        providers: 4,
        configure: |config| config.repair_after = Duration::ZERO,
        ..ClusterSpec::default()
    };
    let mut cluster = Cluster::start_with(spec).await;
    let volume = create(&cluster.client().await, "data", &[("pageSize", "16Ki"), ("keepFor", "0")]).await;
    volume.put("file", random_bytes(1, 8 * MIB)).await.unwrap();
    let shards = cluster.indexes(Role::MetadataShard);
    let providers = cluster.indexes(Role::Provider);
    let log = under_load(&volume, async {
        cluster.stop(shards[0]).await;
        cluster.stop(providers[0]).await;
        eventually("both have left the map", async || {
            let status = cluster.status().await;
            (status.providers.len(), status.metadata_shards.len()) == (3, 3)
        })
        .await;
    })
    .await;
    assert_fully_replicated(&cluster, &volume).await;
    assert!(cluster.status().await.events.iter().any(|event| event.message.contains("no longer waited for")));

    // With three stores of each role left, each of them has every value.
    for index in [shards[1], shards[2], providers[1], providers[2]] {
        cluster.stop(index).await;
    }
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(1, 8 * MIB));
    assert!(read_uncached(&cluster, "data", "log").await == log);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_restart_moves_nothing_and_an_empty_disk_is_filled_at_once() {
    let mut cluster = Cluster::start_with(ClusterSpec { providers: 4, ..ClusterSpec::minimal() }).await;
    let volume = create(&cluster.client().await, "data", &[("pageSize", "16Ki")]).await;
    volume.put("file", random_bytes(1, 8 * MIB)).await.unwrap();
    assert_fully_replicated(&cluster, &volume).await;
    let stored = |status: Status| status.providers.iter().map(|store| store.stored_bytes).collect::<Vec<_>>();
    let before = stored(cluster.status().await);
    let victim = cluster.indexes(Role::Provider)[0];

    cluster.stop(victim).await;
    eventually("the map has it down", async || {
        !volume.client().check(true).await.is_ok_and(|checked| checked.unreachable_stores.is_empty())
    })
    .await;
    cluster.restart(victim).await;
    assert_fully_replicated(&cluster, &volume).await;
    assert_eq!(stored(cluster.status().await), before);

    cluster.stop(victim).await;
    cluster.wipe(victim);
    cluster.restart(victim).await;
    assert_fully_replicated(&cluster, &volume).await;
    assert_stores_about(stored_after_gc(volume.client()).await, 3 * 8 * MIB);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drain_under_load_empties_a_store_and_is_refused_when_too_few_would_remain() {
    let mut cluster = Cluster::start_with(ClusterSpec { providers: 4, ..ClusterSpec::minimal() }).await;
    let client = cluster.client().await;
    let volume = create(&client, "data", &[("pageSize", "16Ki"), ("replicas", "1"), ("keepFor", "0")]).await;
    volume.put("file", random_bytes(1, 8 * MIB)).await.unwrap();
    create(&client, "triple", &[]).await.put("file", random_bytes(2, 4 * MIB)).await.unwrap();
    let status = cluster.status().await;
    let index = cluster.indexes(Role::Provider)[0];
    let leaving = store_id(on_host(&status, index).unwrap());

    let log = under_load(
        &volume,
        eventually("it is in no group", async || client.drain(leaving, Drain::Begin).await.unwrap() == 0),
    )
    .await;
    eventually("it is empty", async || {
        stored_after_gc(&client).await > 0 && on_host(&cluster.status().await, index).unwrap().stored_bytes == 0
    })
    .await;
    cluster.stop(index).await;
    assert!(read_uncached(&cluster, "data", "log").await == log);
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(1, 8 * MIB));
    assert_fully_replicated(&cluster, &volume).await;

    let staying = store_id(on_host(&status, index + 1).unwrap());
    assert_refused(client.drain(staying, Drain::Begin).await, ErrorKind::Invalid, "too few stores would remain");
    assert_refused(
        client.drain(store_id(&status.metadata_shards[0]), Drain::Begin).await,
        ErrorKind::Invalid,
        "too few stores",
    );
    assert_refused(client.drain(staying, Drain::Lost).await, ErrorKind::Invalid, "is up");
}

#[tokio::test(flavor = "multi_thread")]
async fn stores_that_join_take_their_share() {
    let mut cluster = Cluster::start_with(ClusterSpec { providers: 2, ..ClusterSpec::minimal() }).await;
    let volume = create(&cluster.client().await, "data", &[("pageSize", "64Ki"), ("replicas", "1")]).await;
    volume.put("file", random_bytes(1, 96 * MIB)).await.unwrap();
    let log = under_load(&volume, async {
        for role in [Role::Provider, Role::MetadataShard, Role::MetadataShard] {
            cluster.add_store(role).await;
        }
        eventually("the providers are level and the shards alike", async || {
            let status = cluster.status().await;
            let share = status.stored_bytes / 3;
            let groups = status.metadata_shards[0].groups;
            status.groups_moving == 0
                && status.providers.iter().filter(|store| store.stored_bytes > share * 3 / 4).count() == 3
                && status.metadata_shards.iter().filter(|shard| shard.groups == groups).count() == 3
        })
        .await;
    })
    .await;
    assert_fully_replicated(&cluster, &volume).await;
    cluster.stop(cluster.indexes(Role::MetadataShard)[0]).await;
    assert!(read_uncached(&cluster, "data", "file").await == random_bytes(1, 96 * MIB));
    assert!(read_uncached(&cluster, "data", "log").await == log);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_with_the_only_copy_is_waited_for_until_it_is_given_up() {
    let spec = ClusterSpec {
        providers: 2,
        configure: |config| config.repair_after = Duration::ZERO,
        ..ClusterSpec::default()
    };
    let mut cluster = Cluster::start_with(spec).await;
    let client = cluster.client().await;
    let single = create(&client, "single", &[("pageSize", "4Ki"), ("replicas", "1")]).await;
    let first = single.put("dir/file", random_bytes(1, MIB)).await.unwrap();
    let last = single.put("empty", "").await.unwrap();
    single.put("dir/file", "").await.unwrap();
    let index = cluster.indexes(Role::Provider)[0];
    let lost = store_id(on_host(&cluster.status().await, index).unwrap());

    cluster.stop(index).await;
    eventually("the map has it down", async || {
        client.check(true).await.is_ok_and(|checked| checked.unreachable_stores == [lost])
    })
    .await;
    assert!(on_host(&cluster.status().await, index).unwrap().groups > 0);
    client.drain(lost, Drain::Lost).await.unwrap();
    eventually("it has left the map", async || on_host(&cluster.status().await, index).is_none()).await;

    let losses = client.check(true).await.unwrap().losses;
    let named: Vec<_> = losses.iter().map(|loss| (&loss.volume[..], &loss.path[..], loss.first, loss.last)).collect();
    assert_eq!(named, [("single", &b"dir/file"[..], first, last)]);
    assert_refused(
        single.at(first).await.unwrap().open("dir/file").await.unwrap().read(0, u64::MAX).await,
        ErrorKind::Corrupt,
        "lost",
    );
    single.put("dir/file", random_bytes(1, MIB)).await.unwrap();
    assert!(read(&single.head(), "dir/file").await == random_bytes(1, MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_and_writes_go_around_a_store_that_is_up_and_silent() {
    let mut cluster = Cluster::start_with(ClusterSpec { shards: 3, ..ClusterSpec::minimal() }).await;
    let proxy = ShardProxy::install(&mut cluster).await;
    let volume = create(&cluster.client().await, "data", &[("pageSize", "4Ki")]).await;
    volume.put("old", random_bytes(1, 4 * MIB)).await.unwrap();
    volume.client().settle().await;

    // The shard's heartbeats go on, so the map never marks it as down. The reader is on its host, and so asks it first.
    let reader =
        blobweave_client::Client::connect(cluster.config().host("host-1")).await.unwrap().volume("data").await.unwrap();
    proxy.block();
    let (old, ()) = tokio::join!(read_with_hedging(&reader), proxy.await_blocked_request());
    assert!(old == random_bytes(1, 4 * MIB));
    volume.put("new", random_bytes(2, 4 * MIB)).await.unwrap();
    assert!(read(&reader.head(), "new").await == random_bytes(2, 4 * MIB));
}

/// A call to a silent store times out only after half a minute. So a read that is done sooner was hedged.
async fn read_with_hedging(volume: &Volume) -> bytes::Bytes {
    tokio::time::timeout(Duration::from_secs(25), read(&volume.head(), "old")).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pool_can_be_drained_once_no_volume_names_it() {
    let mut cluster = Cluster::start_with(ClusterSpec::minimal()).await;
    cluster.add_store_with(Role::Provider, |config| config.pool = "fast".into()).await;
    eventually("the pool is up", async || cluster.status().await.providers.len() == 2).await;
    let client = cluster.client().await;
    let last = cluster.servers.len() - 1;
    let pinned = create(&client, "pinned", &[("pool", "fast")]).await;
    let version = pinned.put("file", random_bytes(1, MIB)).await.unwrap();
    let clone = pinned.clone_to(version, NewVolume::new("clone").option("pool", "any")).await.unwrap();
    let store = store_id(on_host(&cluster.status().await, last).unwrap());
    assert_refused(client.drain(store, Drain::Begin).await, ErrorKind::Invalid, "in pool fast");
    pinned.delete().await.unwrap();
    eventually("the store is empty", async || client.drain(store, Drain::Begin).await.unwrap() == 0).await;
    cluster.stop(last).await;
    assert!(read(&clone.head(), "file").await == random_bytes(1, MIB));
}
