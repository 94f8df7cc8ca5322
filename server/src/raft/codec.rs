//! Between openraft's types and our messages, so that no format changes when openraft does.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_core::format::{self, DecodeError};
use blobweave_proto::Result;
use blobweave_proto::convert::required;
use openraft::impls::leader_id_std::LeaderId;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use openraft::vote::RaftLeaderId;
use openraft::{EntryPayload, LogIdOptionExt, Membership};

use super::proto::append_reply::Outcome;
use super::proto::entry::Payload;
use super::proto::{self, AppendReply, AppendRequest, Room, Target};
use super::types::{Command, Entry, LogId, Types, Vote};

impl From<LogId> for proto::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl proto::LogId {
    pub fn into_raft(self) -> LogId {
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

/// The vote of a sender that must be a leader.
pub fn leaders_vote(vote: Option<proto::Vote>) -> Result<Vote> {
    Ok(required(vote.filter(|vote| vote.committed), "leader's vote")?.into_raft())
}

impl From<&Entry> for proto::Entry {
    fn from(entry: &Entry) -> Self {
        let voters = |set: &BTreeSet<u64>| proto::Voters { members: set.iter().copied().collect() };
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
                let addresses = members.addresses.into_iter().chain(std::iter::repeat(String::new()));
                let members = Membership::new(voters, BTreeMap::from_iter(members.all.into_iter().zip(addresses)));
                EntryPayload::Membership(members.map_err(|_| DecodeError::Corrupt("a list of members is unsound"))?)
            }
        };
        Ok(Entry { log_id: self.id.ok_or(DecodeError::Corrupt("a log entry has no id"))?.into_raft(), payload })
    }
}

fn checksum_commands(entries: &[proto::Entry]) -> u32 {
    let commands = entries.iter().filter_map(|entry| match &entry.payload {
        Some(Payload::Command(command)) => Some(&command[..]),
        _ => None,
    });
    format::checksum(&commands.collect::<Vec<_>>())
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

    /// Checks what openraft takes on trust.
    pub fn into_raft(self) -> Result<AppendEntriesRequest<Types>> {
        if self.checksum != checksum_commands(&self.entries) {
            return Err(DecodeError::Corrupt("log entries were damaged on their way").into());
        }
        let vote = leaders_vote(self.vote)?;
        let prev_log_id = self.previous.map(proto::LogId::into_raft);
        let entries = self.entries.into_iter().map(proto::Entry::into_raft).collect::<Result<Vec<_>, _>>()?;
        let sound = |id: LogId| id.index < u64::MAX && id.leader_id.term <= vote.leader_id.term;
        let mut last = prev_log_id;
        let ordered = prev_log_id.is_none_or(sound)
            && entries.iter().map(|entry| entry.log_id).all(|id| {
                let before = last.replace(id);
                sound(id) && Some(id) > before && id.index == before.next_index()
            });
        if !ordered {
            return Err(DecodeError::Corrupt("log entries are out of order").into());
        }
        let leader_commit = self.committed.map(proto::LogId::into_raft);
        Ok(AppendEntriesRequest { vote, prev_log_id, entries, leader_commit })
    }
}

impl AppendReply {
    pub fn new(result: StreamAppendResult<Types>, room: Room) -> Self {
        let outcome = match result {
            Ok(matching) => matching.map(|id| Outcome::Matching(id.into())),
            Err(StreamAppendError::Conflict(id)) => Some(Outcome::Conflict(id.into())),
            Err(StreamAppendError::HigherVote(vote)) => Some(Outcome::HigherVote(vote.into())),
        };
        Self { outcome, room: room.into() }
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
