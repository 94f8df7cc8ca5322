//! A write once its pages are stored: the commit, and the weave.
//!
//! A commit sends its changes to the leader in one `Submit` RPC. A write names only its extents, which the leader adds
//! to the blob's tail. The write is then durable and visible. If the tail has grown long, the reply carries a *ticket*,
//! and the client weaves the tail into the blob's tree in the background.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{InodeId, Version};
use blobweave_data::MAKING_ROOM_TIMEOUT;
use blobweave_proto::convert::required;
use blobweave_proto::space_outlook;
use blobweave_proto::v1::submit_request::Action;
use blobweave_proto::v1::{self as proto, change};
use blobweave_rpc::retry::Backoff;
use bytes::Bytes;
use tracing::Instrument;

use crate::request::RequestId;
use crate::session::{Hold, HoldTarget};
use crate::uncommitted::Uncommitted;
use crate::{Attributes, Commit, Content, Create, Error, ErrorKind, Result, Target, Volume};

/// How often pages are restamped, and how often they are uploaded again, when garbage collection overtakes their
/// commit.
const STALE_EPOCH_RETRIES: usize = 5;

/// A commit that is durable and visible.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Committed {
    pub version: Version,
    /// One for each change, in order.
    pub outcomes: Vec<Outcome>,
    /// Whether the lease that made the commit may go on using its write delegation.
    #[cfg(feature = "unstable-internal")]
    pub(crate) keeps_delegation: bool,
    /// See [`CommittedExt::previous_version`](crate::internal::CommittedExt::previous_version).
    #[cfg(feature = "unstable-internal")]
    pub(crate) previous_version: Option<Version>,
}

/// The result of one change of a commit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// The target's attributes just after the change. A rename gives those of what it moved, and a removal none.
    /// So do the first symlinks of a commit whose outcomes take megabytes.
    pub attributes: Option<Attributes>,
    /// Where a write or an append began.
    pub offset: u64,
}

impl Outcome {
    fn from_proto(outcome: proto::Outcome) -> Result<Self> {
        Ok(Self { attributes: outcome.attributes.map(Attributes::from_proto).transpose()?, offset: outcome.offset })
    }
}

/// Where an append landed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Appended {
    pub version: Version,
    pub offset: u64,
}

/// A directory tree too large for one commit. A draft is built in stages, and is in no version until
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
    /// Applies changes that create, write and set attributes. Targets are paths, with the draft as their root.
    pub async fn stage(&self, commit: Commit) -> Result<()> {
        let stage = |changes| Action::Stage(proto::Stage { draft: Some(self.id), changes });
        self.volume.submit_changes(commit, stage).await.map(drop)
    }
}

/// How long a commit waits for a weave. One that the leader is making room for may take longer than `timeout`.
fn weave_timeout(refusal: &Error, timeout: Duration) -> Duration {
    if space_outlook(refusal) == proto::SpaceOutlook::MakingRoom { timeout.max(MAKING_ROOM_TIMEOUT) } else { timeout }
}

impl Volume {
    /// Makes one new version. After `Unavailable` or `Forgotten`, the version may or may not have been made. Any other
    /// failure has changed nothing.
    pub async fn commit(&self, commit: Commit) -> Result<Committed> {
        let span = tracing::debug_span!("commit", volume = self.name(), changes = commit.changes.len());
        let lease = commit.lease.map_or(0, |lease| lease.0);
        let action = |changes| Action::Commit(proto::Commit { changes, lease });
        let reply = self.submit_changes(commit, action).instrument(span).await?;

        for ticket in reply.tickets {
            let weave = self.clone().weave(ticket).instrument(tracing::debug_span!("weave"));
            self.client().stores().spawn_background(weave);
        }
        Ok(Committed {
            version: reply.version,
            #[cfg(feature = "unstable-internal")]
            previous_version: reply
                .outcomes
                .iter()
                .map(|outcome| outcome.previous_version)
                .find(|version| *version > 0),
            outcomes: reply.outcomes.into_iter().map(Outcome::from_proto).collect::<Result<_>>()?,
            #[cfg(feature = "unstable-internal")]
            keeps_delegation: reply.alone,
        })
    }

    /// Begins a draft, as an empty directory with mode `0o755`.
    pub async fn draft(&self) -> Result<Draft> {
        let session = self.client().session();
        let begin = || async {
            let id = required(self.submit(Action::Stage(proto::Stage::default())).await?.draft, "draft")?;
            let hold = session.hold(HoldTarget::Draft(self.id(), InodeId(id.inode)));
            Ok(Draft { volume: self.clone(), id, _hold: Arc::new(hold) })
        };
        session.epoch_pins().run(begin).await
    }

    /// Replaces all the bytes of a blob. Like [`Volume::write`] and [`Volume::append`], it makes the blob and its
    /// directories if they are missing.
    pub async fn put(&self, target: impl Into<Target>, data: impl Into<Bytes>) -> Result<Version> {
        let replace =
            |commit: Commit, target: &Target, content: &Content| commit.truncate(target, 0).write(target, 0, content);
        Ok(self.upload_and_commit(target.into(), 0, data.into(), replace).await?.version)
    }

    /// Writes bytes at an offset. A gap before the offset becomes a hole.
    pub async fn write(&self, target: impl Into<Target>, offset: u64, data: impl Into<Bytes>) -> Result<Version> {
        let write = |commit: Commit, target: &Target, content: &Content| commit.write(target, offset, content);
        Ok(self.upload_and_commit(target.into(), offset, data.into(), write).await?.version)
    }

    /// Appends to a blob. Any number of writers may append to one blob at once: each append is atomic, and lands once.
    pub async fn append(&self, target: impl Into<Target>, data: impl Into<Bytes>) -> Result<Appended> {
        let append = |commit: Commit, target: &Target, content: &Content| commit.append(target, content);
        let committed = self.upload_and_commit(target.into(), 0, data.into(), append).await?;
        Ok(Appended { version: committed.version, offset: required(committed.outcomes.last(), "outcome")?.offset })
    }

    /// A whole write of bytes that are in memory. If a sweep takes the pages before their commit, they are uploaded
    /// again.
    async fn upload_and_commit(
        &self,
        target: Target,
        offset: u64,
        data: Bytes,
        add_write: impl Fn(Commit, &Target, &Content) -> Commit,
    ) -> Result<Committed> {
        let mut retries = 0;
        loop {
            let content = self.upload(offset, data.clone()).await?;
            let create = Commit::new().create(&target, Create::blob().may_exist().parents());
            match self.commit(add_write(create, &target, &content)).await {
                Err(error) if error.kind() == ErrorKind::StaleEpoch && retries < STALE_EPOCH_RETRIES => retries += 1,
                result => return result,
            }
        }
    }

    /// Submits a commit's changes as the action that `to_action` makes of them, and retries after a temporary refusal.
    async fn submit_changes(
        &self,
        mut commit: Commit,
        to_action: impl Fn(Vec<proto::Change>) -> Action,
    ) -> Result<proto::SubmitReply> {
        for content in &commit.contents {
            self.check_can_share(&content.reader.values)?;
        }
        let mut carried = self.place_small_writes(&mut commit).await?;
        let timeout = self.client().config().connect.timeout;
        let mut backoff = Backoff::start();
        let mut restamps = 0;
        let repeatable_since = if commit.lease.is_some() { commit.repeatable_since } else { u64::MAX };
        loop {
            let epoch_hold = self.fill_in_epoch(&mut commit);
            // The managers remember a refusal too, so each try needs its own id. The ids are consecutive, so a process
            // that repeats the commit after a crash goes through the same ones, and reaches the same answer.
            let id = commit.id;
            commit.id = id.map(|id| RequestId { random: id.random.wrapping_add(1), ..id });

            let action = to_action(commit.changes.clone());
            let outcome =
                self.client().submit_repeatable(self.id(), action, carried.as_ref(), id, repeatable_since).await;
            // A commit that waits for room must not hold up the collection that makes it.
            drop(epoch_hold);
            match outcome {
                // A blob's tail is full, and the leader is weaving it.
                Err(error)
                    if error.kind() == ErrorKind::Busy && !backoff.has_expired(weave_timeout(&error, timeout)) =>
                {
                    backoff.pause().await;
                }
                Err(error) if error.kind() == ErrorKind::StaleEpoch && carried.take().is_some() => {
                    Box::pin(self.upload_declined(&mut commit)).await?;
                }
                // The horizon has passed the pages' epoch, but a sweep may not have taken them yet. A given id must get
                // past all the refusals that are stored from its earlier uses, however many they are.
                Err(error)
                    if error.kind() == ErrorKind::StaleEpoch
                        && (restamps < STALE_EPOCH_RETRIES || id.is_some() && !backoff.has_expired(timeout)) =>
                {
                    restamps += 1;
                    if restamps > STALE_EPOCH_RETRIES {
                        backoff.pause().await;
                    }
                    self.client().session().refresh(timeout).await?;
                    for content in &commit.contents {
                        content.uncommitted.restamp().await?;
                    }
                }
                result => return result,
            }
        }
    }

    /// Gives every write the oldest epoch of the commit's contents, which the leader checks against the horizon. The
    /// returned hold keeps that epoch valid while the commit is in flight, even if the contents are restamped
    /// meanwhile.
    fn fill_in_epoch(&self, commit: &mut Commit) -> Hold {
        let contents = commit.contents.iter().map(|content| &content.uncommitted);
        let oldest = Uncommitted::hold_oldest_epoch(contents, self.hold_current_epoch());
        for change in &mut commit.changes {
            if let Some(change::Action::Write(write)) = &mut change.action {
                write.epoch = oldest.epoch;
            }
        }
        oldest.hold
    }

    /// Stores a ticket's nodes, and reports the new root. A failure loses nothing: the commit stands, and the leader
    /// finishes the weave.
    async fn weave(self, ticket: proto::Ticket) {
        let weave = async {
            let woven = self.values().weave(ticket).await?;
            self.submit(Action::Woven(woven)).await
        };
        if let Err(error) = weave.await {
            tracing::debug!("a weave in volume {} is left to the leader: {error:#}", self.name());
        }
    }
}
