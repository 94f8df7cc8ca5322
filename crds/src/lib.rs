//! Blobweave's custom resources. The YAML in crds/ and in the chart is generated from these types.
//!
//! This crate is a part of the `blobweave` program, and no supported library.
#![doc(hidden)]

mod access;
mod archive;
mod duration;
mod generate;
mod handle;
mod pod_schemas;
mod pods;
mod reference;
mod share;
mod spec;
mod status;
mod tls;

pub use access::{AccessMode, BlobAccess, BlobAccessSpec, BlobAccessStatus};
pub use archive::{Archive, ArchiveStatus, Location};
pub use generate::{GeneratedFile, generated_files};
pub use handle::{
    CLUSTER_LABEL, DRIVER, OPERATOR_LEASE, PROVISIONER_ANNOTATION, ReaderHandle, VolumeHandle, is_dns_label,
    is_object_name, own_tenant, volume_of_tenant,
};
pub use pods::{PodSettings, Resources, Topology};
pub use share::{BlobShare, BlobShareSpec, BlobShareStatus, SHARE_ANNOTATION};
pub use spec::{BlobCluster, BlobClusterSpec, Medium, MetadataShards, ProviderPool, Storage, VersionManagers};
pub use status::{BlobClusterStatus, ConditionType};
pub use tls::Tls;
