//! The lease of a writable mount, and the commits that are made under it.

use std::sync::OnceLock;

use blobweave_client::{Commit, Committed, Error, ErrorKind, Lease, Result, Volume};
use parking_lot::Mutex;

/// Every commit of a mount goes through here.
pub(crate) struct Committer {
    pub(crate) volume: Volume,
    /// `None` for a read-only mount, and once it is released.
    lease: Mutex<Option<Lease>>,
    /// The lease that every commit requires. It is never replaced.
    attachment: Option<Lease>,
    fenced: OnceLock<Error>,
}

impl Committer {
    pub(crate) async fn new(volume: Volume, writable: bool, attach: bool) -> Result<Self> {
        let lease = if writable { Some(volume.lease().await?) } else { None };
        let attachment = lease.clone().filter(|_| attach);
        let committer = Self { volume, lease: Mutex::new(lease), attachment, fenced: OnceLock::new() };
        if let Some(lease) = &committer.attachment
            && let Err(error) = lease.attach().await
        {
            committer.release().await;
            return Err(error);
        }
        Ok(committer)
    }

    pub(crate) fn lease(&self) -> Option<Lease> {
        self.lease.lock().clone()
    }

    /// Replaces a lease that has been revoked. An attachment is lost for good: another host may have written since.
    pub(crate) async fn replace(&self, ended: &Lease) -> Result<()> {
        let is_ended = |lease: &Option<Lease>| lease.as_ref().is_some_and(|lease| lease.number() == ended.number());
        if !is_ended(&self.lease.lock()) {
            return Ok(());
        } else if self.attachment.is_some() {
            return Err(self.fence());
        }
        let new = self.volume.lease().await?;
        {
            let mut lease = self.lease.lock();
            if is_ended(&lease) {
                *lease = Some(new);
                return Ok(());
            }
        }
        new.release().await
    }

    fn fence(&self) -> Error {
        let name = self.volume.name();
        let message = || format!("this host has lost its attachment of volume {name}: unmount it, and attach it anew");
        self.fenced.get_or_init(|| Error::new(ErrorKind::Fenced, message())).clone()
    }

    pub(crate) fn check_not_fenced(&self) -> Result<()> {
        self.fenced.get().cloned().map_or(Ok(()), Err)
    }

    /// The outcomes of the commit's own changes come last.
    pub(crate) async fn commit(&self, commit: Commit) -> Result<Committed> {
        let Some(lease) = &self.attachment else { return self.volume.commit(commit).await };
        let committed = self.volume.commit(Commit::new().require_lease(lease).then(commit)).await;
        committed.map_err(|error| if error.kind() == ErrorKind::Fenced { self.fence() } else { error })
    }

    /// A lease that cannot be released lapses.
    pub(crate) async fn release(&self) {
        let Some(lease) = self.lease.lock().take() else { return };
        if let Err(error) = lease.release().await {
            tracing::debug!("cannot release the lease on volume {}: {error:#}", self.volume.name());
        }
    }
}
