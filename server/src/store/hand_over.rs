//! How an ephemeral store leaves: not before others have what it holds.

use std::time::Duration;

use blobweave_client::{Client, Config, Drain, ErrorKind, Result, Status};
use blobweave_core::id::StoreId;

const POLL: Duration = Duration::from_millis(200);
/// If the version managers are away for this long, the whole cluster is most likely stopping.
const MANAGERS_PATIENCE: Duration = Duration::from_secs(15);

/// Ends the draining that an earlier process on this directory began.
pub async fn come_back(cluster: Config, store: StoreId) -> Result<()> {
    let client = Client::connect(cluster.connect_timeout(Duration::MAX).timeout(Duration::MAX)).await?;
    // It is refused for a store that has not joined yet, which is not draining either.
    drop(client.drain(store, Drain::Undo).await);
    client.close().await;
    Ok(())
}

/// Whether every group of the store could do without it.
fn is_spare(status: &Status, store: StoreId) -> bool {
    let is_up = |id: &String| status.providers.iter().any(|other| other.id == *id && other.up);
    let mut own = status.groups.iter().filter(|group| group.members.contains(&store.to_string()));
    let is_covered = own.all(|group| group.empty || (group.members.len() > 1 && group.members.iter().all(is_up)));
    is_covered && status.groups_moving == 0 && status.copies_missing == 0
}

pub async fn hand_over(cluster: Config, store: StoreId, patience: Duration) {
    let work = async {
        let client = Client::connect(cluster.connect_timeout(MANAGERS_PATIENCE).timeout(MANAGERS_PATIENCE)).await?;
        loop {
            let is_done = match client.drain(store, Drain::Begin).await {
                // Nobody can take its place yet. Its replacement will copy from the other members.
                Err(error) if error.kind() == ErrorKind::Invalid => is_spare(&client.status().await?, store),
                groups => groups? == 0,
            };
            if is_done {
                client.close().await;
                return Ok::<_, blobweave_client::Error>(());
            }
            tokio::time::sleep(POLL).await;
        }
    };
    tracing::info!("store {store} hands its pages over");
    match tokio::time::timeout(patience, work).await {
        Ok(Ok(())) => tracing::info!("other stores have all that store {store} holds"),
        Ok(Err(error)) => tracing::warn!("store {store} stops without handing its pages over: {error:#}"),
        Err(_) => tracing::warn!("store {store} stops before all its pages are handed over: raise --hand-over-for"),
    }
}
