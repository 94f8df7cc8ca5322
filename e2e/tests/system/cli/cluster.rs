//! `serve`, `init`, `status`, `drain` and `fsck`, on a cluster of separate processes.

use rustix::process::Signal;
use serde_json::json;

use super::program::{Process, Shell};
use crate::harness::{free_addresses, random_bytes};

/// Starts three version managers, three metadata shards and four providers, in that order. Stores get new ports.
fn start(shell: &Shell) -> Vec<Process> {
    let managers = shell.endpoint.split(',').map(|address| ("version-manager", address));
    let stores = ["metadata-shard"; 3].into_iter().chain(["provider"; 4]).map(|role| (role, "127.0.0.1:0"));
    let serve = |(number, (role, address))| {
        let flags = format!("--listen {address} --managers {} --host host-{number} --zone=", shell.endpoint);
        shell.spawn(&format!("serve {role} --data-dir server-{number} {flags}"))
    };
    let mut servers: Vec<_> = managers.chain(stores).enumerate().map(serve).collect();
    for server in &mut servers {
        assert!(server.line().contains("listens on"));
    }
    servers
}

/// Waits until the cluster is healthy and has all ten servers, and returns that status.
fn wait_for_all(shell: &Shell) -> serde_json::Value {
    loop {
        let status = shell.json("status --wait-healthy 120s");
        if ["managers", "metadataShards", "providers"].map(|role| status[role].as_array().unwrap().len()) == [3, 3, 4] {
            return status;
        }
    }
}

#[test]
fn a_cluster_is_bootstrapped_once_and_survives_the_death_of_all_its_servers() {
    let shell = Shell::at(&free_addresses(3).join(","));
    let mut waiting = shell.spawn("status --wait-healthy 120s --json");
    let servers = start(&shell);
    shell.fails("status --timeout 0", "blobweave init");
    let cluster = shell.json("init")["cluster"].take();
    assert_eq!(waiting.json_line()["healthy"], true);
    shell.fails("init", "founded already");
    assert_eq!(wait_for_all(&shell)["cluster"], cluster);

    shell.commit("volume create data -o pageSize=64Ki");
    assert_eq!(shell.json("volume show data")["options"]["replicas"], "3");
    let old = random_bytes(1, 12 << 20);
    let new = random_bytes(2, 5 << 20);
    shell.pipe(&old, "put - data/file");
    shell.commit("tag data old");
    let last = shell.pipe(&new, "put - data/file");

    for server in &servers {
        server.signal(Signal::KILL);
    }
    drop(servers);
    let mut servers = start(&shell);
    let status = wait_for_all(&shell);
    assert_eq!((&status["cluster"], &status["logicalBytes"]), (&cluster, &json!(new.len())));
    assert!(shell.bytes("get data@old/file -") == old && shell.bytes("get data/file -") == new);

    let provider = |index: usize| status["providers"][index]["id"].as_str().unwrap();
    assert_eq!(shell.json(&format!("drain {}", provider(0)))["groups"], 0);
    shell.fails(&format!("drain {}", provider(1)), "too few stores would remain");
    shell.fails("drain nobody", "no store has");
    assert!(shell.ok(&format!("drain {} --undo", provider(0))).contains("back in use"));
    let checked = shell.json("fsck");
    assert!(checked["checkedValues"].as_u64() > Some(270) && checked["losses"] == json!([]), "{checked}");

    // One server of each role may be missing.
    for number in [9, 3, 0] {
        servers.remove(number);
    }
    assert_eq!(shell.pipe(&old, "append - data/file"), last + 1);
    assert!(shell.bytes("get data/file -") == [new, old].concat());
    while shell.command("status").output().unwrap().status.success() {}
    shell.fails("status", "not healthy");
    for server in servers {
        assert!(server.stop(Signal::TERM).success());
    }
}
