//! The CSI node service. Staging mounts a volume once on this host; publishing binds that mount into a pod's directory.

mod binds;
mod handover;
mod ledger;
mod report;
mod service;
mod staged;
mod stages;
mod table;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{Config, ReadCache};
use blobweave_crds::DRIVER;
use blobweave_fs::Worker;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use self::ledger::Ledger;
use self::stages::Stages;
use crate::clusters::Clusters;
use crate::error::Result;
use crate::proto::csi::identity_server::IdentityServer;
use crate::proto::csi::node_server::NodeServer;
use crate::socket::Socket;
use crate::{identity, kubernetes, lock, registration};

/// What a node plugin must know of its host.
#[derive(Debug, Clone)]
pub struct Host {
    /// The Kubernetes node's.
    pub name: String,
    /// Empty if it is not known.
    pub zone: String,
    pub kubelet_dir: PathBuf,
    /// The budget of all mounts.
    pub memory_bytes: usize,
    pub read_cache: Option<ReadCache>,
}

impl Host {
    fn configure(&self, mut config: Config) -> Config {
        if let Some(cache) = &self.read_cache {
            config = config.read_cache(cache.clone());
        }
        // A pod's I/O waits for a cluster that is away, as it would for a disk.
        config.host(&self.name).zone(&self.zone).timeout(Duration::MAX)
    }
}

/// Serves the kubelet until `stop`, and leaves the mounts to the next node plugin. Whatever it returns, end the process
/// next, by [`std::process::exit`].
pub async fn run_node(host: Host, stop: CancellationToken) -> Result<()> {
    let (dir, kube) = (host.kubelet_dir.join("plugins").join(DRIVER), kubernetes().await?);
    let ledger = Ledger::open(dir.join("staged"), kube.clone(), &host.name).await?;
    let start = async {
        // A new pod starts while the old one runs. The lock is held until the process has ended.
        std::mem::forget(lock::alone(&dir.join("lock"), "the former node plugin").await?);
        let worker = Worker::new(host.memory_bytes).journal_dir(dir.join("journal"));
        Result::<_>::Ok(worker.with_keeper(&dir.join("keeper/keeper.sock")).await?)
    };
    let Some((worker, kept)) = stop.run_until_cancelled(start).await.transpose()? else { return Ok(()) };

    let settings = host.clone();
    let clusters = Clusters::new(kube, move |config| settings.configure(config));
    let stages = Arc::new(Stages::new(clusters, worker, ledger));
    stages.take_over(kept).await;
    let routes = Routes::new(IdentityServer::new(identity::Service))
        .add_service(NodeServer::new(service::Service { name: host.name, stages: stages.clone() }));
    let serve = async {
        // The socket listens before the kubelet hears of it.
        let endpoint = dir.join("csi.sock");
        let socket = Socket::bind(endpoint.clone())?;
        tokio::try_join!(socket.serve(routes, &stop), registration::serve(&host.kubelet_dir, &endpoint, &stop))
            .map(drop)
    };
    let served = tokio::select! {
        served = serve => served,
        () = stages.needs_successor() => Ok(()),
    };
    stages.leave().await;
    std::mem::forget(stages);
    served
}

/// A system call on a mount may wait for this very process to answer FUSE, so none runs on the runtime's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}
