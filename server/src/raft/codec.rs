//! Conversions between openraft's types and the protobuf messages that go to the disk and over the network.
//!
//! openraft's own types are never serialised, so an upgrade of openraft changes no format.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_core::format::{self, DecodeError};
use blobweave_core::id::ManagerId;
use blobweave_proto::Result;
use blobweave_proto::convert::required;
use openraft::impls::leader_id_std::LeaderId;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use openraft::vote::RaftLeaderId;
use openraft::{EntryPayload, LogIdOptionExt, Membership};

use super::free_space::SpaceLevel;
use super::proto::append_reply::Outcome;
use super::proto::entry::Payload;
use super::proto::{self, AppendReply, AppendRequest, Founders, Target};
use super::types::{Command, Entry, LogId, NodeId, Term, Types, Vote};

impl From<LogId> for proto::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl proto::LogId {
    pub fn into_raft(self) -> LogId {
        // A committed leader id keeps only the term, so any node id will do.
        LogId::new(LeaderId { term: self.term, voted_for: 0u64 }.to_committed(), self.index)
    }
}

impl From<Vote> for proto::Vote {
    fn from(vote: Vote) -> Self {
        Self { term: vote.leader_id.term, member: vote.leader_id.voted_for, committed: vote.committed }
    }
}

impl proto::Vote {
    pub fn into_raft(self) -> Vote {
        Vote { leader_id: LeaderId { term: self.term, voted_for: self.member }, committed: self.committed }
    }
}

/// Converts the vote of a sender that must be a leader. Only a leader's vote is committed.
pub fn leader_vote(vote: Option<proto::Vote>) -> Result<Vote> {
    Ok(required(vote.filter(|vote| vote.committed), "leader's vote")?.into_raft())
}

impl From<&Entry> for proto::Entry {
    fn from(entry: &Entry) -> Self {
        let voters = |set: &BTreeSet<NodeId>| proto::Voters { members: set.iter().copied().collect() };
        let payload = match &entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(Command(command)) => Some(Payload::Command(command.clone())),
            EntryPayload::Membership(members) => Some(Payload::Members(proto::Members {
                voters: members.get_joint_config().iter().map(voters).collect(),
                all: members.nodes().map(|(id, _)| *id).collect(),
                addresses: members.nodes().map(|(_, address)| address.clone()).collect(),
            })),
        };
        Self { id: Some(entry.log_id.into()), payload }
    }
}

impl proto::Entry {
    pub fn into_raft(self) -> Result<Entry, DecodeError> {
        let payload = match self.payload {
            None => EntryPayload::Blank,
            Some(Payload::Command(command)) => EntryPayload::Normal(Command(command)),
            Some(Payload::Members(members)) => {
                let voters = members.voters.into_iter().map(|set| set.members.into_iter().collect()).collect();
                // The addresses are optional.
                let addresses = members.addresses.into_iter().chain(std::iter::repeat(String::new()));
                let members = Membership::new(voters, BTreeMap::from_iter(members.all.into_iter().zip(addresses)));
                EntryPayload::Membership(members.map_err(|_| DecodeError::Corrupt("a list of members is unsound"))?)
            }
        };
        let log_id = self.id.ok_or(DecodeError::Corrupt("a log entry has no id"))?.into_raft();
        Ok(Entry { log_id, payload })
    }
}

fn checksum_commands(entries: &[proto::Entry]) -> u32 {
    let commands = entries.iter().filter_map(|entry| match &entry.payload {
        Some(Payload::Command(command)) => Some(&command[..]),
        _ => None,
    });
    format::checksum(&commands.collect::<Vec<_>>())
}

/// Whether `entries` directly follow `previous` and one another, with terms that neither fall nor pass `leader_term`.
fn are_in_order(previous: Option<LogId>, entries: &[Entry], leader_term: Term) -> bool {
    let is_possible = |id: LogId| id.index < u64::MAX && id.leader_id.term <= leader_term;
    if !previous.is_none_or(is_possible) {
        return false;
    }
    let mut last = previous;
    for entry in entries {
        let id = entry.log_id;
        if !is_possible(id) || Some(id) <= last || id.index != last.next_index() {
            return false;
        }
        last = Some(id);
    }
    true
}

impl AppendRequest {
    pub fn new(target: Option<Target>, request: &AppendEntriesRequest<Types>) -> Self {
        let entries: Vec<_> = request.entries.iter().map(Into::into).collect();
        Self {
            target,
            vote: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            committed: request.leader_commit.map(Into::into),
            checksum: checksum_commands(&entries),
            entries,
        }
    }

    /// Also verifies the checksum and the order of the entries, which openraft takes on trust.
    pub fn into_raft(self) -> Result<AppendEntriesRequest<Types>> {
        if self.checksum != checksum_commands(&self.entries) {
            return Err(DecodeError::Corrupt("log entries were damaged on their way").into());
        }
        let vote = leader_vote(self.vote)?;
        let prev_log_id = self.previous.map(proto::LogId::into_raft);
        let entries = self.entries.into_iter().map(proto::Entry::into_raft).collect::<Result<Vec<_>, _>>()?;
        if !are_in_order(prev_log_id, &entries, vote.leader_id.term) {
            return Err(DecodeError::Corrupt("log entries are out of order").into());
        }
        let leader_commit = self.committed.map(proto::LogId::into_raft);
        Ok(AppendEntriesRequest { vote, prev_log_id, entries, leader_commit })
    }
}

impl AppendReply {
    pub fn new(result: StreamAppendResult<Types>, space_level: SpaceLevel) -> Self {
        let outcome = match result {
            Ok(matching) => matching.map(|id| Outcome::Matching(id.into())),
            Err(StreamAppendError::Conflict(id)) => Some(Outcome::Conflict(id.into())),
            Err(StreamAppendError::HigherVote(vote)) => Some(Outcome::HigherVote(vote.into())),
        };
        Self { outcome, room: space_level.into() }
    }

    pub fn into_raft(self) -> StreamAppendResult<Types> {
        match self.outcome {
            None => Ok(None),
            Some(Outcome::Matching(id)) => Ok(Some(id.into_raft())),
            Some(Outcome::Conflict(id)) => Err(StreamAppendError::Conflict(id.into_raft())),
            Some(Outcome::HigherVote(vote)) => Err(StreamAppendError::HigherVote(vote.into_raft())),
        }
    }
}

impl Founders {
    pub fn new(ids: &[ManagerId]) -> Self {
        Self { members: ids.iter().map(|ManagerId(id)| *id).collect() }
    }

    pub fn ids(&self) -> Vec<ManagerId> {
        self.members.iter().copied().map(ManagerId).collect()
    }
}
