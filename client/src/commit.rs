//! The second and third steps of a write: commit, and weave.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::Version;
use blobweave_proto::convert::required;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::change;
use blobweave_proto::v1::submit_request::Action;
use bytes::Bytes;
use tokio::time::Instant;
use tracing::Instrument;

use crate::client::RequestId;
use crate::session::{Held, Hold};
use crate::stamps::Stamped;
use crate::{Attributes, Commit, Content, Create, ErrorKind, Result, Target, Volume};

/// A commit that finds a tail full comes again after this long, and then ever more slowly.
const FIRST_BUSY_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_BUSY_PAUSE: Duration = Duration::from_millis(200);
/// How often pages are stamped, or put, anew because garbage collection overtook their commit.
const STALE_RETRIES: usize = 5;

/// A commit that is durable and visible.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Committed {
    pub version: Version,
    /// One for each change, in order.
    pub outcomes: Vec<Outcome>,
    /// Whether the lease that made it may go on using its write delegation.
    #[cfg(feature = "unstable-internal")]
    pub(crate) keeps_delegation: bool,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// Of the target just after the change. A rename gives those of what it moved, and a removal none.
    pub attributes: Option<Attributes>,
    /// Where a write or an append began.
    pub offset: u64,
}

/// Where an append landed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Appended {
    pub version: Version,
    pub offset: u64,
}

/// A directory tree too large for one commit. It is built in stages, and is in no version until
/// [`Commit::graft`] puts it into one. If it is dropped instead, garbage collection removes it.
#[derive(Clone)]
pub struct Draft {
    volume: Volume,
    pub(crate) id: proto::Draft,
    _hold: Arc<Hold>,
}

impl fmt::Debug for Draft {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Draft").field("volume", &self.volume).finish_non_exhaustive()
    }
}

impl Draft {
    /// Creates, writes and sets attributes. Targets are paths, with the draft as their root.
    pub async fn stage(&self, commit: Commit) -> Result<()> {
        self.volume
            .send(commit, |changes| Action::Stage(proto::Stage { draft: Some(self.id), changes }))
            .await
            .map(drop)
    }
}

impl Volume {
    /// Makes one new version. If it fails with `Unavailable` or `Forgotten`, the version may or may not have been
    /// made; any other failure changed nothing.
    pub async fn commit(&self, commit: Commit) -> Result<Committed> {
        let span = tracing::debug_span!("commit", volume = self.name(), changes = commit.changes.len());
        let lease = commit.lease;
        let reply =
            self.send(commit, |changes| Action::Commit(proto::Commit { changes, lease })).instrument(span).await?;
        for ticket in reply.tickets {
            self.values().stores.background.spawn(self.clone().weave(ticket).instrument(tracing::debug_span!("weave")));
        }
        let outcome = |outcome: proto::Outcome| {
            Ok(Outcome {
                attributes: outcome.attributes.map(Attributes::from_proto).transpose()?,
                offset: outcome.offset,
            })
        };
        Ok(Committed {
            version: reply.version,
            #[cfg(feature = "unstable-internal")]
            keeps_delegation: reply.alone,
            outcomes: reply.outcomes.into_iter().map(outcome).collect::<Result<_>>()?,
        })
    }

    /// Begins an empty directory with mode `0o755`.
    pub async fn draft(&self) -> Result<Draft> {
        let session = &self.client().0.session;
        let _opening = session.opening().await;
        let id = required(self.submit(Action::Stage(proto::Stage::default())).await?.draft, "draft")?;
        Ok(Draft { volume: self.clone(), id, _hold: Arc::new(session.hold(Held::Draft(self.id(), id.inode))) })
    }

    /// Gives a blob these bytes and no others. Like `write` and `append`, it makes the blob and its directories if
    /// they are missing.
    pub async fn put(&self, target: impl Into<Target>, data: impl Into<Bytes>) -> Result<Version> {
        let replace =
            |commit: Commit, target: &Target, content: &Content| commit.truncate(target, 0).write(target, 0, content);
        Ok(self.store(target.into(), 0, data.into(), replace).await?.version)
    }

    pub async fn write(&self, target: impl Into<Target>, offset: u64, data: impl Into<Bytes>) -> Result<Version> {
        let write = |commit: Commit, target: &Target, content: &Content| commit.write(target, offset, content);
        Ok(self.store(target.into(), offset, data.into(), write).await?.version)
    }

    /// Any number of writers may append to one blob at once. Each append is whole, and lands once.
    pub async fn append(&self, target: impl Into<Target>, data: impl Into<Bytes>) -> Result<Appended> {
        let append = |commit: Commit, target: &Target, content: &Content| commit.append(target, content);
        let committed = self.store(target.into(), 0, data.into(), append).await?;
        Ok(Appended { version: committed.version, offset: required(committed.outcomes.last(), "outcome")?.offset })
    }

    async fn store(
        &self,
        target: Target,
        offset: u64,
        data: Bytes,
        change: impl Fn(Commit, &Target, &Content) -> Commit,
    ) -> Result<Committed> {
        let mut retries = 0;
        loop {
            let content = self.upload(offset, data.clone()).await?;
            let commit = Commit::new().create(&target, Create::blob().may_exist().parents());
            match self.commit(change(commit, &target, &content)).await {
                Err(error) if error.kind() == ErrorKind::StaleEpoch && retries < STALE_RETRIES => retries += 1,
                outcome => return outcome,
            }
        }
    }

    /// Sends changes until they are made, or refused for good.
    async fn send(
        &self,
        mut commit: Commit,
        action: impl Fn(Vec<proto::Change>) -> Action,
    ) -> Result<proto::SubmitReply> {
        commit.contents.iter().try_for_each(|content| self.check_tenant(&content.reader.values))?;
        let (began, timeout) = (Instant::now(), self.client().config().connect.timeout);
        let (mut pause, mut renewals) = (FIRST_BUSY_PAUSE, 0);
        loop {
            let _held = self.fill_in_epochs(&mut commit);
            // A refusal is remembered too, so each new try needs an id of its own. One who repeats the commit goes
            // through the same ids, and so comes to the same answer.
            let id = commit.id;
            commit.id = id.map(|id| RequestId { random: id.random.wrapping_add(1), ..id });
            match self.client().submit_as(id, self.id(), action(commit.changes.clone())).await {
                Err(error) if error.kind() == ErrorKind::Busy && began.elapsed() < timeout => {
                    tokio::time::sleep(pause).await;
                    pause = LONGEST_BUSY_PAUSE.min(pause * 2);
                }
                Err(error) if error.kind() == ErrorKind::StaleEpoch && renewals < STALE_RETRIES => {
                    renewals += 1;
                    self.client().0.session.refresh(timeout).await?;
                    for content in &commit.contents {
                        content.stamped.renew().await?;
                    }
                }
                outcome => return outcome,
            }
        }
    }

    /// The hold keeps those epochs good while the commit is on its way, even if the contents move on.
    fn fill_in_epochs(&self, commit: &mut Commit) -> Hold {
        let parts: Vec<_> = commit.contents.iter().map(|content| content.stamped.clone()).collect();
        let (epoch, hold) = Stamped::oldest(&parts, self.hold_epoch());
        for change in &mut commit.changes {
            if let Some(change::Action::Write(write)) = &mut change.action {
                write.epoch = epoch;
            }
        }
        hold
    }

    /// A failure costs nothing: the commit stands, and the leader finishes the weave.
    async fn weave(self, ticket: proto::Ticket) {
        let weave = async { self.submit(Action::Woven(self.values().weave(ticket).await?)).await };
        if let Err(error) = weave.await {
            tracing::debug!("a weave in volume {} is left to the leader: {error:#}", self.name());
        }
    }
}
