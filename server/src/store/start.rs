//! Starting a store's services and tasks, and ending them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::v1::multiplexer_server;
use blobweave_proto::v1::value_store_server;
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::{Managers, runtime};
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::cold::{self, Cold};
use super::engine::Monitor;
use super::tasks::{compact, hand_over, heartbeat, leave, reinstate, repair, scrub, slow_disk};
use super::{Store, StoreConfig, lineage, metrics, service};
use crate::archive::Archives;
use crate::data_dir::DataDir;
use crate::disk::{self, OpenDisk};
use crate::serving::{Listener, Running};

/// How long a store that stops waits for its last calls to release the data directory.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

/// Starts a provider or a metadata shard. It joins the cluster as soon as the version managers answer.
pub fn start_store(listener: Listener, data_dir: &Path, config: StoreConfig) -> BoxFuture<'static, Result<Running>> {
    start_store_on(listener, disk::open_local(data_dir), config)
}

/// The same as [`start_store`], on any disk.
pub fn start_store_on(listener: Listener, disk: OpenDisk, config: StoreConfig) -> BoxFuture<'static, Result<Running>> {
    // The body of a public `async fn` would be compiled in the calling crate, at that crate's level of optimisation.
    Box::pin(start(listener, disk, config))
}

async fn start(listener: Listener, disk: OpenDisk, config: StoreConfig) -> Result<Running> {
    // All settings are checked before the data directory is touched.
    let profile = config.profile(&listener)?;
    let managers = Arc::new(Managers::new(&config.managers, listener.transport())?);
    let archives = Archives::new(config.archive.as_ref(), config.restore_from.as_ref())?;

    let role = config.role;
    let cold = Cold::new(archives, role, Some(managers.clone()));
    let store_config = config.clone();
    let store = runtime::blocking(move || Store::open(DataDir::open_on(disk()?, role)?, &store_config, cold)).await?;
    let store = Arc::new(store);
    tracing::info!("{role} {} listens on {}", store.id, listener.address());
    metrics::register(&store.engine, role);

    let mut running = serve(listener, store.clone(), &config);
    if config.ephemeral {
        running.spawn_until_stopped(hand_over::cancel_drain(managers.clone(), store.clone()));
        running.before_stopping(hand_over::run(managers.clone(), Arc::downgrade(&store), config.hand_over_for));
    }
    running.spawn_until_stopped(cold::follow_tables(store.clone()));
    running.spawn_until_stopped(slow_disk::run(store.clone(), managers.clone()));
    running.spawn_until_stopped(lineage::run(store.clone()));
    let profile = proto::StoreProfile { id: store.id.0, ..profile };
    running.spawn_until_stopped(heartbeat::run(store, managers, profile));
    Ok(running)
}

/// Starts the services, and the tasks that need no version manager.
pub(super) fn serve(listener: Listener, store: Arc<Store>, config: &StoreConfig) -> Running {
    let stop = CancellationToken::new();
    let routes = service::routes(store.clone(), stop.clone());
    let transport = listener.transport().clone();
    let public = &[value_store_server::SERVICE_NAME, multiplexer_server::SERVICE_NAME];
    let mut running = Running::serve(listener, routes, public, stop.clone());
    running.spawn(store.engine.clone().run_flusher(stop.clone()));
    running.spawn_until_stopped(compact::run(store.clone()));
    running.spawn_until_stopped(leave::run(store.clone()));
    running.spawn_until_stopped(scrub::run(store.engine.clone(), config.scrub_interval));
    running.spawn_until_stopped(reinstate::run(store.engine.clone()));
    running.spawn_until_stopped(repair::run(store.clone(), config.repair_bytes_per_second, transport));
    running.spawn(supervise(store.engine.monitor(), stop));
    running
}

/// Stops the store if its engine fails. After any stop, it waits until the data directory is free.
async fn supervise(mut engine: Monitor, stop: CancellationToken) -> Result<()> {
    stop.run_until_cancelled(engine.failed()).await;
    stop.cancel();
    // Work for the disk outlives the call that began it, and a new store cannot start until that work has ended.
    if tokio::time::timeout(RELEASE_TIMEOUT, engine.closed()).await.is_err() {
        tracing::warn!("the store stops with calls still in progress");
    }
    engine.failure().map_or(Ok(()), Err)
}
