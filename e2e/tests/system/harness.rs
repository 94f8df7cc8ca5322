//! A cluster of real servers in this process, each with its own directory and port.

use std::path::PathBuf;
use std::time::Duration;

use blobweave_client::internal::ConfigExt;
use blobweave_client::{Client, Config, StoreStatus};
use blobweave_core::id::StoreId;
pub use blobweave_e2e::seeds;
use blobweave_rpc::Transport;
use blobweave_server::{
    ArchiveConfig, Listener, ManagerConfig, Role, Running, StoreConfig, start_manager, start_store,
};
use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

/// Only a test that hangs gets this far.
const DEADLINE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Shape {
    pub managers: usize,
    pub shards: usize,
    pub providers: usize,
    /// Of each provider.
    pub capacity_bytes: Option<u64>,
    pub tune: fn(&mut ManagerConfig),
    pub transport: Transport,
    pub archive: Option<ArchiveConfig>,
    pub restore_from: Option<ArchiveConfig>,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            managers: 1,
            shards: 1,
            providers: 3,
            capacity_bytes: None,
            tune: |_| {},
            transport: Transport::default(),
            archive: None,
            restore_from: None,
        }
    }
}

impl Shape {
    /// One server of each role, which collects garbage only when asked to.
    pub fn quiet() -> Self {
        Self { providers: 1, tune: |config| config.collect_interval = Duration::from_secs(3600), ..Self::default() }
    }
}

pub struct Server {
    pub role: Role,
    pub address: String,
    /// Where a store says it is, if not at its address.
    pub advertise: Option<String>,
    pub tune: fn(&mut StoreConfig),
    running: Option<Running>,
}

pub struct Cluster {
    pub servers: Vec<Server>,
    shape: Shape,
    dir: TempDir,
}

impl Cluster {
    /// One version manager, one metadata shard, and three providers on hosts of their own.
    pub async fn start() -> Self {
        Self::of(Shape::default()).await
    }

    pub async fn of(shape: Shape) -> Self {
        let cluster = Self::launch_all(shape).await;
        cluster.await_health().await;
        cluster
    }

    /// Founds it, and does not wait until it serves.
    pub async fn launch_all(shape: Shape) -> Self {
        // The servers log only with RUST_LOG, and only the first cluster sets that up.
        let filter =
            tracing_subscriber::EnvFilter::builder().parse_lossy(std::env::var("RUST_LOG").unwrap_or_default());
        drop(tracing_subscriber::fmt().with_env_filter(filter).try_init());
        let roles = [
            (Role::VersionManager, shape.managers),
            (Role::MetadataShard, shape.shards),
            (Role::Provider, shape.providers),
        ];
        let mut cluster = Self { servers: Vec::new(), shape, dir: TempDir::new().unwrap() };
        let host = own_host(2);
        let mut listeners = Vec::new();
        for role in roles.into_iter().flat_map(|(role, count)| std::iter::repeat_n(role, count)) {
            let listener = Listener::bind(&format!("{host}:0"), &cluster.shape.transport).await.unwrap();
            cluster.servers.push(Server {
                role,
                address: listener.address().to_string(),
                advertise: None,
                tune: |_| {},
                running: None,
            });
            listeners.push(listener);
        }
        for (index, listener) in listeners.into_iter().enumerate() {
            cluster.launch(index, listener).await;
            if index + 1 == cluster.shape.managers {
                blobweave_client::internal::found(&cluster.config()).await.unwrap();
            }
        }
        cluster
    }

    async fn launch(&mut self, index: usize, listener: Listener) {
        let (managers, dir) = (self.endpoints(), self.dir(index));
        let archives = (self.shape.archive.clone(), self.shape.restore_from.clone());
        let server = &mut self.servers[index];
        let running = if server.role == Role::VersionManager {
            let mut config = ManagerConfig::new(managers);
            config.default_replicas = self.shape.providers.clamp(1, 3) as u32;
            (config.archive, config.restore_from) = archives;
            (self.shape.tune)(&mut config);
            start_manager(listener, &dir, config).await
        } else {
            let mut config = StoreConfig::new(server.role, managers);
            (config.host, config.advertise) = (format!("host-{index}"), server.advertise.clone());
            config.capacity_bytes = self.shape.capacity_bytes.filter(|_| server.role == Role::Provider);
            (config.archive, config.restore_from) = archives;
            (server.tune)(&mut config);
            start_store(listener, &dir, config).await
        };
        server.running = Some(running.unwrap());
    }

    pub async fn stop(&mut self, index: usize) {
        self.servers[index].running.take().unwrap().stop().await.unwrap();
    }

    /// Starts a stopped server again, on its directory and address.
    pub async fn resume(&mut self, index: usize) {
        let listener = Listener::bind(&self.servers[index].address, &self.shape.transport).await.unwrap();
        self.launch(index, listener).await;
    }

    pub async fn stop_together(&mut self, indexes: &[usize]) {
        let stops = indexes.iter().map(|index| self.servers[*index].running.take().unwrap().stop());
        futures::future::try_join_all(stops.collect::<Vec<_>>()).await.unwrap();
    }

    /// Ends a server with no farewell. Its directory may stay in use for a while.
    pub fn kill(&mut self, index: usize) {
        self.servers[index].running = None;
    }

    /// Starts a new server at the address of one that was killed, on another disk.
    pub async fn resume_elsewhere(&mut self, index: usize) {
        std::fs::rename(self.dir(index), self.dir(index).with_extension("old")).unwrap();
        let address = &self.servers[index].address;
        eventually("its port is free", async || Listener::bind(address, &self.shape.transport).await.is_ok()).await;
        self.resume(index).await;
    }

    /// Empties a stopped server's directory.
    pub fn wipe(&self, index: usize) {
        std::fs::remove_dir_all(self.dir(index)).unwrap();
    }

    pub async fn add_store(&mut self, role: Role) {
        self.add_store_with(role, |_| {}).await;
    }

    pub async fn add_store_with(&mut self, role: Role, tune: fn(&mut StoreConfig)) {
        let (host, _) = self.servers[0].address.rsplit_once(':').unwrap();
        let listener = Listener::bind(&format!("{host}:0"), &self.shape.transport).await.unwrap();
        self.servers.push(Server {
            role,
            address: listener.address().to_string(),
            advertise: None,
            tune,
            running: None,
        });
        self.launch(self.servers.len() - 1, listener).await;
    }

    pub fn dir(&self, index: usize) -> PathBuf {
        self.dir.path().join(index.to_string())
    }

    pub fn indexes(&self, role: Role) -> Vec<usize> {
        (0..self.servers.len()).filter(|index| self.servers[*index].role == role).collect()
    }

    pub async fn leader(&self) -> usize {
        let status = self.status().await;
        let leader = status.managers.iter().find(|manager| manager.leader).unwrap();
        self.servers.iter().position(|server| server.address == leader.address).unwrap()
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.indexes(Role::VersionManager).into_iter().map(|index| self.servers[index].address.clone()).collect()
    }

    pub fn config(&self) -> Config {
        Config::new(self.endpoints())
            .transport(self.shape.transport.clone())
            .connect_timeout(DEADLINE)
            .timeout(DEADLINE)
    }

    pub async fn client(&self) -> Client {
        Client::connect(self.config()).await.unwrap()
    }

    pub async fn status(&self) -> blobweave_client::Status {
        let client = self.client().await;
        let status = client.status().await.unwrap();
        client.close().await;
        status
    }

    /// A store's segment files, oldest first.
    pub fn segments(&self, index: usize) -> Vec<PathBuf> {
        let files = std::fs::read_dir(self.dir(index)).unwrap().map(|file| file.unwrap().path());
        let mut segments: Vec<_> =
            files.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("segment-")).collect();
        segments.sort();
        segments
    }

    pub fn segment_bytes_of(&self, index: usize) -> u64 {
        self.segments(index).iter().map(|segment| segment.metadata().map_or(0, |metadata| metadata.len())).sum()
    }

    /// The size of the providers' segment files.
    pub fn segment_bytes(&self) -> usize {
        self.indexes(Role::Provider).into_iter().map(|index| self.segment_bytes_of(index) as usize).sum()
    }

    pub async fn await_health(&self) {
        eventually("every server is up and no copy is missing", async || {
            let status = self.status().await;
            status.healthy
                && status.providers.len() == self.shape.providers
                && status.metadata_shards.len() == self.shape.shards
        })
        .await;
    }
}

/// Waits for something that must come about by itself.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(DEADLINE, wait).await.unwrap_or_else(|_| panic!("it never came about that {what}"));
}

/// A random loopback address, so that no other test takes a port while its server is stopped.
pub fn own_host(last: u8) -> String {
    let [a, b] = rand::random::<[u8; 2]>();
    format!("127.{}.{b}.{last}", a.max(1))
}

pub fn store_id(store: &StoreStatus) -> StoreId {
    StoreId(u64::from_str_radix(&store.id, 16).unwrap())
}

/// Incompressible bytes, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes.into()
}
