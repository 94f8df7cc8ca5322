//! After the faults: the cluster must heal by itself, and a fresh client reads all that it keeps.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use blobweave_client::internal::MaintenanceExt;
use blobweave_client::{Client, Version, Volume};
use futures::TryStreamExt;

use crate::history::{HISTORY, KEEP_LAST};
use crate::model::{PATHS, RECEIPTS};
use crate::verdict::{self, FinalState};
use crate::{clients, cluster, mount, world};

const HEALING_TIMEOUT_MS: u64 = 90_000;

async fn connect() -> Client {
    Client::connect(cluster::client_config(Duration::from_secs(30))).await.unwrap()
}

pub async fn run() {
    let client = connect().await;
    let began = world::now();
    loop {
        let status = client.status().await.unwrap();
        if cluster::is_healed(&status) {
            break;
        }
        assert!(world::now() < began + HEALING_TIMEOUT_MS, "the cluster does not heal: {status:?}");
        world::wait(700).await;
    }
    tracing::debug!("the cluster is whole");
    client.collect_garbage().await.unwrap();
    client.close().await;

    let client = connect().await;
    let mut volumes = BTreeMap::new();
    for info in client.volumes().await.unwrap().into_iter().filter(|info| info.name != mount::VOLUME) {
        volumes.insert(info.name.clone(), examine(&client.volume(&info.name).await.unwrap()).await);
    }
    HISTORY.with_borrow(|history| verdict::judge(history, &volumes));
    mount::audit(&client).await;

    let checked = client.check(false).await.unwrap();
    assert!(
        checked.lost_values == 0 && checked.losses.is_empty() && checked.unreachable_stores.is_empty(),
        "{checked:?}"
    );
    let volume = client.volume(clients::FIRST_VOLUME).await.unwrap();
    volume.put("last", "it still takes writes").await.unwrap();
}

/// Reads every kept version of a volume. The reads join the history, and are judged with the rest.
async fn examine(volume: &Volume) -> FinalState {
    let info = volume.info().await.unwrap();
    let head = info.version;
    let base = info.origin.as_ref().map_or(1, |origin| origin.version);
    let tags: BTreeMap<String, Version> =
        volume.tags().await.unwrap().into_iter().map(|tag| (tag.name, tag.version)).collect();
    let receipts: Vec<_> = volume.at(head).await.unwrap().entries(RECEIPTS).try_collect().await.unwrap();
    let receipts = receipts.iter().map(|entry| (entry.attributes.version, str::from_utf8(&entry.name).unwrap()));
    let commits = receipts.map(|(version, number)| (version, number.parse().unwrap())).collect();

    let newest = base.max((head + 1).saturating_sub(KEEP_LAST))..=head;
    for version in newest.chain(tags.values().copied()).collect::<BTreeSet<_>>() {
        for index in 0..PATHS.len() {
            let read = clients::KeptVersion { version, tagged: tags.values().any(|tagged| *tagged == version) };
            assert!(clients::open_and_read(volume, read, index, 0..1 << 30).await, "{}@{version} is away", info.name);
        }
    }
    FinalState { head, origin: info.origin, commits, tags }
}
