//! The real servers as simulated processes, and the power and the disks of their hosts.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{Config, Status};
use blobweave_rpc::runtime::Simulator;
use blobweave_server::seams::{self, Disk, LogLimits};
use blobweave_server::{ManagerConfig, Role, StoreConfig};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rand::{random_range, random_ratio};
use tonic::transport::{Channel, Endpoint, Uri};

use crate::disk::{Drive, OpenDisk};
use crate::network;
use crate::world::{self, Host, Pid};

pub const LEASE_MS: u64 = 4000;
/// Each of these hosts has a provider, and the first three a metadata shard. A host's servers share its power and disk.
const STORE_HOSTS: RangeInclusive<Host> = 1..=4;

#[derive(Clone)]
pub struct Server {
    pub role: Role,
    pub host: Host,
    pub drive: Arc<Mutex<Drive>>,
    pub pid: Option<Pid>,
}

/// What differs from seed to seed.
#[derive(Debug, Clone, Copy, Default)]
struct Settings {
    /// Short enough for a crash to make groups move, or not.
    repair_after: Duration,
    /// A small store has small segments, and so compacts them.
    capacity_bytes: Option<u64>,
    /// Behind a short Raft log, a member that was away needs a snapshot.
    log: LogLimits,
}

#[derive(Default)]
struct Cluster {
    servers: Vec<Server>,
    settings: Settings,
    /// The most that blocking work waits on a host whose disk is slow, in milliseconds.
    slow: BTreeMap<Host, u64>,
}

thread_local! {
    static CLUSTER: RefCell<Cluster> = RefCell::default();
}

/// Gives the product simulated threads and sockets.
pub struct Seams;

impl Simulator for Seams {
    fn defer(&self, work: Box<dyn FnOnce() + Send>) {
        let pid = world::current();
        let longest = CLUSTER.with_borrow(|cluster| cluster.slow.get(&pid.host).copied());
        let longest = longest.unwrap_or(if random_ratio(1, 20) { 30 } else { 2 });
        world::after(random_range(1..=longest), move || world::post(pid, work));
    }

    fn channel(&self, endpoint: Endpoint) -> Channel {
        endpoint.connect_with_connector_lazy(tower::service_fn(|uri: Uri| async move {
            let address = uri.authority().unwrap().as_str().parse().unwrap();
            network::connect(address).await.map(TokioIo::new)
        }))
    }
}

impl Server {
    fn program_and_port(&self) -> (&'static str, u16) {
        match self.role {
            Role::VersionManager => ("manager", 7400),
            Role::Provider => ("provider", 7401),
            _ => ("shard", 7402),
        }
    }

    fn address(&self) -> SocketAddr {
        let (_, port) = self.program_and_port();
        network::address(self.host, port)
    }

    fn id(&self) -> Option<String> {
        let identity: serde_json::Value = serde_json::from_slice(self.drive.lock().read("identity.json")?).unwrap();
        identity["id"].as_str().map(str::to_owned)
    }

    async fn run(self, settings: Settings) {
        let disk: Arc<dyn Disk> = Arc::new(OpenDisk { drive: self.drive.clone(), owner: world::current() });
        let (listener, disk): (_, seams::OpenDisk) = (network::listen(self.address()), Box::new(move || Ok(disk)));
        let started = if self.role == Role::VersionManager {
            let mut config = ManagerConfig::new(managers());
            config.collect_interval = Duration::from_secs(2);
            config.session_lease = Duration::from_millis(LEASE_MS);
            config.repair_after = settings.repair_after;
            seams::start_manager_on(listener, disk, config, settings.log).await
        } else {
            let mut config = StoreConfig::new(self.role, managers());
            config.host = format!("host-{}", self.host);
            config.capacity_bytes = settings.capacity_bytes;
            seams::start_store_on(listener, disk, config).await
        };
        let outcome = match started {
            Ok(running) => running.run_until(std::future::pending()).await,
            Err(error) => Err(error),
        };
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        assert!(!world::is_alive(world::current()), "the server stopped by itself: {outcome:?}");
    }
}

/// Starts three version managers, three metadata shards and four providers, all on empty disks.
pub fn build() {
    let manager_hosts = if random_ratio(2, 3) { 2..=4 } else { 5..=7 };
    let roles = [(Role::VersionManager, manager_hosts), (Role::MetadataShard, 1..=3), (Role::Provider, STORE_HOSTS)];
    let servers = roles
        .into_iter()
        .flat_map(|(role, hosts)| hosts.map(move |host| Server { role, host, drive: Arc::default(), pid: None }));
    let settings = Settings {
        repair_after: Duration::from_secs(if random_ratio(1, 2) { 6 } else { 300 }),
        capacity_bytes: random_ratio(2, 3).then_some(2 << 20),
        log: LogLimits { entries: 10 << random_range(0..6), segment_bytes: 16 << 10, ..LogLimits::default() },
    };
    tracing::debug!("{settings:?}");
    CLUSTER.set(Cluster { servers: servers.collect(), settings, slow: BTreeMap::new() });
    start_missing(|_| true);
}

pub fn servers() -> Vec<Server> {
    CLUSTER.with_borrow(|cluster| cluster.servers.clone())
}

fn managers() -> Vec<String> {
    let managers = servers().into_iter().filter(|server| server.role == Role::VersionManager);
    managers.map(|server| server.address().to_string()).collect()
}

pub fn client_config(timeout: Duration) -> Config {
    let host = format!("host-{}", random_range(STORE_HOSTS));
    Config::new(managers()).insecure(true).host(host).connect_timeout(Duration::MAX).timeout(timeout)
}

/// Whether the members are exactly the servers whose disks exist, and nothing is left to copy.
pub fn is_healed(status: &Status) -> bool {
    let stores = status.providers.iter().chain(&status.metadata_shards).map(|store| &store.id);
    let members = stores.chain(status.managers.iter().map(|manager| &manager.id));
    let members: BTreeSet<_> = members.cloned().map(Some).collect();
    status.healthy && status.groups_moving == 0 && members == servers().iter().map(Server::id).collect()
}

/// Starts those of the chosen servers that have power and are not running.
pub fn start_missing(chosen: impl Fn(&Server) -> bool) {
    CLUSTER.with_borrow_mut(|Cluster { servers, settings, .. }| {
        for server in servers.iter_mut().filter(|server| chosen(server) && !server.pid.is_some_and(world::is_alive)) {
            if !network::conditions(|conditions| conditions.powered_off.contains(&server.host)) {
                let (program, _) = server.program_and_port();
                let pid = world::spawn(server.host, program, server.clone().run(*settings));
                tracing::debug!("{pid} starts");
                server.pid = Some(pid);
            }
        }
    });
}

pub fn power_off(host: Host) {
    network::conditions(|conditions| conditions.powered_off.insert(host));
    for server in servers().into_iter().filter(|server| server.host == host) {
        if let Some(pid) = server.pid {
            world::kill(pid);
        }
        server.drive.lock().lose_power();
    }
}

pub fn power_on(host: Host) {
    network::conditions(|conditions| conditions.powered_off.remove(&host));
    start_missing(|server| server.host == host);
}

/// Gives a host without power an empty disk.
pub fn wipe(host: Host) {
    for server in servers().iter().filter(|server| server.host == host) {
        *server.drive.lock() = Drive::default();
    }
}

pub fn slow_disks(change: impl FnOnce(&mut BTreeMap<Host, u64>)) {
    CLUSTER.with_borrow_mut(|cluster| change(&mut cluster.slow));
}
