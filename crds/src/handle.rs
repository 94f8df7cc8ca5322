//! The CSI volume handle, by which a PersistentVolume names its Blobweave volume.
//!
//! The handle is plain text, so that a static PersistentVolume can be written by hand.

use std::fmt;
use std::str::FromStr;

use blobweave_core::Invalid;
use blobweave_core::limits::check_label;

/// The CSI driver's name.
pub const DRIVER: &str = "csi.blobweave.io";
/// On every object of a `BlobCluster`, its data claims included. The value is the cluster's name.
pub const CLUSTER_LABEL: &str = "blobweave.io/cluster";
/// Kubernetes puts this on a claim whose volume is to be made by a driver. The value is the driver's name.
pub const PROVISIONER_ANNOTATION: &str = "volume.kubernetes.io/storage-provisioner";
/// The Lease that the leading operator renews.
pub const OPERATOR_LEASE: &str = "blobweave-operator";
const OWN_TENANT_PREFIX: &str = "volume.";

/// `NAMESPACE/CLUSTER/VOLUME`: a `BlobCluster`, and one of its volumes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct VolumeHandle {
    pub namespace: String,
    pub cluster: String,
    pub volume: String,
}

impl FromStr for VolumeHandle {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.split('/').collect::<Vec<_>>()[..] {
            [namespace, cluster, volume]
                if is_dns_label(namespace) && is_dns_label(cluster) && check_label("volume", volume).is_ok() =>
            {
                Ok(Self { namespace: namespace.into(), cluster: cluster.into(), volume: volume.into() })
            }
            _ => Err(Invalid(format!("{text:?} is not a volume's handle, which reads NAMESPACE/CLUSTER/VOLUME"))),
        }
    }
}

impl fmt::Display for VolumeHandle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}/{}", self.namespace, self.cluster, self.volume)
    }
}

/// `NAMESPACE/CLUSTER/VOLUME~READER`: a volume that a claim of another namespace reads through a `BlobShare`.
///
/// It does not parse as a [`VolumeHandle`], so nothing that would change or delete a volume takes it, in any release.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReaderHandle {
    pub volume: VolumeHandle,
    /// Tells the claims on one volume apart. The kubelet would stage those with one handle as one volume.
    pub reader: String,
}

impl ReaderHandle {
    pub fn parse(text: &str) -> Option<Self> {
        let (volume, reader) = text.split_once('~').filter(|(_, reader)| is_dns_label(reader))?;
        Some(Self { volume: volume.parse().ok()?, reader: reader.into() })
    }
}

impl fmt::Display for ReaderHandle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}~{}", self.volume, self.reader)
    }
}

/// The tenant of a volume that shares none with any other. No namespace has a dot in its name.
pub fn own_tenant(volume: &str) -> String {
    format!("{OWN_TENANT_PREFIX}{volume}")
}

/// The volume that a tenant was made for by [`own_tenant`], if it was.
pub fn volume_of_tenant(tenant: &str) -> Option<&str> {
    tenant.strip_prefix(OWN_TENANT_PREFIX)
}

/// Whether `text` can name a namespace or a `BlobCluster`. Such names go into the paths of API requests, so they must
/// be checked first.
pub fn is_dns_label(text: &str) -> bool {
    (1..=63).contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// Like [`is_dns_label`], for the name of a pod, a PersistentVolume or a `BlobShare`.
pub fn is_object_name(text: &str) -> bool {
    let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.');
    text.len() <= 253 && text.starts_with(|first: char| first.is_ascii_alphanumeric()) && text.bytes().all(is_allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_round_trips_and_a_malformed_one_is_rejected() {
        let handle: VolumeHandle = "storage/main/pvc-1".parse().unwrap();
        assert_eq!(handle.namespace, "storage");
        assert_eq!(handle.cluster, "main");
        assert_eq!(handle.volume, "pvc-1");
        assert_eq!(handle.to_string(), "storage/main/pvc-1");
        for text in
            ["", "pvc-1", "main/pvc-1", "a/b/c/d", "../main/v", "a/b?watch=1/v", "a//v", "a/b/", "a/b/v@t", "a/b/v~r"]
        {
            assert!(text.parse::<VolumeHandle>().is_err(), "{text}");
        }
    }
}
