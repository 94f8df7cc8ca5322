//! Invariants 1 and 3: commits are atomic and ordered, and nobody waits for anybody.

use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_client::internal::BlobExt;
use blobweave_client::{Client, Commit, ErrorKind, Version, Volume};
use blobweave_core::limits::TAIL_EXTENTS;
use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::faults::PausedClient;
use super::{Fixture, create, read, read_uncached};
use crate::harness::{Cluster, ClusterSpec, eventually, random_bytes};

/// One commit of one writer.
struct Written {
    version: Version,
    offset: usize,
    data: Bytes,
}

async fn write_some(volume: Volume, seed: u64, appends: bool) -> Vec<Written> {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut written = Vec::new();
    for _ in 0..5 {
        let data = random_bytes(random.random(), random.random_range(0..150) * 2 + 1);
        written.push(if appends {
            let appended = volume.append("blob", data.clone()).await.unwrap();
            Written { version: appended.version, offset: appended.offset as usize, data }
        } else {
            let offset = random.random_range(0..4500);
            let version = volume.write("blob", offset as u64, data.clone()).await.unwrap();
            Written { version, offset, data }
        });
    }
    written
}

#[tokio::test(flavor = "multi_thread")]
async fn every_version_of_400_writers_is_the_replay_of_their_commits() {
    const APPENDERS: u64 = 360;
    const HEADER: usize = 5000;
    let cluster = Cluster::start_with(ClusterSpec { managers: 3, shards: 3, ..ClusterSpec::default() }).await;
    let clients: Vec<Client> = join_all((0..20).map(|_| cluster.client())).await;
    let volume = create(&clients[0], "data", &[("pageSize", "4Ki")]).await;
    // The writers that overwrite stay within this header, so every appended record must come through whole.
    let first = volume.put("blob", random_bytes(0, HEADER)).await.unwrap();
    let mut writers = Vec::new();
    for writer in 0..APPENDERS + 40 {
        let volume = clients[writer as usize % clients.len()].volume("data").await.unwrap();
        writers.push(write_some(volume, writer + 1, writer < APPENDERS));
    }
    let written = join_all(writers.into_iter().map(tokio::spawn)).await.into_iter().flat_map(Result::unwrap);
    let commits: BTreeMap<Version, Written> = written.map(|commit| (commit.version, commit)).collect();
    assert!(commits.keys().copied().eq(first + 1..=first + 2000), "each commit has a version of its own");

    // Reading every byte of every version would take millions of fetches. A diff shows that all but the commit's own
    // range is the very same pages as before, and some versions are read whole besides.
    let reader = cluster.client().await.volume("data").await.unwrap();
    let mut model = random_bytes(0, HEADER).to_vec();
    let mut before = reader.at(first).await.unwrap().open("blob").await.unwrap();
    for Written { version, offset, data } in commits.into_values() {
        assert!(offset + data.len() <= HEADER || offset == model.len(), "an append leaves no gap and covers nothing");
        model.resize(model.len().max(offset + data.len()), 0);
        model[offset..][..data.len()].copy_from_slice(&data);
        let blob = reader.at(version).await.unwrap().open("blob").await.unwrap();
        let range = offset as u64..(offset + data.len()) as u64;
        assert!(
            before
                .diff(&blob)
                .await
                .unwrap()
                .iter()
                .all(|changed| range.start <= changed.start && changed.end <= range.end)
        );
        assert!(blob.size() == model.len() as u64 && blob.read(range.start, data.len() as u64).await.unwrap() == data);
        assert!(blob.tail_extents() <= TAIL_EXTENTS + 1);
        assert!(version % 100 != 1 || blob.read(0, u64::MAX).await.unwrap() == model, "version {version}");
        before = blob;
    }
    let nodes: u64 = clients.iter().map(|client| client.traffic().nodes_woven).sum();
    println!("the writers wove {nodes} nodes for 2000 commits");
    assert!(nodes > 0);
}

/// Writes `data` as 100 separate stripes. Those are enough extents that the commit's reply carries a ticket.
async fn scatter(volume: &Volume, data: Bytes) -> Version {
    let content = volume.upload(0, data).await.unwrap();
    let mut commit = Commit::new();
    for stripe in 0..100 {
        commit = commit.write("blob", stripe * 2000, &content.slice(stripe * 1000..stripe * 1000 + 1000));
    }
    volume.commit(commit).await.unwrap().version
}

/// The bytes of the blob that [`scatter`] writes, joined.
fn stripes(blob: &[u8]) -> Vec<u8> {
    blob[..200_000].chunks(2000).flat_map(|pair| &pair[..1000]).copied().collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_stops_after_any_step_holds_up_nobody() {
    // The leader does not weave here, so the other writers have to get past the stopped one by themselves.
    let cluster = Cluster::start_with(ClusterSpec {
        configure: |config| config.weave_delay = Duration::from_secs(3600),
        ..ClusterSpec::default()
    })
    .await;
    let volume = create(&cluster.client().await, "data", &[("pageSize", "16Ki")]).await;
    let mut seed = 0;
    let mut absent = 0;
    let mut whole = 0;
    for calls in 1.. {
        let mut finished = false;
        for killed in [false, true] {
            seed += 1;
            volume.put("blob", vec![0; 200_000]).await.unwrap();
            let work = async move |client: Client| {
                let version = scatter(&client.volume("data").await.unwrap(), random_bytes(seed, 100_000)).await;
                client.settle().await;
                version
            };
            let should_pause =
                move |client: &Client| client.traffic().manager_calls + client.traffic().store_calls >= calls;
            let writer = PausedClient::start(cluster.config(), work, should_pause).await;
            finished = writer.finished;

            // These are more extents than a tail holds, so this client must weave past the stopped writer's ticket.
            let record = volume.upload(0, "record").await.unwrap();
            for _ in 0..30 {
                volume.commit((0..40).fold(Commit::new(), |commit, _| commit.append("blob", &record))).await.unwrap();
            }
            let blob = read(&volume.head(), "blob").await;
            assert!(blob[200_000..] == *"record".repeat(1200).as_bytes());
            match stripes(&blob) {
                seen if seen == random_bytes(seed, 100_000) => whole += 1,
                seen if seen == [0; 100_000] => absent += 1,
                _ => panic!("part of a commit shows after {calls} calls"),
            }
            if killed {
                writer.kill().await;
            } else {
                writer.resume().await;
                let after = read_uncached(&cluster, "data", "blob").await;
                assert!(stripes(&after) == random_bytes(seed, 100_000) && after[200_000..] == blob[200_000..]);
            }
        }
        if finished {
            break;
        }
    }
    assert!(absent >= 4 && whole >= 4, "the writer stopped both before and after its commit: {absent} and {whole}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_leader_finishes_a_dead_writers_weave() {
    let Fixture { cluster, volume } = Fixture::start(&[]).await;
    volume.put("blob", vec![0; 200_000]).await.unwrap();
    // The ticket's weave is spawned, and never runs.
    let work = async |client: Client| scatter(&client.volume("data").await.unwrap(), random_bytes(1, 100_000)).await;
    let writer = PausedClient::start(cluster.config(), work, |_| false).await;
    writer.kill().await;
    eventually("the tail is woven", async || volume.head().open("blob").await.unwrap().tail_extents() == 0).await;
    assert!(stripes(&read_uncached(&cluster, "data", "blob").await) == random_bytes(1, 100_000));
    assert_eq!(volume.client().traffic().nodes_woven, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn conditional_commits_lose_no_increment() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[]).await;
    volume.put("counter", 0u64.to_be_bytes().to_vec()).await.unwrap();
    let increment = async |_| loop {
        let blob = volume.head().open("counter").await.unwrap();
        let count = u64::from_be_bytes(blob.read(0, 8).await.unwrap()[..].try_into().unwrap());
        let next = volume.upload(0, (count + 1).to_be_bytes().to_vec()).await.unwrap();
        match volume.commit(Commit::new().require("counter", blob.version()).write("counter", 0, &next)).await {
            Ok(_) => return,
            Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict),
        }
    };
    join_all((0..24).map(increment)).await;
    assert_eq!(read(&volume.head(), "counter").await[..], 24u64.to_be_bytes());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_sees_each_new_version_once_and_in_order() {
    let Fixture { cluster: _cluster, volume } = Fixture::start(&[]).await;
    volume.put("log", "before").await.unwrap();
    let follower = tokio::spawn(volume.follow("log", 2).take(50).map_ok(|entry| entry.version).try_collect::<Vec<_>>());
    let mut versions = Vec::new();
    for _ in 0..50 {
        volume.put("other", "noise").await.unwrap();
        versions.push(volume.append("log", "line").await.unwrap().version);
    }
    assert_eq!(follower.await.unwrap().unwrap(), versions);
}
