//! The CSI driver `csi.blobweave.io`: a claim is a volume, a snapshot is a tag, and a namespace is a tenant.
//!
//! The controller keeps no state of its own. An id names the `BlobCluster` and the volume, and the rest is asked of
//! them. What a node plugin knows of its mounts outlives it in the keeper.
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod capability;
mod clusters;
mod controller;
mod credentials;
mod error;
#[cfg(test)]
mod fuzz;
mod health;
mod id;
mod identity;
mod keeper;
mod lock;
mod node;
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

use std::path::Path;
use std::sync::Arc;

use blobweave_client::Config;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::clusters::Clusters;
use crate::proto::csi::controller_server::ControllerServer;
use crate::proto::csi::group_controller_server::GroupControllerServer;
use crate::proto::csi::identity_server::IdentityServer;
use crate::proto::csi::snapshot_metadata_server::SnapshotMetadataServer;
use crate::socket::Socket;

pub use controller::Scope;
pub use error::Error;
pub use keeper::run_keeper;
pub use node::{Host, run_node};

/// The driver's gRPC definitions, as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Serves the sidecars on a Unix socket until `stop`. With a scope, it lists only what is in that.
pub async fn run_controller(socket: &Path, scope: Option<Scope>, stop: CancellationToken) -> Result<(), Error> {
    let kube = kubernetes().await?;
    let clusters = Clusters::new(kube.clone(), |config: Config| config);
    let service = Arc::new(controller::Service { kube, clusters, scope });
    let routes = Routes::new(IdentityServer::new(identity::Service))
        .add_service(ControllerServer::from_arc(service.clone()))
        .add_service(GroupControllerServer::from_arc(service.clone()))
        .add_service(SnapshotMetadataServer::from_arc(service));
    Socket::bind(socket.into())?.serve(routes, &stop).await
}

async fn kubernetes() -> Result<kube::Client, Error> {
    kube::Client::try_default().await.map_err(Error::kube("find Kubernetes: run in a pod, or set KUBECONFIG"))
}
