//! A whole cluster in one process, with one copy of each page.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use blobweave_proto::v1::{StatusReply, StatusRequest, StoreRole};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{CallTimeouts, ConnectOptions, Managers, runtime};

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

    let options =
        ConnectOptions { connect_timeout: READY_TIMEOUT, ..ConnectOptions::new(managers.clone(), transport.clone()) };
    let cluster = match blobweave_rpc::identify(&options).await?.pop().flatten() {
        Some(cluster) => cluster,
        // Invariant 7: a cluster that has lost its manager's state is not quietly replaced by an empty one.
        None if dir.cluster().get().is_some() => {
            let message = format!(
                "{} has lost its version-manager directory: restore it, or name an empty directory",
                data_dir.display()
            );
            return Err(Error::new(ErrorKind::Corrupt, message));
        }
        None => blobweave_rpc::found(&options).await?,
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
    let leader = Managers::new(&managers, &transport)?;
    let timeouts = CallTimeouts { retry_for: READY_TIMEOUT, server_time: READY_TIMEOUT };
    let status = || leader.call(timeouts, |mut leader| async move { leader.status(StatusRequest {}).await });
    let is_ready = |status: StatusReply| match archives.1 {
        Some(_) => [StoreRole::Provider, StoreRole::MetadataShard]
            .into_iter()
            .all(|role| status.stores_with_role(role).any(|store| store.up)),
        None => status.serving,
    };
    let ready = async {
        while !is_ready(status().await?) {
            tokio::time::sleep(READY_POLL).await;
        }
        Ok(())
    };
    let ready = tokio::time::timeout(READY_TIMEOUT, ready).await;
    let stuck = || {
        Error::new(ErrorKind::Unavailable, format!("the stores in {} do not come up: see the log", data_dir.display()))
    };
    ready.unwrap_or_else(|_| Err(stuck())).map(|()| running)
}
