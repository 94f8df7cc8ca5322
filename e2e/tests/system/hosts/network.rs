//! The hosts' network: one namespace for each host, on a bridge.
//!
//! The bridge is in the test's own namespace, and nothing has a route beyond it.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::mpsc;
use std::thread;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tokio::runtime::{Builder, Handle};

use super::isolation::{SCRATCH, replace_in_etc};

pub const HOSTS: usize = 4;

fn ip(line: &str) {
    let output = Command::new("ip").args(line.split(' ')).output().unwrap();
    assert!(output.status.success(), "ip {line}: {}", String::from_utf8_lossy(&output.stderr));
}

/// A host's address in a block of ten. The stores use block 1, and the version managers a later one, which can change.
pub fn address(block: usize, host: usize) -> String {
    format!("192.0.2.{block}{host}")
}

fn namespace(host: usize) -> String {
    format!("{SCRATCH}/netns/host-{host}")
}

pub fn build() {
    replace_in_etc("nsswitch.conf", "hosts: files\n");
    name_managers(None);
    ip("link set lo up");
    ip("link add name hub up type bridge");
    ip("address add 192.0.2.1/24 dev hub");
    // Without a MAC address of its own, the bridge takes that of a port, and changes it when the port is partitioned.
    ip("link set hub address 02:00:00:00:00:01");
    ip("link add name island up type bridge");
    for host in 0..HOSTS {
        ip(&format!("netns add host-{host}"));
        ip(&format!("link add name port-{host} up master hub type veth peer name eth0 netns host-{host}"));
        ip(&format!("-n host-{host} link set lo up"));
        ip(&format!("-n host-{host} link set eth0 up"));
        change_address("add", 1, host);
    }
}

/// `verb` is `add` or `del`.
pub fn change_address(verb: &str, block: usize, host: usize) {
    ip(&format!("-n host-{host} address {verb} {}/24 dev eth0", address(block, host)));
}

/// Makes `manager-N` resolve to host N's address in `block`. With `None`, the names do not resolve.
pub fn name_managers(block: Option<usize>) {
    let line = |host| Some(format!("{} manager-{host}\n", address(block?, host)));
    replace_in_etc("hosts", &(0..HOSTS).filter_map(line).collect::<String>());
}

/// Moves the host to a bridge of its own. Its link stays up, so its packets vanish without an error.
pub fn partition(host: usize) {
    ip(&format!("link set port-{host} master island"));
}

pub fn reconnect(host: usize) {
    ip(&format!("link set port-{host} master hub"));
}

/// A command that executes, on the host, the program that the caller adds as arguments.
pub fn command_on(host: usize) -> Command {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net={}", namespace(host)));
    command
}

/// A runtime whose tasks use the host's network. They go on when the host's servers are killed.
pub fn runtime_on(host: usize) -> Handle {
    let (send, receive) = mpsc::channel();
    thread::spawn(move || {
        let namespace = File::open(namespace(host)).unwrap();
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        send.send(runtime.handle().clone()).unwrap();
        runtime.block_on(std::future::pending::<()>());
    });
    receive.recv().unwrap()
}
