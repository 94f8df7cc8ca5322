//! Picks the membership changes that the leader makes unasked: it follows moves, promotes learners, and replaces
//! wiped members. The planner does no I/O.
//!
//! Each change follows from the membership and from who answers where, so a new leader continues where the last one
//! stopped. A wrong guess costs no safety, because ids are never reused and voters change by joint consensus.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{ClusterId, ManagerId};

use crate::raft::discovery::{Endpoint, Identity};
use crate::raft::types::{Membership, MembershipChange, MembershipExt};

#[derive(Debug, PartialEq, Eq)]
pub struct PlannedChange {
    pub change: MembershipChange,
    /// What the leader logs once the change is committed.
    pub description: String,
}

/// What the leader knows when it plans.
pub struct ObservedState<'a> {
    pub cluster: ClusterId,
    pub membership: &'a Membership,
    pub endpoints: &'a [Endpoint],
    /// The learners that have caught up and have free space.
    pub ready_learners: BTreeSet<ManagerId>,
    /// A manager that supports less than this is neither added nor promoted.
    pub min_feature_level: FeatureLevel,
}

impl ObservedState<'_> {
    /// The most urgent change, or `None` if there is nothing to do.
    pub fn next_change(&self) -> Option<PlannedChange> {
        self.leave_joint_consensus()
            .or_else(|| self.update_address())
            .or_else(|| self.promote_learner())
            .or_else(|| self.replace_wiped_member())
    }

    /// A manager's answer, or `None` if it is down.
    fn identity_of(&self, id: ManagerId) -> Option<Identity> {
        self.endpoints.iter().filter_map(Endpoint::identity).find(|peer| peer.id == id)
    }

    /// The members that answer at no address, with their recorded addresses.
    fn missing_members(&self) -> impl Iterator<Item = (ManagerId, &String)> {
        self.membership.managers().filter(|(id, _)| self.identity_of(*id).is_none())
    }

    fn missing_members_at(&self, address: &str) -> Vec<ManagerId> {
        self.missing_members().filter(|(_, recorded)| *recorded == address).map(|(id, _)| id).collect()
    }

    fn member_answers_at(&self, endpoint: &Endpoint) -> bool {
        endpoint.identity().is_some_and(|peer| self.membership.has_member(peer.id))
    }

    /// Finishes a change that stopped in its joint configuration.
    fn leave_joint_consensus(&self) -> Option<PlannedChange> {
        if self.membership.get_joint_config().len() <= 1 {
            return None;
        }
        // Any change to the voters, even an empty one, makes openraft leave the joint configuration.
        let change = MembershipChange::AddVoterIds([].into());
        Some(PlannedChange { change, description: "finishing a change of the version managers".into() })
    }

    /// Records the new address of a member that answers, but not at its recorded address.
    fn update_address(&self) -> Option<PlannedChange> {
        for (id, recorded) in self.membership.managers() {
            let answering = self.endpoints.iter().filter(|endpoint| endpoint.answers_as(id));
            let addresses: Vec<&String> = answering.map(|endpoint| &endpoint.address).collect();
            if let Some(&address) = addresses.first()
                && !addresses.contains(&recorded)
            {
                let change = MembershipChange::SetNodes([(id.0, address.clone())].into());
                return Some(PlannedChange {
                    change,
                    description: format!("version manager {id} is now at {address}"),
                });
            }
        }
        None
    }

    /// Makes a ready learner a voter. It takes the place of a missing voter with the same address, if there is one.
    fn promote_learner(&self) -> Option<PlannedChange> {
        let can_vote = |id: &ManagerId| {
            let is_up_to_date = self.identity_of(*id).is_some_and(|peer| peer.feature_level >= self.min_feature_level);
            is_up_to_date && self.ready_learners.contains(id)
        };
        let learner = self.membership.learners().find(can_vote)?;
        let address = self.membership.address_of(learner)?;
        let replaced = self.missing_members_at(address).into_iter().find(|id| self.membership.has_voter(*id));

        let voters = self.membership.voters().filter(|voter| Some(*voter) != replaced).chain([learner]);
        let change = MembershipChange::ReplaceAllVoters(voters.map(|ManagerId(id)| id).collect());
        let in_place_of = replaced.map(|old| format!(" in place of {old}")).unwrap_or_default();
        let description = format!("version manager {learner} at {address} has caught up, and votes{in_place_of}");
        Some(PlannedChange { change, description })
    }

    /// Adds a non-member that answers in a missing member's place as a learner. A wiped manager returns with a new id.
    fn replace_wiped_member(&self) -> Option<PlannedChange> {
        self.missing_members().find_map(|(id, recorded)| self.plan_replacement(id, recorded))
    }

    fn plan_replacement(&self, missing: ManagerId, recorded: &str) -> Option<PlannedChange> {
        let at_same_address = self.endpoints.iter().find(|endpoint| endpoint.address == recorded && endpoint.is_up);
        let endpoint = at_same_address.or_else(|| self.moved_and_wiped(recorded))?;
        let joiner = endpoint.identity()?;
        let may_join = !self.member_answers_at(endpoint)
            // The joiner has this cluster's id already if an earlier leader began to add it.
            && joiner.may_belong_to(self.cluster)
            && (endpoint.is_configured || joiner.knows_our_cluster)
            && joiner.feature_level >= self.min_feature_level;
        if !may_join {
            return None;
        }

        // Both ids get the joiner's address, which is how `promote_learner` later pairs them.
        let addresses = BTreeMap::from([missing, joiner.id].map(|ManagerId(id)| (id, endpoint.address.clone())));
        // A learner that was wiped before its promotion is simply dropped.
        let wiped_learners = self.missing_members_at(recorded).into_iter().filter(|id| !self.membership.has_voter(*id));
        let change = MembershipChange::Batch(vec![
            MembershipChange::SetNodes(addresses),
            MembershipChange::RemoveNodes(wiped_learners.map(|ManagerId(id)| id).collect()),
        ]);
        let description = format!("version manager {missing} at {} was wiped: adding {}", endpoint.address, joiner.id);
        Some(PlannedChange { change, description })
    }

    /// Finds a member that moved away from `recorded` as it was wiped. That is certain enough only if `--managers` no
    /// longer has the old address, and consists of all the other members and one fresh manager.
    fn moved_and_wiped(&self, recorded: &str) -> Option<&Endpoint> {
        let configured: Vec<&Endpoint> = self.endpoints.iter().filter(|endpoint| endpoint.is_configured).collect();
        let without_member: Vec<&Endpoint> =
            configured.iter().copied().filter(|endpoint| !self.member_answers_at(endpoint)).collect();
        let [candidate] = without_member[..] else { return None };

        let is_only_explanation = candidate.is_fresh()
            && configured.len() == self.membership.managers().count()
            && self.missing_members().count() == 1
            && configured.iter().all(|endpoint| endpoint.address != recorded);
        is_only_explanation.then_some(candidate)
    }
}
