//! What the leader changes about the members by itself.
//!
//! Each step follows from the members and from who answers where, so a new leader goes on where the last one stopped.
//! A wrong guess costs no safety: ids are never reused, and every change is a joint consensus of old and new voters.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_core::id::ClusterId;

use super::peers::Sighting;
use super::types::{Change, Membership};

#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub change: Change,
    /// For the log.
    pub reason: String,
}

/// What the leader knows.
pub struct Outlook<'a> {
    pub cluster: ClusterId,
    pub members: &'a Membership,
    pub sightings: &'a [Sighting],
    /// The learners that have caught up.
    pub ready: BTreeSet<u64>,
}

impl Outlook<'_> {
    pub fn next_step(&self) -> Option<Step> {
        self.finish().or_else(|| self.note_move()).or_else(|| self.promote()).or_else(|| self.take_in())
    }

    fn is_up(&self, member: u64) -> bool {
        self.sightings.iter().any(|seen| seen.answers_as(member))
    }

    fn silent(&self) -> impl Iterator<Item = (u64, &String)> {
        self.members.nodes().map(|(id, address)| (*id, address)).filter(|(id, _)| !self.is_up(*id))
    }

    fn holds_member(&self, seen: &Sighting) -> bool {
        self.members.nodes().any(|(id, _)| seen.answers_as(*id))
    }

    fn finish(&self) -> Option<Step> {
        let reason = "finishing a change of the version managers".into();
        (self.members.get_joint_config().len() > 1).then(|| Step { change: Change::AddVoterIds([].into()), reason })
    }

    fn note_move(&self) -> Option<Step> {
        self.members.nodes().find_map(|(id, noted)| {
            let mut places = self.sightings.iter().filter(|seen| seen.answers_as(*id)).map(|seen| &seen.address);
            let address = places.clone().next().filter(|_| !places.any(|place| place == noted))?;
            let reason = format!("version manager {id:016x} is now at {address}");
            Some(Step { change: Change::SetNodes([(*id, address.clone())].into()), reason })
        })
    }

    /// A learner that has caught up votes, in place of any silent voter that had its address.
    fn promote(&self) -> Option<Step> {
        let new = self.members.learner_ids().find(|id| self.ready.contains(id) && self.is_up(*id))?;
        let address = self.members.get_node(&new)?;
        let mut voters: BTreeSet<u64> = self.members.voter_ids().chain([new]).collect();
        let old = self.silent().find(|(id, noted)| *noted == address && voters.remove(id));
        let instead = old.map(|(old, _)| format!(" in place of {old:016x}")).unwrap_or_default();
        let reason = format!("version manager {new:016x} at {address} has caught up, and votes{instead}");
        Some(Step { change: Change::ReplaceAllVoters(voters), reason })
    }

    /// A stranger at a silent member's address becomes a learner.
    fn take_in(&self) -> Option<Step> {
        self.silent().find_map(|(old, noted)| {
            let seen = self.sightings.iter().find(|seen| seen.address == *noted && seen.up);
            let seen = seen.or_else(|| self.left_over(noted)).filter(|seen| !self.holds_member(seen))?;
            // It has this cluster's id already if an earlier leader began to take it in.
            let new = seen.identity.filter(|new| new.cluster.is_none_or(|cluster| cluster == self.cluster));
            let new = new.filter(|new| seen.listed || new.lists_us)?.member;
            let learners: BTreeSet<u64> = self.members.learner_ids().collect();
            let gone = self.silent().filter(|(id, at)| *at == noted && learners.contains(id)).map(|(id, _)| id);
            let addresses = BTreeMap::from([old, new].map(|id| (id, seen.address.clone())));
            let change = Change::Batch(vec![Change::SetNodes(addresses), Change::RemoveNodes(gone.collect())]);
            let reason = format!("version manager {old:016x} at {} was wiped: taking in {new:016x}", seen.address);
            Some(Step { change, reason })
        })
    }

    /// A member that moved as it was wiped: `--managers` are all the other members and one fresh manager.
    fn left_over(&self, noted: &str) -> Option<&Sighting> {
        let listed = || self.sightings.iter().filter(|seen| seen.listed);
        let mut others = listed().filter(|seen| !self.holds_member(seen));
        let (Some(seen), None) = (others.next(), others.next()) else { return None };
        let fits = listed().count() == self.members.nodes().count() && self.silent().count() == 1;
        (fits && seen.is_fresh() && listed().all(|seen| seen.address != noted)).then_some(seen)
    }
}
