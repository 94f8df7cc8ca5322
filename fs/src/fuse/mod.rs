//! The FUSE adapter.
//!
//! It reads the kernel's messages itself. Locks need to tell `flock` from `fcntl` and to hear of signals, and a mount
//! that outlives its worker must leave a request unanswered rather than fail it. The `fuser` crate does none of these.

mod attributes;
mod device;
mod errno;
mod files;
mod locks;
mod names;
mod point;
mod wire;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::{io, thread};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub(crate) use self::device::Device;
pub(crate) use self::point::Point;
use self::wire::{Out, Request, op};
use crate::inode::Number;
use crate::journal::Call;
use crate::system::FileSystem;

/// The bytes of write requests that one mount holds at a time. Further ones wait in the kernel.
const INCOMING_BYTES: usize = 16 << 20;
/// The bytes of read requests that it serves at a time.
const OUTGOING_BYTES: usize = 16 << 20;

type Answer = Result<Bytes, Errno>;
const DONE: Answer = Ok(Bytes::new());

impl From<Out> for Answer {
    fn from(out: Out) -> Self {
        Ok(out.0.into())
    }
}

struct Adapter {
    system: Arc<FileSystem>,
    device: Device,
    incoming: Arc<Semaphore>,
    outgoing: Semaphore,
    /// The calls that wait for a lock. A signal ends no other.
    waiters: Mutex<HashMap<Call, CancellationToken>>,
}

/// Serves on a thread of its own and on the current runtime. `ended` is cancelled when the kernel lets go.
pub(crate) fn serve(system: Arc<FileSystem>, device: Device, ended: CancellationToken) -> io::Result<()> {
    let (incoming, outgoing) = (Arc::new(Semaphore::new(INCOMING_BYTES)), Semaphore::new(OUTGOING_BYTES));
    let adapter = Arc::new(Adapter { system, device, incoming, outgoing, waiters: Mutex::default() });
    let (runtime, ended) = (Handle::current(), ended.drop_guard());
    let serve = move || {
        let (_runtime, _ended, mut buffer) = (runtime.enter(), ended, Device::buffer());
        loop {
            match adapter.device.receive(&mut buffer) {
                Ok(Some(request)) => adapter.take(request),
                Ok(None) => break,
                Err(error) => break tracing::error!("a mount has lost its connection to the kernel: {error}"),
            }
        }
        adapter.waiters.lock().values().for_each(CancellationToken::cancel);
    };
    thread::Builder::new().name("mount".into()).spawn(serve).map(drop)
}

impl Adapter {
    /// The kernel expects no answer to the first three.
    fn take(self: &Arc<Self>, mut request: Request) {
        match request.op {
            op::FORGET => self.system.forget(request.number, request.u64()),
            op::BATCH_FORGET => {
                let [count, _] = request.u32s();
                (0..count).for_each(|_| self.system.forget(Number(request.u64()), request.u64()));
            }
            op::INTERRUPT => {
                self.waiters.lock().get(&wire::call(request.u64())).into_iter().for_each(CancellationToken::cancel);
            }
            _ => self.start(request),
        }
    }

    /// Starts a request on the thread that read it, and gives it a task only if it has to wait. A gathered write, or
    /// a read that was fetched ahead, is thus answered without a change of thread.
    fn start(self: &Arc<Self>, request: Request) {
        let (adapter, unique, call) = (self.clone(), request.unique, request.call());
        let work = AssertUnwindSafe(self.clone().dispatch(request)).catch_unwind();
        let mut served = Box::pin(async move {
            let answer = work.await.unwrap_or(Err(Errno::IO));
            adapter.device.reply(unique, answer.as_deref().map_err(|errno| *errno));
            adapter.system.committer.journal.answered(call);
        });
        if served.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            tokio::spawn(served);
        }
    }

    fn dispatch(self: Arc<Self>, request: Request) -> BoxFuture<'static, Answer> {
        macro_rules! by {
            ($method:ident $(, $more:expr)?) => {
                async move { self.$method(request $(, $more)?).await }.boxed()
            };
        }
        match request.op {
            op::LOOKUP => by!(lookup),
            op::READLINK => by!(read_link),
            op::SYMLINK | op::MKNOD | op::MKDIR => by!(make),
            op::LINK => by!(link),
            op::UNLINK | op::RMDIR => by!(remove),
            op::RENAME | op::RENAME2 => by!(rename),
            op::OPENDIR => by!(open_directory),
            op::READDIR | op::READDIRPLUS => by!(list),
            op::RELEASEDIR => by!(release_directory),
            // Every change to a directory was durable when it returned.
            op::FSYNCDIR => ready(DONE).boxed(),
            op::GETATTR => by!(stat),
            op::SETATTR => by!(set_attributes),
            op::STATFS => by!(usage),
            op::GETXATTR | op::LISTXATTR => by!(get_xattrs),
            op::SETXATTR | op::REMOVEXATTR => by!(set_xattr),
            op::OPEN => by!(open),
            op::CREATE => by!(create),
            op::READ => by!(read),
            op::WRITE => {
                let room = self.incoming.clone().acquire_many_owned(request.data.len() as u32);
                let room = futures::executor::block_on(room).ok();
                by!(write, room)
            }
            op::FALLOCATE => by!(allocate),
            op::LSEEK => by!(seek),
            op::COPY_FILE_RANGE => by!(copy),
            op::FLUSH | op::FSYNC | op::RELEASE => by!(finish),
            op::GETLK => by!(test_lock),
            op::SETLK | op::SETLKW => by!(set_lock),
            op::IOCTL => ready(Err(Errno::NOTTY)).boxed(),
            // After this the kernel stops asking, and does without or refuses by itself.
            _ => ready(Err(Errno::NOSYS)).boxed(),
        }
    }
}
