//! Memory durability, ephemeral pools, the archive, and locality.

mod archive;
mod ephemeral;
mod locality;
mod memory;
mod restore;
mod s3;

use blobweave_client::internal::MaintenanceExt;
use blobweave_client::{Client, NewVolume, Revision, Volume};
use bytes::Bytes;

const MIB: usize = 1 << 20;

async fn create(client: &Client, name: &str, options: &str) -> Volume {
    let options = options.split_whitespace().filter_map(|option| option.split_once('='));
    client.create_volume(options.fold(NewVolume::new(name), |new, (key, value)| new.option(key, value))).await.unwrap()
}

async fn read(volume: &Volume, revision: impl Into<Revision>, path: &str) -> Bytes {
    volume.at(revision).await.unwrap().open(path).await.unwrap().read(0, u64::MAX).await.unwrap()
}

async fn assert_sound(client: &Client) {
    let checked = client.check(false).await.unwrap();
    assert!(checked.losses.is_empty() && checked.damaged_copies == 0, "{checked:?}");
}
