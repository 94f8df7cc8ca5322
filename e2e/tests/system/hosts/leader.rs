//! Tests in which the leader's host fails.

use std::time::Duration;

use blobweave_client::{Client, ErrorKind, NewVolume};
use tokio::time::{Instant, sleep};

use super::cluster::{Cluster, Fault, config};
use super::isolation::isolated;
use super::network;
use crate::harness::{random_bytes, seeds};

#[test]
fn a_partitioned_leader_serves_no_stale_read() {
    isolated(0..1, async |_| {
        let mut cluster = Cluster::start().await;
        let volume = cluster.client.create_volume(NewVolume::new("data")).await.unwrap();
        volume.put("file", "old").await.unwrap();
        let host = cluster.leader().await;
        let leaders_host = network::runtime_on(host);
        let connect = async { Client::connect(config().timeout(Duration::ZERO)).await?.volume("data").await };
        let local_volume = leaders_host.spawn(connect).await.unwrap().unwrap();
        let version = || {
            let local_volume = local_volume.clone();
            leaders_host.spawn(async move { local_volume.head().stat("file").await.map(|file| file.version) })
        };
        assert_eq!(version().await.unwrap().unwrap(), 1);

        // The leader is paused through the election. So it wakes with a read waiting, and no sign that it was deposed.
        cluster.inject(Fault::Pause, host);
        cluster.inject(Fault::Partition, host);
        let new = volume.put("file", "new").await.unwrap();
        let read = version();
        cluster.heal(Fault::Pause, host);
        assert_eq!(read.await.unwrap().map_err(|error| error.kind()), Err(ErrorKind::Unavailable));

        cluster.heal(Fault::Partition, host);
        loop {
            match version().await.unwrap() {
                Ok(version) => break assert_eq!(version, new),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable),
            }
        }
    });
}

/// The pauses are printed and not judged, since they depend on how busy the machine is.
#[test]
fn writes_resume_while_the_leader_is_away_and_each_lands_once() {
    isolated(seeds(0..1), async |seed| {
        let mut cluster = Cluster::start().await;
        let volume = cluster.client.create_volume(NewVolume::new("data")).await.unwrap();
        let mut written = Vec::new();
        for fault in [Fault::Kill, Fault::Pause, Fault::Partition] {
            let host = cluster.leader().await;
            let mut pause = Duration::ZERO;
            for count in 0..40 {
                if count == 10 {
                    cluster.inject(fault, host);
                }
                let data = random_bytes(seed << 32 | written.len() as u64, 4096);
                let began = Instant::now();
                assert_eq!(volume.append("file", data.clone()).await.unwrap().offset, written.len() as u64);
                pause = pause.max(began.elapsed());
                written.extend(data);
                sleep(Duration::from_millis(10)).await;
            }
            let load = std::fs::read_to_string("/proc/loadavg").unwrap();
            let load = load.split(' ').next().unwrap();
            eprintln!("{fault:?} of the leader's host: writes paused for {pause:.2?}, at a load average of {load}");
            cluster.heal(fault, host);
            cluster.await_health().await;
        }
        assert!(volume.head().open("file").await.unwrap().read(0, 1 << 20).await.unwrap() == written);
    });
}
