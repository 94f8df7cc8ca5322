//! The version manager. This module is wiring: the state is in `cluster` and `catalog`, and only work that needs both
//! is here.
//!
//! [`service`] takes the RPCs, and [`submit`] takes a request to the Raft log. [`machine`] applies the log on every
//! member. [`leader`] runs the tasks of a term, among them garbage collection and recovery points.

mod access;
mod collector;
mod cycle;
mod delays;
mod disk_full;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lanes;
mod leader;
mod list_check;
mod machine;
mod marking;
mod metrics;
mod recover;
mod recovery_point;
mod redirect;
mod relief;
mod replies;
mod request_limits;
mod requests;
mod schedule;
mod service;
mod sessions;
mod small_calls;
mod submit;
mod tenant_locks;
#[cfg(test)]
mod tests;
mod upkeep;

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::limits::MANAGER_MESSAGE_BYTES;
use blobweave_proto::v1::manager_server::{self, ManagerServer};
use blobweave_proto::v1::{membership_server, multiplexer_server};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::{Transport, memory, runtime};
use futures::future::BoxFuture;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::recover::{FencedManager, KeptVolume, RecoveryMode, RecoveryReport, recover_manager, recover_manager_on};
use self::redirect::RedirectWhenAside;
use crate::archive::{ArchiveConfig, Archives};
use crate::data_dir::DataDir;
use crate::disk::{self, OpenDisk};
use crate::raft::{Consensus, Limits};
use crate::serving::multiplexer;
use crate::{Listener, Role, Running};

const ARCHIVE_INTERVALS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_hours(365 * 24);

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ManagerConfig {
    /// The addresses of all version managers, this one included.
    pub managers: Vec<String>,
    /// The machine that this manager runs on, or empty if that is unknown. No host should have a majority of them.
    pub host: String,
    /// Whether the leader polls the cluster's health, and reports it to OpenTelemetry's global meter.
    pub metrics: bool,
    /// For volumes that do not set `replicas`.
    pub default_replicas: u32,
    /// The least time between two passes of retention, and so between two cycles of garbage collection.
    pub collect_interval: Duration,
    /// The most marks that the collection of one tenant keeps in memory. A tenant with more values takes several passes.
    pub marks_per_pass: usize,
    /// How long garbage collection spares what a silent client holds.
    pub session_lease: Duration,
    /// How long a silent client keeps its locks and attachments from those who want them.
    pub lock_lease: Duration,
    /// How long a weave is left to the writer that has its ticket.
    pub weave_delay: Duration,
    /// How long a store that is down is waited for, before its copies are made anew on others.
    pub repair_after: Duration,
    /// The archive that the cluster writes to. It must be the same on every server.
    pub archive: Option<ArchiveConfig>,
    /// The archive that the cluster is restored from. It must be the same on every server.
    pub restore_from: Option<ArchiveConfig>,
    /// The time between two recovery points.
    pub archive_interval: Duration,
}

impl ManagerConfig {
    pub fn new(managers: Vec<String>) -> Self {
        Self {
            managers,
            host: String::new(),
            metrics: false,
            archive: None,
            restore_from: None,
            archive_interval: Duration::from_secs(300),
            default_replicas: 3,
            collect_interval: Duration::from_secs(10),
            marks_per_pass: memory::share(32 << 20, 32) / size_of::<u64>(),
            session_lease: Duration::from_secs(30),
            repair_after: Duration::from_secs(300),
            lock_lease: Duration::from_secs(20),
            weave_delay: Duration::from_secs(1),
        }
    }
}

struct Manager {
    config: ManagerConfig,
    transport: Transport,
    archives: Archives,
    dir: Arc<DataDir>,
    consensus: Arc<Consensus>,
    /// Set while this member leads, once it has caught up.
    leader: watch::Sender<Option<Arc<leader::Leader>>>,
}

/// Starts a version manager. It serves once [`found`](blobweave_rpc::bootstrap) has made a cluster of it and its peers.
///
/// The future is boxed so that its code is compiled with this crate, and not with a caller that is optimised less.
pub fn start_manager(
    listener: Listener,
    data_dir: &Path,
    config: ManagerConfig,
) -> BoxFuture<'static, Result<Running>> {
    Box::pin(start_manager_on(listener, disk::open_local(data_dir), config, Limits::default()))
}

/// Like [`start_manager`], on any disk and with any limits for the Raft log.
pub async fn start_manager_on(
    listener: Listener,
    disk: OpenDisk,
    config: ManagerConfig,
    log: Limits,
) -> Result<Running> {
    let transport = listener.transport().clone();
    for address in &config.managers {
        transport.check_address(address)?;
    }
    let archives = Archives::new(config.archive.as_ref(), config.restore_from.as_ref())?;
    if !ARCHIVE_INTERVALS.contains(&config.archive_interval) {
        return Err(Error::new(ErrorKind::Invalid, "give --archive-interval at least 1s, and at most 365d"));
    }

    let dir = Arc::new(runtime::blocking(move || DataDir::open_on(disk()?, Role::VersionManager)).await?);
    let consensus = Consensus::start(
        dir.clone(),
        config.managers.clone(),
        config.host.clone(),
        transport.clone(),
        machine::apply,
        log,
    )
    .await?;
    let manager = Arc::new(Manager {
        config,
        transport,
        archives,
        dir,
        consensus: consensus.clone(),
        leader: watch::Sender::default(),
    });

    let service = ManagerServer::from_arc(manager.clone()).max_decoding_message_size(MANAGER_MESSAGE_BYTES);
    let service = RedirectWhenAside { service, consensus: consensus.clone() };
    let stop = CancellationToken::new();
    let mut running = Running::serve(
        listener,
        consensus.routes().add_service(service).add_service(multiplexer::server(manager.clone(), stop.clone())),
        &[manager_server::SERVICE_NAME, membership_server::SERVICE_NAME, multiplexer_server::SERVICE_NAME],
        stop.clone(),
    );
    running.spawn(manager.dir.released());
    running.spawn(consensus.run(stop));
    if manager.config.metrics {
        running.spawn_until_stopped(metrics::report(manager.clone()));
    }
    running.spawn_until_stopped(leader::lead_when_elected(manager));
    Ok(running)
}
