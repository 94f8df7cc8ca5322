//! Which copy a reader picks, local placement, `locate`, and the read cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use blobweave_client::{Client, ReadCache, Revision};
use blobweave_server::Role;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::s3::files;
use super::{MIB, create, read};
use crate::cli::program::Shell;
use crate::harness::{Cluster, ClusterSpec, eventually, random_bytes};

/// Puts a TCP proxy in front of a store, and returns the proxy's count of the bytes that the store sends.
async fn count_sent(cluster: &mut Cluster, index: usize) -> Arc<AtomicUsize> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let sent = Arc::new(AtomicUsize::new(0));
    let proxy_address = listener.local_addr().unwrap().to_string();
    let store_address = cluster.servers[index].address.clone();
    let count = sent.clone();
    tokio::spawn(async move {
        while let Ok((caller, _)) = listener.accept().await {
            let Ok(store) = TcpStream::connect(&store_address).await else { continue };
            let (mut from_caller, mut to_caller) = caller.into_split();
            let (mut from_store, mut to_store) = store.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_caller, &mut to_store).await });
            let count = count.clone();
            let mut bytes = vec![0; 1 << 16];
            tokio::spawn(async move {
                while let Ok(length @ 1..) = from_store.read(&mut bytes).await {
                    count.fetch_add(length, Ordering::Relaxed);
                    drop(to_caller.write_all(&bytes[..length]).await);
                }
            });
        }
    });
    cluster.stop(index).await;
    cluster.servers[index].advertise = Some(proxy_address.clone());
    cluster.restart(index).await;
    let is_behind = |store: &blobweave_client::StoreStatus| store.up && store.address == proxy_address;
    eventually("it is behind the proxy", async || cluster.status().await.providers.iter().any(is_behind)).await;
    sent
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_prefer_the_host_and_then_the_zone() {
    let mut cluster = Cluster::start_with(ClusterSpec { providers: 3, ..ClusterSpec::minimal() }).await;
    let providers = cluster.indexes(Role::Provider);
    cluster.servers[providers[1]].configure = |config| config.zone = "east".into();
    cluster.servers[providers[2]].configure = |config| config.zone = "east".into();
    let mut sent = Vec::new();
    for index in &providers {
        sent.push(count_sent(&mut cluster, *index).await);
    }
    let writer = cluster.client().await;
    let pages = Vec::from_iter((0..20).map(|seed| random_bytes(seed, 50_000)));
    let volume = create(&writer, "data", "").await;
    for (name, page) in pages.iter().enumerate() {
        volume.put(name.to_string(), page.clone()).await.unwrap();
    }
    writer.settle().await;
    cluster.await_health().await;

    let host = |place: usize| format!("host-{}", providers[place]);
    for (config, near) in [
        (cluster.config().host(host(0)).zone("east"), &[0][..]),
        (cluster.config().host(host(2)), &[2]),
        (cluster.config().host("elsewhere").zone("east"), &[1, 2]),
    ] {
        // A read from a slow store is rightly hedged to a far one, so one round without that is proof enough.
        eventually("only the near stores are read", async || {
            let volume = Client::connect(config.clone()).await.unwrap().volume("data").await.unwrap();
            for sent in &sent {
                sent.store(0, Ordering::Relaxed);
            }
            for (name, page) in pages.iter().enumerate() {
                assert_eq!(read(&volume, Revision::Head, &name.to_string()).await, page);
            }
            let counted: usize = sent.iter().map(|sent| sent.load(Ordering::Relaxed)).sum();
            assert!(counted >= pages.len() * 50_000, "only {counted} bytes passed the proxies");
            (0..3).all(|place| near.contains(&place) || sent[place].load(Ordering::Relaxed) < 50_000)
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_local_volume_keeps_a_copy_on_the_writers_host_and_locate_says_so() {
    let cluster = Cluster::start_with(ClusterSpec { providers: 4, ..ClusterSpec::minimal() }).await;
    let hosts: Vec<_> = cluster.indexes(Role::Provider).into_iter().map(|index| format!("host-{index}")).collect();
    let shell = Shell::at(&cluster.endpoints()[0]);
    shell.ok("volume create data -o placement=local -o replicas=2 -o pageSize=16Ki");
    shell.pipe(random_bytes(0, MIB), &format!("put - data/set/a --host {}", hosts[0]));
    shell.pipe(random_bytes(1, MIB), &format!("put - data/set/b --host {}", hosts[3]));
    for (place, host, bytes) in
        [("data/set/a", &hosts[0], MIB), ("data/set/b --offset 5 --length 900000", &hosts[3], 900_000)]
    {
        let location = shell.json(&format!("locate {place}"));
        assert_eq!(
            (&location["hosts"][0]["host"], &location["hosts"][0]["bytes"]),
            (&host.as_str().into(), &bytes.into())
        );
        let best = &location["affinity"]["nodeAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"][0];
        assert!(best["weight"] == 100 && best["preference"]["matchFields"][0]["values"][0] == **host, "{best}");
    }
    let all = shell.json("locate data");
    let held: u64 = all["hosts"].as_array().unwrap().iter().map(|host| host["bytes"].as_u64().unwrap()).sum();
    assert_eq!((all["usedBytes"].as_u64().unwrap(), held), (2 * MIB as u64, 4 * MIB as u64));
    assert!(shell.ok("locate data/set").contains("affinity: {"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dataset_crosses_the_network_once_for_all_who_share_a_read_cache() {
    let cluster = Cluster::start_with(ClusterSpec::minimal()).await;
    let dir = tempfile::tempdir().unwrap();
    let data = random_bytes(0, 6 * MIB);
    create(&cluster.client().await, "data", "pageSize=128Ki").await.put("file", data.clone()).await.unwrap();
    std::fs::create_dir(dir.path().join("ab")).unwrap();
    std::fs::write(dir.path().join("ab/not-ours"), "").unwrap();
    // Reads the file with a new client and cache handle, as another process would, and returns the bytes received.
    let received = async |size_bytes: usize| {
        let config = cluster.config().read_cache(ReadCache::new(dir.path(), size_bytes as u64).unwrap());
        let client = Client::connect(config).await.unwrap();
        let blob = client.volume("data").await.unwrap().head().open("file").await.unwrap();
        assert_eq!(blob.read(200_001, 70_000).await.unwrap(), data.slice(200_001..270_001));
        assert!(blob.read(0, u64::MAX).await.unwrap() == data);
        client.traffic().received_bytes as usize
    };
    let (one, other) = tokio::join!(received(64 * MIB), received(64 * MIB));
    assert!((data.len()..data.len() * 11 / 10).contains(&(one + other)), "{one} + {other}");
    // With every page cached, only the list of the file's extents is fetched.
    assert!(received(64 * MIB).await < 20_000);

    let pages: Vec<_> = files(dir.path()).into_iter().filter(|file| file.bytes > 0).collect();
    std::fs::write(&pages[0].path, "torn").unwrap();
    std::fs::copy(&pages[1].path, &pages[2].path).unwrap();
    assert!((256 << 10..300 << 10).contains(&received(64 * MIB).await));
    received(2 * MIB).await;
    assert!(files(dir.path()).iter().map(|file| file.bytes).sum::<usize>() <= 2 * MIB + MIB / 4);
    assert!(dir.path().join("ab/not-ours").exists());
}
