//! Hosts on a bridge. The bridge is in the test's own namespace, and nothing has a route beyond it.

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

/// Each host has an address in block 1, and its version manager one in a later block.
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
    // Or the bridge would take the address of one of its ports, and change it when that is cut off.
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

/// Makes `manager-N` stand for host N's address in this block, or for nothing.
pub fn name_managers(block: Option<usize>) {
    let line = |host| Some(format!("{} manager-{host}\n", address(block?, host)));
    replace_in_etc("hosts", &(0..HOSTS).filter_map(line).collect::<String>());
}

/// The host's link stays up, and its packets vanish.
pub fn cut_off(host: usize) {
    ip(&format!("link set port-{host} master island"));
}

pub fn reconnect(host: usize) {
    ip(&format!("link set port-{host} master hub"));
}

/// A command that becomes the program in its arguments, on the host.
pub fn command_on(host: usize) -> Command {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net={}", namespace(host)));
    command
}

/// A runtime whose tasks are on the host. They go on when the host's servers are killed.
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
