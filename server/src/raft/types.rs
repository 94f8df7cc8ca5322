//! The types that openraft is given. None of them reaches a disk or the network: see [`super::codec`].

use std::{fmt, io};

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use openraft::impls::{BoxedErrorSource, InlineBatch, TokioRuntime, leader_id_std};
use openraft::raft::responder::Responder;
use openraft::type_config::alias;
use openraft::{EntryPayload, OptionalSend, RaftTypeConfig};
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Entry = alias::EntryOf<Types>;
pub type Members = alias::StoredMembershipOf<Types>;
pub type Membership = openraft::Membership<u64, String>;
pub type Change = openraft::ChangeMembers<u64, String>;
pub type Raft = openraft::Raft<Types, super::state::State>;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl RaftTypeConfig for Types {
    type D = Command;
    type R = Bytes;
    type NodeId = u64;
    /// Where the member was last seen. It is only a hint, since every call names its target.
    type Node = String;
    type Term = u64;
    /// As in the Raft paper, a term has one leader at most.
    type LeaderId = leader_id_std::LeaderId<u64, u64>;
    type Vote = openraft::Vote<Self::LeaderId>;
    type Payload = EntryPayload<Command, u64, String>;
    type Entry = openraft::Entry<<Self::LeaderId as openraft::vote::RaftLeaderId>::Committed, Self::Payload>;
    type Responder<T>
        = Proposer<T>
    where
        T: OptionalSend + 'static;
    type Batch<T>
        = InlineBatch<T>
    where
        T: OptionalSend + 'static;
    type AsyncRuntime = TokioRuntime;
    type ErrorSource = BoxedErrorSource;
}

/// It prints as its length, since it may be large and holds users' names.
#[derive(Clone)]
pub struct Command(pub Bytes);

impl fmt::Display for Command {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "a command of {} bytes", self.0.len())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// About how much memory an entry takes.
pub fn weight(entry: &Entry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(Command(command)) => size_of::<Entry>() + command.len(),
        _ => size_of::<Entry>(),
    }
}

/// Travels with a proposal, so that it keeps its room in the queue even if its caller has left.
pub struct Proposer<T> {
    pub reply: oneshot::Sender<T>,
    pub _room: OwnedSemaphorePermit,
}

impl<T: Send + 'static> Responder<Types, T> for Proposer<T> {
    fn on_complete(self, result: T) {
        self.reply.send(result).ok();
    }
}

/// The first failure of the disk. openraft turns errors into text, so the real one is kept here.
#[derive(Clone, Default)]
pub struct Fault(watch::Sender<Option<Error>>);

impl Fault {
    /// Stops the manager. The result is for openraft.
    pub fn raise(&self, error: Error) -> io::Error {
        let text = format!("{error:#}");
        self.0.send_modify(|first| {
            first.get_or_insert(error);
        });
        io::Error::other(text)
    }

    pub fn check(&self) -> Result<()> {
        self.0.borrow().clone().map_or(Ok(()), Err)
    }

    pub async fn raised(&self) {
        self.0.subscribe().wait_for(Option::is_some).await.ok();
    }
}

pub fn stopping() -> Error {
    Error::new(ErrorKind::Unavailable, "the version manager is stopping: try another")
}
