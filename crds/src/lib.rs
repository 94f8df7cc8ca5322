//! Blobweave's custom resources. The YAML in this folder and in the chart is generated from these types.

mod generate;
mod spec;
mod status;

pub use generate::generated_files;
pub use spec::{BlobCluster, BlobClusterSpec, MetadataShards, ProviderPool, Storage, VersionManagers};
pub use status::{BlobClusterStatus, ConditionType};
