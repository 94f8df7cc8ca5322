//! A mount that a worker serves: its background work, flushing it, and its end.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobweave_client::{Error, Result, Revision};
use blobweave_rpc::runtime;
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::link::KeeperLink;
use super::metrics;
use crate::base::{MountId, SelinuxContext};
use crate::block::{BlockStack, Disk, FsType};
use crate::fuse::{self, Device, MountPoint};
use crate::vfs::FileSystem;

/// How long an unmount waits for programs that still use the mount, before it refuses their writes.
const GRACE: Duration = Duration::from_secs(2);

/// What a mount shows, and to whom.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Any revision but the newest is read-only.
    pub revision: Revision,
    pub read_only: bool,
    /// Lets in users other than the one who mounts.
    pub allow_other: bool,
    /// Leaves locks to the kernel, so that they hold only among the users of this mount.
    pub local_locks: bool,
    pub selinux_context: Option<SelinuxContext>,
    /// For the next worker, as [`Kept::label`](crate::Kept::label): whatever it needs to find the volume. Up to 8 KiB.
    pub label: String,
}

/// A mounted volume, or an attached block volume. Dropping it detaches it, without waiting for pending writes. For a
/// block volume that blocks, and needs the runtime's other threads.
pub struct Mount(pub(super) Arc<ServedMount>);

pub(super) struct ServedMount {
    id: MountId,
    pub(super) fs: Arc<FileSystem>,
    pub(super) device: Device,
    pub(super) point: MountPoint,
    pub(super) block: Arc<BlockStack>,
    keeper: Option<KeeperLink>,
    disk_is_detached: AtomicBool,
    /// Cancelled once the kernel has let go, and what was pending then has been committed.
    ended: CancellationToken,
}

impl fmt::Debug for Mount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Mount").field("dir", &self.0.point.dir).finish_non_exhaustive()
    }
}

impl ServedMount {
    pub(super) fn new(
        id: MountId,
        fs: Arc<FileSystem>,
        device: Device,
        point: MountPoint,
        disk: Option<Disk>,
        keeper: Option<KeeperLink>,
    ) -> Self {
        let block = Arc::new(BlockStack::new(fs.clone(), device.clone(), point.dir.clone(), disk));
        Self {
            id,
            fs,
            device,
            point,
            block,
            keeper,
            disk_is_detached: AtomicBool::new(false),
            ended: CancellationToken::new(),
        }
    }

    /// Starts to serve the kernel's requests, and the mount's background work.
    pub(super) fn start(self) -> Result<Mount> {
        let served = Arc::new(self);
        let disconnected = CancellationToken::new();
        let started = fuse::serve(served.fs.clone(), served.device.clone(), disconnected.clone());
        let mount = Mount(served.clone());
        tokio::spawn(async move {
            let _counted = metrics::count_mount();
            let _ending = served.ended.clone().drop_guard();
            tokio::spawn(served.clone().answer_flush_requests(disconnected.clone()));
            served.fs.run_background_work(&disconnected).await;
            // A failure is logged where it happens, and no descriptor is left to report it to.
            drop(served.fs.flush().await);
            served.fs.rewrite_at_end(GRACE * 3 / 4).await;
            served.shut_down().await;
        });
        started.map(|()| mount).map_err(|error| Error::io("cannot start a thread for a mount", error))
    }

    async fn answer_flush_requests(self: Arc<Self>, ended: CancellationToken) {
        self.fs.answer_flush_requests(&ended, || self.clone().flush()).await;
    }

    /// Runs in a task of its own, so that a caller who gives up does not cut a commit short.
    async fn flush(self: Arc<Self>) -> Result<()> {
        runtime::flatten_join(
            tokio::spawn(async move { self.block.sync().await.and(self.commit_with_mappings().await) }).await,
        )
    }

    async fn commit_with_mappings(&self) -> Result<()> {
        // `syncfs` does not wait for FUSE, but the kernel must hand us a dirty page before it can invalidate it.
        for number in self.fs.mappable_files() {
            self.device.invalidate_file(number).await;
        }
        self.fs.flush().await
    }

    /// Releases the lease, removes the journal, and has the keeper forget the mount.
    pub(super) async fn shut_down(&self) {
        self.fs.committer.shut_down().await;
        self.leave_keeper().await;
    }

    async fn leave_keeper(&self) {
        if let Some(keeper) = &self.keeper {
            keeper.forget(self.id).await;
        }
    }

    /// Blocks. Frees the mount's directory.
    pub(super) fn detach(&self) -> Result<()> {
        let detached = match self.block.disk() {
            Some(_) if self.disk_is_detached.swap(true, Ordering::SeqCst) => Ok(()),
            Some(disk) => self.block.detach(disk),
            None => self.point.unmount(&self.device),
        };
        detached.map_err(|error| Error::io(format!("cannot unmount {}", self.point.dir.display()), error))
    }

    async fn unmount(self: Arc<Self>) -> Result<()> {
        let committed = self.clone().flush().await;
        let served = self.clone();
        if self.block.disk().is_some() {
            // Unmounting waits for this very mount. With no keeper, the kernel ends that wait if we are killed.
            self.leave_keeper().await;
        }
        let detached = runtime::blocking(move || served.detach()).await;
        drop(tokio::time::timeout(GRACE, self.ended.cancelled()).await);

        // Stores into mappings reach us as writes, so they have to come first.
        let committed = self.commit_with_mappings().await.and(committed);
        self.fs.make_read_only();
        let committed = self.fs.flush().await.and(committed);
        self.shut_down().await;
        committed.and(detached)
    }
}

// The public futures are boxed, so that they are compiled in this crate and not in each caller's.
impl Mount {
    /// Commits all that was written before the call, synced or not.
    pub fn flush(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.clone().flush())
    }

    /// The loop device of a block volume.
    pub fn device(&self) -> Option<PathBuf> {
        self.0.block.disk().map(Disk::path)
    }

    /// The file system on a block volume, unless it is raw.
    pub fn fs_type(&self) -> Option<FsType> {
        self.0.block.disk()?.fs_type
    }

    /// Grows a block volume's device and file system to the size that the volume has now, and returns that. A shared
    /// volume needs none of it, and gives 0.
    pub fn grow(&self) -> BoxFuture<'_, Result<u64>> {
        let block = self.0.block.clone();
        Box::pin(async move {
            let Some(disk) = block.disk() else { return Ok(0) };
            runtime::flatten_join(tokio::spawn(async move { block.grow(disk).await }).await)
        })
    }

    /// Gives all files of a block volume's file system to a group, as Kubernetes' `fsGroup` does. With
    /// `trusts_root`, a root directory that needs no change is taken to speak for the rest. Doing that directly could
    /// leave this process waiting for itself.
    pub fn give_to_group(&self, group: u32, trusts_root: bool) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let Some(disk) = self.0.block.disk() else { return Ok(()) };
            self.0.block.give_to_group(disk, group, trusts_root).await
        })
    }

    /// Whether another host has taken over the block volume, as far as this host knows.
    pub fn is_fenced(&self) -> bool {
        self.0.fs.committer.check_not_fenced().is_err()
    }

    /// Frees the directory, also if it fails, and returns once all that was written is durable. Programs that still
    /// use the mount can go on reading while this process lasts.
    pub fn unmount(self) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let unmounted = runtime::flatten_join(tokio::spawn(self.0.clone().unmount()).await);
            drop(self);
            unmounted
        })
    }

    /// Leaves the mount to the next worker, with all that is pending. End the process next, by
    /// [`std::process::exit`]: a runtime that shuts down would fail the calls that it cuts short.
    pub async fn leave(self) {
        if let Some(keeper) = &self.0.keeper {
            keeper.wait_for_keeper().await;
        }
        std::mem::forget(self);
    }

    /// Waits until someone else has unmounted the mount, and what was pending is committed.
    pub async fn ended(&self) {
        self.0.ended.cancelled().await;
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = self.0.detach() {
            tracing::warn!("{error:#}");
        }
    }
}
