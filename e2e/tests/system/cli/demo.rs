//! `demo`, which is the first command that a new user runs.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;

use super::program::{Process, Shell};
use crate::harness::random_bytes;

/// The command, with its temporary files in the shell's `tmp`, where a test can look for leftovers.
fn demo(shell: &Shell, line: &str) -> Command {
    fs::create_dir_all(shell.path("tmp")).unwrap();
    let mut command = shell.command(line);
    command.env("TMPDIR", shell.path("tmp"));
    command
}

#[test]
fn the_tour_ends_by_itself_and_leaves_nothing() {
    let shell = Shell::without_cluster();
    let output = demo(&shell, "demo").output().unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && stderr.is_empty(), "{stdout}{stderr}");
    assert!(stdout.contains("own sources") && stdout.contains("Every byte matched"), "{stdout}");
    assert!(shell.names("tmp").is_empty());
}

#[test]
fn the_tour_measures_the_files_that_it_is_given() {
    let shell = Shell::without_cluster();
    shell.write("mine/sub/noise", random_bytes(1, 300_000));
    shell.write("mine/empty", "");
    symlink("empty", shell.path("mine/link")).unwrap();
    let measured: Value = serde_json::from_slice(&demo(&shell, "demo mine --json").output().unwrap().stdout).unwrap();
    let figure = |step: &str, name: &str| measured[step][name].as_u64().unwrap();
    assert_eq!([figure("put", "files"), figure("put", "bytes"), figure("get", "bytes")], [3, 300_000, 300_000]);
    assert_eq!([figure("writers", "writers"), figure("clone", "sentBytes")], [8, 0]);
    shell.fails("demo missing", "No such file");
}

#[test]
fn an_interrupted_tour_leaves_nothing() {
    let shell = Shell::without_cluster();
    let mut tour = Process::start(demo(&shell, "demo").stderr(Stdio::null()));
    tour.line();
    tour.stop(Signal::INT);
    assert!(shell.names("tmp").is_empty());
}
