//! Blobweave's custom resources. The YAML in this folder and in the chart is generated from these types.

mod generate;
mod handle;
mod spec;
mod status;

pub use generate::generated_files;
pub use handle::{DRIVER, VolumeHandle, is_dns_label};
pub use spec::{BlobCluster, BlobClusterSpec, MetadataShards, ProviderPool, Storage, VersionManagers};
pub use status::{BlobClusterStatus, ConditionType};
