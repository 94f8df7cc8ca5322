//! Listing, adding and removing members, on the leader.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::features::FeatureLevel;
use blobweave_core::placement::majority;
use blobweave_proto::convert::required;
use blobweave_proto::v1::Member;
use blobweave_proto::{Error, ErrorKind, Result};
use futures::FutureExt;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::{LogIdOptionExt, Precondition, RaftMetrics};
use tokio::time::{Instant, sleep, timeout};

use super::Consensus;
use super::healing::{Outlook, Step};
use super::peers::Identity;
use super::proto::Room;
use super::types::{Change, Members, Types, stopping};

/// How long a status waits for managers to answer, before it goes by their last answers.
const ROLL_CALL: Duration = Duration::from_millis(400);
/// Between two looks for something to heal, or for a newcomer.
const LOOK: Duration = Duration::from_millis(250);
/// A founding looks like a lost majority too, but not for this many looks.
const LOST_LOOKS: u32 = 20;
/// How long one call waits for a newcomer to answer, for a change under way, or for the next leader.
const WAIT: Duration = Duration::from_secs(3);
/// A learner that lacks no more entries than this has caught up.
const CAUGHT_UP: u64 = 1024;

fn changing() -> Error {
    Error::new(ErrorKind::Unavailable, "another change of the version managers is under way: try again")
}

fn is_settled(raft: &RaftMetrics<Types>) -> bool {
    let members = &raft.membership_config;
    members.log_id() == raft.committed_membership_config.log_id() && members.get_joint_config().len() == 1
}

/// The index after the last entry that the leader knows `member` to have.
fn progress(raft: &RaftMetrics<Types>, member: u64) -> u64 {
    raft.replication.as_ref().and_then(|all| *all.get(&member)?).next_index()
}

impl Consensus {
    pub(super) fn membership(&self) -> Arc<Members> {
        self.raft.server_metrics().borrow_watched().membership_config.clone()
    }

    /// Where members may be: `--managers` without those that strangers have, and the addresses of added members.
    pub fn addresses(&self) -> Vec<String> {
        let (members, mut sightings) = (self.membership(), self.peers.sightings());
        let is_member = |peer: Identity| members.log_id().is_none() || members.get_node(&peer.member).is_some();
        sightings.retain(|seen| seen.identity.map_or(seen.listed, is_member));
        sightings.into_iter().map(|seen| seen.address).collect()
    }

    /// The members, in the order of their ids.
    pub async fn members(&self) -> Vec<Member> {
        timeout(ROLL_CALL, self.peers.survey()).await.ok();
        let members = self.membership();
        members.nodes().map(|(id, _)| self.describe(&members, *id)).collect()
    }

    /// The highest feature level that every member supports, learners too. It is unknown while one of them is down.
    pub fn common_feature_level(&self) -> Option<FeatureLevel> {
        let members = self.membership();
        let described = members.nodes().map(|(id, _)| self.describe(&members, *id));
        // `None` sorts before every level.
        described.map(|member| member.up.then(|| FeatureLevel::from_wire(member.feature_level))).min()?
    }

    /// Refuses from now on to add a version manager that supports less than `level`.
    pub fn require_feature_level(&self, level: FeatureLevel) {
        self.required_feature_level.fetch_max(level.to_wire(), Ordering::Relaxed);
    }

    fn required_feature_level(&self) -> FeatureLevel {
        FeatureLevel::from_wire(self.required_feature_level.load(Ordering::Relaxed))
    }

    fn describe(&self, members: &Members, id: u64) -> Member {
        let seen = self.peers.sighting(id).filter(|seen| seen.up);
        let feature_level = if id == self.dir.id {
            Some(FeatureLevel::SUPPORTED)
        } else {
            seen.as_ref().and_then(|seen| seen.identity).map(|peer| peer.feature_level)
        };
        Member {
            id,
            feature_level: feature_level.map_or(0, FeatureLevel::to_wire),
            up: id == self.dir.id || seen.is_some(),
            address: seen.map(|seen| seen.address).or_else(|| members.get_node(&id).cloned()).unwrap_or_default(),
            leader: self.raft.server_metrics().borrow_watched().current_leader == Some(id),
            voter: members.voter_ids().any(|voter| voter == id),
        }
    }

    /// The members, once a majority has confirmed this leader and no change is under way.
    async fn settled(&self) -> Result<Arc<Members>> {
        self.read().await?;
        let raft = self.raft.wait(Some(WAIT)).metrics(is_settled, "a change of members").await;
        Ok(raft.map_err(|_| changing())?.membership_config)
    }

    /// Commits a change, unless the members are no longer those that it was decided for.
    async fn change(&self, members: &Members, Step { change, reason }: Step) -> Result<()> {
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: *members.log_id() };
        let changed = self.while_leading(async {
            match self.raft.change_membership_if(change, false, [unchanged]).boxed().await {
                Ok(changed) => Ok(changed.log_id),
                Err(RaftError::APIError(ClientWriteError::ForwardToLeader(to))) => Err(self.not_leader(to.leader_id)),
                Err(RaftError::APIError(_)) => Err(changing()),
                Err(RaftError::Fatal(_)) => Err(stopping()),
            }
        });
        let entry = Some(changed.await?);
        tracing::info!("{reason}");
        // openraft replies before it publishes.
        let published = |raft: &RaftMetrics<Types>| *raft.committed_membership_config.log_id() >= entry;
        self.raft.wait(Some(WAIT)).metrics(published, "a change of members").await.map(drop).map_err(|_| changing())
    }

    /// Makes the manager at `address` a learner, and waits a while for [`Self::heal`] to make it a voter.
    pub(super) async fn add(&self, address: String) -> Result<Member> {
        self.read().await?;
        let (id, members) = (self.newcomer(&address).await?, self.settled().await?);
        if members.get_node(&id) != Some(&address) {
            let other = members.membership().learner_ids().find(|other| members.get_node(other) != Some(&address));
            if let Some(other) = other.filter(|_| members.get_node(&id).is_none()) {
                let message = format!(
                    "version manager {other:016x} is still being added: wait until it votes, or run \
                     `blobweave manager rm {other:016x}`"
                );
                return Err(Error::new(ErrorKind::Conflict, message));
            }
            let reason = format!("taking in version manager {id:016x} at {address}");
            self.change(&members, Step { change: Change::SetNodes([(id, address)].into()), reason }).await?;
        }
        let votes =
            |raft: &RaftMetrics<Types>| is_settled(raft) && raft.membership_config.voter_ids().any(|it| it == id);
        let voter = self.raft.wait(Some(WAIT)).metrics(votes, "a learner").await.is_ok();
        if let Some(shortage) = self.shortage_of(id).filter(|_| !voter) {
            return Err(shortage.error);
        }
        Ok(Member { voter, ..self.describe(&self.membership(), id) })
    }

    /// The id of the manager at `address`, if it may join. It may have been started only just now.
    async fn newcomer(&self, address: &str) -> Result<u64> {
        let listed = self.peers.sightings().iter().any(|seen| seen.listed && seen.address == address);
        let (began, own) = (Instant::now(), self.peers.cluster.get().copied());
        loop {
            let cause = match self.peers.identify(self.peers.link(address)?).await {
                Ok(Identity { cluster: Some(other), .. }) if Some(other) != own => {
                    let message = format!(
                        "the version manager at {address} belongs to another cluster, {other}: correct the address, or \
                         start it on an empty directory"
                    );
                    return Err(Error::new(ErrorKind::WrongPeer, message));
                }
                Ok(peer) if peer.feature_level < self.required_feature_level() => {
                    let message = format!(
                        "the version manager at {address} supports feature level {}, and the cluster is at {}: upgrade it",
                        peer.feature_level,
                        self.required_feature_level()
                    );
                    return Err(Error::new(ErrorKind::NewerFormat, message));
                }
                Ok(peer) if listed || peer.lists_us => return Ok(peer.member),
                // If it were wiped later, it could not tell that a cluster exists.
                Ok(_) => format!(
                    "the version manager at {address} reaches no member of this cluster: start it with --managers that \
                     list the members and itself"
                ),
                Err(error) => format!("no version manager answers at {address} (start it first): {error:#}"),
            };
            if began.elapsed() >= WAIT {
                return Err(Error::new(ErrorKind::Invalid, cause));
            }
            sleep(LOOK).await;
        }
    }

    /// Succeeds if `id` is not a member afterward.
    pub(super) async fn remove(&self, id: u64) -> Result<()> {
        let members = self.settled().await?;
        if members.get_node(&id).is_none() {
            return Ok(());
        }
        let mut voters: BTreeSet<u64> = members.voter_ids().collect();
        let reason = format!("removed version manager {id:016x}");
        if !voters.remove(&id) {
            return self.change(&members, Step { change: Change::RemoveNodes([id].into()), reason }).await;
        }
        if voters.is_empty() {
            let message = "the last version manager cannot be removed: add another with `blobweave manager add` first";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        self.peers.survey().await;
        let (up, down): (Vec<_>, Vec<_>) = voters.iter().map(|id| self.describe(&members, *id)).partition(|it| it.up);
        if up.len() < majority(voters.len()) {
            let down: Vec<_> = down.iter().map(|member| format!("{:016x} at {}", member.id, member.address)).collect();
            let message = format!(
                "without {id:016x}, no majority of the version managers would be up: first start or remove {}",
                down.join(", ")
            );
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        if id != self.dir.id {
            return self.change(&members, Step { change: Change::RemoveVoters([id].into()), reason }).await;
        }
        // A leader that crashed while removing itself could be the only one with the newest log, and unable to stand.
        let raft = self.raft.metrics().borrow_watched().clone();
        let heir = required(up.iter().map(|member| member.id).max_by_key(|id| progress(&raft, *id)), "heir")?;
        self.raft.trigger().transfer_leader(heir).await.map_err(|_| stopping())?;
        let succeeded = |raft: &RaftMetrics<Types>| raft.current_leader.is_some_and(|leader| leader != id);
        let raft = self.raft.wait(Some(WAIT)).metrics(succeeded, "the next leader").await;
        Err(self.not_leader(raft.ok().and_then(|raft| raft.current_leader)))
    }

    /// Takes the steps of [`Outlook`] whenever this member leads, and says when too many are wiped for that.
    pub(super) async fn heal(&self) -> Result<()> {
        let mut lost_looks = 0u32;
        loop {
            sleep(LOOK).await;
            let loss = self.peers.lost_majority();
            lost_looks = if loss.is_some() { lost_looks.saturating_add(1) } else { 0 };
            if let Some(loss) = loss.filter(|_| lost_looks == LOST_LOOKS) {
                tracing::warn!("{loss}");
            }
            if self.leads() && self.next_step().is_some() {
                // The step is decided again on fresh answers, and only with a majority that could commit it.
                self.peers.survey().await;
                if self.read().await.is_ok()
                    && let Some((members, step)) = self.next_step()
                    && let Err(error) = self.change(&members, step).await
                {
                    tracing::debug!("cannot change the version managers yet: {error:#}");
                }
            }
        }
    }

    fn next_step(&self) -> Option<(Arc<Members>, Step)> {
        let raft = self.raft.metrics().borrow_watched().clone();
        let members = raft.membership_config.clone();
        let needed = members.log_id().next_index().max(raft.last_log_index?.saturating_sub(CAUGHT_UP));
        let is_ready = |id: &u64| progress(&raft, *id) >= needed && self.peers.room(*id) == Room::Ample;
        let outlook = Outlook {
            cluster: *self.peers.cluster.get()?,
            members: members.membership(),
            sightings: &self.peers.sightings(),
            ready: members.membership().learner_ids().filter(is_ready).collect(),
        };
        let step = outlook.next_step()?;
        Some((members, step))
    }
}
