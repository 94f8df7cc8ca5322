//! Runs a test a second time, as a child process in namespaces of its own.
//!
//! The child has process id 1, and only its own network devices and mounts. However it ends, the kernel kills its
//! servers and removes its hosts and disks.

use std::ops::Range;
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::time::Duration;
use std::{env, fs, io, panic, thread};

use rustix::mount::{MountFlags, mount};

/// A file system in memory, for the hosts' namespaces, disks and logs.
pub const SCRATCH: &str = "/run";
/// The variable that is set for the child, to its seed.
const SEED: &str = "BLOBWEAVE_HOSTS_SEED";
/// Only a test that hangs gets this far.
const TIMEOUT: Duration = Duration::from_secs(400);
const LOG_LINES: usize = 25;

/// Runs the calling test's body once for each seed.
pub fn isolated(seeds: Range<u64>, body: impl AsyncFnOnce(u64)) {
    match env::var(SEED) {
        Ok(seed) => run_as_child(body(seed.parse().unwrap())),
        Err(_) => {
            for seed in seeds {
                spawn_child(seed);
            }
        }
    }
}

fn spawn_child(seed: u64) {
    let test = thread::current().name().unwrap().to_owned();
    assert!(test.starts_with("hosts::"), "{test} is not the name of a test");
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.ci/given"));
    command.args(["namespaces", &test, "unshare", "--map-root-user", "--net", "--mount", "--pid", "--kill-child"]);
    command.arg(env::current_exe().unwrap()).args(["--exact", &test, "--nocapture"]).env(SEED, seed.to_string());
    command.env("PATH", env::var("PATH").unwrap() + ":/usr/sbin:/sbin");
    // Only make reports what was left out. Without it, a test that cannot run must fail.
    if env::var_os("LEFT_OUT").is_none() {
        command.env("CI", "true");
    }
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    // The child exits when this pipe closes, so it cannot outlive this process.
    let _stdin = child.stdin.take();
    assert!(child.wait().unwrap().success(), "it failed with SEEDS={seed}..{}, as told above", seed + 1);
}

fn run_as_child(body: impl Future<Output = ()>) {
    assert_eq!(process::id(), 1, "{SEED} is only for the test's own use");
    thread::spawn(|| {
        // The pipe closes when the parent ends, even by SIGKILL.
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1);
    });
    mount("scratch", SCRATCH, "tmpfs", MountFlags::empty(), None).unwrap();
    // A panic in any client's task fails the test.
    panic::set_hook(Box::new(|failure| {
        show_logs();
        eprintln!("{failure}");
        process::exit(1);
    }));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async { tokio::time::timeout(TIMEOUT, body).await.expect("the test hangs") });
}

fn show_logs() {
    let mut paths: Vec<_> = fs::read_dir(SCRATCH).into_iter().flatten().flatten().map(|file| file.path()).collect();
    paths.sort();
    for path in paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
        let log = fs::read_to_string(path).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        eprintln!("--- {}\n{}", path.display(), lines[lines.len().saturating_sub(LOG_LINES)..].join("\n"));
    }
}

/// Bind-mounts a file of the test's own over one in `/etc`, in the child's mount namespace.
pub fn replace_in_etc(name: &str, text: &str) {
    let own = Path::new(SCRATCH).join(name);
    let original = Path::new("/etc").join(name);
    let is_new = !own.exists();
    fs::write(&own, text).unwrap();
    if is_new && original.exists() {
        rustix::mount::mount_bind(&own, &original).unwrap();
    }
}
