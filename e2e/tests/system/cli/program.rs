//! Runs the `blobweave` program in separate processes, as a user's shell would.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, ExitStatus, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// An endpoint at which nothing listens.
pub const NO_CLUSTER: &str = "127.0.0.1:1";

/// An empty working directory and an environment in which to run commands. Command lines are split at spaces.
pub struct Shell {
    /// The value of `BLOBWEAVE_ENDPOINT`.
    pub endpoint: String,
    program: PathBuf,
    dev: Option<Process>,
    dir: TempDir,
}

impl Shell {
    /// A shell that runs the program which was built with the tests.
    pub fn at(endpoint: &str) -> Self {
        Self::with_program(&blobweave_e2e::built("blobweave"), endpoint)
    }

    /// A shell that runs another build, such as the released one.
    pub fn with_program(program: &Path, endpoint: &str) -> Self {
        Self { endpoint: endpoint.to_owned(), program: program.to_owned(), dev: None, dir: TempDir::new().unwrap() }
    }

    /// A shell whose endpoint refuses connections: only root could listen on that port.
    pub fn without_cluster() -> Self {
        Self::at(NO_CLUSTER)
    }

    /// A shell with a dev cluster of its own, which has the volume `data`.
    pub fn with_dev_cluster() -> Self {
        let mut shell = Self::without_cluster();
        shell.start_dev();
        shell.ok("volume create data");
        shell
    }

    pub fn start_dev(&mut self) {
        self.start_dev_with("");
    }

    /// Starts `blobweave dev` with more flags, and points the shell at it.
    pub fn start_dev_with(&mut self, flags: &str) {
        let mut dev = self.spawn(&format!("dev --data-dir cluster --listen 127.0.0.1:0 --json {flags}"));
        self.endpoint = dev.json_line()["address"].as_str().unwrap().to_owned();
        self.dev = Some(dev);
    }

    pub fn stop_dev(&mut self, signal: Signal) -> ExitStatus {
        self.dev.take().unwrap().stop(signal)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, data: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, data).unwrap();
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The sorted names in a local directory.
    pub fn names(&self, directory: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(directory)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        names
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(line.split_whitespace()).current_dir(self.dir.path()).stdin(Stdio::null());
        // The caller's settings may name a real archive, cache or collector.
        for (name, _) in std::env::vars_os() {
            if ["BLOBWEAVE_", "OTEL_", "RUST_LOG"].iter().any(|prefix| name.to_string_lossy().starts_with(*prefix)) {
                command.env_remove(name);
            }
        }
        command.env("BLOBWEAVE_ENDPOINT", &self.endpoint);
        command
    }

    /// Starts a command in the background, with pipes for stdin and stdout.
    pub fn spawn(&self, line: &str) -> Process {
        Process::start(self.command(line).env("BLOBWEAVE_LOG", "error,openraft=off"))
    }

    /// Runs a command that must succeed, and returns its stdout.
    pub fn bytes(&self, line: &str) -> Vec<u8> {
        stdout_of_success(self.command(line).output().unwrap(), line)
    }

    /// Like [`Self::bytes`], for a command that prints text.
    pub fn ok(&self, line: &str) -> String {
        String::from_utf8(self.bytes(line)).unwrap()
    }

    /// Like [`Self::bytes`], with `more` arguments that have spaces or are not UTF-8.
    pub fn ok_with(&self, line: &str, more: &[&OsStr]) -> Vec<u8> {
        stdout_of_success(self.command(line).args(more).output().unwrap(), line)
    }

    /// Runs a command with `--json`. The command must succeed.
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Like [`Self::json`], for commands such as `status` that print their result and then exit with a failure.
    pub fn json_of_any_outcome(&self, line: &str) -> Value {
        let output = self.command(&format!("{line} --json")).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("`{line}` printed no JSON: {stderr}"))
    }

    /// Runs a command that must print a version and nothing else.
    pub fn commit(&self, line: &str) -> u64 {
        self.ok(line).trim_end().parse().unwrap()
    }

    /// Like [`Self::commit`], with data for stdin.
    pub fn pipe(&self, data: impl AsRef<[u8]>, line: &str) -> u64 {
        let mut process = self.spawn(line);
        process.child.stdin.take().unwrap().write_all(data.as_ref()).unwrap();
        let version = process.line().parse().unwrap();
        assert!(process.child.wait().unwrap().success());
        version
    }

    /// Runs a command that must fail with a message that has `cause` in it.
    #[track_caller]
    pub fn fails(&self, line: &str, cause: &str) {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)), "`{line}` ended with {}: {stderr}", output.status);
        assert!(stderr.contains(cause), "`{line}` does not say {cause:?}: {stderr}");
    }

    /// A volume's newest version.
    pub fn version(&self, volume: &str) -> u64 {
        self.json(&format!("volume show {volume}"))["version"].as_u64().unwrap()
    }
}

fn stdout_of_success(output: Output, line: &str) -> Vec<u8> {
    assert!(output.status.success(), "`{line}` failed: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// A running command. Dropping this kills it.
pub struct Process {
    pub child: Child,
    pub stdout: BufReader<ChildStdout>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { stdout: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Waits for the next line of stdout.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.stdout.read_line(&mut line).unwrap() > 0, "it ended with {}", self.child.wait().unwrap());
        line.trim_end().to_owned()
    }

    pub fn json_line(&mut self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends a signal, and waits until the process has ended.
    pub fn stop(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// One field of each object in an array.
pub fn column(array: &Value, field: &str) -> Value {
    array.as_array().unwrap().iter().map(|object| object[field].clone()).collect()
}
