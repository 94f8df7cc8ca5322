//! While the cluster is unreachable, calls on a mount wait. Only the death of the calling process ends the wait.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use blobweave_server::Role;
use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::cli::program::Process;
use crate::harness::eventually;

/// A Python program whose working directory is a mount.
struct Caller {
    process: Process,
}

impl Caller {
    /// Runs the code in `first`, and returns. The code in `then` runs after [`Self::proceed`].
    fn start(root: &Path, first: &str, then: &str) -> Self {
        let script = format!(
            "import ctypes, fcntl, os, signal\nos.chdir({root:?})\n{first}\nprint(flush=True)\ninput()\n{then}"
        );
        let mut process = Process::start(Command::new("python3").args(["-c", &script]));
        process.line();
        Self { process }
    }

    fn proceed(&mut self) {
        self.process.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// Proceeds, and returns once the program waits in the kernel for the mount's answer.
    async fn proceed_until_blocked(&mut self) {
        self.proceed();
        let wchan = format!("/proc/{}/wchan", self.process.child.id());
        eventually("it waits", async || text(&wchan).contains("request_wait_answer")).await;
    }

    async fn ended(&mut self) -> std::process::ExitStatus {
        eventually("it has ended", async || self.process.child.try_wait().unwrap().is_some()).await;
        self.process.child.wait().unwrap()
    }
}

/// Python code that opens a file as `f`, and writes to it without a sync.
fn written(name: &str) -> String {
    format!("f = os.open('{name}', os.O_RDWR | os.O_CREAT); os.write(f, b'kept')")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiting_process_can_die_and_loses_nothing() {
    let mut fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount_process();
    let other = fixture.mount().await;
    let handler = |name| format!("{}\nsignal.signal(signal.SIGUSR1, lambda *_: None)", written(name));
    let start = |first: &str, then| Caller::start(&root, first, then);
    let mut killed = [
        start(&written("synced"), "os.fsync(f)"),
        start(&handler("signalled"), "os.fsync(f)"),
        start(&written("locked"), "fcntl.lockf(f, fcntl.LOCK_EX)"),
        start(&written("looked"), "os.open('missing', os.O_RDONLY)"),
    ];
    let mut exiting = start(&written("exited"), "os._exit(0)");
    // Python would hide an EINTR by calling again.
    let mut survivor = start(&handler("survived"), "os._exit(ctypes.CDLL(None).fsync(f))");
    let manager = fixture.cluster.indexes(Role::VersionManager)[0];
    fixture.cluster.stop(manager).await;

    for caller in killed.iter_mut().chain([&mut exiting, &mut survivor]) {
        caller.proceed_until_blocked().await;
    }
    for caller in [&killed[1], &survivor] {
        caller.process.signal(Signal::USR1);
    }
    // The handled signal must not end the wait. Nothing shows that it has had no effect, so it is given some time.
    tokio::time::sleep(Duration::from_millis(100)).await;
    for caller in &killed {
        caller.process.signal(Signal::KILL);
    }
    for caller in &mut killed {
        assert_eq!(caller.ended().await.signal(), Some(libc::SIGKILL));
    }
    assert!(exiting.ended().await.success() && survivor.process.child.try_wait().unwrap().is_none());

    fixture.cluster.restart(manager).await;
    assert!(survivor.ended().await.success());
    fixture.volume.flush_mounts().await.unwrap();
    for name in ["synced", "signalled", "locked", "looked", "exited", "survived"] {
        assert_eq!(fixture.committed(name).await, b"kept", "{name}");
    }
    let mut next = Caller::start(&other, &written("locked"), "fcntl.lockf(f, fcntl.LOCK_EX)");
    next.proceed();
    assert!(next.ended().await.success());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_an_exit_left_pending_is_committed_before_a_later_name() {
    let mut fixture = Fixture::new().await;
    let root = fixture.mount_process();
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    let mut exiting = Caller::start(&root, "", &format!("{}; os._exit(0)", written("next")));
    // The two work in different directories, or the kernel would make the second wait for the first.
    let mut publishers = [
        Caller::start(&root, "", "os.rename('next', 'last')"),
        Caller::start(&root, "os.mkdir('sub'); os.chdir('sub')", "os.mkdir('done')"),
    ];
    fixture.cluster.stop(provider).await;
    exiting.proceed_until_blocked().await;
    assert!(exiting.ended().await.success());
    for publisher in &mut publishers {
        publisher.proceed_until_blocked().await;
    }
    // The new names must not be committed before the data. This gives them time to be, if the mount would allow it.
    tokio::time::sleep(Duration::from_millis(500)).await;
    for path in ["last", "sub/done"] {
        assert_eq!(
            fixture.volume.head().stat(path).await.unwrap_err().kind(),
            blobweave_client::ErrorKind::PathNotFound
        );
    }
    fixture.cluster.restart(provider).await;
    for publisher in &mut publishers {
        assert!(publisher.ended().await.success());
    }
    assert_eq!(fixture.committed("last").await, b"kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn more_writers_than_memory_takes_can_be_killed() {
    let mut fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount_process();
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    let script = "import threading\ndata = os.urandom(1000_000)\n\
                  def write(f):\n for _ in range(8): os.write(f, data)\n\
                  files = [os.open(str(n), os.O_WRONLY | os.O_CREAT) for n in range(48)]";
    // The commit would carry a smaller write, and so not wait for the provider.
    let all = "for f in files: threading.Thread(target=write, args=[f]).start()\n\
               os.write(small, b'.' * 70_000); os.fsync(small)";
    let mut writers = Caller::start(&root, &format!("{script}\n{}; small = f", written("small")), all);
    fixture.cluster.stop(provider).await;
    writers.proceed_until_blocked().await;
    let descriptors = format!("/proc/{}/fd", root.workers()[0]);
    let is_spill_file = |name: &String| {
        fs::read_link(format!("{descriptors}/{name}")).is_ok_and(|file| file.display().to_string().contains("/#"))
    };
    eventually("writes wait on the disk", async || names(&descriptors).iter().any(is_spill_file)).await;
    writers.process.signal(Signal::KILL);
    writers.ended().await;
    fixture.cluster.restart(provider).await;
    fixture.volume.flush_mounts().await.unwrap();
    assert_eq!(fixture.committed("small").await[..4], *b"kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_that_is_killed_in_a_cache_invalidation_ends_without_a_successor() {
    let mut fixture = Fixture::without_commit_interval().await;
    fixture.volume.put("file", random_bytes(1, 4096)).await.unwrap();
    let root = fixture.mount_process();
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    let mut reader = Caller::start(&root, "f = os.open('file', os.O_RDONLY)", "os.read(f, 3)");
    let mut locker = Caller::start(&root, "f = os.open('file', os.O_RDONLY)", "fcntl.flock(f, fcntl.LOCK_SH)");
    let worker = root.worker_pid();
    let keeper = Pid::from_child(&root.process.child);
    let waits_for_a_page = |pid: Pid| {
        let waits = |task: &String| fs::read_to_string(format!("/proc/{pid}/task/{task}/wchan"));
        names(format!("/proc/{pid}/task")).iter().any(|task| waits(task).is_ok_and(|at| at.contains("folio")))
    };
    fixture.cluster.stop(provider).await;
    reader.proceed();
    eventually("the page is locked", async || waits_for_a_page(Pid::from_child(&reader.process.child))).await;
    locker.proceed_until_blocked().await;
    eventually("the invalidation waits", async || waits_for_a_page(worker) || waits_for_a_page(keeper)).await;

    root.process.signal(Signal::STOP);
    kill_process(worker, Signal::KILL).unwrap();
    eventually("all its threads have ended", async || names(format!("/proc/{worker}/task")).len() == 1).await;
    root.process.signal(Signal::CONT);
    fixture.cluster.restart(provider).await;
    assert!(locker.ended().await.success() && reader.ended().await.success());
}

/// Before Linux 6.9 the kernel does not resend these calls, and the next worker finds them in the request log.
#[tokio::test(flavor = "multi_thread")]
async fn calls_that_wait_outlive_the_worker_and_can_still_be_interrupted() {
    const WRITERS: usize = 24;
    let mut fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount_process();
    let other = fixture.mount().await;
    let held = read_write(other.join("lock"));
    held.lock().unwrap();
    let open_lock = "f = os.open('lock', os.O_RDONLY); signal.signal(signal.SIGUSR1, lambda *_: os._exit(7))";
    let mut lockers = [(); 2].map(|()| Caller::start(&root, open_lock, "fcntl.flock(f, fcntl.LOCK_EX)"));
    let open_files = format!(
        "from concurrent.futures import ThreadPoolExecutor\n\
         files = [os.open(str(n), os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DSYNC) for n in range({WRITERS})]\n\
         write = lambda n: os.write(files[n], bytes([n + 1]) * 1000_000)"
    );
    let write_all = format!("list(ThreadPoolExecutor({WRITERS}).map(write, range({WRITERS})))");
    let mut writers = Caller::start(&root, &open_files, &write_all);
    let provider = fixture.cluster.indexes(Role::Provider)[0];
    fixture.cluster.stop(provider).await;

    for locker in &mut lockers {
        locker.proceed_until_blocked().await;
    }
    writers.proceed();
    let tasks = format!("/proc/{}/task", writers.process.child.id());
    let is_blocked = |task: &&String| text(format!("{tasks}/{task}/wchan")).contains("request_wait_answer");
    eventually("all writers wait", async || names(&tasks).iter().filter(is_blocked).count() == WRITERS).await;
    // The answer to this call shows that the worker has read all those before it.
    root.kill_worker();
    fixture.cluster.restart(provider).await;
    root.kill_worker();

    assert!(writers.ended().await.success());
    for number in 0..WRITERS {
        assert_same(&fixture.committed(&number.to_string()).await, &vec![number as u8 + 1; 1_000_000]);
    }
    lockers[0].process.signal(Signal::USR1);
    assert_eq!(lockers[0].ended().await.code(), Some(7));
    assert!(lockers[1].process.child.try_wait().unwrap().is_none());
    held.unlock().unwrap();
    assert!(lockers[1].ended().await.success());
}
