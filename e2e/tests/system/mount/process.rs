//! Mounts that `blobweave mount` serves: a keeper process, with a worker process as its child.

use std::fs::{self, File};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Fixture, KIB, names};
use crate::cli::program::{Process, Shell};

/// A running `blobweave mount`, which dereferences to the mount point.
///
/// Dropping it leaves neither a mount nor a process behind, also when a test fails.
pub struct MountProcess {
    /// The keeper.
    pub process: Process,
    pub shell: Shell,
    /// What the command printed once the volume was mounted.
    pub output: Value,
    /// The loop device of a block volume. The path is empty for a shared volume.
    pub device: PathBuf,
    dir: PathBuf,
}

impl Deref for MountProcess {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.dir
    }
}

impl Fixture {
    pub(super) fn mount_process(&self) -> MountProcess {
        self.mount_process_with(|_| {})
    }

    pub(super) fn mount_process_with(&self, adjust: impl FnOnce(&mut Command)) -> MountProcess {
        MountProcess::start(self.new_shell(), "data", adjust)
    }

    /// `arguments` are the volume and the flags.
    pub(super) fn attach(&self, arguments: &str) -> MountProcess {
        MountProcess::start(self.new_shell(), arguments, |_| {})
    }

    fn new_shell(&self) -> Shell {
        Shell::at(&self.cluster.endpoints().join(","))
    }
}

/// `blobweave mount`, with its journal and its keeper's socket in the shell's directory.
pub(super) fn mount_command(shell: &Shell, arguments: &str) -> Command {
    let mut command = shell.command(&format!("mount {arguments}"));
    command.env("BLOBWEAVE_JOURNAL_DIR", shell.path("journal")).env("TMPDIR", shell.path(""));
    command.env("BLOBWEAVE_LOG", "error");
    command
}

/// A number from `/proc/PID/status`, or `None` if the process or the field is missing.
fn proc_status(pid: &str, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field))?;
    value.split_whitespace().next()?.parse().ok()
}

impl MountProcess {
    /// Mounts on `mnt` in the shell's directory, and waits until that is done. `arguments` are the volume and flags.
    pub fn start(shell: Shell, arguments: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let dir = shell.path("mnt");
        fs::create_dir(&dir).unwrap();
        let mut command = mount_command(&shell, &format!("{arguments} mnt --json"));
        adjust(&mut command);

        let mut process = Process::start(&mut command);
        let output = process.json_line();
        let device = output["device"].as_str().unwrap_or_default().into();
        Self { process, shell, output, device, dir }
    }

    /// The process ids of the keeper's live children.
    pub fn workers(&self) -> Vec<String> {
        let keeper = u64::from(self.process.child.id());
        // A zombie has no figures for memory.
        let is_worker =
            |pid: &String| proc_status(pid, "PPid:") == Some(keeper) && proc_status(pid, "VmHWM:").is_some();
        names("/proc").into_iter().filter(is_worker).collect()
    }

    /// Waits until a worker answers a request, and returns its process id.
    pub fn worker_pid(&self) -> Pid {
        match File::open(&self.device) {
            Ok(device) => device.sync_all().unwrap(),
            Err(_) => _ = rustix::fs::statvfs(&self.dir).unwrap(),
        }
        Pid::from_raw(self.workers().pop().unwrap().parse().unwrap()).unwrap()
    }

    pub fn kill_worker(&self) {
        kill_process(self.worker_pid(), Signal::KILL).unwrap();
    }

    /// Asks the keeper to unmount, and returns whether it exited with success.
    pub fn stop(&mut self) -> bool {
        self.process.signal(Signal::TERM);
        self.process.child.wait().unwrap().success()
    }

    /// The worker's peak resident memory.
    pub fn peak_bytes(&self) -> usize {
        proc_status(&self.workers().pop().unwrap(), "VmHWM:").unwrap() as usize * KIB
    }
}

impl Drop for MountProcess {
    fn drop(&mut self) {
        let workers = self.workers();
        let _ = self.process.child.kill();
        for pid in workers.iter().filter_map(|pid| Pid::from_raw(pid.parse().ok()?)) {
            let _ = kill_process(pid, Signal::KILL);
        }

        let _ = Command::new("fusermount3").arg("-uz").arg(&self.dir).stderr(Stdio::null()).status();
        // The kernel caches the attributes of a dead device for a second, so the first attempts may fail.
        for _ in 0..100 {
            if blobweave_fs::clear_dead_device(&self.dir).is_ok() {
                break;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}
