//! How the commands handle pipes and signals, and how much memory they take.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Stdio;
use std::time::Duration;

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;

use super::program::{Process, Shell};
use crate::harness::random_bytes;

#[test]
fn a_closed_pipe_ends_quietly() {
    let shell = Shell::with_dev_cluster();
    shell.pipe(random_bytes(1, 1 << 20), "put - data/file");
    for line in [
        "get data/file -",
        "ls data",
        "log data --follow",
        "volume ls",
        "status",
        "volume create more",
        "completions zsh",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = shell.command(line).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), String::from_utf8(output.stderr).unwrap()), (Some(0), "".into()), "{line}");
    }
}

#[test]
fn a_named_pipe_is_a_source_and_a_destination() {
    let shell = Shell::with_dev_cluster();
    let data = random_bytes(2, 5 << 20);
    mkfifoat(CWD, shell.path("pipe"), Mode::RUSR | Mode::WUSR).unwrap();
    let mut put = shell.spawn("put pipe data/file");
    shell.write("pipe", &data);
    assert!(put.child.wait().unwrap().success());
    let mut get = shell.spawn("get data/file pipe");
    assert!(shell.read("pipe") == data && get.child.wait().unwrap().success());
}

#[test]
fn ctrl_c_in_mid_put_leaves_no_version() {
    let shell = Shell::with_dev_cluster();
    let before = shell.pipe("precious", "put - data/file");
    // Ctrl-C also ends the process that feeds the pipe. A SIGTERM for the put alone leaves the pipe open.
    for (signal, input_ends) in [(Signal::INT, true), (Signal::TERM, false)] {
        let mut put = Process::start(shell.command("put - data/file").stderr(Stdio::null()));
        let mut stdin = put.child.stdin.take().unwrap();
        stdin.write_all(&random_bytes(3, 6 << 20)).unwrap();
        put.signal(signal);
        let _open = (!input_ends).then_some(stdin);
        assert_eq!(put.child.wait().unwrap().code(), Some(130));
    }
    assert_eq!((shell.version("data"), shell.ok("get data/file -")), (before, "precious".into()));
}

/// The process's peak resident memory, or `None` once it has ended.
fn peak_bytes(process: &Process) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.child.id())).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().strip_suffix(" kB")?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

#[test]
fn memory_does_not_grow_with_the_data() {
    const LIMIT_BYTES: u64 = 256 << 20;
    const MEBIBYTES: u64 = 400;
    let shell = Shell::with_dev_cluster();
    let mut file = File::create(shell.path("large")).unwrap();
    for seed in 0..MEBIBYTES {
        file.write_all(&random_bytes(seed, 1 << 20)).unwrap();
    }

    // Each thread has a heap of its own, so many small files at once must not take a thread each.
    for seed in 0..2000 {
        shell.write(format!("tree/{seed}"), random_bytes(seed, 37 * seed as usize));
    }
    for line in ["put large data/large", "put tree data/tree", "get data/tree copy"] {
        let mut process = shell.spawn(line);
        let mut peak = 0;
        while process.child.try_wait().unwrap().is_none() {
            peak = peak_bytes(&process).unwrap_or(peak);
            std::thread::sleep(Duration::from_millis(5));
        }
        assert!(process.child.wait().unwrap().success());
        assert!((1..LIMIT_BYTES).contains(&peak), "`{line}` took {peak} bytes");
    }

    let mut get = shell.spawn("get data/large -");
    let mut piece = vec![0; 1 << 20];
    for seed in 0..MEBIBYTES {
        let peak = peak_bytes(&get).unwrap();
        assert!(peak < LIMIT_BYTES, "get took {peak} bytes");
        get.stdout.read_exact(&mut piece).unwrap();
        assert!(piece == random_bytes(seed, 1 << 20));
    }
}
