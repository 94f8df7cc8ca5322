//! What goes wrong, and when. Faults overlap, and each ends by itself. All times are in milliseconds.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use blobweave_client::Client;
use blobweave_server::Role;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{random_range, random_ratio, rng};

use crate::cluster::{self, Server};
use crate::disk::Trigger;
use crate::network::{self, Conditions};
use crate::world::{self, Host, Pid};
use crate::{OPERATOR_HOST, clients};

const FAULTS: [(&str, fn()); 11] = [
    ("crashes", crash),
    ("power losses of one host", power_loss),
    ("power losses of all hosts", blackout),
    ("partitions", partition),
    ("delays", delay),
    ("storms of broken connections", break_connections),
    ("slow disks", slow_disk),
    ("paused servers", pause_server),
    ("paused clients", clients::pause_one),
    ("killed clients", clients::replace_one),
    ("turns to wipe a disk", wipe),
];

thread_local! {
    /// The process that waits for the cluster to heal from the last wiped disk.
    static WATCHER: Cell<Option<Pid>> = const { Cell::new(None) };
}

/// Each seed has only some kinds of fault, so that in some seeds each kind comes often.
pub fn inflict(duration: u64) {
    let count = random_range(2..=FAULTS.len());
    let kinds: Vec<_> = FAULTS.sample(&mut rng(), count).collect();
    let end = world::now() + duration;
    while world::now() < end {
        let (name, fault) = kinds.choose(&mut rng()).unwrap();
        world::count(name);
        fault();
        world::run_until(random_range(100..2500), || false);
    }
}

/// Ends every fault but a pause.
pub fn end() {
    tracing::debug!("the faults end");
    network::conditions(|conditions| *conditions = Conditions::default());
    cluster::slow_disks(|slow| slow.clear());
    for server in cluster::servers() {
        server.drive.lock().trigger = None;
    }
    cluster::start_missing(|_| true);
}

/// A fault is mostly too short to be noticed, or about as long as an election. Some last until timeouts expire.
fn fault_duration() -> u64 {
    random_range([10..500, 500..3000, 500..3000, 3000..9000].choose(&mut rng()).unwrap().clone())
}

/// Picks a server, and a version manager more often than its share.
fn any_server() -> Server {
    let only_managers = random_ratio(1, 3);
    let servers = cluster::servers().into_iter();
    servers.filter(|server| !only_managers || server.role == Role::VersionManager).choose(&mut rng()).unwrap()
}

fn server_hosts() -> BTreeSet<Host> {
    cluster::servers().iter().map(|server| server.host).collect()
}

/// Injects a fault now, or in the middle of a server's work on its disk. If it is down, that work is its recovery.
fn strike(server: &Server, fault: impl FnOnce() + Send + 'static) {
    if random_ratio(1, 4) {
        return fault();
    }
    let fault = || {
        world::count("faults between two disk operations");
        fault();
    };
    server.drive.lock().trigger = Some(Trigger { operations_left: random_range(0..16), fault: Box::new(fault) });
}

/// Kills a server's process. Unlike after a power loss, its unsynced writes survive.
fn crash() {
    let server = any_server();
    let is_it = move |other: &Server| (other.role, other.host) == (server.role, server.host);
    strike(&server, move || {
        for pid in cluster::servers().into_iter().filter(is_it).filter_map(|server| server.pid) {
            tracing::debug!("{pid} crashes");
            world::kill(pid);
        }
        world::after(fault_duration(), move || cluster::start_missing(is_it));
    });
}

fn cut_power(host: Host, duration: u64) {
    tracing::debug!("host {host} loses power for {duration} ms");
    cluster::power_off(host);
    world::after(duration, move || cluster::power_on(host));
}

fn power_loss() {
    let server = any_server();
    strike(&server, move || cut_power(server.host, fault_duration()));
}

fn blackout() {
    strike(&any_server(), || {
        for host in server_hosts() {
            cut_power(host, random_range(10..1200));
        }
    });
}

/// One host or several are cut off from most or all of the others, in both directions or in one.
fn partition() {
    let hosts: Vec<Host> = server_hosts().into_iter().chain(clients::HOSTS).collect();
    let first = any_server().host;
    let share = random_range(0..2);
    let (inside, outside): (Vec<Host>, Vec<Host>) =
        hosts.iter().partition(|host| **host == first || random_ratio(share, 3));
    let leaks = random_range(0..2);
    let directions = [0..2, 0..2, 0..1, 1..2].choose(&mut rng()).unwrap().clone();
    let mut links = BTreeSet::new();
    for &far in outside.iter().filter(|_| !random_ratio(leaks, 3)) {
        for &near in &inside {
            links.extend([(near, far), (far, near)][directions.clone()].iter().copied());
        }
    }
    let duration = fault_duration() + 1000;
    tracing::debug!("for {duration} ms nothing passes {links:?}");
    network::conditions(|conditions| conditions.cut.extend(&links));
    world::after(duration, move || {
        network::conditions(|conditions| conditions.cut.retain(|link| !links.contains(link)))
    });
}

fn delay() {
    let host = any_server().host;
    let longest = random_range(20..800);
    tracing::debug!("the network of host {host} takes up to {longest} ms");
    network::conditions(|conditions| conditions.delays.insert(host, longest));
    world::after(fault_duration(), move || _ = network::conditions(|conditions| conditions.delays.remove(&host)));
}

fn break_connections() {
    tracing::debug!("connections break");
    network::conditions(|conditions| conditions.breaks = random_range(5..40));
    world::after(fault_duration(), || network::conditions(|conditions| conditions.breaks = 0));
}

fn slow_disk() {
    let host = any_server().host;
    let longest = random_range(50..1500);
    tracing::debug!("the disk of host {host} takes up to {longest} ms");
    cluster::slow_disks(|slow| _ = slow.insert(host, longest));
    world::after(fault_duration(), move || cluster::slow_disks(|slow| _ = slow.remove(&host)));
}

fn pause_server() {
    let pid = any_server().pid.unwrap();
    let duration = fault_duration();
    tracing::debug!("{pid} pauses for {duration} ms");
    world::pause(pid, duration);
}

/// Three copies are meant to outlive one disk, so the next disk is wiped only once the cluster has healed.
fn wipe() {
    if WATCHER.get().is_some_and(world::is_alive) {
        return;
    }
    let host = any_server().host;
    tracing::debug!("host {host} loses its disk");
    world::count("wiped disks");
    cut_power(host, fault_duration());
    cluster::wipe(host);
    let watch = async {
        let client = Client::connect(cluster::client_config(Duration::MAX)).await.unwrap();
        while !client.status().await.is_ok_and(|status| cluster::is_healed(&status)) {
            world::wait(1500).await;
        }
        tracing::debug!("the cluster is whole again");
        client.close().await;
    };
    WATCHER.set(Some(world::spawn(OPERATOR_HOST, "watcher", watch)));
}
