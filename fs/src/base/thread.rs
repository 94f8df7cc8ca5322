//! The thread that a request comes from, and what `/proc` tells of the syscall that it waits in.
//!
//! A request does not say which syscall it serves, and the kernel repeats only some syscalls after `ESTALE`. So the
//! file system asks here, once it has found that a cached name is stale, and to know whether a lookup is for an open.
//! That takes the right to trace the thread.
//!
//! A read from `/proc` can block for as long as the traced process likes: on its `exec`, or on a page that this very
//! mount has to supply. So no page is read that is not in memory, and no request waits for a read beyond a timeout.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::limits::PATH_BYTES;
use libc::c_long;
use tokio::sync::{Semaphore, oneshot};

const TIMEOUT: Duration = Duration::from_secs(2);
/// How many reads one mount has under way, those that have outlasted the timeout included.
const MAX_READERS: usize = 8;
/// A thread has no syscall to show until it has gone to sleep, which may be after its request has arrived.
const RUNNING_POLL: Duration = Duration::from_millis(1);
const RUNNING_POLLS: usize = 1000;
/// Set in an entry of `/proc/PID/pagemap` if the page can be read without a fault.
const PAGE_IS_PRESENT: u64 = 1 << 63;

// Linux 6.6 and 6.13 brought these, with the same numbers on every architecture.
const SYS_FCHMODAT2: c_long = 452;
const SYS_SETXATTRAT: c_long = 463;
const SYS_REMOVEXATTRAT: c_long = 466;

/// A thread's id. The default stands for every caller that the kernel does not name.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Thread(pub(crate) u32);

struct Call {
    number: c_long,
    args: Vec<u64>,
}

/// The addresses of a syscall's paths.
struct Paths {
    new: u64,
    existing: Option<u64>,
}

impl Call {
    fn of(thread: Thread) -> Option<Self> {
        for _ in 0..RUNNING_POLLS {
            let line = fs::read_to_string(format!("/proc/{}/syscall", thread.0)).ok()?;
            if !line.starts_with("running") {
                let mut words = line.split_whitespace();
                let number = words.next()?.parse().ok()?;
                let args = words.map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok());
                return Some(Self { number, args: args.collect::<Option<_>>()? });
            }
            std::thread::sleep(RUNNING_POLL);
        }
        None
    }

    /// `None` unless the syscall makes a name, and fails if that exists.
    fn exclusive_create(&self) -> Option<Paths> {
        let [first, second, third, fourth, fifth, ..] = self.args[..] else { return None };
        let is_exclusive = |flags: u64| flags as i32 & (libc::O_CREAT | libc::O_EXCL) == libc::O_CREAT | libc::O_EXCL;
        let only = |new| Some(Paths { new, existing: None });
        match (self.number, first) {
            (libc::SYS_mkdirat | libc::SYS_mknodat, _) => only(second),
            (libc::SYS_symlinkat, _) => only(third),
            (libc::SYS_openat, _) if is_exclusive(third) => only(second),
            (libc::SYS_linkat, _) => Some(Paths { new: fourth, existing: Some(second) }),
            (libc::SYS_renameat2, _) if fifth as u32 & libc::RENAME_NOREPLACE != 0 => {
                Some(Paths { new: fourth, existing: Some(second) })
            }
            #[cfg(target_arch = "x86_64")]
            (libc::SYS_mkdir | libc::SYS_mknod, path) => only(path),
            #[cfg(target_arch = "x86_64")]
            (libc::SYS_open, path) if is_exclusive(second) => only(path),
            #[cfg(target_arch = "x86_64")]
            (libc::SYS_symlink, _) => only(second),
            #[cfg(target_arch = "x86_64")]
            (libc::SYS_link, path) => Some(Paths { new: second, existing: Some(path) }),
            _ => None,
        }
    }

    fn opens_file_to_read(&self) -> bool {
        const OTHER_USES: i32 = libc::O_WRONLY | libc::O_RDWR | libc::O_CREAT | libc::O_PATH | libc::O_DIRECTORY;
        let flags = match self.number {
            libc::SYS_openat => self.args.get(2),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => self.args.get(1),
            _ => None,
        };
        flags.is_some_and(|flags| *flags as i32 & OTHER_USES == 0)
    }

    fn sets_attributes_by_path(&self) -> bool {
        match self.number {
            libc::SYS_fchmodat | SYS_FCHMODAT2 | libc::SYS_fchownat | libc::SYS_truncate => true,
            libc::SYS_setxattr | libc::SYS_lsetxattr | libc::SYS_removexattr | libc::SYS_lremovexattr => true,
            // Without a path, these act on a descriptor.
            libc::SYS_utimensat | SYS_SETXATTRAT | SYS_REMOVEXATTRAT => self.args.get(1).is_some_and(|path| *path != 0),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_chmod | libc::SYS_chown | libc::SYS_lchown | libc::SYS_utime | libc::SYS_utimes => true,
            _ => false,
        }
    }
}

/// Finds out which syscalls one mount's callers wait in.
pub(crate) struct Tracer {
    readers: Arc<Semaphore>,
}

impl Default for Tracer {
    fn default() -> Self {
        Self { readers: Arc::new(Semaphore::new(MAX_READERS)) }
    }
}

impl Tracer {
    /// Whether the thread is known to be making `name`, with a syscall that fails if the name exists, and to be walking
    /// through no other name that is spelled the same.
    pub(crate) async fn is_creating(&self, thread: Thread, name: &[u8]) -> bool {
        let name = name.to_vec();
        let check = move || {
            let paths = Call::of(thread)?.exclusive_create()?;
            let mut names = paths.existing.map_or(Some(Vec::new()), |address| thread.read_path(address))?;
            names.extend(thread.read_path(paths.new)?);
            Some(names.pop()? == name && !names.contains(&name))
        };
        self.inspect(thread, check).await.unwrap_or(false)
    }

    /// Whether the thread is known to be opening a file by its path, only to read it.
    pub(crate) async fn opens_file_to_read(&self, thread: Thread) -> bool {
        self.inspect(thread, move || Some(Call::of(thread)?.opens_file_to_read())).await.unwrap_or(false)
    }

    /// Whether the thread is changing attributes by a path and not by a descriptor, if that can be told.
    pub(crate) async fn sets_attributes_by_path(&self, thread: Thread) -> Option<bool> {
        self.inspect(thread, move || Some(Call::of(thread)?.sets_attributes_by_path())).await
    }

    /// `read` gets a thread of its own. In the runtime's pool, reads that block would take the threads that all mounts
    /// need, and hold up the runtime's end.
    async fn inspect(&self, thread: Thread, read: impl FnOnce() -> Option<bool> + Send + 'static) -> Option<bool> {
        if thread == Thread::default() {
            return None;
        }
        let outcome = async {
            let permit = self.readers.clone().acquire_owned().await.ok()?;
            let (sender, receiver) = oneshot::channel();
            let reader = move || {
                let _permit = permit;
                sender.send(read()).is_ok()
            };
            std::thread::Builder::new().name("tracer".into()).spawn(reader).ok()?;
            receiver.await.ok()?
        };
        tokio::time::timeout(TIMEOUT, outcome).await.ok()?
    }
}

#[allow(unsafe_code)]
fn memory_page_bytes() -> Option<u64> {
    // SAFETY: `sysconf` takes no pointer, and has no precondition.
    u64::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok().filter(|bytes| *bytes > 0)
}

impl Thread {
    /// One of the numbers in a line of the file `status`, which never blocks.
    fn status_number(self, name: &str, index: usize) -> Option<u32> {
        let status = fs::read(format!("/proc/{}/status", self.0)).ok()?;
        let status = String::from_utf8_lossy(&status);
        status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(index)?.parse().ok())
    }

    /// Whether the thread is known to use files as root. The root of another user namespace does not count.
    pub(crate) fn is_root(self) -> bool {
        const FILE_SYSTEM_ID: usize = 3;
        self.status_number("Uid:", FILE_SYSTEM_ID) == Some(0)
    }

    /// Whether the thread is known to belong to another process than `process`.
    pub(crate) fn is_outside(self, process: u32) -> bool {
        if self == Self::default() || self.0 == process {
            return false;
        }
        self.status_number("Tgid:", 0).is_some_and(|own| own != process)
    }

    /// The names of the path that is at an address in the thread's memory. The kernel has just read the path, so its
    /// pages are present. Those after it may not be.
    fn read_path(self, mut address: u64) -> Option<Vec<Vec<u8>>> {
        let open = |file| File::open(format!("/proc/{}/{file}", self.0)).ok();
        let memory = open("mem")?;
        let page_map = open("pagemap")?;
        let page_bytes = memory_page_bytes()?;
        let mut path = Vec::new();
        while path.len() <= PATH_BYTES {
            let mut entry = [0; size_of::<u64>()];
            page_map.read_exact_at(&mut entry, address / page_bytes * size_of::<u64>() as u64).ok()?;
            if u64::from_ne_bytes(entry) & PAGE_IS_PRESENT == 0 {
                return None;
            }
            let mut rest_of_page = vec![0; (page_bytes - address % page_bytes) as usize];
            memory.read_exact_at(&mut rest_of_page, address).ok()?;
            path.extend(rest_of_page.iter().take_while(|byte| **byte != 0));
            if rest_of_page.contains(&0) {
                let names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
                return Some(names.map(<[u8]>::to_vec).collect());
            }
            address = address.checked_add(rest_of_page.len() as u64)?;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::future::join_all;
    use tokio::sync::RwLock;

    use super::*;

    fn this_process() -> Thread {
        Thread(std::process::id())
    }

    #[test]
    fn a_path_is_read_across_pages_and_no_page_is_faulted_in() {
        // The pages of so large an allocation do not exist until they are touched. No huge page spans the boundary.
        let mut memory = vec![0_u8; 128 << 20];
        let start = memory.as_ptr().addr();
        let boundary = (start + 1).next_multiple_of(32 << 20) + (32 << 20) - start;
        let read_at = |offset: usize| this_process().read_path((start + offset) as u64);
        let names = |names: [&str; 2]| Some(names.map(Vec::from).to_vec());

        std::hint::black_box(&mut memory)[boundary - 4..boundary].copy_from_slice(b"a/b\0");
        std::hint::black_box(&memory);
        assert_eq!(read_at(boundary - 4), names(["a", "b"]));
        assert_eq!(read_at(boundary), None);

        memory[boundary - 1..boundary + 1].copy_from_slice(b"cd");
        std::hint::black_box(&memory);
        assert_eq!(read_at(boundary - 4), names(["a", "bcd"]));
    }

    #[tokio::test]
    async fn reads_that_block_are_given_up_and_take_a_bounded_number_of_threads() {
        let gate = Arc::new(RwLock::new(true));
        let closed = gate.write().await;
        let (begun, count) = mpsc::channel();
        let tracer = Tracer::default();
        let reads = (0..2 * MAX_READERS).map(|_| {
            let begun = begun.clone();
            let gate = gate.clone();
            tracer.inspect(this_process(), move || begun.send(()).ok().map(|()| *gate.blocking_read()))
        });
        assert!(join_all(reads).await.iter().all(Option::is_none));
        assert!((1..=MAX_READERS).contains(&count.try_iter().count()));
        assert_eq!(Tracer::default().inspect(this_process(), || Some(true)).await, Some(true));

        drop(closed);
        assert_eq!(tracer.inspect(this_process(), || Some(true)).await, Some(true));
    }
}
