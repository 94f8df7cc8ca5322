//! The FUSE adapter: the loop that reads the kernel's requests, calls `vfs`, and replies.
//!
//! It reads the kernel's messages itself. Locks need to tell `flock` from `fcntl` and to hear of signals, and a mount
//! that outlives its worker must leave a request unanswered rather than fail it. The `fuser` crate does none of these.

mod abi;
mod attributes;
mod device;
mod dying_callers;
mod errno;
mod files;
mod incoming;
mod locks;
mod mount_point;
mod names;
mod reader;
mod reply;
mod request;
mod request_log;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{io, thread};

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::abi::op;
pub(crate) use self::device::{Device, Extensions, invalidate, invalidate_name};
use self::dying_callers::DyingCallers;
use self::incoming::IncomingWrites;
pub(crate) use self::mount_point::{Connected, MountPoint};
use self::reader::{Origin, Reader};
use self::reply::Reply;
use self::request::{Header, Request, call_id};
use self::request_log::Logged;
pub(crate) use self::request_log::RequestLog;
use crate::base::{CallId, HandleId, InodeNumber};
use crate::vfs::FileSystem;

/// How many bytes of read requests one mount serves at a time.
const READ_BYTES_IN_FLIGHT: usize = 16 << 20;
const NAME_CHANGES: [u32; 9] =
    [op::CREATE, op::SYMLINK, op::MKNOD, op::MKDIR, op::LINK, op::UNLINK, op::RMDIR, op::RENAME, op::RENAME2];

struct Adapter {
    fs: Arc<FileSystem>,
    device: Device,
    incoming: IncomingWrites,
    read_memory: Semaphore,
    /// The calls that wait for a lock. They are the only ones that a signal interrupts, unless it kills the caller.
    lock_waiters: Mutex<HashMap<CallId, CancellationToken>>,
    dying_callers: DyingCallers,
    abandoned: Mutex<HashMap<CallId, Abandoned>>,
}

/// A close or a lock that goes on after its dying caller has been released.
#[derive(Clone)]
struct Abandoned {
    file: InodeNumber,
    /// Cancelled when the work is done.
    done: CancellationToken,
}

/// Reads a mount's requests on a thread of its own. Those that have to wait go on in the current runtime.
/// `ended` is cancelled when the kernel lets go.
pub(crate) fn serve(fs: Arc<FileSystem>, device: Device, ended: CancellationToken) -> io::Result<()> {
    if !device.extensions.acls_and_handles {
        fs.keep_to_first_level();
    }
    let reader = Reader::new(&device)?;
    let adapter = Arc::new(Adapter {
        fs,
        device,
        incoming: IncomingWrites::new(),
        read_memory: Semaphore::new(READ_BYTES_IN_FLIGHT),
        lock_waiters: Mutex::default(),
        dying_callers: DyingCallers::default(),
        abandoned: Mutex::default(),
    });
    let runtime = Handle::current();
    let ended = ended.drop_guard();
    let serve = move || {
        let _runtime = runtime.enter();
        let _ended = ended;
        if let Err(error) = reader.run(&adapter) {
            tracing::error!("a mount has lost its connection to the kernel: {error}");
        }
        for waiter in adapter.lock_waiters.lock().values() {
            waiter.cancel();
        }
    };
    thread::Builder::new().name("mount".into()).spawn(serve).map(drop)
}

impl Adapter {
    fn handle(self: &Arc<Self>, mut request: Request, origin: Origin<'_>) {
        // The kernel expects no reply to `FORGET`, `BATCH_FORGET` and `INTERRUPT`.
        match request.header.opcode {
            op::FORGET => self.fs.forget(request.header.number, request.args::<abi::ForgetIn>().nlookup),
            op::BATCH_FORGET => {
                for _ in 0..request.args::<abi::BatchForgetIn>().count {
                    let one: abi::ForgetOne = request.args();
                    self.fs.forget(InodeNumber(one.nodeid), one.nlookup);
                }
            }
            op::INTERRUPT => self.interrupt(call_id(request.args::<abi::InterruptIn>().unique)),
            _ => self.start(request, origin),
        }
    }

    fn interrupt(&self, call: CallId) {
        if let Some(waiter) = self.lock_waiters.lock().get(&call) {
            waiter.cancel();
        }
    }

    /// Starts a request on the thread that read it, and gives it a task only if it has to wait. A buffered write, or
    /// a read that read-ahead has fetched, thus gets its reply without a change of thread.
    fn start(self: &Arc<Self>, request: Request, origin: Origin<'_>) {
        let header = request.header;
        let work = AssertUnwindSafe(self.clone().dispatch(request)).catch_unwind();
        let mut work = work.map(|reply| reply.unwrap_or(Err(Errno::IO)));
        match work.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(reply) => {
                self.send_reply(header, reply);
                if let Origin::Log(logged) = origin {
                    self.unlog_request(Some(logged));
                }
            }
            Poll::Pending => drop(tokio::spawn(self.clone().finish_in_task(header, self.log_request(origin), work))),
        }
    }

    fn send_reply(&self, header: Header, reply: Reply) {
        self.device.reply(header.unique, reply.as_deref().map_err(|errno| *errno));
        self.fs.committer.journal.forget_call(call_id(header.unique));
    }

    async fn finish_in_task(
        self: Arc<Self>,
        header: Header,
        logged: Option<Logged>,
        mut work: impl Future<Output = Reply> + Unpin,
    ) {
        let is_close = header.opcode == op::FLUSH;
        tokio::select! {
            biased;
            reply = &mut work => self.send_reply(header, reply),
            () = self.dying_callers.wait_until_dying(header.thread, is_close, &self.fs.budget.progress) => {
                self.abandon(header, work).await;
            }
        }
        self.unlog_request(logged);
    }

    /// Lets the caller die. The work goes on, so that nothing pending is lost, and what it leaves is cleaned up.
    async fn abandon(&self, Header { opcode, unique, number, .. }: Header, work: impl Future<Output = Reply>) {
        let call = call_id(unique);
        let done = CancellationToken::new();
        if matches!(opcode, op::SETLK | op::SETLKW | op::FLUSH) {
            self.abandoned.lock().insert(call, Abandoned { file: number, done: done.clone() });
            self.interrupt(call);
        }
        self.device.reply(unique, Err(Errno::INTR));

        match work.await.map(|_| opcode) {
            Ok(op::OPEN | op::CREATE | op::TMPFILE) => drop(self.fs.release(HandleId::opened_by(call)).await),
            Ok(op::OPENDIR) => self.fs.release_directory(HandleId::opened_by(call)),
            // The kernel believes that nothing has changed.
            Ok(op::WRITE | op::SETATTR | op::FALLOCATE) => self.device.invalidate_file(number).await,
            _ => {}
        }
        self.abandoned.lock().remove(&call);
        done.cancel();
        self.fs.committer.journal.forget_call(call);
    }

    /// Waits for the work that was abandoned before now, on one file or on all. A lock that is set after its caller has
    /// died must still end with that caller's `close`, and before the kernel gives its owner id to another process.
    async fn wait_for_abandoned(&self, file: Option<InodeNumber>) {
        let is_meant = |abandoned: &&Abandoned| file.is_none_or(|file| file == abandoned.file);
        let earlier: Vec<_> = self.abandoned.lock().values().filter(is_meant).cloned().collect();
        for abandoned in earlier {
            abandoned.done.cancelled().await;
        }
    }

    fn dispatch(self: Arc<Self>, mut request: Request) -> BoxFuture<'static, Reply> {
        // A change of names waits for abandoned closes. Otherwise a rename could publish a file whose writer has exited
        // while its last commit is still in flight.
        let follows_closes = NAME_CHANGES.contains(&request.header.opcode);
        // Each method gets a box of its own, so a request allocates only what its own future needs.
        macro_rules! serve_with {
            ($method:ident $(, $more:expr)?) => {
                async move {
                    if follows_closes {
                        self.wait_for_abandoned(None).await;
                    }
                    self.$method(request $(, $more)?).await
                }
                .boxed()
            };
        }
        match request.header.opcode {
            op::LOOKUP => serve_with!(lookup),
            op::READLINK => serve_with!(readlink),
            op::SYMLINK => serve_with!(symlink),
            op::MKNOD => serve_with!(mknod),
            op::MKDIR => serve_with!(mkdir),
            op::LINK => serve_with!(link),
            op::UNLINK | op::RMDIR => serve_with!(remove),
            op::RENAME | op::RENAME2 => serve_with!(rename),
            op::OPENDIR => serve_with!(opendir),
            op::READDIR | op::READDIRPLUS => serve_with!(readdir),
            op::RELEASEDIR => serve_with!(releasedir),
            op::FSYNCDIR => serve_with!(fsyncdir),
            op::GETATTR => serve_with!(getattr),
            op::SETATTR => serve_with!(setattr),
            op::STATFS => serve_with!(statfs),
            op::GETXATTR | op::LISTXATTR => serve_with!(get_or_list_xattrs),
            op::SETXATTR => serve_with!(setxattr),
            op::REMOVEXATTR => serve_with!(removexattr),
            op::OPEN => serve_with!(open),
            op::CREATE => serve_with!(create),
            op::TMPFILE => serve_with!(tmpfile),
            op::READ => serve_with!(read),
            op::WRITE => {
                let dir = self.fs.committer.journal.dir.as_ref();
                let data = self.incoming.reserve_or_spill(std::mem::take(&mut request.data), dir);
                serve_with!(write, data)
            }
            op::FALLOCATE => serve_with!(fallocate),
            op::LSEEK => serve_with!(lseek),
            op::COPY_FILE_RANGE => serve_with!(copy_file_range),
            op::FLUSH => serve_with!(flush),
            op::FSYNC => serve_with!(fsync),
            op::RELEASE => serve_with!(release),
            op::GETLK => serve_with!(getlk),
            op::SETLK | op::SETLKW => serve_with!(setlk),
            op::IOCTL => ready(Err(Errno::NOTTY)).boxed(),
            // After `ENOSYS` the kernel stops asking, and does without or refuses by itself.
            _ => ready(Err(Errno::NOSYS)).boxed(),
        }
    }
}
