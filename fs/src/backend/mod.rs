//! What a mount needs from its cluster, as traits. [`sdk`] implements them over the SDK, and `memory` for unit tests.
//!
//! The SDK's replies cannot be built outside it and its commits cannot be read, so this layer has plain types for both.
//! The methods mean what the SDK's methods of the same names do. Dynamic dispatch costs an allocation for each call to
//! the cluster, and copies no data.

mod answers;
mod commit;
#[cfg(test)]
pub(crate) mod memory;
pub(crate) mod sdk;
mod types;
mod view;

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use blobweave_client::internal::RequestId;
use blobweave_client::{Error, ErrorKind, InodeId, Result, Revision, Version, VolumeOptions};
use blobweave_core::id::LeaseId;
use bytes::Bytes;
use futures::future::BoxFuture;

pub(crate) use self::commit::{Action, Commit, Committed, Create};
pub(crate) use self::types::{
    Attributes, ConflictingLock, DirEntry, Listing, Lock, Placed, Probed, Rewrite, Target, VolumeUsage,
};
pub(crate) use self::view::View;

pub(crate) type Volume = Arc<dyn VolumeApi>;
pub(crate) type Blob = Arc<dyn BlobApi>;
pub(crate) type Content = Arc<dyn ContentApi>;
pub(crate) type Writer = Box<dyn WriterApi>;
pub(crate) type Lease = Arc<dyn LeaseApi>;
/// The cluster's request to commit all that has been written so far. Dropping it says that this is done.
pub(crate) type FlushRequest = Box<dyn Send>;
pub(crate) type Response<'a, T> = BoxFuture<'a, Result<T>>;

/// One volume of a cluster.
pub(crate) trait VolumeApi: Send + Sync {
    fn name(&self) -> &str;
    fn options(&self) -> &VolumeOptions;
    fn usage(&self) -> Response<'_, VolumeUsage>;
    /// The free space of all providers together, before replication.
    fn cluster_free_bytes(&self) -> Response<'_, u64>;

    /// A view in which each call sees the newest version.
    fn head(&self) -> View;
    /// A view of one version, which is kept from garbage collection for as long as the view exists.
    fn at(&self, revision: Revision) -> Response<'_, View>;

    /// A writer of content that is meant for `offset`. The offset only aligns its pages.
    fn writer(&self, offset: u64) -> Writer;
    fn upload(&self, offset: u64, data: Bytes) -> Response<'_, Content>;
    /// A range of a blob as content, without moving its data.
    fn copy<'a>(&'a self, blob: &'a Blob, range: Range<u64>) -> Response<'a, Content>;
    fn concat<'a>(&'a self, parts: &'a [Content]) -> Response<'a, Content>;

    /// A fresh id for [`Commit::id`].
    fn request_id(&self) -> RequestId;
    fn commit(&self, commit: Commit) -> Response<'_, Committed>;
    /// Returns how many ranges it has rewritten.
    fn rewrite<'a>(&'a self, rewrite: Rewrite, lease: Option<&'a Lease>) -> Response<'a, usize>;

    /// Ids for [`Create::unnamed_inode`].
    fn reserve_inodes(&self) -> Response<'_, Range<u64>>;

    fn take_lease(&self) -> Response<'_, Lease>;
    /// Goes on renewing a lease that an earlier worker took.
    fn resume_lease(&self, id: LeaseId) -> Lease;
}

/// Names and attributes, at one version or at the newest. Callers use it through [`View`].
///
/// A read that names a lease does not recall that lease's own write delegation.
pub(crate) trait ViewApi: Send + Sync {
    /// `None` if the view follows the newest version.
    fn version(&self) -> Option<Version>;
    fn stat<'a>(&'a self, target: Target, probe: Option<Target>, lease: Option<&'a Lease>) -> Response<'a, Placed>;
    fn open<'a>(&'a self, target: Target, lease: Option<&'a Lease>) -> Response<'a, Blob>;
    fn list<'a>(&'a self, target: Target, after: Bytes, lease: Option<&'a Lease>) -> Response<'a, Listing>;
    fn xattrs<'a>(&'a self, target: Target, lease: Option<&'a Lease>) -> Response<'a, BTreeMap<Bytes, Bytes>>;

    /// Like `stat`. A view that can open a blob in the same call does so.
    fn open_placed<'a>(
        &'a self,
        target: Target,
        probe: Option<Target>,
        lease: Option<&'a Lease>,
    ) -> Response<'a, (Placed, Option<Blob>)> {
        Box::pin(async move { Ok((self.stat(target, probe, lease).await?, None)) })
    }
}

/// One version of one file. Its bytes are kept from garbage collection for as long as it exists.
pub(crate) trait BlobApi: Any + Send + Sync {
    fn attributes(&self) -> &Attributes;
    /// The version of the volume that the blob was opened at.
    fn version(&self) -> Version;
    /// How many extents the blob has in memory, beside the root of its tree.
    fn tail_extents(&self) -> usize;
    fn read(&self, offset: u64, length: u64) -> Response<'_, Bytes>;
    /// The first position from `offset` on that is not in a hole, if there is one.
    fn next_data(&self, offset: u64) -> Response<'_, Option<u64>>;
    /// The first position from `offset` on that is in a hole, or else the blob's end.
    fn next_hole(&self, offset: u64) -> Response<'_, u64>;

    fn size(&self) -> u64 {
        self.attributes().size
    }
}

/// Bytes that are on the stores and in no version yet.
pub(crate) trait ContentApi: Any + Send + Sync {
    fn length(&self) -> u64;
    fn slice(&self, range: Range<u64>) -> Content;
    fn read_all(&self) -> Response<'_, Bytes>;
}

/// Streams bytes to the stores. It may keep back up to a page until more bytes, a `skip` or `finish` come.
pub(crate) trait WriterApi: Send + Sync {
    fn write(&mut self, data: Bytes) -> Response<'_, ()>;
    /// Leaves a hole.
    fn skip(&mut self, length: u64) -> Response<'_, ()>;
    fn finish(self: Box<Self>) -> Response<'static, Content>;
}

/// What a mount holds its locks, its attachment and its write delegation under. It is renewed while it exists.
pub(crate) trait LeaseApi: Any + Send + Sync {
    fn id(&self) -> LeaseId;
    /// Waits until the cluster wants a flush. It gives `None` once the lease has ended.
    fn next_flush_request(&self) -> BoxFuture<'_, Option<FlushRequest>>;
    fn release(&self) -> Response<'_, ()>;
    /// Makes the volume refuse all commits but those under this lease.
    fn attach(&self) -> Response<'_, ()>;

    /// Keeps a version for the sake of a removed file, also while the mount is away. `None` ends the file's hold.
    fn hold_version(&self, inode: InodeId, version: Option<Version>) -> Response<'_, ()>;

    /// Takes the write delegation, and gives ids for new inodes. With `renew` it only takes more ids, and only if the
    /// delegation has had no break. It gives `None` if the cluster refuses.
    fn acquire_delegation(&self, renew: bool) -> Response<'_, Option<Range<u64>>>;
    fn return_delegation(&self) -> Response<'_, ()>;

    /// Sets or clears a lock without waiting, or gives the lock that is in the way.
    fn try_lock(&self, lock: Lock) -> Response<'_, Option<ConflictingLock>>;
    fn test_lock(&self, lock: Lock) -> Response<'_, Option<ConflictingLock>>;
    /// Waits until no other lock is in the way, without setting this one. The future may be dropped at any time.
    fn wait_until_free(&self, lock: Lock) -> Response<'_, ()>;
}

/// Gives an implementation its own type back. A mount has one backend, so a failure is a bug.
fn downcast<T: Any>(object: &dyn Any) -> Result<&T> {
    object.downcast_ref().ok_or_else(|| Error::new(ErrorKind::Internal, "a mount has mixed two backends"))
}
