//! Running programs, and waiting for what they report.

use std::io::{BufReader, Write};
use std::panic::Location;
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

/// No test measures speed. This only turns a hang into a failure.
pub const TIMEOUT: Duration = Duration::from_secs(300);
/// A wait that takes longer than this is reported, so that the log of a slow run says where its time went.
const SLOW_WAIT: Duration = Duration::from_secs(15);

/// Reports the caller's line if `wait` is slow.
#[track_caller]
pub fn timed<T>(wait: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = wait();
    if started.elapsed() >= SLOW_WAIT {
        // Not `eprintln!`, whose output the test runner keeps back unless the test fails.
        let line = format!("waited {} s at {}\n", started.elapsed().as_secs(), Location::caller());
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    result
}

/// The command, to be run in the repository's root and ended after [`TIMEOUT`].
fn bounded(timeout_flags: &[&str], command: &[&str]) -> Command {
    let mut bounded = Command::new("timeout");
    bounded.args(timeout_flags).arg((TIMEOUT.as_secs() + 10).to_string()).args(command);
    bounded.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    bounded
}

/// Runs a program. Returns its standard output, or both of its outputs if it fails.
#[track_caller]
pub fn try_run(command: &[&str], input: &[u8]) -> Result<Vec<u8>, String> {
    let mut child = bounded(&["--verbose"], command)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = timed(|| {
        std::thread::scope(|scope| {
            // A program that stops reading says why in its own output.
            scope.spawn(move || stdin.write_all(input).ok());
            child.wait_with_output().unwrap()
        })
    });
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

#[track_caller]
pub fn run(command: &[&str]) -> Vec<u8> {
    match try_run(command, b"") {
        Ok(output) => output,
        Err(output) => panic!("{command:?} failed:\n{output}"),
    }
}

/// Runs a program that streams its output, such as a watch, and stops it when `read` returns.
#[track_caller]
pub fn follow<T>(command: &[&str], read: impl FnOnce(BufReader<ChildStdout>) -> T) -> T {
    let mut child = bounded(&[], command).stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    let output = BufReader::new(child.stdout.take().unwrap());
    let result = timed(|| read(output));
    // `timeout` passes SIGTERM on to the program. SIGKILL would leave the program running.
    let timeout = rustix::process::Pid::from_child(&child);
    rustix::process::kill_process(timeout, rustix::process::Signal::TERM).unwrap();
    child.wait().unwrap();
    result
}

/// Polls until `observe` returns text that contains `wanted`. Prefer a watch, where Kubernetes has one.
#[track_caller]
pub fn wait_for_text(wanted: &str, observe: impl Fn() -> String) {
    let started = Instant::now();
    let outcome = timed(|| {
        loop {
            let observed = observe();
            if observed.contains(wanted) {
                return Ok(());
            }
            if started.elapsed() >= TIMEOUT {
                return Err(observed);
            }
            // Each poll starts kubectl on the cores that the cluster needs, so a long wait polls less often.
            std::thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(500), Duration::from_secs(3)));
        }
    });
    if let Err(observed) = outcome {
        panic!("never saw {wanted:?}; last saw:\n{observed}");
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(condition: impl Fn() -> bool) {
    wait_for_text("true", || condition().to_string());
}
