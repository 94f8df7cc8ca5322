//! Mounts that the real program serves.

use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::cli::program::{Process, Shell};

/// `blobweave mount`. Dropping it leaves neither a mount nor a process, also when a test fails.
pub(super) struct Program {
    pub(super) process: Process,
    pub(super) shell: Shell,
    dir: PathBuf,
    /// Of a block volume.
    pub(super) device: PathBuf,
}

impl Deref for Program {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.dir
    }
}

impl Site {
    pub(super) fn program(&self) -> Program {
        self.program_with(|_| {})
    }

    pub(super) fn program_with(&self, adjust: impl FnOnce(&mut Command)) -> Program {
        self.start("data", adjust)
    }

    /// `line` is the volume, and flags.
    pub(super) fn attach(&self, line: &str) -> Program {
        self.start(line, |_| {})
    }

    fn start(&self, line: &str, adjust: impl FnOnce(&mut Command)) -> Program {
        let shell = Shell::at(&self.cluster.endpoints().join(","));
        fs::create_dir(shell.path("mnt")).unwrap();
        let mut command = mount_command(&shell, &format!("{line} mnt --json"));
        adjust(&mut command);
        let mut process = Process::start(&mut command);
        let device = process.json_line()["device"].as_str().unwrap_or_default().into();
        Program { process, device, dir: shell.path("mnt"), shell }
    }
}

pub(super) fn mount_command(shell: &Shell, arguments: &str) -> Command {
    let mut command = shell.command(&format!("mount {arguments}"));
    command.env("BLOBWEAVE_JOURNAL_DIR", shell.path("journal")).env("TMPDIR", shell.path(""));
    command.env("BLOBWEAVE_LOG", "error");
    command
}

fn status(pid: &str, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field))?;
    value.split_whitespace().next()?.parse().ok()
}

impl Program {
    /// One that has died has no memory.
    pub(super) fn workers(&self) -> Vec<String> {
        let is_worker = |pid: &String| {
            status(pid, "PPid:") == Some(self.process.child.id().into()) && status(pid, "VmHWM:").is_some()
        };
        names("/proc").into_iter().filter(is_worker).collect()
    }

    /// Once it answers.
    fn worker(&self) -> String {
        match File::open(&self.device) {
            Ok(device) => device.sync_all().unwrap(),
            Err(_) => _ = rustix::fs::statvfs(&self.dir).unwrap(),
        }
        self.workers().pop().unwrap()
    }

    pub(super) fn worker_pid(&self) -> Pid {
        Pid::from_raw(self.worker().parse().unwrap()).unwrap()
    }

    pub(super) fn kill_worker(&self) {
        kill_process(self.worker_pid(), Signal::KILL).unwrap();
    }

    /// Asks it to unmount, and says whether that went well.
    pub(super) fn stop(&mut self) -> bool {
        self.process.signal(Signal::TERM);
        self.process.child.wait().unwrap().success()
    }

    /// The most memory that the worker has ever had.
    pub(super) fn peak_bytes(&self) -> usize {
        status(&self.workers().pop().unwrap(), "VmHWM:").unwrap() as usize * KIB
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let workers = self.workers();
        let _ = self.process.child.kill();
        for pid in workers.iter().filter_map(|pid| Pid::from_raw(pid.parse().ok()?)) {
            let _ = kill_process(pid, Signal::KILL);
        }
        let _ = Command::new("fusermount3").arg("-uz").arg(&self.dir).stderr(Stdio::null()).status();
        for _ in 0..100 {
            // The kernel believes the attributes of a dead device for a second.
            if blobweave_fs::clear_dead_device(&self.dir).is_ok() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    }
}
