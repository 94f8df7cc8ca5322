//! `csi`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use blobweave_core::units::{format_size, parse_size};
use blobweave_csi_driver::{Host, Scope, run_controller, run_keeper, run_node};
use clap::Subcommand;
use tokio_util::sync::CancellationToken;

use crate::args::Global;

const LEAST_MEMORY_BYTES: u64 = 64 << 20;

#[derive(Debug, Subcommand)]
pub enum CsiCommand {
    /// Create and delete volumes and snapshots for the CSI sidecars
    Controller {
        /// The Unix socket to serve
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,

        /// List the volumes and snapshots of one tenant, not those of every BlobCluster
        #[arg(long, value_name = "NAMESPACE/CLUSTER/TENANT")]
        list_only: Option<Scope>,
    },
    /// Mount volumes for the pods of one Kubernetes node
    Node {
        /// The name of this Kubernetes node
        #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
        node_name: String,

        /// The kubelet's root directory, which must have the same path here as on the host
        #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
        kubelet_dir: PathBuf,

        /// The memory budget that all mounts share
        #[arg(long, value_name = "SIZE", default_value = "512Mi", value_parser = parse_memory)]
        memory: usize,
    },
    /// Keep the mounts of one Kubernetes node alive while `csi node` restarts
    Keeper {
        /// The Unix socket to serve: plugins/csi.blobweave.io/keeper/keeper.sock in the kubelet's root directory
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
    },
}

fn parse_memory(text: &str) -> Result<usize> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= LEAST_MEMORY_BYTES, "mounts need at least {}", format_size(LEAST_MEMORY_BYTES));
    Ok(bytes.try_into()?)
}

pub async fn run(command: CsiCommand, global: &Global, stop: CancellationToken) -> Result<()> {
    match command {
        CsiCommand::Controller { socket, list_only } => Ok(run_controller(&socket, list_only, stop).await?),
        CsiCommand::Keeper { socket } => Ok(run_keeper(&socket, stop).await?),
        CsiCommand::Node { node_name: name, kubelet_dir, memory: memory_bytes } => {
            let (zone, read_cache) = (global.zone.clone().unwrap_or_default(), global.read_cache()?);
            let outcome = run_node(Host { name, zone, kubelet_dir, memory_bytes, read_cache }, stop).await;
            // A runtime that shuts down would fail the calls on mounts that it cuts short.
            let outcome = outcome.map_err(|error| tracing::error!("{:#}", anyhow::Error::from(error)));
            std::process::exit(outcome.is_err().into())
        }
    }
}
