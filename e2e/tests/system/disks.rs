//! Stores whose disks flip bits, lose files, and fill up.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use blobweave_client::internal::MaintenanceExt;
use blobweave_client::{Client, ErrorKind, NewVolume, Result, Volume};
use blobweave_proto::v1::SurveyRequest;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_rpc as rpc;
use blobweave_server::Role;
use bytes::Bytes;

use crate::harness::{Cluster, ClusterSpec, eventually, random_bytes, store_id};
use crate::small_disk::SmallDisk;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn flip_bit(segment: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(segment).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

/// Reads a file through a new client, which has nothing cached.
async fn read(cluster: &Cluster, volume: &str, path: &str) -> Result<Bytes> {
    let client = cluster.client().await;
    let bytes = async { client.volume(volume).await?.head().open(path).await?.read(0, u64::MAX).await }.await;
    client.close().await;
    bytes
}

async fn await_all_copies(client: &Client) {
    eventually("every value has all its copies", async || client.check(true).await.unwrap().degraded_values == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_is_found_and_repaired_from_good_copies() {
    // A small capacity makes for many segments.
    let spec = ClusterSpec { shards: 3, providers: 3, capacity_bytes: Some(16 << 20), ..ClusterSpec::minimal() };
    let mut cluster = Cluster::start_with(spec).await;
    let client = cluster.client().await;
    let data = random_bytes(1, 6 * MIB);
    let volume = client.create_volume(NewVolume::new("data").option("pageSize", "64Ki")).await.unwrap();
    volume.put("file", data.clone()).await.unwrap();
    client.settle().await;
    let providers = cluster.indexes(Role::Provider);
    let shards = cluster.indexes(Role::MetadataShard);

    for (provider, restart) in [(providers[0], false), (providers[1], true)] {
        await_all_copies(&client).await;
        if restart {
            cluster.stop(provider).await;
        }
        let files = cluster.segments(provider);
        flip_bit(&files[0], 1000);
        File::options().write(true).open(&files[1]).unwrap().set_len(100_000).unwrap();
        fs::remove_file(&files[2]).unwrap();
        if restart {
            cluster.restart(provider).await;
        } else {
            flip_bit(&cluster.segments(shards[0])[0], 100);
        }
        let checked = client.check(false).await.unwrap();
        // A store that restarts finds the truncated and the missing segment by itself, so only the flipped bit is left.
        assert!(if restart { checked.damaged_copies == 1 } else { checked.damaged_copies > 20 }, "{checked:?}");
        assert_eq!((checked.lost_values, checked.losses), (0, vec![]));
        let host = format!("on host-{provider} found");
        let is_announced = async || cluster.status().await.events.iter().any(|event| event.message.contains(&host));
        eventually("the damage is announced", is_announced).await;
    }

    await_all_copies(&client).await;
    assert_eq!(client.check(false).await.unwrap().damaged_copies, 0);
    for server in [providers[1], providers[2], shards[1], shards[2]] {
        cluster.stop(server).await;
    }
    assert!(read(&cluster, "data", "file").await.unwrap() == data);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_good_copy_reads_fail_and_the_check_names_what_is_lost() {
    let cluster = Cluster::start_with(ClusterSpec::minimal()).await;
    let client = cluster.client().await;
    let volume = client.create_volume(NewVolume::new("data")).await.unwrap();
    volume.put("doomed", random_bytes(1, 200 * KIB)).await.unwrap();
    volume.put("sound", random_bytes(2, 200 * KIB)).await.unwrap();
    volume.clone_to(2, NewVolume::new("copy")).await.unwrap();
    volume.put("doomed", random_bytes(3, 200 * KIB)).await.unwrap();
    flip_bit(&cluster.segments(cluster.indexes(Role::Provider)[0])[0], 1000);

    let checked = client.check(false).await.unwrap();
    assert_eq!((checked.damaged_copies, checked.lost_values), (1, 1));
    let losses: Vec<_> = checked.losses.iter().map(|loss| (loss.volume.as_str(), &loss.path[..])).collect();
    assert_eq!(losses.iter().map(|(volume, _)| *volume).collect::<Vec<_>>(), ["data", "copy"]);
    assert!(losses.iter().all(|(_, path)| path.ends_with(b"doomed")), "{losses:?}");
    assert_eq!((checked.losses[0].first, checked.losses[0].last), (1, 2));
    assert_eq!(read(&cluster, "copy", "doomed").await.unwrap_err().kind(), ErrorKind::Corrupt);
    assert!(read(&cluster, "copy", "sound").await.unwrap() == random_bytes(2, 200 * KIB));
    assert!(read(&cluster, "data", "doomed").await.unwrap() == random_bytes(3, 200 * KIB));
}

/// A cluster with one store on a small disk.
struct SmallDiskCluster {
    /// Declared before the disk, so that the servers are dropped before it is unmounted.
    cluster: Cluster,
    disk: SmallDisk,
    /// The index of the store that is on the disk.
    store: usize,
    client: Client,
}

/// Each file has so many pages that its extents are stored on the metadata shard.
fn contents(seed: u64) -> Bytes {
    random_bytes(seed, 512 * KIB)
}

impl SmallDiskCluster {
    async fn new(role: Role) -> Option<Self> {
        let disk = SmallDisk::new(32 << 20)?;
        let mut cluster = Cluster::start_with(ClusterSpec::minimal()).await;
        let store = cluster.indexes(role)[0];
        cluster.stop(store).await;
        let old = cluster.dir(store);
        let new = disk.path().join("data");
        assert!(Command::new("cp").arg("-a").arg(&old).arg(&new).status().unwrap().success());
        fs::remove_dir_all(&old).unwrap();
        symlink(new, old).unwrap();
        cluster.restart(store).await;
        Some(Self { client: cluster.client().await, cluster, disk, store })
    }

    async fn volume(&self, name: &str) -> Volume {
        let new = NewVolume::new(name).option("pageSize", "4Ki").option("keepFor", "0").option("keepLast", "1");
        self.client.create_volume(new).await.unwrap()
    }

    /// Puts files in the volumes `kept` and `doomed` by turns, so that they share every segment. Returns `doomed`.
    async fn interleave(&self) -> Volume {
        let kept = self.volume("kept").await;
        let doomed = self.volume("doomed").await;
        for seed in 0..4 {
            kept.put(&seed.to_string(), contents(seed)).await.unwrap();
            doomed.put(&seed.to_string(), contents(100 + seed)).await.unwrap();
        }
        self.client.settle().await;
        doomed
    }

    /// Writes until a put is refused. A client waits some seconds for free space, which a short timeout cuts short.
    async fn write_until_full(&self, volume: &str) {
        let client = Client::connect(self.cluster.config().timeout(Duration::from_secs(3))).await.unwrap();
        let volume = client.volume(volume).await.unwrap();
        for seed in 1000..1200 {
            if let Err(error) = volume.put(&seed.to_string(), contents(seed)).await {
                return assert_eq!(error.kind(), ErrorKind::NoSpace, "{error:#}");
            }
        }
        panic!("the disk never filled");
    }

    /// How many values the store has. The count that a collection returns will not do: when space is short, the leader
    /// may have run a collection of its own first.
    async fn value_count(&self) -> u64 {
        let status = self.client.status().await.unwrap();
        let address = &self.cluster.servers[self.store].address;
        let mut stores = status.providers.iter().chain(&status.metadata_shards);
        let store = store_id(stores.find(|store| store.address == *address).unwrap()).0;
        let mut client = ValueStoreClient::new(rpc::channel(address, &Default::default(), Default::default()).unwrap());
        client.survey(SurveyRequest { store }).await.unwrap().get_ref().groups.iter().map(|group| group.values).sum()
    }

    async fn assert_reads(&self) {
        for seed in 0..4 {
            assert!(read(&self.cluster, "kept", &seed.to_string()).await.unwrap() == contents(seed));
        }
    }

    async fn restart(&mut self) {
        self.cluster.stop(self.store).await;
        self.cluster.restart(self.store).await;
        self.assert_reads().await;
    }

    async fn assert_writes_resume(&mut self) {
        self.client.volume("kept").await.unwrap().put("after", contents(9)).await.unwrap();
        self.client.settle().await;
        self.restart().await;
        assert!(read(&self.cluster, "kept", "after").await.unwrap() == contents(9));
        let checked = self.client.check(false).await.unwrap();
        assert_eq!((checked.damaged_copies, checked.lost_values), (0, 0));
    }
}

async fn filled_by_writers(role: Role) {
    let Some(mut fixture) = SmallDiskCluster::new(role).await else { return };
    let doomed = fixture.interleave().await;
    let values = fixture.value_count().await;
    // A store leaves the last 4 MiB to its index, and nodes are small.
    fixture.disk.leave_free((4 * MIB + if role == Role::Provider { 4 * MIB } else { 320 * KIB }) as u64);
    fixture.write_until_full("doomed").await;
    assert!(fixture.disk.free_bytes() > MIB as u64);
    fixture.assert_reads().await;
    fixture.restart().await;
    doomed.delete().await.unwrap();
    fixture.client.collect_garbage().await.unwrap();
    assert_eq!(fixture.value_count().await, values / 2);
    fixture.assert_writes_resume().await;
}

async fn filled_by_another_file(role: Role) {
    let Some(mut fixture) = SmallDiskCluster::new(role).await else { return };
    let doomed = fixture.interleave().await;
    let values = fixture.value_count().await;
    let stored_bytes = fixture.cluster.segment_bytes_of(fixture.store);
    fixture.disk.fill();
    fixture.write_until_full("doomed").await;
    fixture.assert_reads().await;
    fixture.restart().await;
    fixture.disk.fill();
    doomed.delete().await.unwrap();
    fixture.client.collect_garbage().await.unwrap();
    assert_eq!(fixture.value_count().await, values / 2);
    fixture.assert_reads().await;

    // Compaction can begin, and runs out of space part of the way.
    fixture.disk.leave_free(stored_bytes / 32);
    fixture.client.collect_garbage().await.unwrap();
    fixture.assert_reads().await;
    fixture.disk.fill();
    fixture.restart().await;

    fixture.disk.remove_filler();
    fixture.client.collect_garbage().await.unwrap();
    assert!(fixture.cluster.segment_bytes_of(fixture.store) < stored_bytes * 2 / 3);
    fixture.assert_writes_resume().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provider_that_writers_fill_recovers_by_collection() {
    filled_by_writers(Role::Provider).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_metadata_shard_that_writers_fill_recovers_by_collection() {
    filled_by_writers(Role::MetadataShard).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provider_survives_a_disk_full_to_the_last_block() {
    filled_by_another_file(Role::Provider).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_metadata_shard_survives_a_disk_full_to_the_last_block() {
    filled_by_another_file(Role::MetadataShard).await;
}
