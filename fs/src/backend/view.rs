//! A view of a volume's names and attributes, together with the lease that it reads under.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_client::{Error, ErrorKind, InodeId, Result, Version};
use bytes::Bytes;
use futures::FutureExt;

use super::answers::RememberingView;
use super::{Attributes, Blob, Lease, Listing, Placed, Response, Target, ViewApi};
use crate::base::MemoryPool;

#[derive(Clone)]
pub(crate) struct View {
    api: Arc<dyn ViewApi>,
    lease: Option<Lease>,
}

impl View {
    pub(super) fn new(api: impl ViewApi + 'static) -> Self {
        Self { api: Arc::new(api), lease: None }
    }

    /// The same view. If it shows one version, it remembers its answers as far as `pool` has room.
    pub(crate) fn remembering(self, pool: &Arc<MemoryPool>) -> Self {
        match self.version() {
            Some(_) => Self { api: Arc::new(RememberingView::new(self.api, pool.empty_reservation())), ..self },
            None => self,
        }
    }

    /// The same view, whose reads do not recall the write delegation of `lease`.
    pub(crate) fn on_behalf_of(&self, lease: Option<Lease>) -> Self {
        Self { api: self.api.clone(), lease }
    }

    /// `None` if the view follows the newest version.
    pub(crate) fn version(&self) -> Option<Version> {
        self.api.version()
    }

    pub(crate) fn stat(&self, target: impl Into<Target>) -> impl Future<Output = Result<Attributes>> + Send {
        let missing = || Error::new(ErrorKind::Internal, "the reply to a stat lacks attributes");
        self.stat_placed(target, None).map(move |placed| placed?.attributes.ok_or_else(missing))
    }

    /// Also tells where `probe` leads in the same version, even if the target is missing. Without a probe it tells a
    /// directory's parent.
    pub(crate) fn stat_placed(&self, target: impl Into<Target>, probe: Option<Target>) -> Response<'_, Placed> {
        self.api.stat(target.into(), probe, self.lease.as_ref())
    }

    pub(crate) fn open(&self, target: impl Into<Target>) -> Response<'_, Blob> {
        self.api.open(target.into(), self.lease.as_ref())
    }

    /// Like [`Self::stat_placed`], and also opens the target if it is a blob and that takes no further call.
    pub(crate) fn open_placed(&self, target: Target, probe: Option<Target>) -> Response<'_, (Placed, Option<Blob>)> {
        self.api.open_placed(target, probe, self.lease.as_ref())
    }

    /// One page of the entries whose names sort after `after`.
    pub(crate) fn list(&self, directory: InodeId, after: Bytes) -> Response<'_, Listing> {
        self.api.list(directory.into(), after, self.lease.as_ref())
    }

    pub(crate) fn xattrs(&self, inode: InodeId) -> Response<'_, BTreeMap<Bytes, Bytes>> {
        self.api.xattrs(inode.into(), self.lease.as_ref())
    }
}
