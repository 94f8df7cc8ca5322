//! The `csi` commands, which run the three processes of the CSI driver.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use blobweave_core::units::{format_size, parse_size};
use blobweave_csi_driver::{ControllerConfig, ListScope, NodeConfig, run_controller, run_keeper, run_node};
use clap::Subcommand;
use tokio_util::sync::CancellationToken;

use crate::args::GlobalArgs;

const MIN_MEMORY_BYTES: u64 = 64 << 20;

#[derive(Debug, Subcommand)]
pub enum CsiCommand {
    /// Create and delete volumes and snapshots for the CSI sidecars
    Controller {
        /// The Unix socket to serve
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,

        /// List the volumes and snapshots of one tenant, not those of every BlobCluster
        #[arg(long, value_name = "NAMESPACE/CLUSTER/TENANT")]
        list_only: Option<ListScope>,

        /// A namespace in which a backup program restores others' claims. Each gets a tenant of its own
        #[arg(long, value_name = "NAME")]
        mover_namespace: Vec<String>,

        /// Watch the operator's Lease in this namespace, and turn Healthy to Unknown while no operator runs
        #[arg(long, value_name = "NAME")]
        operator_namespace: Option<String>,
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

        /// The most that pending writes take of the kubelet's disk [default: whatever leaves a fifth of it free]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        journal_size: Option<u64>,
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
    ensure!(bytes >= MIN_MEMORY_BYTES, "mounts need at least {}", format_size(MIN_MEMORY_BYTES));
    Ok(bytes.try_into()?)
}

pub async fn run(command: CsiCommand, global: &GlobalArgs, stop: CancellationToken) -> Result<()> {
    match command {
        CsiCommand::Controller { socket, list_only, mover_namespace, operator_namespace } => {
            let config = ControllerConfig {
                socket,
                list_scope: list_only,
                mover_namespaces: mover_namespace,
                operator_namespace,
            };
            Ok(run_controller(config, stop).await?)
        }
        CsiCommand::Keeper { socket } => Ok(run_keeper(&socket, stop).await?),
        CsiCommand::Node { node_name, kubelet_dir, memory, journal_size } => {
            let config = NodeConfig {
                node_name,
                zone: global.zone.clone().unwrap_or_default(),
                kubelet_dir,
                memory_bytes: memory,
                journal_bytes: journal_size,
                read_cache: global.read_cache()?,
            };
            let exit_code = match run_node(config, stop).await {
                Ok(()) => 0,
                Err(error) => {
                    tracing::error!("{:#}", anyhow::Error::from(error));
                    1
                }
            };
            // The process exits without shutting the runtime down. A shutdown would cancel the system calls that are in
            // flight on mounts, and pods would see those fail.
            std::process::exit(exit_code)
        }
    }
}
