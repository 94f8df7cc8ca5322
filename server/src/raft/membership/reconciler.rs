//! The loop that carries out the [planner](super::planner)'s changes on the leader, and logs what it cannot mend.

use std::collections::BTreeSet;
use std::time::Duration;

use blobweave_core::id::ManagerId;
use blobweave_proto::Result;
use openraft::LogIdOptionExt;
use openraft::async_runtime::WatchReceiver;
use tokio::time::sleep;

use super::planner::{ObservedState, PlannedChange};
use super::replicated_end;
use crate::raft::Consensus;
use crate::raft::free_space::SpaceLevel;
use crate::raft::types::{MembershipExt, Metrics};

const RECONCILE_INTERVAL: Duration = Duration::from_millis(250);
/// A lost quorum is logged after this many rounds in a row. A bootstrap looks the same, but ends sooner.
const ROUNDS_BEFORE_QUORUM_WARNING: u32 = 20;
/// A learner that lacks no more entries than this has caught up.
const MAX_LEARNER_LAG: u64 = 1024;

impl Consensus {
    /// Runs on every member, and changes the membership only while that member leads.
    pub(in crate::raft) async fn reconcile_membership(&self) -> Result<()> {
        let mut rounds_without_quorum = 0u32;
        let mut logged_as_outdated = BTreeSet::new();
        loop {
            sleep(RECONCILE_INTERVAL).await;
            if let Some(error) = self.discovery.quorum_lost_to_wipes() {
                rounds_without_quorum = rounds_without_quorum.saturating_add(1);
                if rounds_without_quorum == ROUNDS_BEFORE_QUORUM_WARNING {
                    tracing::warn!("{error}");
                }
            } else {
                rounds_without_quorum = 0;
            }

            if self.leads_with_quorum() {
                logged_as_outdated = self.log_outdated_managers(&logged_as_outdated);
                if let Err(error) = self.reconcile_once().await {
                    tracing::debug!("cannot change the version managers yet: {error:#}");
                }
            }
        }
    }

    /// Commits the next planned change, if there is one.
    pub(in crate::raft) async fn reconcile_once(&self) -> Result<()> {
        if self.plan_change(&self.metrics()).is_none() {
            return Ok(());
        }
        // The change is planned again on fresh answers, and only with a quorum that could commit it.
        self.discovery.probe_all().await;
        self.read().await?;

        let _level_held = self.level_gate.hold_level().await;
        let metrics = self.metrics();
        match self.plan_change(&metrics) {
            Some(planned) => self.commit_change(&metrics.membership_config, planned).await,
            None => Ok(()),
        }
    }

    fn metrics(&self) -> Metrics {
        self.raft.metrics().borrow_watched().clone()
    }

    fn plan_change(&self, metrics: &Metrics) -> Option<PlannedChange> {
        let membership = &metrics.membership_config;
        // A learner must also have the entry that made it a member.
        let caught_up_end =
            membership.log_id().next_index().max(metrics.last_log_index?.saturating_sub(MAX_LEARNER_LAG));
        let is_ready = |id: &ManagerId| {
            replicated_end(metrics, *id) >= caught_up_end && self.discovery.space_level(*id) == SpaceLevel::Ample
        };
        let observed = ObservedState {
            cluster: self.discovery.cluster()?,
            membership: membership.membership(),
            endpoints: &self.discovery.endpoints(),
            ready_learners: membership.learners().filter(is_ready).collect(),
            min_feature_level: self.admissible_feature_level(),
        };
        observed.next_change()
    }

    /// Logs each manager that supports less than the cluster's feature level, unless it is in `already_logged`, and
    /// returns all such managers. Nobody calls a wiped manager that is too old, so only the leader can say why it is
    /// left out.
    fn log_outdated_managers(&self, already_logged: &BTreeSet<ManagerId>) -> BTreeSet<ManagerId> {
        let mut outdated = BTreeSet::new();
        let Some(cluster) = self.discovery.cluster() else { return outdated };
        if self.required_feature_level().is_none() {
            return outdated;
        }
        for endpoint in self.discovery.endpoints() {
            if let Some(peer) = endpoint.identity()
                && peer.may_belong_to(cluster)
                && let Err(refusal) = self.check_feature_level(&endpoint.address, peer.feature_level)
            {
                outdated.insert(peer.id);
                if !already_logged.contains(&peer.id) {
                    tracing::warn!("{refusal}");
                }
            }
        }
        outdated
    }
}
