//! The lease of a mount, and the commits that are made under it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use blobweave_client::internal::ViewExt;
use blobweave_client::internal::{CommitExt, Lease, VolumeExt};
use blobweave_client::{Commit, Committed, Error, ErrorKind, Result, View, Volume};
use blobweave_core::id::LeaseId;
use tokio::sync::{Mutex, watch};

use crate::journal::{Journal, Key};
use crate::pipeline::Pipeline;

/// What a mount may do to its volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Reader,
    Writer,
    /// The only writer, until another host takes over.
    Attached,
    /// It shows a fixed version. A file that is opened for writing becomes a private copy, as if it had been removed.
    Scratch,
}

/// Every commit of a mount goes through here.
pub(crate) struct Committer {
    pub(crate) volume: Volume,
    pub(crate) journal: Arc<Journal>,
    pub(crate) pipeline: Pipeline,
    pub(crate) role: Role,
    defers: AtomicBool,
    /// A read-only mount has none until it takes a lock.
    lease: watch::Sender<Option<Lease>>,
    /// Held while a lease is taken or released.
    turn: Mutex<()>,
    released: AtomicBool,
    /// Every commit then requires the lease, which is never replaced.
    attachment: Option<Lease>,
    fenced: OnceLock<Error>,
}

impl Committer {
    /// With the lease that the journal names, if it does.
    pub(crate) async fn new(volume: Volume, journal: Journal, role: Role) -> Result<Self> {
        let resumed = journal.records.get(Key::Lease).map(|[number, ..]| volume.resume_lease(LeaseId(number)));
        let journal = Arc::new(journal);
        let pipeline = Pipeline::new(volume.clone(), journal.clone(), resumed.clone())?;
        pipeline.end().await;
        let lease = watch::Sender::new(resumed);
        let (turn, released, attachment, fenced, defers) = Default::default();
        let mut committer = Self { volume, journal, pipeline, role, defers, lease, turn, released, attachment, fenced };
        let attach = role == Role::Attached;
        if !committer.commits() {
            return Ok(committer);
        }
        let attached = async {
            let lease = committer.lease().await?;
            if attach && committer.journal.is_new {
                lease.attach().await?;
            }
            Ok(attach.then_some(lease))
        };
        match attached.await {
            Ok(attachment) => committer.attachment = attachment,
            Err(error) => {
                committer.give_up().await;
                return Err(error);
            }
        }
        Ok(committer)
    }

    fn commits(&self) -> bool {
        matches!(self.role, Role::Writer | Role::Attached)
    }

    /// While this is on, pending writes stay so, also through a sync. If the mount ends meanwhile, they are dropped.
    pub(crate) fn defer(&self, on: bool) {
        self.defers.store(on, Ordering::SeqCst);
    }

    pub(crate) fn defers(&self) -> bool {
        self.defers.load(Ordering::SeqCst)
    }

    /// Takes one if the mount has none.
    pub(crate) async fn lease(&self) -> Result<Lease> {
        let _turn = self.turn.lock().await;
        if let Some(lease) = self.held_lease() {
            return Ok(lease);
        } else if self.released.load(Ordering::SeqCst) {
            return Err(Error::new(ErrorKind::Fenced, "the volume has been unmounted: mount it again"));
        }
        let lease = self.volume.lease().await?;
        self.journal.records.put(Key::Lease, [lease.id().0]);
        self.lease.send_replace(Some(lease.clone()));
        Ok(lease)
    }

    pub(crate) fn held_lease(&self) -> Option<Lease> {
        self.lease.borrow().clone()
    }

    /// A view to read through, once it has all that the mount has answered for.
    pub(crate) async fn settled(&self, view: &View) -> View {
        self.pipeline.settle().await;
        self.held_lease().iter().fold(view.clone(), ViewExt::on_behalf_of)
    }

    /// Waits until the mount has one.
    pub(crate) async fn standing_lease(&self) -> Option<Lease> {
        self.lease.subscribe().wait_for(Option::is_some).await.ok()?.clone()
    }

    /// Replaces a lease that has been revoked. An attachment is lost for good: another host may have written since.
    pub(crate) async fn replace(&self, ended: &Lease) -> Result<()> {
        if self.released.load(Ordering::SeqCst) {
            return Ok(());
        } else if self.attachment.is_some() {
            return Err(self.fence());
        }
        self.lease.send_modify(|lease| drop(lease.take_if(|lease| lease.id() == ended.id())));
        self.lease().await.map(drop)
    }

    fn fence(&self) -> Error {
        let name = self.volume.name();
        let message = || format!("this host has lost its attachment of volume {name}: unmount it, and attach it anew");
        self.fenced.get_or_init(|| Error::new(ErrorKind::Fenced, message())).clone()
    }

    pub(crate) fn check_not_fenced(&self) -> Result<()> {
        self.fenced.get().cloned().map_or(Ok(()), Err)
    }

    /// Of all commits with one key, also those of earlier workers, one takes effect. The outcomes of the commit's own
    /// changes come last.
    pub(crate) async fn commit(&self, mut commit: Commit, once: Option<Key>) -> Result<Committed> {
        if !self.commits() {
            return Err(Error::new(ErrorKind::Invalid, "the mount is read-only: write through another"));
        } else if let Some(lease) = &self.attachment {
            commit = Commit::new().require_lease(lease).then(commit);
        }
        self.pipeline.settle().await;
        if let Some(id) = once.and_then(|key| self.journal.commit_id(key, self.volume.client())) {
            commit = commit.with_id(id);
        }
        let fences = |error: &Error| error.kind() == ErrorKind::Fenced && self.attachment.is_some();
        self.pipeline
            .commit(commit, self.held_lease().as_ref())
            .await
            .map_err(|error| if fences(&error) { self.fence() } else { error })
    }

    /// Ends the lease and removes the journal, once all is committed. A lease that cannot be released lapses.
    pub(crate) async fn give_up(&self) {
        self.pipeline.end().await;
        let _turn = self.turn.lock().await;
        if self.released.swap(true, Ordering::SeqCst) {
            return;
        }
        if let Some(lease) = self.lease.send_replace(None)
            && let Err(error) = lease.release().await
        {
            tracing::debug!("cannot release the lease on volume {}: {error:#}", self.volume.name());
        }
        if let Some(Err(error)) = self.journal.folder.as_ref().map(|folder| folder.remove()) {
            tracing::warn!("cannot remove the journal of a mount of volume {}: {error}", self.volume.name());
        }
    }
}
