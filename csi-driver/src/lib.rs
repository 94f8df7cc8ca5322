//! The CSI driver `csi.blobweave.io`: a claim is a volume, a snapshot is a tag, and a namespace is a tenant.
//!
//! The driver keeps no state of its own. An id names the `BlobCluster` and the volume, and the rest is asked of them.

mod capability;
mod clusters;
mod controller;
mod error;
#[cfg(test)]
mod fuzz;
mod id;
mod identity;
mod node;
mod registration;
mod socket;

/// The gRPC messages and services, as generated.
mod proto {
    pub mod csi {
        tonic::include_proto!("csi.v1");
    }
    pub mod registration {
        tonic::include_proto!("pluginregistration");
    }
}

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::Config;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::clusters::Clusters;
use crate::proto::csi::controller_server::ControllerServer;
use crate::proto::csi::identity_server::IdentityServer;
use crate::proto::csi::node_server::NodeServer;
use crate::socket::Socket;

pub use error::Error;

/// As a StorageClass names its provisioner.
pub const DRIVER_NAME: &str = "csi.blobweave.io";

/// The driver's gRPC definitions, as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Serves the sidecars on a Unix socket until `stop`.
pub async fn run_controller(socket: &Path, stop: CancellationToken) -> Result<(), Error> {
    let kube = kubernetes().await?;
    let clusters = Clusters::new(kube.clone(), |config: Config| config);
    let routes = Routes::new(IdentityServer::new(identity::Service))
        .add_service(ControllerServer::new(controller::Service { kube, clusters }));
    Socket::bind(socket.into())?.serve(routes, &stop).await
}

/// Serves the kubelet whose files are in `kubelet_dir` until `stop`, and then commits what its pods have written.
pub async fn run_node(node_name: String, kubelet_dir: &Path, stop: CancellationToken) -> Result<(), Error> {
    let host = node_name.clone();
    // A pod's I/O waits for a cluster that is away, as it would for a disk.
    let clusters = Clusters::new(kubernetes().await?, move |config: Config| config.host(&host).timeout(Duration::MAX));
    let stages = Arc::new(node::Stages::new(clusters));
    let routes = Routes::new(IdentityServer::new(identity::Service))
        .add_service(NodeServer::new(node::Service { name: node_name, stages: stages.clone() }));

    // The socket listens before the kubelet hears of it.
    let endpoint = kubelet_dir.join("plugins").join(DRIVER_NAME).join("csi.sock");
    let socket = Socket::bind(endpoint.clone())?;
    let served = tokio::try_join!(socket.serve(routes, &stop), registration::serve(kubelet_dir, &endpoint, &stop));
    let flushed = stages.flush_all().await;
    served.and(flushed)
}

async fn kubernetes() -> Result<kube::Client, Error> {
    kube::Client::try_default().await.map_err(Error::kube("find Kubernetes: run in a pod, or set KUBECONFIG"))
}
