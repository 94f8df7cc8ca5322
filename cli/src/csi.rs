//! `csi`.

use std::path::PathBuf;

use clap::Subcommand;
use tokio_util::sync::CancellationToken;

#[derive(Debug, Subcommand)]
pub enum CsiCommand {
    /// Create and delete volumes and snapshots for the CSI sidecars
    Controller {
        /// The Unix socket to serve
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
    },
    /// Mount volumes for the pods of one Kubernetes node
    Node {
        /// The name of this Kubernetes node
        #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
        node_name: String,

        /// The kubelet's root directory, which must have the same path here as on the host
        #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
        kubelet_dir: PathBuf,
    },
}

pub async fn run(command: CsiCommand, stop: CancellationToken) -> anyhow::Result<()> {
    Ok(match command {
        CsiCommand::Controller { socket } => blobweave_csi_driver::run_controller(&socket, stop).await,
        CsiCommand::Node { node_name, kubelet_dir } => {
            blobweave_csi_driver::run_node(node_name, &kubelet_dir, stop).await
        }
    }?)
}
