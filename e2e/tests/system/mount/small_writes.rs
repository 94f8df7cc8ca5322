//! What a database does to a mount: small synced writes, which commits carry, and the fragments that they leave.

use blobweave_client::internal::{MaintenanceExt, RewriteExt};
use blobweave_client::{Commit, Revision, StoreStatus};
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_server::Role;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::*;
use crate::harness::eventually;

const BLOCK: usize = 4 * KIB;

/// A file with one synced block, whose only provider was killed before the write. The leader has yet to notice.
async fn synced_without_provider(fixture: &mut Fixture, root: &Path) -> File {
    let file = read_write(root.join("log"));
    fixture.cluster.kill(fixture.cluster.indexes(Role::Provider)[0]);
    file.write_all_at(&random_bytes(1, BLOCK), 0).unwrap();
    file.sync_data().unwrap();
    file
}

async fn read_with_new_client(cluster: &Cluster, name: &str, path: &str) -> Vec<u8> {
    let volume = cluster.client().await.volume(name).await.unwrap();
    volume.head().open(path).await.unwrap().read(0, u32::MAX.into()).await.unwrap().into()
}

async fn assert_nothing_lost(client: &Client) {
    let report = client.check(false).await.unwrap();
    assert!(report.checked_values > 0 && report.lost_values == 0 && report.losses.is_empty(), "{report:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_carried_page_is_readable_at_once_and_the_next_leader_lands_it() {
    let cluster = Cluster::start_with(ClusterSpec { managers: 3, ..ClusterSpec::minimal() }).await;
    let mut fixture = Fixture::on(cluster, |new| new).await.at_feature_level_two().await;
    let root = fixture.mount().await;
    synced_without_provider(&mut fixture, &root).await;
    assert_same(&read_with_new_client(&fixture.cluster, "data", "log").await, &random_bytes(1, BLOCK));
    fixture.volume.clone_to(Revision::Head, NewVolume::new("clone")).await.unwrap();

    let leader = fixture.cluster.leader().await;
    fixture.cluster.kill(leader);
    assert_same(&read_with_new_client(&fixture.cluster, "data", "log").await, &random_bytes(1, BLOCK));
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    fixture.cluster.restart(provider).await;
    eventually("the page has landed unasked", async || fixture.cluster.status().await.stored_bytes as usize >= BLOCK)
        .await;

    // Only the clone needs the page now.
    fs::remove_file(root.join("log")).unwrap();
    fixture.volume.client().collect_garbage().await.unwrap();
    assert_nothing_lost(fixture.volume.client()).await;
    assert_same(&read_with_new_client(&fixture.cluster, "clone", "log").await, &random_bytes(1, BLOCK));
}

#[tokio::test(flavor = "multi_thread")]
async fn once_a_provider_is_missed_the_managers_take_no_more_pages_for_it() {
    let mut fixture = Fixture::new().await.at_feature_level_two().await;
    let root = fixture.mount().await;
    let file = synced_without_provider(&mut fixture, &root).await;
    let is_reported = |problem: &String| problem.contains("1 small commits are only on the version managers");
    eventually("the status tells", async || fixture.cluster.status().await.problems.iter().any(is_reported)).await;

    let version = fixture.version().await;
    file.write_all_at(&random_bytes(2, BLOCK), BLOCK as u64).unwrap();
    let synced = tokio::task::spawn_blocking(move || file.sync_data());
    // Nothing shows that the commit waits, so it is given some time to go through wrongly.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    let version_meanwhile = fixture.version().await;
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    fixture.cluster.restart(provider).await;
    synced.await.unwrap().unwrap();
    assert_eq!(version_meanwhile, version);

    let expected = [random_bytes(1, BLOCK), random_bytes(2, BLOCK)].concat();
    assert_same(&read_with_new_client(&fixture.cluster, "data", "log").await, &expected);
    assert_nothing_lost(fixture.volume.client()).await;
    eventually("the status is clear", async || !fixture.cluster.status().await.problems.iter().any(is_reported)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_overwritten_at_random_does_not_wear_out() {
    const SIZE: usize = 4 * MIB;
    let fixture = Fixture::with(|new| new.option("keepFor", "0")).await.at_feature_level_two().await;
    let root = fixture.mount().await;
    let file = read_write(root.join("disk"));
    let mut expected = random_bytes(0, SIZE);
    file.write_all_at(&expected, 0).unwrap();
    // Blocks that are written again and again leave most of each shared page dead.
    let mut random = StdRng::seed_from_u64(0);
    for round in 1..=4 {
        let mut offsets: Vec<_> = (0..SIZE).step_by(BLOCK).collect();
        offsets.shuffle(&mut random);
        let bytes = random_bytes(round, SIZE);
        for commit in offsets[..offsets.len() / 2].chunks(40) {
            for &offset in commit {
                expected[offset..][..BLOCK].copy_from_slice(&bytes[offset..][..BLOCK]);
                file.write_all_at(&bytes[offset..][..BLOCK], offset as u64).unwrap();
            }
            file.sync_data().unwrap();
        }
    }
    let written = fixture.volume.head().stat("disk").await.unwrap();

    let client = fixture.volume.client();
    let stored = |stores: &[StoreStatus]| stores.iter().map(|store| store.stored_bytes as usize).sum::<usize>();
    eventually("only whole pages are left", async || {
        client.collect_garbage().await.unwrap();
        let status = client.status().await.unwrap();
        stored(&status.providers) < SIZE + SIZE / 16 && stored(&status.metadata_shards) < SIZE / 1000
    })
    .await;
    assert_same(&contents(&file), &expected);
    assert_same(&read_with_new_client(&fixture.cluster, "data", "disk").await, &expected);
    let rewritten = fixture.volume.head().stat("disk").await.unwrap();
    assert_eq!((rewritten.version, rewritten.modified), (written.version, written.modified));
    assert_nothing_lost(client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_that_cannot_land_hold_up_no_earlier_version_and_go_with_their_volume() {
    let mut fixture = Fixture::new().await.at_feature_level_two().await;
    let root = fixture.mount().await;
    fs::write(root.join("log"), "").unwrap();
    let empty = fixture.volume.clone_to(Revision::Head, NewVolume::new("empty")).await.unwrap();
    let version = fixture.version().await;
    drop(synced_without_provider(&mut fixture, &root).await);
    root.mount.unmount().await.unwrap();

    // Like the first release, this caller cannot take carried pages.
    let revision = Some(proto::Revision { by: Some(proto::revision::By::Number(version)) });
    let cut = Some(proto::Cut { volume: fixture.volume.id().0, revision, lease: 0 });
    let target = Some(proto::Target { inode: 1, path: "log".into() });
    let mut manager = ManagerClient::connect(format!("http://{}", fixture.cluster.endpoints()[0])).await.unwrap();
    manager.stat(proto::StatRequest { cut, target, want_layout: true, ..Default::default() }).await.unwrap();

    let is_reported = async || {
        fixture.cluster.status().await.problems.iter().any(|problem| problem.contains("only on the version managers"))
    };
    eventually("the status tells", is_reported).await;
    fixture.volume.delete().await.unwrap();
    eventually("the page is given up", async || !is_reported().await).await;
    assert_eq!(empty.head().stat("log").await.unwrap().size, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rewrite_keeps_holes_and_corrects_the_used_bytes() {
    let fixture = Fixture::new().await.at_feature_level_two().await;
    let volume = &fixture.volume;
    let block = volume.upload(0, random_bytes(0, BLOCK)).await.unwrap();
    volume.put("sparse", "").await.unwrap();
    for number in [100, 0, 1, 2, 3, 1, 2] {
        volume.commit(Commit::new().write("sparse", number * BLOCK as u64, &block)).await.unwrap();
    }
    let (inode, bytes) = (volume.head().stat("sparse").await.unwrap().inode, fixture.committed("sparse").await);
    let rewrite = async || volume.head().rewrite(inode, vec![0..MIB as u64; 1], 1).await.unwrap() == 1;
    eventually("the client has heard of the level", rewrite).await;

    assert_same(&fixture.committed("sparse").await, &bytes);
    assert_eq!(volume.head().stat("sparse").await.unwrap().used_bytes as usize, 5 * BLOCK);
    assert_eq!(volume.info().await.unwrap().used_bytes as usize, 5 * BLOCK);
}
