//! Clients' sessions, and what they hold: epochs, versions and drafts. Garbage collection spares those for as long as
//! the client keeps renewing.
//!
//! Sessions lapse by the clock, so they only decide when space comes back. That nothing wrong is read or committed
//! rests on the replicated horizons, and on each volume's list of kept versions.

mod claim;
mod holds;
mod quota;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, TenantId, Version, VolumeId};
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::{LONG_POLL, runtime};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

pub use self::claim::HolderGrant;
use self::claim::{Claim, Holder};
pub use self::holds::Holds;
use self::quota::Quotas;
use super::access::Grant;
use super::leader::Leader;
use crate::cluster::view::ApplyView;

/// How long a session lasts once its client's connection has closed. Most likely the client has died.
const GRACE_AFTER_CLOSE: Duration = Duration::from_secs(3);
/// How long collections wait for a client to learn of an epoch. After that it keeps the holds that it last reported.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(4);
const CATCH_UP_POLL: Duration = Duration::from_millis(250);
/// How long a client under a grant can keep its tenant's horizon from advancing.
const MAX_GRANT_HOLD: Duration = Duration::from_hours(24);
const MAX_REMEMBERED_EPOCHS: usize = 16_384;

/// The number is the client's choice, so each grant has numbers of its own, and cannot end another's session.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct SessionId {
    grant: Option<String>,
    number: u64,
}

pub struct Sessions {
    /// How long a session lasts after a renewal.
    lifetime: Duration,
    table: Mutex<Table>,
    /// The epochs that collections began, oldest first.
    epochs: Mutex<VecDeque<BegunEpoch>>,
    renewed: Notify,
}

#[derive(Default)]
struct Table {
    by_id: BTreeMap<SessionId, Session>,
    quotas: Quotas,
}

struct Session {
    claim: Arc<Claim>,
    renewed_at: Instant,
    lapses_at: Instant,
}

#[derive(Clone, Copy)]
struct BegunEpoch {
    epoch: Epoch,
    at: Instant,
}

/// Shortens a session if its long poll is dropped unanswered, which means that the connection has closed.
struct HangUpGuard<'a> {
    sessions: &'a Sessions,
    id: SessionId,
    renewed_at: Instant,
    is_answered: bool,
}

impl Drop for HangUpGuard<'_> {
    fn drop(&mut self) {
        if !self.is_answered
            && let Some(session) = self.sessions.table.lock().by_id.get_mut(&self.id)
            && session.renewed_at == self.renewed_at
        {
            session.lapses_at = session.lapses_at.min(Instant::now() + GRACE_AFTER_CLOSE);
        }
    }
}

impl Sessions {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, table: Mutex::default(), epochs: Mutex::default(), renewed: Notify::new() }
    }

    fn record(&self, number: u64, claim: Claim) -> Result<HangUpGuard<'_>> {
        let id = SessionId { grant: claim.holder.grant.as_ref().map(|grant| grant.name.clone()), number };
        let renewed_at = Instant::now();
        let Table { by_id, quotas } = &mut *self.table.lock();
        match by_id.get(&id).map(|known| &*known.claim) {
            // A closed session stays for a moment, so that a renewal which its close overtook does not revive it.
            Some(last) if last.is_closed => {}
            // A later renewal has overtaken this one.
            Some(last) if last.epoch > claim.epoch && !claim.is_closed => {}
            last => {
                quotas.replace(last, &claim)?;
                let lapses_at = renewed_at + if claim.is_closed { GRACE_AFTER_CLOSE } else { self.lifetime };
                by_id.insert(id.clone(), Session { claim: Arc::new(claim), renewed_at, lapses_at });
            }
        }
        self.renewed.notify_waiters();
        Ok(HangUpGuard { sessions: self, id, renewed_at, is_answered: false })
    }

    pub fn drop_lapsed(&self) {
        let now = Instant::now();
        let Table { by_id, quotas } = &mut *self.table.lock();
        by_id.retain(|_, session| {
            let has_lapsed = session.lapses_at <= now;
            if has_lapsed {
                quotas.remove(&session.claim);
            }
            !has_lapsed
        });
    }

    /// What clients hold, once those that may use `tenants` have learned of `epoch` or have had time to.
    pub async fn gather_holds(&self, epoch: Epoch, tenants: &BTreeSet<TenantId>) -> Result<Holds> {
        self.remember(epoch);
        loop {
            let renewed = self.renewed.notified();
            self.drop_lapsed();
            // A client that has let an epoch pass is not waited for again, or it would delay every collection.
            let awaited = self.newest_epoch_older_than(CATCH_UP_TIMEOUT)..epoch;
            let is_awaited =
                |session: &Session| awaited.contains(&session.claim.epoch) && session.claim.may_concern(tenants);
            if !self.table.lock().by_id.values().any(is_awaited) {
                break;
            }
            let _ = timeout(CATCH_UP_POLL, renewed).await;
        }

        let claims: Vec<_> = self.table.lock().by_id.values().map(|session| session.claim.clone()).collect();
        let oldest_for_grants = self.newest_epoch_older_than(MAX_GRANT_HOLD);
        runtime::compute(move || Ok(Holds::of(claims, epoch, oldest_for_grants))).await
    }

    /// The versions that clients read, as they last reported them.
    pub async fn held_versions(&self) -> Result<BTreeMap<VolumeId, BTreeSet<Version>>> {
        let claims: Vec<_> = self.table.lock().by_id.values().map(|session| session.claim.clone()).collect();
        runtime::compute(move || Ok(holds::held_versions(&claims))).await
    }

    fn remember(&self, epoch: Epoch) {
        let mut epochs = self.epochs.lock();
        epochs.push_back(BegunEpoch { epoch, at: Instant::now() });
        while epochs.get(1).is_some_and(|second| second.at.elapsed() > MAX_GRANT_HOLD) {
            epochs.pop_front();
        }
        // Forgetting an epoch only gives the clients that are behind it more time.
        if epochs.len() > MAX_REMEMBERED_EPOCHS {
            epochs.remove(MAX_REMEMBERED_EPOCHS / 2);
        }
    }

    /// It is 0 if this leader has begun no epoch that long ago.
    fn newest_epoch_older_than(&self, age: Duration) -> Epoch {
        let epochs = self.epochs.lock();
        let older = epochs.partition_point(|begun| begun.at.elapsed() > age);
        older.checked_sub(1).and_then(|index| epochs.get(index)).map_or(0, |begun| begun.epoch)
    }
}

/// The client's long poll. It renews the session, and returns early when the epoch or the cluster map changes.
pub async fn renew(
    leader: &Leader,
    mut request: proto::RenewRequest,
    address: Option<SocketAddr>,
    grant: Option<Grant>,
) -> Result<proto::RenewReply> {
    claim::check_size(&request)?;
    let rows = leader.raft.read().await?;
    let proto::RenewRequest { session, epoch, map_revision, close, want_map, .. } = request;
    // A new client knows no epoch yet, and will use none before the current one.
    if epoch == 0 {
        request.epoch = leader.cluster.epoch();
    }
    let readable = grant.as_ref().map(|grant| grant.covered_among(&*rows, &request)).transpose()?;
    drop(rows);
    let granted = grant.is_some();
    let holder = Holder { address, grant: grant.map(Grant::into_holder) };
    let mut guard = leader.sessions.record(session, Claim::new(holder, request, readable.as_ref())?)?;
    if !close && !want_map {
        let mut updates = leader.cluster.subscribe();
        let _ = timeout(LONG_POLL, updates.wait_for(|now| now.epoch > epoch || now.map.revision > map_revision)).await;
    }
    guard.is_answered = true;

    let published = leader.cluster.published();
    let sends_map = want_map || (published.map.revision > map_revision && !close);
    Ok(proto::RenewReply {
        cluster: leader.cluster.id_bytes(),
        epoch: published.epoch,
        map: sends_map.then(|| (*published.map).clone()),
        count: leader.cluster.local_state()?.request_count(),
        managers: leader.consensus.addresses(),
        feature_level: leader.raft.feature_level().to_wire(),
        granted,
    })
}
