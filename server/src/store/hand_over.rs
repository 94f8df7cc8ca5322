//! How an ephemeral store leaves: not before others have what it holds.

use std::time::Duration;

use blobweave_client::{Client, Config, Drain, ErrorKind, GroupStatus, Result, Status};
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
    let member = |id: &String| status.providers.iter().find(|other| other.id == *id && other.up);
    let stays = |id: &String| member(id).is_some_and(|member| !member.draining);
    // A copy on a lasting disk is there because all the others were going.
    let lasts = |id: &String| member(id).is_some_and(|member| !member.ephemeral);
    let mut own = status.groups.iter().filter(|group| group.members.contains(&store.to_string()));
    let is_covered = own.all(|GroupStatus { members, empty }| {
        let is_whole = members.iter().all(|id| member(id).is_some());
        *empty || members.iter().any(lasts) || (is_whole && members.iter().any(stays))
    });
    // The copies of a store that is down always count as missing.
    let is_level = status.copies_missing == 0 || status.providers.iter().any(|other| !other.up);
    is_covered && is_level && status.groups_moving == 0
}

pub async fn hand_over(cluster: Config, store: StoreId, patience: Duration) {
    let work = async {
        let client = Client::connect(cluster.connect_timeout(MANAGERS_PATIENCE).timeout(MANAGERS_PATIENCE)).await?;
        // If nobody can take its place yet, its replacement will copy from the other members.
        let is_stuck = match client.drain(store, Drain::Begin).await {
            Err(error) if error.kind() == ErrorKind::Invalid => true,
            outcome => outcome.map(|_| false)?,
        };
        loop {
            let groups = client.drain(store, Drain::Leave).await?;
            if groups == 0 || (is_stuck && is_spare(&client.status().await?, store)) {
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
