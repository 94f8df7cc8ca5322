//! The CSI driver `csi.blobweave.io`. A claim maps to a volume, a snapshot to a tag, and a namespace to a tenant.
//!
//! The driver runs as three kinds of process:
//!
//! - The controller plugin ([`run_controller`]) serves the CSI sidecars. It is stateless: each id names a `BlobCluster`
//!   and a volume, and everything else is read from those.
//! - The node plugin ([`run_node`]) serves one host's kubelet, and is the worker of that host's mounts.
//! - The keeper ([`run_keeper`]) holds those mounts, with what is needed to resume them, while the node plugin
//!   restarts.
//!
//! This crate is a part of the `blobweave` program. It is not a supported library.
#![doc(hidden)]

mod capability;
mod clusters;
mod controller;
mod credentials;
mod error;
mod file_lock;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod id;
mod identity;
mod keeper;
mod node;
mod operator_watch;
mod registration;
mod size;
mod socket;

/// The gRPC messages and services, as generated.
pub mod proto {
    pub mod csi {
        tonic::include_proto!("csi.v1");
    }
    pub mod registration {
        tonic::include_proto!("pluginregistration");
    }
}

use std::path::PathBuf;
use std::sync::Arc;

use blobweave_client::Config;
use futures::future::LocalBoxFuture;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::clusters::Clusters;
use crate::proto::csi::controller_server::ControllerServer;
use crate::proto::csi::group_controller_server::GroupControllerServer;
use crate::proto::csi::identity_server::IdentityServer;
use crate::proto::csi::snapshot_metadata_server::SnapshotMetadataServer;
use crate::socket::GrpcSocket;

pub use controller::ListScope;
pub use error::Error;
pub use keeper::run_keeper;
pub use node::{NodeConfig, run_node};

/// The driver's gRPC definitions, as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The settings of one controller plugin.
#[derive(Debug, Clone)]
pub struct ControllerConfig {
    /// The Unix socket to serve.
    pub socket: PathBuf,
    /// Limits `ListVolumes` and `ListSnapshots` to one tenant.
    pub list_scope: Option<ListScope>,
    /// Where backup programs make claims for others. Each empty volume of these namespaces gets a tenant of its own.
    pub mover_namespaces: Vec<String>,
    /// The namespace of the operator's Lease, if that is to be watched.
    pub operator_namespace: Option<String>,
}

/// Runs the controller plugin until `stop`.
pub fn run_controller(config: ControllerConfig, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), Error>> {
    Box::pin(async move {
        let ControllerConfig { socket, list_scope, mover_namespaces, operator_namespace } = config;
        let kube = kube_client().await?;
        let _watch = operator_namespace.map(|namespace| {
            let kube = kube.clone();
            AbortOnDropHandle::new(tokio::spawn(async move { operator_watch::run(&kube, &namespace).await }))
        });
        let clusters = Clusters::new(kube.clone(), |config: Config| config);
        let service = Arc::new(controller::ControllerService { kube, clusters, list_scope, mover_namespaces });
        let routes = Routes::new(IdentityServer::new(identity::IdentityService))
            .add_service(ControllerServer::from_arc(service.clone()))
            .add_service(GroupControllerServer::from_arc(service.clone()))
            .add_service(SnapshotMetadataServer::from_arc(service));
        GrpcSocket::bind(socket)?.serve(routes, &stop).await
    })
}

async fn kube_client() -> Result<kube::Client, Error> {
    kube::Client::try_default().await.map_err(Error::kube("find Kubernetes: run in a pod, or set KUBECONFIG"))
}
