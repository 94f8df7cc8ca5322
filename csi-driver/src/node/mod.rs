//! The node plugin, which serves one host's kubelet and is the worker of that host's mounts.
//!
//! *Staging* mounts a volume once on the host, at its *staging path*. *Publishing* bind-mounts the staged volume at one
//! pod's *target path*. A call enters through `service`, and `staging` carries it out. `handover` passes the mounts
//! from one node plugin to the next.

mod bind_mounts;
mod fs_group;
mod handover;
mod loss_events;
mod mount_table;
mod service;
mod staged_volume;
mod staging;
mod staging_records;
mod stats;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{Config, ReadCache};
use blobweave_crds::DRIVER;
use blobweave_fs::{JournalLimits, Worker};
use futures::future::LocalBoxFuture;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use self::loss_events::LossReporter;
use self::service::NodeService;
use self::staging::StagedVolumes;
use self::staging_records::StagingRecords;
use crate::clusters::Clusters;
use crate::error::Result;
use crate::identity::IdentityService;
use crate::proto::csi::identity_server::IdentityServer;
use crate::proto::csi::node_server::NodeServer;
use crate::socket::GrpcSocket;
use crate::{file_lock, kube_client, registration};

/// The kubelet begins to evict pods when a tenth of its disk is free, or 15% if the images are on that disk too.
const JOURNAL_FREE_PERCENT: u8 = 20;
const HUNG_TASK_PANIC: &str = "/proc/sys/kernel/hung_task_panic";

/// The settings of one node plugin.
#[derive(Debug, Clone)]
pub struct NodeConfig {
    /// The name of the Kubernetes node.
    pub node_name: String,
    /// Empty if the zone is not known.
    pub zone: String,
    pub kubelet_dir: PathBuf,
    /// The memory budget that all mounts share.
    pub memory_bytes: usize,
    /// The limit on the journals of all mounts.
    pub journal_bytes: Option<u64>,
    pub read_cache: Option<ReadCache>,
}

impl NodeConfig {
    fn configure_client(&self, mut config: Config) -> Config {
        if let Some(cache) = &self.read_cache {
            config = config.read_cache(cache.clone());
        }
        // There is no timeout: a pod's I/O waits for an unreachable cluster, as it would for a disk.
        config.host(&self.node_name).zone(&self.zone).timeout(Duration::MAX)
    }
}

/// Serves the kubelet until `stop`, and leaves the mounts to the next node plugin. Whatever the result, the caller must
/// end the process next, with [`std::process::exit`].
pub fn run_node(node: NodeConfig, stop: CancellationToken) -> LocalBoxFuture<'static, Result<()>> {
    Box::pin(async move {
        let plugin_dir = node.kubelet_dir.join("plugins").join(DRIVER);
        if std::fs::read_to_string(HUNG_TASK_PANIC).is_ok_and(|setting| setting.trim() != "0") {
            tracing::warn!(
                "this host reboots if a block volume waits for its cluster for long: set kernel.hung_task_panic to 0"
            );
        }
        let kube = kube_client().await?;
        let records = StagingRecords::open(plugin_dir.join("staged")).await?;
        let losses = LossReporter::new(kube.clone(), &node.node_name);

        let start_worker = async {
            // During an upgrade this pod starts while its predecessor still runs. The lock is leaked, so that it is held
            // until the process has exited.
            std::mem::forget(file_lock::exclusive(&plugin_dir.join("lock"), "the former node plugin").await?);
            let mut limits = JournalLimits::default();
            limits.max_bytes = node.journal_bytes;
            limits.free_percent = JOURNAL_FREE_PERCENT;
            let worker = Worker::new(node.memory_bytes).journal_dir(plugin_dir.join("journal")).journal_limits(limits);
            Result::<_>::Ok(worker.with_keeper(&plugin_dir.join("keeper/keeper.sock")).await?)
        };
        let Some(started) = stop.run_until_cancelled(start_worker).await else { return Ok(()) };
        let (worker, kept_mounts) = started?;

        let client_settings = node.clone();
        let clusters = Clusters::new(kube.clone(), move |config| client_settings.configure_client(config));
        let volumes = Arc::new(StagedVolumes::new(clusters, worker, records, losses));
        volumes.take_over(kept_mounts).await;

        let service = NodeService { kube, node_name: node.node_name, volumes: volumes.clone() };
        let routes = Routes::new(IdentityServer::new(IdentityService)).add_service(NodeServer::new(service));
        let serve = async {
            // The socket must listen before the registration tells the kubelet about it.
            let endpoint = plugin_dir.join("csi.sock");
            let socket = GrpcSocket::bind(endpoint.clone())?;
            tokio::try_join!(socket.serve(routes, &stop), registration::serve(&node.kubelet_dir, &endpoint, &stop))?;
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = serve => outcome,
            () = volumes.watch_clusters_until_restart() => Ok(()),
        };

        volumes.hand_over().await;
        // The mounts that are left belong to the next node plugin, so their destructors must not run.
        std::mem::forget(volumes);
        outcome
    })
}

/// Runs system calls on a blocking thread. A system call on a mount may wait for this very process to answer FUSE, so
/// it could deadlock one of the runtime's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}
