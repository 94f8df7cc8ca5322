//! Each mistake gets an error that names it, and changes nothing.

use std::io::Write;
use std::os::unix::net::UnixListener;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::program::{Process, Shell};
use crate::harness::{poll_until, random_bytes};

#[test]
fn mistakes_change_neither_the_volume_nor_local_files() {
    let shell = Shell::with_dev_cluster();
    shell.write("tree/file", "precious");
    shell.write("special/file", "fine");
    UnixListener::bind(shell.path("special/listener")).unwrap();
    shell.commit("put tree data/tree");
    shell.commit("tag data taken");
    let state = || (shell.json("volume ls"), shell.json("tag data"), shell.names(""), shell.names("tree"));
    let before = state();

    let long_name = format!("put tree/file data/{}", "n".repeat(256));
    for (line, cause) in [
        ("put tree/file unknown/file", "unknown"),
        ("get unknown/file out", "unknown"),
        ("volume rm unknown", "unknown"),
        ("mount unknown tree", "unknown"),
        ("get data@999/tree/file tree/file", "999"),
        ("ls data@untagged", "untagged"),
        ("log data@999", "999"),
        ("diff data@999 data", "999"),
        ("tag data@999 new", "999"),
        ("clone data@999 new", "999"),
        ("rollback data@999", "999"),
        ("put tree/file data/tree/file --offset 18446744073709551615", "limit"),
        ("put tree/file data/tree/file --offset 18446744073709551616", "too large"),
        ("put - data/new --offset 17Pi", "limit"),
        ("get data/tree/file tree/file --offset 5 --length 18446744073709551615", "limit"),
        ("get data/missing tree/file", "missing"),
        ("rm data/missing", "missing"),
        ("put missing data/file", "No such file"),
        ("get data/tree missing/out", "No such file"),
        ("put tree/file data@taken/file", "never changes"),
        ("append tree/file data@taken/file", "never changes"),
        ("rm data@taken/tree", "never changes"),
        ("rm data", "blobweave volume rm data"),
        ("rollback data", "data@REV"),
        ("put tree/file data/tree", "is a directory"),
        ("put tree/file data", "is a directory"),
        ("put tree/file data/new/", "add the file's name"),
        ("append - data/new/", "add the file's name"),
        ("ls data/no\x1b[31m", r"data/no\u{1b}[31m does not exist"),
        ("put tree data/tree/file", "not a directory"),
        ("put tree/file data/tree/file/below", "to be a directory"),
        ("append tree data/new", "is a directory"),
        ("put special data/new", "special/listener\" is a socket"),
        ("put tree/file data/../file", ".."),
        (&long_name, "255"),
        ("get data/tree -", "is a directory"),
        ("get data/tree tree/file", "not a directory"),
        ("get data/tree/file tree", "is a directory"),
        ("get data/tree out --offset 1", "needs a file"),
        ("get data/tree/file /dev/full", "No space left"),
        ("tag data taken", "taken"),
        ("tag data 7", "reads as a version"),
        ("clone data/tree new", "whole volume"),
        ("volume create data", "data"),
        ("volume create new -o replica=1", "did you mean replicas"),
        ("volume create new -o replicas", "KEY=VALUE"),
        ("volume create new --size 10X", "not a size"),
        ("init", "founded already"),
    ] {
        shell.fails(line, cause);
    }
    assert_eq!((state(), shell.read("tree/file")), (before, b"precious".into()));
}

#[test]
fn too_much_data_is_refused_early() {
    let shell = Shell::with_dev_cluster();
    let before = shell.commit("volume create small --size 8Mi");
    shell.write("tree/large", random_bytes(1, 9 << 20));
    shell.fails("put tree/large small/large", "volume resize");
    shell.fails("put tree small", "volume resize");

    // The input never ends.
    let mut put = Process::start(shell.command("put - small/endless").stderr(Stdio::null()));
    let mut stdin = put.child.stdin.take().unwrap();
    let piece = random_bytes(2, 1 << 20);
    assert!((0..64).any(|_| stdin.write_all(&piece).is_err()));
    assert_eq!((put.child.wait().unwrap().code(), shell.version("small")), (Some(1), before));

    // The bytes that a put replaces count as free space.
    shell.pipe(random_bytes(3, 8 << 20), "put - small/full");
    shell.pipe(random_bytes(4, 8 << 20), "put - small/full");
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let shell = Shell::with_dev_cluster();
    let empty = ["TIMEOUT", "READ_CACHE_SIZE", "LOG_FORMAT", "HOST"].map(|name| (format!("BLOBWEAVE_{name}"), ""));
    assert_eq!(shell.command("volume ls").envs(empty).output().unwrap().stdout, shell.bytes("volume ls"));
}

#[test]
fn dev_stays_up_while_its_restore_waits() {
    let mut shell = Shell::without_cluster();
    std::fs::create_dir(shell.path("empty")).unwrap();
    let archive = shell.path("empty");
    let mut dev =
        shell.spawn(&format!("dev --json --data-dir new --listen 127.0.0.1:0 --restore-from {}", archive.display()));
    shell.endpoint = dev.json_line()["address"].as_str().unwrap().into();
    let status: Value = serde_json::from_slice(&shell.command("status --json").output().unwrap().stdout).unwrap();
    assert_eq!((&status["serving"], &status["providers"][0]["up"]), (&json!(false), &json!(true)));
    assert!(dev.stop(Signal::TERM).success());
}

#[test]
fn an_unreachable_endpoint_is_named() {
    let shell = Shell::without_cluster();
    for line in ["volume ls", "init --timeout 0", "get data out --timeout 0", "status --wait-healthy 1s"] {
        shell.fails(line, &shell.endpoint);
    }
    shell.fails("volume ls --endpoint nonsense", "HOST:PORT");
    assert!(shell.names("").is_empty());
    let status = shell.command("status --json --timeout 0").output().unwrap();
    let healthy = serde_json::from_slice::<Value>(&status.stdout).unwrap()["healthy"].take();
    assert_eq!((status.status.code(), healthy), (Some(1), json!(false)));
}

#[test]
fn a_data_directory_of_someone_else_is_refused() {
    let first = Shell::with_dev_cluster();
    let second = Shell::with_dev_cluster();
    let serve = |role: &str, dir: &str, cluster: &Shell| {
        format!("serve {role} --data-dir {dir} --listen 127.0.0.1:0 --managers {} --host other", cluster.endpoint)
    };
    let mut provider = first.spawn(&serve("provider", "provider", &first));
    provider.line();
    poll_until("the provider has recorded its cluster", || {
        String::from_utf8(first.read("provider/identity.json")).unwrap().contains("\"cluster\": \"").then_some(())
    });
    first.fails(&serve("provider", "provider", &first), "in use");
    first.fails("dev --data-dir cluster --listen 127.0.0.1:0", "in use");
    first.fails(&format!("dev --data-dir unused --listen {}", first.endpoint), "cannot listen");
    assert!(provider.stop(Signal::TERM).success());

    let identity = first.read("provider/identity.json");
    first.fails(&serve("metadata-shard", "provider", &first), "belongs to a provider");
    first.fails(&serve("version-manager", "provider", &first), "belongs to a provider");
    first.fails("dev --data-dir provider --listen 127.0.0.1:0", "belongs to a provider");
    first.fails(&serve("provider", "provider", &second), "belongs to cluster");
    first.write("home/letter", "precious");
    first.fails("dev --data-dir home --listen 127.0.0.1:0", "empty directory");

    assert_eq!((first.read("provider/identity.json"), first.names("home")), (identity, vec!["letter".into()]));
    assert_eq!(first.names(""), ["cluster", "home", "provider"]);
    assert!(!second.ok("status").contains("other"));
}
