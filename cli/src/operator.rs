//! The `operator` command, which runs the Kubernetes operator.

use std::net::IpAddr;

use blobweave_operator::Settings;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use tokio_util::sync::CancellationToken;

/// The environment variables that the operator copies from its own environment into storage pods.
const INHERITED_VARIABLES: [&str; 2] = ["BLOBWEAVE_LOG_FORMAT", "OTEL_EXPORTER_OTLP_ENDPOINT"];

#[derive(Debug, Args)]
pub struct OperatorArgs {
    /// The image of the storage pods
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    image: String,

    /// When the kubelet pulls that image
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,

    /// The PriorityClass of the storage pods whose BlobCluster names none
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    priority_class: Option<String>,

    /// The namespace of the operator's Lease, and of the CSI driver's service accounts
    #[arg(long, default_value = "blobweave-system", value_parser = NonEmptyStringValueParser::new())]
    namespace: String,

    /// This operator's name in the Lease, which no other may have
    #[arg(long, value_name = "NAME", env = "HOSTNAME", value_parser = NonEmptyStringValueParser::new())]
    identity: String,

    /// The first address of the operator's pod. Storage pods listen on IPv6 if this is IPv6
    #[arg(long, value_name = "IP", env = "POD_IP")]
    pod_ip: Option<IpAddr>,
}

pub async fn run(args: OperatorArgs, stop: CancellationToken) -> anyhow::Result<()> {
    let OperatorArgs { image, image_pull_policy, priority_class, namespace, identity, pod_ip } = args;
    let pods_have_ipv6 = pod_ip.is_some_and(|ip| ip.is_ipv6());
    let environment =
        INHERITED_VARIABLES.iter().filter_map(|name| Some((name.to_string(), std::env::var(name).ok()?))).collect();
    let settings =
        Settings { image, image_pull_policy, priority_class, environment, pods_have_ipv6, namespace, identity };
    Ok(blobweave_operator::run(settings, stop).await?)
}
