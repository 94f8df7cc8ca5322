//! The blob store, through the SDK.

mod basics;
mod collection;
mod concurrency;
mod examples;
mod faults;
mod history;
mod limits;
mod model;
mod moves;
mod scale;
mod space;

use std::fmt::Debug;

use blobweave_client::{Client, ErrorKind, NewVolume, Result, View, Volume};
use bytes::Bytes;

use crate::harness::{Cluster, ClusterSpec};

const MIB: usize = 1 << 20;

async fn create(client: &Client, name: &str, options: &[(&str, &str)]) -> Volume {
    let new = options.iter().fold(NewVolume::new(name), |new, (key, value)| new.option(*key, *value));
    client.create_volume(new).await.unwrap()
}

/// A [`ClusterSpec::minimal`] cluster with one volume.
async fn quiet(options: &[(&str, &str)]) -> (Cluster, Volume) {
    let cluster = Cluster::start_with(ClusterSpec::minimal()).await;
    let volume = create(&cluster.client().await, "data", options).await;
    (cluster, volume)
}

async fn read(view: &View, path: &str) -> Bytes {
    view.open(path).await.unwrap().read(0, u64::MAX).await.unwrap()
}

/// Reads through a new client, which has nothing cached.
async fn read_afresh(cluster: &Cluster, volume: &str, path: &str) -> Bytes {
    let client = cluster.client().await;
    let bytes = read(&client.volume(volume).await.unwrap().head(), path).await;
    client.close().await;
    bytes
}

/// The providers' bytes after a collection.
async fn collected(client: &Client) -> usize {
    client.settle().await;
    client.collect_garbage().await.unwrap();
    client.status().await.unwrap().stored_bytes as usize
}

/// Stored bytes are the data's and a little framing.
#[track_caller]
fn assert_about(stored: usize, data: usize) {
    assert!((data..=data + data / 16).contains(&stored), "{stored} bytes are stored for {data}");
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T>, kind: ErrorKind, mention: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && format!("{error:#}").contains(mention), "{:?}: {error:#}", error.kind());
}
