//! Committing all that was written to a mount, wherever it still is.

use std::fmt;
use std::sync::Arc;

use blobweave_client::Result;
use blobweave_client::wire::runtime;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::fuse::Device;
use crate::system::FileSystem;

/// Runs before a mount is flushed, to push down what a layer above it still holds.
#[derive(Clone)]
pub struct FlushHook(Arc<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>);

impl FlushHook {
    pub fn new<F: Future<Output = ()> + Send + 'static>(hook: impl Fn() -> F + Send + Sync + 'static) -> Self {
        Self(Arc::new(move || hook().boxed()))
    }
}

impl fmt::Debug for FlushHook {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("FlushHook")
    }
}

#[derive(Clone)]
pub(crate) struct Flusher {
    pub(crate) system: Arc<FileSystem>,
    pub(crate) device: Device,
    pub(crate) hook: Option<FlushHook>,
}

impl Flusher {
    pub(crate) async fn flush(&self) -> Result<()> {
        if let Some(FlushHook(hook)) = &self.hook {
            hook().await;
        }
        self.flush_without_hook().await
    }

    /// In a task of its own, so that a caller who gives up does not cut a commit short.
    pub(crate) async fn flush_without_hook(&self) -> Result<()> {
        let Self { system, device, .. } = self.clone();
        let flush = async move {
            // `syncfs` does not wait for FUSE, but the kernel must hand us a dirty page before it can forget it.
            for number in system.mappable() {
                device.purge_all(number).await;
            }
            system.flush().await
        };
        runtime::joined(tokio::spawn(flush).await)
    }

    /// Flushes for every tag and clone of the newest version, and replaces a lease that is revoked.
    pub(crate) async fn answer_requests(self, ended: CancellationToken) {
        let committer = &self.system.committer;
        while let Some(Some(lease)) = ended.run_until_cancelled(committer.standing_lease()).await {
            while let Some(Some(_request)) = ended.run_until_cancelled(lease.flush_wanted()).await {
                // A failure is logged where it happens, and kept for the file's descriptors.
                drop(self.flush().await);
            }
            if let Some(Err(error)) = ended.run_until_cancelled(committer.replace(&lease)).await {
                return tracing::warn!("a mount is left without a lease: {error:#}");
            }
        }
    }
}
