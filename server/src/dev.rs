//! A whole cluster in one process, with one copy of each page.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use blobweave_client::wire::runtime;
use blobweave_client::{Client, Config, Error, ErrorKind, Result, Status};

use crate::data_dir::DataDir;
use crate::{Listener, ManagerConfig, Role, Running, StoreConfig, start_manager, start_store};

const READY_POLL: Duration = Duration::from_millis(20);
const READY_TIMEOUT: Duration = Duration::from_secs(60);

/// Starts a version manager on `listener`, and a provider and a metadata shard on free ports of the same address.
///
/// An empty `data_dir` becomes a new cluster. It returns once the cluster serves, or, since a restore may take long, once
/// that can begin. It sets the managers and the default number of copies in `config`.
pub async fn start_dev(listener: Listener, data_dir: &Path, mut config: ManagerConfig) -> Result<Running> {
    let path = data_dir.to_owned();
    let dir = runtime::blocking(move || DataDir::open(&path, Role::Dev)).await?;
    let (listening, transport) = (listener.address(), listener.transport().clone());
    let own = match listening {
        SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
        SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
        address => address,
    };
    let managers = vec![own.to_string()];
    (config.managers, config.default_replicas) = (managers.clone(), 1);
    let archives = (config.archive.clone(), config.restore_from.clone());
    let mut running = start_manager(listener, &data_dir.join("version-manager"), config).await?;

    let client = Config::new(&managers).transport(transport.clone()).connect_timeout(READY_TIMEOUT);
    let cluster = match blobweave_client::identify(&client).await?.pop().flatten() {
        Some(cluster) => cluster,
        // Invariant 7: a cluster that has lost its manager's state is not quietly replaced by an empty one.
        None if dir.cluster().get().is_some() => {
            let message = format!(
                "{} has lost its version-manager directory: restore it, or name an empty directory",
                data_dir.display()
            );
            return Err(Error::new(ErrorKind::Corrupt, message));
        }
        None => blobweave_client::found(&client).await?,
    };
    let dir = runtime::blocking(move || dir.join(cluster).map(|()| dir)).await?;
    running.spawn_until_stopped(async move {
        let _locked = dir;
        std::future::pending().await
    });

    for (role, name) in [(Role::Provider, "provider"), (Role::MetadataShard, "metadata-shard")] {
        let listener = Listener::bind(&SocketAddr::new(listening.ip(), 0).to_string(), &transport).await?;
        let (archive, restore_from) = archives.clone();
        let config = StoreConfig { archive, restore_from, ..StoreConfig::new(role, managers.clone()) };
        running.adopt(start_store(listener, &data_dir.join(name), config).await?);
    }
    let client = Client::connect(client).await?;
    let is_ready = |status: Status| match archives.1 {
        Some(_) => [status.providers, status.metadata_shards].iter().all(|stores| stores.iter().any(|store| store.up)),
        None => status.serving,
    };
    let ready = async {
        while !is_ready(client.status().await?) {
            tokio::time::sleep(READY_POLL).await;
        }
        Ok(())
    };
    let ready = tokio::time::timeout(READY_TIMEOUT, ready).await;
    client.close().await;
    let stuck = || {
        Error::new(ErrorKind::Unavailable, format!("the stores in {} do not come up: see the log", data_dir.display()))
    };
    ready.unwrap_or_else(|_| Err(stuck())).map(|()| running)
}
