//! A deterministic simulation: the real servers, SDK and file system on one thread, with simulated time, network and
//! disks.
//!
//! `SEEDS=100..200` picks seeds, and `RUST_LOG=simulation=debug` tells what happens in them. docs/development.md has
//! more.

// A test's helpers fail as the test does.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod audit;
mod clients;
mod cluster;
mod database;
mod disk;
mod faults;
mod history;
mod log;
mod model;
mod mount;
mod neighbour;
mod network;
mod os;
mod scenario;
mod verdict;
mod world;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Output};
use std::{env, thread};

use blobweave_rpc::runtime::SIMULATOR;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, setrlimit};
use tempfile::TempDir;

/// A host that no fault touches.
const OPERATOR_HOST: world::Host = 20;
/// Only a step that hangs takes this long.
const HANG_TIMEOUT_MS: u64 = 150_000;
const CPU_SECONDS: u64 = 300;
/// A long run says after this many seeds how far it has come.
const PROGRESS_EVERY: u64 = 500;
/// Begins the lines in which a seed says what it covered.
const TALLY: &str = "tally: ";

/// A real directory for the mounts' journals. The process that started the seed removes it.
fn scratch() -> PathBuf {
    env::var_os("SCRATCH").expect("SCRATCH names an empty directory").into()
}

fn simulate() {
    scenario::choose();
    cluster::build();
    world::complete(OPERATOR_HOST, "bootstrap", HANG_TIMEOUT_MS, clients::set_up());
    clients::HOSTS.chain([neighbour::HOST]).for_each(clients::start);
    world::run_until(500, || false);
    faults::inflict();
    faults::end();
    clients::stop(HANG_TIMEOUT_MS);
    world::complete(OPERATOR_HOST, "auditor", HANG_TIMEOUT_MS, audit::run());
}

/// Libraries keep counters and random state for a whole process, so each seed gets a new one.
#[test]
#[ignore = "the other tests run it, in a process of its own"]
fn one_seed() {
    let seed = env::var("SEED").expect("SEED names the seed").parse().unwrap();
    setrlimit(Resource::Cpu, Rlimit { current: Some(CPU_SECONDS), maximum: Some(CPU_SECONDS) }).unwrap();
    log::install();
    // Tokio would swallow the panic of a task.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{} {panic}", log::when_and_where());
        os::exit(1)
    }));
    let simulation = thread::Builder::new().stack_size(16 << 20).spawn(move || {
        os::simulate_on_this_thread(seed);
        SIMULATOR.get_or_init(|| &cluster::Seams);
        simulate();
        for (what, count) in world::tally().into_iter().chain([("simulated seconds", world::now() / 1000)]) {
            eprintln!("{TALLY}{count} {what}");
        }
        os::exit(0)
    });
    simulation.unwrap().join().unwrap()
}

/// Runs a seed in a process of its own. Returns whether it passed, and its output.
fn run(seed: u64, log: Option<&str>) -> (bool, String) {
    let scratch = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.env("SCRATCH", scratch.path());
    command.args(["one_seed", "--exact", "--ignored", "--nocapture"]).env("SEED", seed.to_string());
    let Output { status, stderr, .. } = command.envs(log.map(|log| ("RUST_LOG", log))).output().unwrap();
    // The directory's name is the one thing that the seed does not decide.
    let output = String::from_utf8_lossy(&stderr).replace(&*scratch.path().to_string_lossy(), "SCRATCH");
    (status.success() && output.contains(TALLY), format!("{output}{status}"))
}

#[test]
fn no_fault_loses_or_changes_what_was_acknowledged() {
    let seeds = blobweave_e2e::seeds(0..40);
    let left = Mutex::new(seeds.clone());
    let failed = Mutex::new(Vec::new());
    let totals = Mutex::new(BTreeMap::<String, u64>::new());
    let work = || {
        for seed in std::iter::from_fn(|| left.lock().next()) {
            let (passed, output) = run(seed, None);
            if !passed || env::var_os("RUST_LOG").is_some() {
                println!("seed {seed}:\n{output}");
            }
            if (seed + 1).is_multiple_of(PROGRESS_EVERY) {
                println!("reached seed {seed}; failed so far: {:?}", failed.lock());
            }
            if !passed {
                failed.lock().push(seed);
            }
            for (count, what) in output.lines().filter_map(|line| line.strip_prefix(TALLY)?.split_once(' ')) {
                *totals.lock().entry(what.to_owned()).or_default() += count.parse::<u64>().unwrap();
            }
        }
    };
    thread::scope(|scope| (0..thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work))));
    totals.lock().iter().for_each(|(what, count)| println!("{count:9} {what}"));
    let failed = failed.into_inner();
    assert!(failed.is_empty(), "of the seeds {seeds:?}, these failed: {failed:?}");
}

/// The trace has every packet's hash, every disk operation and all that the servers log, each with its time.
#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| {
        let (_, output) = run(seed, Some("simulation=trace,blobweave=debug"));
        output
    };
    let traces = [0, 1].map(|seed| {
        let first = trace(seed);
        let second = trace(seed);
        assert!(first.lines().count() > 1000, "{first}");
        assert_eq!(first.lines().zip(second.lines()).find(|(first, second)| first != second), None, "seed {seed}");
        assert_eq!(first.len(), second.len(), "seed {seed}");
        first
    });
    assert!(traces[0] != traces[1], "the seed decides nothing");
}
