//! The commands that the Helm chart runs: `operator` and `csi`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use tokio_util::sync::CancellationToken;

#[derive(Debug, Args)]
pub struct OperatorArgs {
    /// The image of the storage pods
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    image: String,

    /// When the kubelet pulls that image
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,
}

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

pub async fn operator(args: OperatorArgs, stop: CancellationToken) -> anyhow::Result<()> {
    let OperatorArgs { image, image_pull_policy } = args;
    Ok(blobweave_operator::run(blobweave_operator::Settings { image, image_pull_policy }, stop).await?)
}

pub async fn csi(command: CsiCommand, stop: CancellationToken) -> anyhow::Result<()> {
    Ok(match command {
        CsiCommand::Controller { socket } => blobweave_csi_driver::run_controller(&socket, stop).await,
        CsiCommand::Node { node_name, kubelet_dir } => {
            blobweave_csi_driver::run_node(node_name, &kubelet_dir, stop).await
        }
    }?)
}
