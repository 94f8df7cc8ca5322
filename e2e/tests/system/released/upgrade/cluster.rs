//! Nine server processes on loopback, each of which runs either the released program or this build.
//!
//! Every status that is read here is also checked: the feature level must not rise while a member is still released.

use std::fs::{self, File};
use std::path::PathBuf;

use blobweave_core::features::FeatureLevel;
use blobweave_server::Role;
use rustix::process::Signal;
use serde_json::Value;

use crate::cli::program::{Process, Shell};
use crate::harness::{free_addresses, poll_until};
use crate::released::released_program;

const ROLES: [Role; 3] = [Role::VersionManager, Role::MetadataShard, Role::Provider];
/// Three of each role, so that every value has three copies and any one member may be down.
const MEMBERS_PER_ROLE: usize = 3;
/// How much of each server's log a failed test prints.
const LOG_LINES: usize = 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Released,
    /// The program that was built with this test.
    Current,
}

impl Build {
    pub fn program(self) -> PathBuf {
        match self {
            Self::Released => released_program(),
            Self::Current => blobweave_e2e::built("blobweave"),
        }
    }
}

/// What stays the same when a server's process is replaced.
#[derive(Clone)]
pub struct Server {
    role: Role,
    pub address: String,
    /// Names the server's host, its data directory and its log.
    name: String,
}

struct Member {
    server: Server,
    /// What the member runs, or ran last.
    build: Build,
    process: Option<Process>,
}

pub struct Cluster {
    /// Methods name a member by its index here.
    members: Vec<Member>,
    /// Runs this build's commands. Its directory holds the servers' data and logs.
    admin: Shell,
    /// The level that every status has to show. It is `None` while the level may be rising.
    expected_level: Option<FeatureLevel>,
    /// A failed test prints this, which shows why a wait timed out.
    last_status: Value,
}

/// A role as `blobweave serve` spells it.
fn role_argument(role: Role) -> String {
    role.to_string().replace(' ', "-")
}

fn level_in(status: &Value) -> Option<FeatureLevel> {
    Some(FeatureLevel::from_wire(status["featureLevel"].as_u64()?.try_into().unwrap()))
}

/// The entries of all members in a status. There are none if the leader could not be reached.
fn entries(status: &Value) -> impl Iterator<Item = &Value> {
    ["managers", "metadataShards", "providers"].into_iter().filter_map(|role| status[role].as_array()).flatten()
}

impl Cluster {
    /// Bootstraps a cluster in which every member runs the released program.
    pub fn start() -> Self {
        let addresses = free_addresses(ROLES.len() * MEMBERS_PER_ROLE);
        let admin = Shell::at(&addresses[..MEMBERS_PER_ROLE].join(","));
        let mut cluster = Self { members: Vec::new(), admin, expected_level: None, last_status: Value::Null };
        for (index, address) in addresses.into_iter().enumerate() {
            let role = ROLES[index / MEMBERS_PER_ROLE];
            let server = Server { role, address, name: format!("{}-{index}", role_argument(role)) };
            cluster.members.push(Member { server, build: Build::Released, process: None });
            cluster.start_member(index, Build::Released);
        }

        cluster.shell(Build::Released).ok("init");
        cluster.await_health();
        cluster.expected_level = Some(cluster.feature_level());
        cluster
    }

    /// A shell in which one of the builds acts as a client.
    pub fn shell(&self, build: Build) -> Shell {
        Shell::with_program(&build.program(), self.endpoint())
    }

    pub fn endpoint(&self) -> &str {
        &self.admin.endpoint
    }

    pub fn members(&self, role: Role) -> Vec<usize> {
        (0..self.members.len()).filter(|member| self.members[*member].server.role == role).collect()
    }

    pub fn members_running(&self, role: Role, build: Build) -> Vec<usize> {
        self.members(role).into_iter().filter(|member| self.build_of(*member) == build).collect()
    }

    pub fn build_of(&self, member: usize) -> Build {
        self.members[member].build
    }

    pub fn server(&self, member: usize) -> Server {
        self.members[member].server.clone()
    }

    /// A server that is not a member, with an address and a directory of its own.
    pub fn outsider(&self, role: Role) -> Server {
        Server { role, address: free_addresses(1).remove(0), name: format!("{}-outsider", role_argument(role)) }
    }

    pub fn leader(&mut self) -> usize {
        let address = self.await_status("there is a leader", |status| {
            Some(entries(status).find(|entry| entry["leader"] == true)?["address"].clone())
        });
        self.members.iter().position(|member| address == member.server.address).unwrap()
    }

    pub fn follower(&mut self) -> usize {
        let leader = self.leader();
        self.members(Role::VersionManager).into_iter().find(|manager| *manager != leader).unwrap()
    }

    pub fn feature_level(&mut self) -> FeatureLevel {
        self.await_status("the leader answers", level_in)
    }

    /// Starts a server's process. Its stderr goes to the end of the server's log.
    pub fn spawn(&self, server: &Server, build: Build) -> Process {
        let Server { role, address, name } = server;
        let mut managers = self.endpoint().to_owned();
        if *role == Role::VersionManager && !managers.split(',').any(|manager| manager == address) {
            managers = format!("{managers},{address}");
        }
        let role = role_argument(*role);
        let line = format!("serve {role} --listen {address} --managers {managers} --host {name} --data-dir");
        let log = File::options().create(true).append(true).open(self.log_path(server)).unwrap();
        let mut command = self.shell(build).command(&line);
        Process::start(command.arg(self.admin.path(name)).current_dir(self.admin.path("")).stderr(log))
    }

    fn start_member(&mut self, member: usize, build: Build) {
        eprintln!("starting {} as {build:?}", self.members[member].server.name);
        let mut process = self.spawn(&self.members[member].server, build);
        assert!(process.line().contains("listens on"));
        self.members[member].build = build;
        self.members[member].process = Some(process);
    }

    /// Stops a member as Kubernetes would, with SIGTERM.
    pub fn stop(&mut self, member: usize) {
        let Member { server, process, .. } = &mut self.members[member];
        let exit = process.take().unwrap().stop(Signal::TERM);
        assert!(exit.success(), "{} ended with {exit}", server.name);
    }

    pub fn stop_all(&mut self) {
        for member in (0..self.members.len()).rev() {
            self.stop(member);
        }
    }

    /// Removes a stopped member's data.
    pub fn wipe(&self, member: usize) {
        fs::remove_dir_all(self.admin.path(&self.members[member].server.name)).unwrap();
    }

    /// Starts a stopped member on its directory and address, and waits until the cluster is healthy.
    pub fn restart(&mut self, member: usize, build: Build) {
        self.start_member(member, build);
        self.await_health();
    }

    /// Replaces the only store that is still released, and waits until the feature level has risen.
    pub fn upgrade_last_member(&mut self, store: usize) {
        // A released store may come back, so it holds the level while it is down too.
        self.stop(store);
        self.await_marked_down(store);

        self.expected_level = None;
        self.restart(store, Build::Current);
        self.await_status("the feature level has risen, and every member reports it", |status| {
            let mut levels = entries(status).chain([status]).map(level_in);
            levels.all(|level| level == Some(FeatureLevel::SUPPORTED)).then_some(())
        });
        self.expected_level = Some(FeatureLevel::SUPPORTED);
    }

    /// Runs the released program as `server`. It has to exit with a failure, and its last words have to be `reason`.
    pub fn assert_released_program_exits(&self, server: &Server, reason: &str) {
        let logged_before = self.log(server).len();
        let mut process = self.spawn(server, Build::Released);
        let exit = poll_until("the released server exits", || process.child.try_wait().unwrap());
        let log = self.log(server).split_off(logged_before);
        let error = log.lines().find(|line| line.starts_with("error: "));
        assert!(exit.code() == Some(1) && error.is_some_and(|error| error.contains(reason)), "{exit}: {log}");
    }

    /// Runs the released program in the place of a stopped manager, until another manager has logged `reason` for it.
    pub fn assert_released_manager_is_left_out(&self, manager: usize, reason: &str) {
        let server = self.server(manager);
        let _process = self.spawn(&server, Build::Released);
        let refusal = format!("the version manager at {} {reason}", server.address);
        poll_until("the leader refuses the released manager", || {
            self.members.iter().any(|member| self.log(&member.server).contains(&refusal)).then_some(())
        });
    }

    /// Waits until the leader has marked a stopped store as down.
    ///
    /// That takes several of the leader's ticks, and each tick considers the feature level. So a level that is
    /// unchanged afterward was held back, and is not just late.
    pub fn await_marked_down(&mut self, store: usize) {
        let address = self.members[store].server.address.clone();
        self.await_status("the store is marked as down", |status| {
            entries(status).any(|entry| entry["address"] == address && entry["up"] == false).then_some(())
        });
    }

    /// Waits until exactly the nine members are up, and no copy is missing.
    pub fn await_health(&mut self) {
        let members = self.members.len();
        self.await_status("the cluster is healthy", |status| {
            (status["healthy"] == true && entries(status).count() == members).then_some(())
        });
    }

    fn await_status<T>(&mut self, description: &str, find: impl Fn(&Value) -> Option<T>) -> T {
        poll_until(description, || {
            for Member { server, process, .. } in &mut self.members {
                let exit = process.as_mut().and_then(|process| process.child.try_wait().unwrap());
                assert_eq!(exit, None, "{} ended by itself", server.name);
            }
            self.last_status = self.admin.json_of_any_outcome("status");
            if let (Some(level), Some(expected)) = (level_in(&self.last_status), self.expected_level) {
                assert_eq!(level, expected, "the feature level changed at the wrong time");
            }
            find(&self.last_status)
        })
    }

    fn log_path(&self, server: &Server) -> PathBuf {
        self.admin.path(format!("{}.log", server.name))
    }

    fn log(&self, server: &Server) -> String {
        fs::read_to_string(self.log_path(server)).unwrap_or_default()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        eprintln!("--- the last status\n{}", self.last_status);
        for Member { server, build, .. } in &self.members {
            let log = self.log(server);
            let lines: Vec<&str> = log.lines().collect();
            let last_lines = &lines[lines.len().saturating_sub(LOG_LINES)..];
            eprintln!("--- {} at {}, {build:?}\n{}", server.name, server.address, last_lines.join("\n"));
        }
    }
}
