//! Starting a store's services and tasks, and ending them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::limits::STORE_MESSAGE_BYTES;
use blobweave_proto::v1::value_store_server::{self, ValueStoreServer};
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::{Managers, runtime};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use super::buffer::Buffer;
use super::cold::Setting;
use super::service::Service;
use super::{Store, StoreConfig, hand_over, heartbeat, metrics, repair};
use crate::archive::Archives;
use crate::data_dir::DataDir;
use crate::disk::{self, OpenDisk};
use crate::serving::{Listener, Running};

/// How long a store that stops waits for its last calls to let go of the data directory.
const RELEASE: Duration = Duration::from_secs(10);

/// Starts a provider or a metadata shard. It joins the cluster as soon as the version managers answer.
pub async fn start_store(listener: Listener, data_dir: &Path, config: StoreConfig) -> Result<Running> {
    start_store_on(listener, disk::open_local(data_dir), config).await
}

pub async fn start_store_on(listener: Listener, disk: OpenDisk, config: StoreConfig) -> Result<Running> {
    let profile = config.profile(&listener)?;
    let managers = Arc::new(Managers::new(&config.managers, listener.transport())?);
    let archives = Archives::new(config.archive.as_ref(), config.restore_from.as_ref())?;
    let (role, capacity_bytes) = (config.role, config.capacity_bytes);
    let store = runtime::blocking(move || Store::open(DataDir::on(disk()?, role)?, capacity_bytes)).await?;
    let store = Arc::new(Store { buffer: Buffer::new(config.buffer_bytes), ..store });
    store.cold.setting.get_or_init(|| Setting { archives, role, managers: managers.clone() });
    let profile = proto::StoreProfile { id: store.id.0, ..profile };
    tracing::info!("{role} {} listens on {}", store.id, listener.address());
    metrics::report(&store, role);
    let hand_over_for = config.ephemeral.then_some(config.hand_over_for);
    let mut running = serve(listener, store.clone(), config);
    if let Some(patience) = hand_over_for {
        running.spawn_until_stopped(hand_over::come_back(managers.clone(), store.id));
        running.before_stopping(hand_over::hand_over(managers.clone(), store.id, patience));
    }
    running.spawn_until_stopped(store.clone().follow_archive());
    running.spawn_until_stopped(heartbeat::run(store, managers, profile));
    Ok(running)
}

/// Runs all of a store but its heartbeat, which is where its map comes from.
pub(super) fn serve(listener: Listener, store: Arc<Store>, config: StoreConfig) -> Running {
    let stop = CancellationToken::new();
    let values = ValueStoreServer::new(Service { store: store.clone(), stop: stop.clone() })
        .max_decoding_message_size(STORE_MESSAGE_BYTES)
        .max_encoding_message_size(STORE_MESSAGE_BYTES);
    let routes = Routes::new(values).add_service(repair::source(store.clone()));
    let transport = listener.transport().clone();
    let mut running = Running::serve(listener, routes, &[value_store_server::SERVICE_NAME], stop.clone());
    running.spawn(store.clone().flush_behind(stop.clone()));
    running.spawn_until_stopped(store.clone().compact_in_background());
    running.spawn_until_stopped(store.clone().leave_in_background());
    running.spawn_until_stopped(store.clone().scrub_in_background(config.scrub_interval));
    running.spawn_until_stopped(repair::run(store.clone(), config, transport));
    let (failure, mut alive) = (store.failure.clone(), store.alive.subscribe());
    running.spawn(async move {
        stop.run_until_cancelled(failure.wait()).await;
        stop.cancel();
        // Work for the disk outlives the call that began it, and a new store cannot start until that has ended.
        if tokio::time::timeout(RELEASE, alive.changed()).await.is_err() {
            tracing::warn!("the store stops with calls still in progress");
        }
        failure.get().cloned().map_or(Ok(()), Err)
    });
    running
}
