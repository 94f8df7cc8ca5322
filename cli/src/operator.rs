//! `operator`.

use clap::Args;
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

pub async fn run(args: OperatorArgs, stop: CancellationToken) -> anyhow::Result<()> {
    let OperatorArgs { image, image_pull_policy } = args;
    Ok(blobweave_operator::run(blobweave_operator::Settings { image, image_pull_policy }, stop).await?)
}
