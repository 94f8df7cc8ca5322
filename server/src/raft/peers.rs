//! Who answers at each `--managers` address, and at each address that the log notes for a member.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::ClusterId;
use blobweave_proto::v1::IdentifyRequest;
use blobweave_proto::v1::membership_client::MembershipClient;
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{self as rpc, Channel, Transport};
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::MESSAGE_BYTES;
use super::proto::raft_client::RaftClient;
use super::proto::{Room, Target};
use super::types::Members;
use crate::data_dir::DataDir;

const ANSWER: Duration = Duration::from_secs(2);
/// An address is asked no more often than the first, and no less often than the second.
const PAUSE: Duration = Duration::from_millis(200);
const REFRESH: Duration = Duration::from_secs(2);
/// How long a manager may fail to find itself before it says so.
const UNSEEN: Duration = Duration::from_secs(10);
/// For how long a member's word on its disk counts. One that is down must not keep writers out.
const ROOM_AGE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy)]
pub struct Identity {
    pub member: u64,
    pub cluster: Option<ClusterId>,
    pub leads: bool,
    /// Whether it has found a manager of our cluster.
    pub lists_us: bool,
    /// The highest that it supports.
    pub feature_level: FeatureLevel,
}

/// What was last learned of an address.
#[derive(Debug, Clone)]
pub struct Sighting {
    pub address: String,
    /// Whether it is one of `--managers`.
    pub listed: bool,
    /// Kept while the address is down. It is only a hint, since every call names its target.
    pub identity: Option<Identity>,
    pub up: bool,
}

impl Sighting {
    fn answer(&self) -> Option<Identity> {
        self.identity.filter(|_| self.up)
    }

    pub fn answers_as(&self, member: u64) -> bool {
        self.answer().is_some_and(|peer| peer.member == member)
    }

    pub fn is_fresh(&self) -> bool {
        self.answer().is_some_and(|peer| peer.cluster.is_none())
    }
}

type Slot = Arc<Mutex<(Sighting, Channel)>>;

pub struct Peers {
    pub own: u64,
    pub cluster: Arc<OnceLock<ClusterId>>,
    /// The data directory, for messages.
    directory: String,
    transport: Transport,
    /// `--managers` come first.
    slots: Mutex<Vec<Slot>>,
    /// With what each last said of its disk.
    members: Mutex<BTreeMap<u64, Option<(Room, Instant)>>>,
    slots_changed: Notify,
    doubt: Notify,
}

pub fn silent() -> Error {
    Error::new(ErrorKind::Unavailable, "it does not answer")
}

/// A call's reply, unless it fails or takes longer than `patience`.
pub async fn within<T>(patience: Duration, call: impl Future<Output = Result<T, tonic::Status>>) -> Result<T> {
    Ok(timeout(patience, call).await.map_err(|_| silent())??)
}

impl Peers {
    pub fn new(dir: &DataDir, addresses: Vec<String>, transport: Transport) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "--managers is empty: list every version manager, this one too",
            ));
        }
        let peers = Self {
            own: dir.id,
            cluster: dir.cluster().clone(),
            directory: dir.disk.describe(""),
            transport,
            slots: Mutex::default(),
            members: Mutex::default(),
            slots_changed: Notify::new(),
            doubt: Notify::new(),
        };
        *peers.slots.lock() = addresses.into_iter().map(|address| peers.slot(address, true)).collect::<Result<_>>()?;
        Ok(peers)
    }

    /// Managers of other clusters must answer too, so the link names none.
    pub fn link(&self, address: &str) -> Result<Channel> {
        rpc::channel(address, &self.transport, Arc::default())
    }

    fn slot(&self, address: String, listed: bool) -> Result<Slot> {
        let link = self.link(&address)?;
        Ok(Arc::new(Mutex::new((Sighting { address, listed, identity: None, up: false }, link))))
    }

    fn slots(&self) -> Vec<Slot> {
        self.slots.lock().clone()
    }

    /// Follows the addresses of these members from now on, beside `--managers`.
    pub fn set_members(&self, members: &Members) {
        {
            let mut known = self.members.lock();
            *known = members.nodes().map(|(id, _)| (*id, known.get(id).copied().flatten())).collect();
        }
        let mut noted: BTreeSet<&String> = members.nodes().map(|(_, address)| address).collect();
        let mut slots = self.slots.lock();
        let before = slots.len();
        slots.retain(|slot| {
            let seen = &slot.lock().0;
            noted.remove(&seen.address) || seen.listed
        });
        let kept = slots.len();
        for address in noted.into_iter().filter(|address| !address.is_empty()) {
            match self.slot(address.clone(), false) {
                Ok(slot) => slots.push(slot),
                Err(error) => tracing::warn!("cannot call a version manager: {error:#}"),
            }
        }
        if kept != before || kept != slots.len() {
            self.slots_changed.notify_one();
        }
    }

    pub fn set_room(&self, member: u64, room: Room) {
        if let Some(said) = self.members.lock().get_mut(&member) {
            *said = Some((room, Instant::now()));
        }
    }

    /// Only the leader hears of it.
    pub fn room(&self, member: u64) -> Room {
        let said = self.members.lock().get(&member).copied().flatten();
        said.filter(|(_, when)| when.elapsed() < ROOM_AGE).map_or(Room::Ample, |(room, _)| room)
    }

    pub fn sightings(&self) -> Vec<Sighting> {
        self.slots.lock().iter().map(|slot| slot.lock().0.clone()).collect()
    }

    fn listed(&self) -> Vec<Sighting> {
        self.sightings().into_iter().filter(|seen| seen.listed).collect()
    }

    fn find(&self, member: u64) -> Option<(Sighting, Channel)> {
        let slots = self.slots.lock();
        let matches = slots.iter().map(|slot| slot.lock());
        let matches = matches.filter(|slot| slot.0.identity.is_some_and(|identity| identity.member == member));
        matches.map(|slot| slot.clone()).min_by_key(|(sighting, _)| !sighting.up)
    }

    pub fn sighting(&self, member: u64) -> Option<Sighting> {
        self.find(member).map(|(sighting, _)| sighting)
    }

    /// The clusters of the managers that were seen.
    pub fn clusters(&self) -> Vec<ClusterId> {
        self.sightings().iter().filter_map(|seen| seen.identity?.cluster).collect()
    }

    /// The address of another manager that last said that it leads.
    pub fn leader(&self) -> Option<String> {
        let ours = |peer: Identity| self.cluster.get().is_none_or(|own| peer.cluster == Some(*own));
        let leads = |seen: &Sighting| seen.answer().is_some_and(|it| it.leads && it.member != self.own && ours(it));
        self.sightings().into_iter().find(leads).map(|seen| seen.address)
    }

    /// Why there is no leader, if that is because too many managers were wiped.
    pub fn lost_majority(&self) -> Option<Error> {
        let listed = self.listed();
        let (all, fresh) = (listed.len(), listed.iter().filter(|seen| seen.is_fresh()).count());
        let leaderless = || !self.sightings().iter().any(|seen| seen.answer().is_some_and(|peer| peer.leads));
        let cluster = (2 * fresh >= all && leaderless()).then(|| self.clusters().pop())??;
        let message = format!(
            "cluster {cluster} has no leader, and {fresh} of its {all} version managers have empty data directories: \
             they cannot vote, so start them on their old directories, and keep those of the others"
        );
        Some(Error::new(ErrorKind::NotLeader, message))
    }

    pub fn client(&self, member: u64) -> Result<RaftClient<Channel>> {
        let unknown = || Error::new(ErrorKind::Unavailable, format!("member {member:016x} is at no known address"));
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

    pub async fn identify(&self, link: Channel) -> Result<Identity> {
        let answer = within(ANSWER, MembershipClient::new(link).identify(IdentifyRequest {})).await?.into_inner();
        let cluster = (!answer.cluster.is_empty()).then(|| ClusterId::try_from(&answer.cluster[..])).transpose()?;
        let lists_us = self.cluster.get().is_some_and(|own| answer.clusters_seen.iter().any(|seen| seen[..] == own.0));
        let feature_level = FeatureLevel::from_wire(answer.feature_level);
        Ok(Identity { member: answer.member, cluster, leads: answer.leads, lists_us, feature_level })
    }

    /// Whether a name that led to `found` may be out of date: a member is missing, and `found` is none or is met twice.
    fn is_misleading(&self, found: u64) -> bool {
        let sightings = self.sightings();
        let places = |member: u64| sightings.iter().filter(|seen| seen.answers_as(member)).count();
        let members = self.members.lock();
        let missing = members.keys().any(|member| places(*member) == 0);
        if members.is_empty() {
            places(found) > 1
        } else {
            missing && (places(found) > 1 || !members.contains_key(&found))
        }
    }

    async fn ask(&self, slot: &Slot) -> Result<Identity> {
        let (Sighting { address, .. }, used) = slot.lock().clone();
        let answer = self.identify(used).await;
        {
            let sighting = &mut slot.lock().0;
            (sighting.up, sighting.identity) = (answer.is_ok(), answer.as_ref().ok().copied().or(sighting.identity));
        }
        // Only a new connection looks the name up again, and one to a host that vanished takes long to fail.
        if !answer.as_ref().is_ok_and(|found| !self.is_misleading(found.member)) {
            slot.lock().1 = self.link(&address)?;
        }
        answer.map_err(|error| {
            let message = format!("no version manager answers at {address} (start it, or correct --managers)");
            Error::new(ErrorKind::Unavailable, message).caused_by(error)
        })
    }

    /// Asks every address now.
    pub async fn survey(&self) -> Vec<Result<Identity>> {
        futures::future::join_all(self.slots().iter().map(|slot| self.ask(slot))).await
    }

    /// Looks for a wrong `--managers` before the data directory is touched. This manager does not serve yet, so its
    /// own address stays silent, and is not waited for unless it is the only one.
    pub async fn check_first(&self) -> Result<()> {
        let slots = self.slots();
        let patience = Duration::from_millis(if slots.len() == 1 { 100 } else { 1000 });
        let answers: FuturesUnordered<_> = slots.iter().map(|slot| self.ask(slot)).collect();
        let enough = (slots.len() - 1).max(slots.len() / 2 + 1).min(slots.len());
        timeout(patience, answers.take(enough).count()).await.ok();
        self.check()
    }

    /// Fails if the answers so far show that this manager is in the wrong place.
    pub fn check(&self) -> Result<()> {
        let sightings = self.listed();
        let up: Vec<Identity> = sightings.iter().filter_map(Sighting::answer).collect();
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
        loop {
            let slots = self.slots();
            tokio::select! {
                biased;
                () = self.slots_changed.notified() => {}
                ended = self.follow_all(&slots) => return ended,
            }
        }
    }

    async fn follow_all(&self, slots: &[Slot]) -> Result<()> {
        let mut addresses: FuturesUnordered<_> = slots.iter().map(|slot| self.follow_one(slot)).collect();
        loop {
            if let Ok(ended) = timeout(UNSEEN, addresses.next()).await {
                return ended.unwrap_or(Ok(()));
            }
            if self.find(self.own).is_none() {
                tracing::warn!("this version manager is not among those of its --managers that answer: check the list");
            }
        }
    }

    async fn follow_one(&self, slot: &Slot) -> Result<()> {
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
