//! Who answers at each `--managers` address.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blobweave_client::proto::IdentifyRequest;
use blobweave_client::proto::membership_client::MembershipClient;
use blobweave_client::wire::{self, Link};
use blobweave_client::{Error, ErrorKind, Result};
use blobweave_core::id::ClusterId;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::MESSAGE_BYTES;
use super::proto::Target;
use super::proto::raft_client::RaftClient;
use crate::data_dir::DataDir;

const ANSWER: Duration = Duration::from_secs(2);
/// An address is asked no more often than the first, and no less often than the second.
const PAUSE: Duration = Duration::from_millis(200);
const REFRESH: Duration = Duration::from_secs(2);
/// How long a manager may fail to find itself before it says so.
const UNSEEN: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy)]
pub struct Identity {
    pub member: u64,
    pub cluster: Option<ClusterId>,
}

/// What was last learned of an address.
#[derive(Debug, Clone)]
pub struct Sighting {
    pub address: String,
    /// Kept while the address is down. It is only a hint, since every call names its target.
    pub identity: Option<Identity>,
    pub up: bool,
}

pub struct Peers {
    pub own: u64,
    pub cluster: Arc<OnceLock<ClusterId>>,
    /// The data directory, for messages.
    directory: String,
    insecure: bool,
    slots: Vec<Mutex<(Sighting, Link)>>,
    doubt: Notify,
}

/// Managers of other clusters must answer too, so the link names none.
fn link(address: &str, insecure: bool) -> Result<Link> {
    wire::link(address, insecure, Arc::default())
}

pub fn silent() -> Error {
    Error::new(ErrorKind::Unavailable, "it does not answer")
}

/// A call's reply, unless it fails or takes longer than `patience`.
pub async fn within<T>(patience: Duration, call: impl Future<Output = Result<T, tonic::Status>>) -> Result<T> {
    Ok(timeout(patience, call).await.map_err(|_| silent())??)
}

impl Peers {
    pub fn new(dir: &DataDir, addresses: Vec<String>, insecure: bool) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "--managers is empty: list every version manager, this one too",
            ));
        }
        let slot = |address: String| {
            let link = link(&address, insecure)?;
            Ok(Mutex::new((Sighting { address, identity: None, up: false }, link)))
        };
        let slots = addresses.into_iter().map(slot).collect::<Result<_>>()?;
        let (cluster, directory) = (dir.cluster().clone(), dir.disk.describe(""));
        Ok(Self { own: dir.id, cluster, directory, insecure, slots, doubt: Notify::new() })
    }

    pub fn sightings(&self) -> Vec<Sighting> {
        self.slots.iter().map(|slot| slot.lock().0.clone()).collect()
    }

    fn find(&self, member: u64) -> Option<(Sighting, Link)> {
        let slots = self.slots.iter().map(Mutex::lock);
        let matches = slots.filter(|slot| slot.0.identity.is_some_and(|identity| identity.member == member));
        matches.map(|slot| slot.clone()).min_by_key(|(sighting, _)| !sighting.up)
    }

    pub fn sighting(&self, member: u64) -> Option<Sighting> {
        self.find(member).map(|(sighting, _)| sighting)
    }

    pub fn client(&self, member: u64) -> Result<RaftClient<Link>> {
        let unknown = || Error::new(ErrorKind::Unavailable, format!("member {member:016x} is at none of --managers"));
        Ok(RaftClient::new(self.find(member).ok_or_else(unknown)?.1).max_encoding_message_size(MESSAGE_BYTES))
    }

    /// `None` until this manager knows its cluster. A call without it is refused.
    pub fn target(&self, member: u64) -> Option<Target> {
        self.cluster.get().map(|cluster| Target { cluster: Bytes::copy_from_slice(&cluster.0), member })
    }

    /// A call failed, so its target may have moved.
    pub fn doubt(&self) {
        self.doubt.notify_waiters();
    }

    async fn ask(&self, slot: &Mutex<(Sighting, Link)>) -> Result<Identity> {
        let (Sighting { address, .. }, used) = slot.lock().clone();
        let answer =
            within(ANSWER, MembershipClient::new(used).identify(IdentifyRequest {})).await.and_then(|answer| {
                let answer = answer.into_inner();
                let cluster =
                    (!answer.cluster.is_empty()).then(|| ClusterId::try_from(&answer.cluster[..])).transpose()?;
                Ok(Identity { member: answer.member, cluster })
            });
        let (sighting, used) = &mut *slot.lock();
        sighting.up = answer.is_ok();
        match answer {
            Ok(identity) => sighting.identity = Some(identity),
            // The name may lead elsewhere by now, and a connection to a host that vanished takes long to fail.
            Err(_) => *used = link(&address, self.insecure)?,
        }
        answer.map_err(|error| {
            let message = format!("no version manager answers at {address} (start it, or correct --managers)");
            Error::new(ErrorKind::Unavailable, message).caused_by(error)
        })
    }

    /// Asks every address now. The answers are in the order of `--managers`.
    pub async fn survey(&self) -> Vec<Result<Identity>> {
        futures::future::join_all(self.slots.iter().map(|slot| self.ask(slot))).await
    }

    /// Looks for a wrong `--managers` before the data directory is touched. This manager does not serve yet, so its
    /// own address stays silent, and is not waited for unless it is the only one.
    pub async fn check_first(&self) -> Result<()> {
        let patience = Duration::from_millis(if self.slots.len() == 1 { 100 } else { 1000 });
        let answers: FuturesUnordered<_> = self.slots.iter().map(|slot| self.ask(slot)).collect();
        let enough = (self.slots.len() - 1).max(self.slots.len() / 2 + 1).min(self.slots.len());
        timeout(patience, answers.take(enough).count()).await.ok();
        self.check()
    }

    /// Fails if the answers so far show that this manager is in the wrong place.
    pub fn check(&self) -> Result<()> {
        let sightings = self.sightings();
        let up: Vec<Identity> = sightings.iter().filter(|seen| seen.up).filter_map(|seen| seen.identity).collect();
        let has_majority = |cluster: &ClusterId| {
            let members = up.iter().filter(|peer| peer.cluster == Some(*cluster)).map(|peer| peer.member);
            members.collect::<BTreeSet<_>>().len() > sightings.len() / 2
        };
        if let Some(own) = self.cluster.get()
            && let Some(other) = up.iter().filter_map(|peer| peer.cluster).find(|it| it != own && has_majority(it))
        {
            let message = format!(
                "the data directory {} belongs to cluster {own}, but most of --managers to cluster {other}: \
                 correct --managers or --data-dir",
                self.directory
            );
            return Err(Error::new(ErrorKind::WrongPeer, message));
        }
        let members: BTreeSet<u64> = up.iter().map(|peer| peer.member).collect();
        if members.len() == sightings.len() && !members.contains(&self.own) {
            let message = "this version manager is not among its own --managers: add the address that it listens on";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(())
    }

    /// Keeps the sightings fresh. It ends only when [`Self::check`] fails.
    pub async fn follow(&self) -> Result<()> {
        let mut addresses: FuturesUnordered<_> = self.slots.iter().map(|slot| self.follow_one(slot)).collect();
        loop {
            if let Ok(ended) = timeout(UNSEEN, addresses.next()).await {
                return ended.unwrap_or(Ok(()));
            }
            if self.find(self.own).is_none() {
                tracing::warn!("this version manager is not among those of its --managers that answer: check the list");
            }
        }
    }

    async fn follow_one(&self, slot: &Mutex<(Sighting, Link)>) -> Result<()> {
        loop {
            let doubt = self.doubt.notified();
            let settled = self.ask(slot).await.is_ok();
            self.check()?;
            sleep(PAUSE).await;
            if settled {
                timeout(REFRESH, doubt).await.ok();
            }
        }
    }
}
