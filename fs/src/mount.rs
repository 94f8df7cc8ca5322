//! A mount that is being served: flushing it, and its end.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blobweave_client::{Error, Result, Revision};
use blobweave_rpc::runtime;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::block::{Disk, FsType};
use crate::fuse::{self, Device, Point};
use crate::keeper::Link;
use crate::metrics;
use crate::system::FileSystem;

/// How long an unmount waits for programs that still use the mount, before it refuses their writes.
const GRACE: Duration = Duration::from_secs(2);

/// What a mount shows, and to whom.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Any but the newest is read-only.
    pub revision: Revision,
    pub read_only: bool,
    /// Lets in users other than the one who mounts.
    pub allow_other: bool,
    /// For the next worker, as [`Kept::label`](crate::Kept::label): whatever it needs to find the volume. Up to 8 KiB.
    pub label: String,
}

/// A mounted volume, or an attached block volume. Dropping it detaches it, without waiting for pending writes. For a
/// block volume that blocks, and needs the runtime's other threads.
pub struct Mount(pub(crate) Arc<Served>);

pub(crate) struct Served {
    pub(crate) system: Arc<FileSystem>,
    pub(crate) device: Device,
    pub(crate) point: Point,
    /// Of a block volume, once it is attached.
    pub(crate) disk: OnceLock<Disk>,
    /// The size that all of the disk's layers are known to have.
    pub(crate) grown_bytes: Mutex<Option<u64>>,
    /// The keeper, and the mount's id with it.
    kept: Option<(Link, u64)>,
    is_detached: AtomicBool,
    /// The kernel has let go, and what was pending then has been committed.
    ended: CancellationToken,
}

impl fmt::Debug for Mount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Mount").field("dir", &self.0.point.dir).finish_non_exhaustive()
    }
}

impl Served {
    pub(crate) fn new(system: FileSystem, device: Device, point: Point, kept: Option<(Link, u64)>) -> Self {
        let (disk, grown_bytes, is_detached, ended) = Default::default();
        Self { system: Arc::new(system), device, point, disk, grown_bytes, kept, is_detached, ended }
    }

    pub(crate) fn start(self) -> Result<Mount> {
        let (served, disconnected) = (Arc::new(self), CancellationToken::new());
        let started = fuse::serve(served.system.clone(), served.device.clone(), disconnected.clone());
        let mount = Mount(served.clone());
        tokio::spawn(async move {
            let _counted = metrics::count_mount();
            let _ending = served.ended.clone().drop_guard();
            tokio::spawn(served.clone().answer_requests(disconnected.clone()));
            tokio::join!(served.system.keep_up(&disconnected), served.system.committer.pipeline.run(&disconnected));
            // A failure is logged where it happens, and no descriptor is left to tell.
            drop(served.system.flush().await);
            served.give_up().await;
        });
        started.map(|()| mount).map_err(|error| Error::io("cannot start a thread for a mount", error))
    }

    /// In a task of its own, so that a caller who gives up does not cut a commit short.
    async fn flush(self: Arc<Self>) -> Result<()> {
        runtime::joined(tokio::spawn(async move { self.sync_disk().await.and(self.commit().await) }).await)
    }

    async fn commit(&self) -> Result<()> {
        // `syncfs` does not wait for FUSE, but the kernel must hand us a dirty page before it can forget it.
        for number in self.system.mappable() {
            self.device.purge_all(number).await;
        }
        self.system.flush().await
    }

    /// Flushes for every recall, and every tag and clone of the newest version, and replaces a lease that is revoked.
    async fn answer_requests(self: Arc<Self>, ended: CancellationToken) {
        let committer = &self.system.committer;
        while let Some(Some(lease)) = ended.run_until_cancelled(committer.standing_lease()).await {
            while let Some(Some(_request)) = ended.run_until_cancelled(lease.flush_wanted()).await {
                if let Err(error) = committer.pipeline.yield_for(self.clone().flush()).await {
                    tracing::warn!("a snapshot lacks writes that have failed: {error:#}");
                }
            }
            if let Some(Err(error)) = ended.run_until_cancelled(committer.replace(&lease)).await {
                return tracing::warn!("a mount is left without a lease: {error:#}");
            }
        }
    }

    pub(crate) async fn give_up(&self) {
        self.system.committer.give_up().await;
        self.leave_keeper().await;
    }

    async fn leave_keeper(&self) {
        if let Some((link, id)) = &self.kept {
            link.forget(*id).await;
        }
    }

    /// Blocks.
    pub(crate) fn detach(&self) -> Result<()> {
        let detached = match self.disk.get() {
            Some(_) if self.is_detached.swap(true, Ordering::SeqCst) => Ok(()),
            Some(disk) => self.detach_disk(*disk),
            None => self.point.detach(&self.device),
        };
        detached.map_err(|error| Error::io(format!("cannot unmount {}", self.point.dir.display()), error))
    }

    async fn unmount(self: Arc<Self>) -> Result<()> {
        let (committed, served) = (self.clone().flush().await, self.clone());
        if self.disk.get().is_some() {
            // Unmounting waits for this very mount. With no keeper, the kernel ends that wait if we are killed.
            self.leave_keeper().await;
        }
        let detached = runtime::blocking(move || served.detach()).await;
        drop(tokio::time::timeout(GRACE, self.ended.cancelled()).await);
        // Stores into mappings reach us as writes, so they have to come first.
        let committed = self.commit().await.and(committed);
        self.system.make_read_only();
        let committed = self.system.flush().await.and(committed);
        self.give_up().await;
        committed.and(detached)
    }
}

impl Mount {
    /// Commits all that was written before the call, synced or not.
    pub async fn flush(&self) -> Result<()> {
        self.0.clone().flush().await
    }

    /// The loop device of a block volume.
    pub fn device(&self) -> Option<PathBuf> {
        self.0.disk.get().map(|disk| disk.path())
    }

    /// The file system on a block volume, unless it is raw.
    pub fn fs_type(&self) -> Option<FsType> {
        self.0.disk.get()?.fs_type
    }

    /// Grows a block volume's device and file system to the size that the volume has now, and returns that. A shared
    /// volume needs none of it, and gives 0.
    pub async fn grow(&self) -> Result<u64> {
        let (served, Some(&disk)) = (self.0.clone(), self.0.disk.get()) else { return Ok(0) };
        runtime::joined(tokio::spawn(async move { served.grow_disk(disk).await }).await)
    }

    /// Gives the root of a block volume's file system a group, and adds `bits` to its mode. Doing that directly could
    /// leave this process waiting for itself.
    pub async fn set_group(&self, group: u32, bits: u32) -> Result<()> {
        let Some(&disk) = self.0.disk.get() else { return Ok(()) };
        self.0.set_group(disk, group, bits).await
    }

    /// Whether another host has taken over its block volume, as far as this one has heard.
    pub fn is_fenced(&self) -> bool {
        self.0.system.committer.check_not_fenced().is_err()
    }

    /// Frees the directory, also if it fails, and returns once all that was written is durable. Programs that still
    /// use the mount can go on reading while this process lasts.
    pub async fn unmount(self) -> Result<()> {
        runtime::joined(tokio::spawn(self.0.clone().unmount()).await)
    }

    /// Leaves the mount to the next worker, with all that is pending. End the process next, by
    /// [`std::process::exit`]: a runtime that shuts down would fail the calls that it cuts short.
    pub async fn leave(self) {
        if let Some((link, _)) = &self.0.kept {
            link.await_keeper().await;
        }
        std::mem::forget(self);
    }

    /// Waits until someone else has unmounted it, and what was pending is committed.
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
