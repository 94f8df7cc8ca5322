//! The FUSE adapter.
//!
//! It reads the kernel's messages itself. Locks need to tell `flock` from `fcntl` and to hear of signals, and a mount
//! that outlives its worker must leave a request unanswered rather than fail it. The `fuser` crate does none of these.

mod attributes;
mod callers;
mod device;
mod errno;
mod files;
mod incoming;
mod locks;
mod names;
mod point;
mod wire;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{io, thread};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::callers::Callers;
pub(crate) use self::device::{Device, purge};
use self::incoming::Incoming;
pub(crate) use self::point::Point;
use self::wire::{Out, Request, op};
use crate::inode::Number;
use crate::journal::Call;
use crate::system::{FileSystem, HandleId};

/// The bytes of read requests that one mount serves at a time.
const OUTGOING_BYTES: usize = 16 << 20;
const NAME_CHANGES: [u32; 9] =
    [op::CREATE, op::SYMLINK, op::MKNOD, op::MKDIR, op::LINK, op::UNLINK, op::RMDIR, op::RENAME, op::RENAME2];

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
    incoming: Incoming,
    outgoing: Semaphore,
    /// The calls that wait for a lock. A signal that the caller survives ends no other.
    waiters: Mutex<HashMap<Call, CancellationToken>>,
    callers: Callers,
    /// The closes and locks that go on without their callers: the file, and what is cancelled when one is done.
    abandoned: Mutex<HashMap<Call, (Number, CancellationToken)>>,
}

/// What is kept of a request while it is served.
#[derive(Clone, Copy)]
struct Asked {
    op: u32,
    unique: u64,
    number: Number,
    thread: u32,
}

/// Serves on a thread of its own and on the current runtime. `ended` is cancelled when the kernel lets go.
pub(crate) fn serve(system: Arc<FileSystem>, device: Device, ended: CancellationToken) -> io::Result<()> {
    let (incoming, outgoing) = (Incoming::new(), Semaphore::new(OUTGOING_BYTES));
    let (waiters, callers, abandoned) = Default::default();
    let adapter = Arc::new(Adapter { system, device, incoming, outgoing, waiters, callers, abandoned });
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
            op::INTERRUPT => self.interrupt(wire::call(request.u64())),
            _ => self.start(request),
        }
    }

    fn interrupt(&self, call: Call) {
        self.waiters.lock().get(&call).into_iter().for_each(CancellationToken::cancel);
    }

    /// Starts a request on the thread that read it, and gives it a task only if it has to wait. A gathered write, or
    /// a read that was fetched ahead, is thus answered without a change of thread.
    fn start(self: &Arc<Self>, request: Request) {
        let asked = Asked { op: request.op, unique: request.unique, number: request.number, thread: request.thread };
        let work = AssertUnwindSafe(self.clone().dispatch(request)).catch_unwind();
        let mut work = work.map(|answer| answer.unwrap_or(Err(Errno::IO)));
        match work.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(answer) => self.answer(asked, answer),
            Poll::Pending => drop(tokio::spawn(self.clone().await_answer(asked, work))),
        }
    }

    fn answer(&self, Asked { unique, .. }: Asked, answer: Answer) {
        self.device.reply(unique, answer.as_deref().map_err(|errno| *errno));
        self.system.committer.journal.answered(wire::call(unique));
    }

    async fn await_answer(self: Arc<Self>, asked: Asked, mut work: impl Future<Output = Answer> + Unpin) {
        tokio::select! {
            biased;
            answer = &mut work => self.answer(asked, answer),
            () = self.callers.dying(asked.thread, asked.op == op::FLUSH, &self.system.budget.progress) => {
                self.abandon(asked, work).await;
            }
        }
    }

    /// Lets the caller die. The work goes on, so that nothing pending is lost, and what it leaves is cleared away.
    async fn abandon(&self, Asked { op, unique, number, .. }: Asked, work: impl Future<Output = Answer>) {
        let (call, done) = (wire::call(unique), CancellationToken::new());
        if matches!(op, op::SETLK | op::SETLKW | op::FLUSH) {
            self.abandoned.lock().insert(call, (number, done.clone()));
            self.interrupt(call);
        }
        self.device.reply(unique, Err(Errno::INTR));
        match work.await.map(|_| op) {
            Ok(op::OPEN | op::CREATE) => drop(self.system.release(HandleId(call.0)).await),
            Ok(op::OPENDIR) => self.system.release_directory(HandleId(call.0)),
            // The kernel believes that nothing has changed.
            Ok(op::WRITE | op::SETATTR | op::FALLOCATE) => self.device.purge_all(number).await,
            _ => {}
        }
        self.abandoned.lock().remove(&call);
        done.cancel();
        self.system.committer.journal.answered(call);
    }

    /// Waits for what was abandoned before now, on one file or on all. A lock that is set after its caller has died
    /// must still end with that caller's `close`, and before the kernel gives its name to another.
    async fn await_abandoned(&self, number: Option<Number>) {
        let is_meant = |(on, _): &&(Number, CancellationToken)| number.is_none_or(|number| number == *on);
        let earlier: Vec<_> = self.abandoned.lock().values().filter(is_meant).cloned().collect();
        for (_, done) in earlier {
            done.cancelled().await;
        }
    }

    fn dispatch(self: Arc<Self>, mut request: Request) -> BoxFuture<'static, Answer> {
        // A process that was let go has said that its output is whole, and the next may publish that under a name.
        let follows_closes = NAME_CHANGES.contains(&request.op);
        macro_rules! by {
            ($method:ident $(, $more:expr)?) => {
                async move {
                    if follows_closes {
                        self.await_abandoned(None).await;
                    }
                    self.$method(request $(, $more)?).await
                }
                .boxed()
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
            op::FSYNCDIR => by!(sync_directory),
            op::GETATTR => by!(stat),
            op::SETATTR => by!(set_attributes),
            op::STATFS => by!(usage),
            op::GETXATTR | op::LISTXATTR => by!(get_xattrs),
            op::SETXATTR | op::REMOVEXATTR => by!(set_xattr),
            op::OPEN => by!(open),
            op::CREATE => by!(create),
            op::READ => by!(read),
            op::WRITE => {
                let folder = self.system.committer.journal.folder.as_ref();
                let data = self.incoming.admit(std::mem::take(&mut request.data), folder);
                by!(write, data)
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
