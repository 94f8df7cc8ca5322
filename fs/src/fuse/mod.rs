//! The FUSE adapter.

mod convert;
mod refusals;
mod requests;
mod session;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Waker};

use fuser::{INodeNo, Notifier};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

pub(crate) use self::session::Connection;
use crate::inode::Number;
use crate::system::FileSystem;

/// The bytes of write requests that one mount holds at a time. Further ones wait in the kernel.
const INCOMING_BYTES: usize = 16 << 20;

struct Adapter {
    system: Arc<FileSystem>,
    runtime: Handle,
    cache: KernelCache,
    incoming: Arc<Semaphore>,
}

impl Adapter {
    fn new(system: Arc<FileSystem>, cache: KernelCache) -> Self {
        Self { system, runtime: Handle::current(), cache, incoming: Arc::new(Semaphore::new(INCOMING_BYTES)) }
    }

    /// Starts a request on the thread that read it, and gives it a task only if it has to wait. A gathered write, or
    /// a read that was fetched ahead, is thus answered without a change of thread.
    fn serve<F: Future<Output = ()> + Send + 'static>(&self, request: impl FnOnce(Arc<FileSystem>) -> F) {
        let _runtime = self.runtime.enter();
        let mut request = Box::pin(request(self.system.clone()));
        if request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(request);
        }
    }
}

/// Tells the kernel to forget things. That fails only when it has forgotten them already, or the mount has ended.
#[derive(Clone, Default)]
pub(crate) struct KernelCache(Arc<OnceLock<Notifier>>);

impl KernelCache {
    fn purge_attributes(&self, inode: INodeNo) {
        self.purge(inode, -1, 0);
    }

    /// The kernel first waits for reads of those bytes, which we must go on serving.
    async fn purge_bytes(&self, inode: INodeNo, range: Range<u64>) {
        let cache = self.clone();
        let purge = move || cache.purge(inode, range.start as i64, (range.end - range.start) as i64);
        drop(tokio::task::spawn_blocking(purge).await);
    }

    /// The kernel first writes back the pages that are dirty.
    pub(crate) async fn purge_all(&self, number: Number) {
        self.purge_bytes(INodeNo(number.0), 0..0).await;
    }

    fn purge(&self, inode: INodeNo, offset: i64, length: i64) {
        if let Some(Err(error)) = self.0.get().map(|notifier| notifier.inval_inode(inode, offset, length)) {
            tracing::debug!("cannot purge the kernel's cache of inode {}: {error}", inode.0);
        }
    }
}
