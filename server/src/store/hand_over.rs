//! How an ephemeral store leaves: it drains itself, and stops only when other stores have what it holds.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::StoreId;
use blobweave_proto::v1::{DrainRequest, GroupStatus, StatusReply, StatusRequest, StoreRole};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{CallTimeouts, Managers};

const POLL: Duration = Duration::from_millis(200);
/// If the version managers are away for this long, the whole cluster is most likely stopping.
const MANAGERS_TIMEOUT: Duration = Duration::from_secs(15);
/// The leader asks every store before it gives a status.
const STATUS_TIME: Duration = Duration::from_secs(5);

/// Returns the number of groups that the store is still in.
async fn drain(managers: &Managers, request: DrainRequest, timeout: Duration) -> Result<u32> {
    let reply =
        managers.call(CallTimeouts::retry_for(timeout), |mut leader| async move { leader.drain(request).await });
    Ok(reply.await?.groups)
}

async fn status(managers: &Managers) -> Result<StatusReply> {
    let timeouts = CallTimeouts { retry_for: MANAGERS_TIMEOUT, server_time: STATUS_TIME };
    managers.call(timeouts, |mut leader| async move { leader.status(StatusRequest {}).await }).await
}

/// Ends the draining that an earlier process on this directory began.
pub async fn come_back(managers: Arc<Managers>, store: StoreId) -> Result<()> {
    let undo = DrainRequest { store: store.0, undo: true, ..Default::default() };
    // It is refused for a store that has not joined yet, which is not draining either.
    drop(drain(&managers, undo, Duration::MAX).await);
    Ok(())
}

/// Whether every group of the store could do without it.
fn is_spare(status: &StatusReply, store: StoreId) -> bool {
    let providers = || status.stores_with_role(StoreRole::Provider);
    let member =
        |id: &u64| providers().find(|other| other.up && other.profile.as_ref().is_some_and(|other| other.id == *id));
    let stays = |id: &u64| member(id).is_some_and(|member| !member.draining);
    // A copy on a lasting disk is there because all the others were going.
    let lasts = |id: &u64| member(id).and_then(|member| member.profile.as_ref()).is_some_and(|it| !it.ephemeral);
    let mut own = status.group_statuses.iter().filter(|group| group.members.contains(&store.0));
    let is_covered = own.all(|GroupStatus { members, empty }| {
        let is_whole = members.iter().all(|id| member(id).is_some());
        *empty || members.iter().any(lasts) || (is_whole && members.iter().any(stays))
    });
    // The copies of a store that is down always count as missing.
    let is_level = status.copies_missing == 0 || providers().any(|other| !other.up);
    is_covered && is_level && status.groups_moving == 0
}

pub async fn hand_over(managers: Arc<Managers>, store: StoreId, timeout: Duration) {
    let begin = DrainRequest { store: store.0, ..Default::default() };
    let work = async {
        // If nobody can take its place yet, its replacement will copy from the other members.
        let is_stuck = match drain(&managers, begin, MANAGERS_TIMEOUT).await {
            Err(error) if error.kind() == ErrorKind::Invalid => true,
            outcome => outcome.map(|_| false)?,
        };
        loop {
            let groups = drain(&managers, DrainRequest { leaving: true, ..begin }, MANAGERS_TIMEOUT).await?;
            if groups == 0 || (is_stuck && is_spare(&status(&managers).await?, store)) {
                return Ok::<_, Error>(());
            }
            tokio::time::sleep(POLL).await;
        }
    };
    tracing::info!("store {store} hands its pages over");
    match tokio::time::timeout(timeout, work).await {
        Ok(Ok(())) => tracing::info!("other stores have all that store {store} holds"),
        Ok(Err(error)) => tracing::warn!("store {store} stops without handing its pages over: {error:#}"),
        Err(_) => tracing::warn!("store {store} stops before all its pages are handed over: raise --hand-over-for"),
    }
}
