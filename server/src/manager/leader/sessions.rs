//! What clients hold. Garbage collection spares it for as long as they keep renewing.
//!
//! Leases here rest on a clock, so they only decide when space comes back. That nothing wrong is read or committed
//! rests on the replicated horizon and on each volume's list of kept versions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use blobweave_core::id::Epoch;
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use blobweave_rpc::LONG_POLL;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Leader;
use crate::manager::state::record::Cluster;

const MOST_SESSIONS: usize = 100_000;
/// What is left of a lease when the client's connection closes: most likely it has died.
const AFTER_HANG_UP: Duration = Duration::from_secs(3);
/// How long a collection waits for clients to hear of its epoch. The holds of those that do not are kept as they were.
const CATCH_UP: Duration = Duration::from_secs(4);
const CATCH_UP_POLL: Duration = Duration::from_millis(250);

pub struct Sessions {
    lease: Duration,
    all: Mutex<BTreeMap<u64, Session>>,
    renewed: Notify,
}

struct Session {
    request: proto::RenewRequest,
    renewed: Instant,
    lapses: Instant,
}

/// What all clients hold together.
#[derive(Debug, Default)]
pub struct Holds {
    /// The oldest that uncommitted pages may carry.
    pub epoch: Epoch,
    /// By volume.
    pub versions: BTreeMap<u64, BTreeSet<u64>>,
    pub drafts: BTreeSet<(u64, u64)>,
    /// Some client has not heard of the epoch, so it may hold more than it has said.
    pub incomplete: bool,
}

/// Shortens a lease if the call that renewed it is dropped.
struct Waiting<'a> {
    sessions: &'a Sessions,
    renewal: Option<(u64, Instant)>,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some((id, renewed)) = self.renewal
            && let Some(session) = self.sessions.all.lock().get_mut(&id).filter(|session| session.renewed == renewed)
        {
            session.lapses = session.lapses.min(Instant::now() + AFTER_HANG_UP);
        }
    }
}

impl Sessions {
    pub fn new(lease: Duration) -> Self {
        Self { lease, all: Mutex::default(), renewed: Notify::new() }
    }

    fn record(&self, request: proto::RenewRequest) -> Result<Waiting<'_>> {
        let (id, renewed, mut all) = (request.session, Instant::now(), self.all.lock());
        match all.get(&id) {
            // A closed session stays for a moment, so that a renewal which its close overtook does not revive it.
            Some(known) if known.request.close || (known.request.epoch > request.epoch && !request.close) => {}
            None if all.len() >= MOST_SESSIONS => {
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    format!("the cluster has its limit of {MOST_SESSIONS} clients"),
                ));
            }
            _ => {
                let lapses = renewed + if request.close { AFTER_HANG_UP } else { self.lease };
                all.insert(id, Session { request, renewed, lapses });
            }
        }
        self.renewed.notify_waiters();
        Ok(Waiting { sessions: self, renewal: Some((id, renewed)) })
    }

    pub fn drop_lapsed(&self) {
        self.all.lock().retain(|_, session| session.lapses > Instant::now());
    }

    /// What clients hold, once they have heard of `epoch` or had time to.
    pub async fn holds(&self, epoch: Epoch) -> Holds {
        let began = Instant::now();
        loop {
            let renewed = self.renewed.notified();
            self.drop_lapsed();
            let is_behind = |session: &Session| !session.request.close && session.request.epoch < epoch;
            if began.elapsed() > CATCH_UP || !self.all.lock().values().any(is_behind) {
                break;
            }
            let _ = tokio::time::timeout(CATCH_UP_POLL, renewed).await;
        }
        let mut holds = Holds { epoch, ..Holds::default() };
        for Session { request, .. } in self.all.lock().values().filter(|session| !session.request.close) {
            holds.incomplete |= request.epoch < epoch;
            holds.epoch = holds.epoch.min(if request.held_epoch > 0 { request.held_epoch } else { request.epoch });
            holds.drafts.extend(request.drafts.iter().map(|draft| (draft.volume, draft.number)));
            for version in &request.versions {
                holds.versions.entry(version.volume).or_default().insert(version.number);
            }
        }
        holds
    }
}

impl Leader {
    pub async fn renew(&self, mut request: proto::RenewRequest) -> Result<proto::RenewReply> {
        self.consensus.read().await?;
        let proto::RenewRequest { epoch, map_revision, close, want_map, .. } = request;
        if epoch == 0 {
            request.epoch = self.news().epoch;
        }
        let mut waiting = self.sessions.record(request)?;
        if !close && !want_map {
            let mut news = self.news.subscribe();
            let _ = tokio::time::timeout(
                LONG_POLL,
                news.wait_for(|news| news.epoch > epoch || news.map.revision > map_revision),
            )
            .await;
        }
        waiting.renewal = None;
        let news = self.news();
        Ok(proto::RenewReply {
            cluster: self.cluster_bytes(),
            epoch: news.epoch,
            map: (want_map || (news.map.revision > map_revision && !close)).then(|| (*news.map).clone()),
            count: Cluster::load(&*self.consensus.local())?.count,
            managers: self.consensus.addresses(),
        })
    }
}
