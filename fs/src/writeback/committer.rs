//! The lease of a mount, and the one way by which its commits reach the cluster.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use blobweave_client::{Error, ErrorKind, Result};
use tokio::sync::{Mutex, watch};

use super::fragmentation::Fragmentation;
use super::journal::{Journal, Key};
use super::pipeline::Pipeline;
use crate::backend::{Commit, Committed, Lease, View, Volume};

/// What a mount may do to its volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Reader,
    Writer,
    /// The only writer of a block volume, until another host takes over.
    Attached,
    /// Shows a fixed version. A file that is opened for writing becomes a private copy, as if it had been removed.
    Scratch,
}

pub(crate) struct Committer {
    pub(crate) volume: Volume,
    pub(crate) journal: Arc<Journal>,
    pub(crate) pipeline: Pipeline,
    pub(crate) fragmentation: Fragmentation,
    pub(crate) role: Role,
    commits_deferred: AtomicBool,
    /// A read-only mount has no lease until it takes a lock.
    lease: watch::Sender<Option<Lease>>,
    /// Held while a lease is taken or released.
    lease_change: Mutex<()>,
    released: AtomicBool,
    /// The lease of an attached mount. Every commit requires it, and it is never replaced.
    attachment: Option<Lease>,
    /// Set once the attachment is known to be lost.
    fenced: OnceLock<Error>,
}

impl Committer {
    /// Resumes the lease that the journal names, if it names one, and commits what the last worker's pipeline held.
    pub(crate) async fn new(volume: Volume, journal: Journal, role: Role) -> Result<Self> {
        let resumed = journal.records.lease().map(|id| volume.resume_lease(id));
        let journal = Arc::new(journal);
        let pipeline = Pipeline::new(volume.clone(), journal.clone(), resumed.clone())?;
        pipeline.end_delegation().await;

        let mut committer = Self {
            fragmentation: Fragmentation::new(volume.options()),
            volume,
            journal,
            pipeline,
            role,
            commits_deferred: AtomicBool::new(false),
            lease: watch::Sender::new(resumed),
            lease_change: Mutex::default(),
            released: AtomicBool::new(false),
            attachment: None,
            fenced: OnceLock::new(),
        };
        if committer.may_commit()
            && let Err(error) = committer.acquire_write_access().await
        {
            committer.shut_down().await;
            return Err(error);
        }
        Ok(committer)
    }

    async fn acquire_write_access(&mut self) -> Result<()> {
        let lease = self.lease().await?;
        if self.role == Role::Attached {
            // A resumed mount is attached already, or else it must find out that it has been fenced.
            if self.journal.is_new {
                lease.attach().await?;
            }
            self.attachment = Some(lease);
        }
        Ok(())
    }

    fn may_commit(&self) -> bool {
        matches!(self.role, Role::Writer | Role::Attached)
    }

    /// While commits are deferred, writes stay pending even through an fsync. If the mount ends meanwhile, they are
    /// dropped.
    pub(crate) fn defer_commits(&self, deferred: bool) {
        self.commits_deferred.store(deferred, Ordering::SeqCst);
    }

    pub(super) fn defers_commits(&self) -> bool {
        self.commits_deferred.load(Ordering::SeqCst)
    }

    /// The mount's lease. It takes one from the cluster if the mount has none.
    pub(crate) async fn lease(&self) -> Result<Lease> {
        let _changing = self.lease_change.lock().await;
        if let Some(lease) = self.current_lease() {
            return Ok(lease);
        } else if self.released.load(Ordering::SeqCst) {
            return Err(Error::new(ErrorKind::Fenced, "the volume has been unmounted: mount it again"));
        }
        let lease = self.volume.take_lease().await?;
        self.journal.records.set_lease(lease.id());
        self.lease.send_replace(Some(lease.clone()));
        Ok(lease)
    }

    pub(crate) fn current_lease(&self) -> Option<Lease> {
        self.lease.borrow().clone()
    }

    /// Drains the pipeline, so that reads through the returned view see every name that the mount has acknowledged.
    pub(crate) async fn drained_view(&self, view: &View) -> View {
        self.pipeline.drain().await;
        view.on_behalf_of(self.current_lease())
    }

    pub(crate) async fn wait_for_lease(&self) -> Option<Lease> {
        self.lease.subscribe().wait_for(Option::is_some).await.ok()?.clone()
    }

    /// Replaces a lease that has been revoked. An attachment is lost for good: another host may have written since.
    pub(crate) async fn replace_lease(&self, ended: &Lease) -> Result<()> {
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

    /// Drains the pipeline, and then sends a commit to the cluster.
    ///
    /// Of all commits with one `idempotency_key`, those of earlier workers included, one takes effect. An attached
    /// mount puts a check of its lease before the caller's changes, so read the reply's outcomes from the end.
    pub(crate) async fn commit(&self, mut commit: Commit, idempotency_key: Option<Key>) -> Result<Committed> {
        if !self.may_commit() {
            return Err(Error::new(ErrorKind::Invalid, "the mount is read-only: write through another"));
        }
        if let Some(lease) = &self.attachment {
            let mut fenced = Commit::default();
            fenced.require_lease(lease.clone());
            fenced.extend(commit);
            commit = fenced;
        }

        self.pipeline.drain().await;
        // The cluster keeps the reply for as long as the commit's lease, so a lease that is being replaced is awaited.
        let lease = match self.current_lease() {
            None => Box::pin(self.lease()).await.ok(),
            current => current,
        };
        self.journal.identify(&mut commit, idempotency_key, lease, &self.volume);
        match self.pipeline.commit_unqueued(commit).await {
            Err(error) if error.kind() == ErrorKind::Fenced && self.attachment.is_some() => Err(self.fence()),
            result => result,
        }
    }

    /// Releases the lease and removes the journal. Call it once all is committed. A lease that cannot be released
    /// lapses.
    pub(crate) async fn shut_down(&self) {
        self.pipeline.end_delegation().await;
        let _changing = self.lease_change.lock().await;
        if self.released.swap(true, Ordering::SeqCst) {
            return;
        }
        if let Some(lease) = self.lease.send_replace(None)
            && let Err(error) = lease.release().await
        {
            tracing::debug!("cannot release the lease on volume {}: {error:#}", self.volume.name());
        }
        if let Some(dir) = &self.journal.dir
            && let Err(error) = dir.remove()
        {
            tracing::warn!("cannot remove the journal of a mount of volume {}: {error}", self.volume.name());
        }
    }
}
