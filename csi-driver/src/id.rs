//! The ids that Kubernetes keeps for us. They are plain enough to write by hand, for a static PersistentVolume.

use std::fmt;

use blobweave_core::id::ValueName;
use blobweave_core::limits::check_label;
use blobweave_core::place::check_tag;

use crate::error::{Error, Result, required};

/// `NAMESPACE/NAME` of a `BlobCluster`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct ClusterRef {
    pub namespace: String,
    pub name: String,
}

/// `NAMESPACE/NAME/VOLUME`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct VolumeRef {
    pub cluster: ClusterRef,
    pub name: String,
}

/// `NAMESPACE/NAME/VOLUME@TAG`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct SnapshotRef {
    pub volume: VolumeRef,
    pub tag: String,
}

impl ClusterRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (namespace, name) = text.split_once('/')?;
        (is_dns_label(namespace) && is_dns_label(name)).then(|| Self { namespace: namespace.into(), name: name.into() })
    }
}

impl VolumeRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (cluster, name) = text.rsplit_once('/')?;
        check_label("volume", name).ok()?;
        Some(Self { cluster: ClusterRef::parse(cluster)?, name: name.into() })
    }

    /// The id in a request about a volume that must exist. One that we cannot have made names no volume.
    pub fn of_existing(text: &str) -> Result<Self> {
        Self::parse(required("volume id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no volume {text:?}: an id reads NAMESPACE/CLUSTER/VOLUME"))
        })
    }
}

impl SnapshotRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (volume, tag) = text.split_once('@')?;
        check_tag(tag).ok()?;
        Some(Self { volume: VolumeRef::parse(volume)?, tag: tag.into() })
    }
}

impl fmt::Display for ClusterRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.namespace, self.name)
    }
}

impl fmt::Display for VolumeRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.cluster, self.name)
    }
}

impl fmt::Display for SnapshotRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}@{}", self.volume, self.tag)
    }
}

/// Such names go into the paths of API requests.
fn is_dns_label(text: &str) -> bool {
    (1..=63).contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// The name of the volume or tag for a CSI name, which may be any text.
pub(crate) fn name_for(requested: &str) -> Result<String> {
    Ok(match check_tag(required("name", requested)?) {
        Ok(()) => requested.into(),
        Err(_) => format!("csi-{:.32}", ValueName::of_content(requested.as_bytes()).to_string()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_read_back_as_it_was_written_or_not_at_all() {
        let snapshot = SnapshotRef::parse("storage/main/pvc-1@snapshot-2").unwrap();
        assert_eq!((&*snapshot.volume.cluster.name, &*snapshot.volume.name), ("main", "pvc-1"));
        assert_eq!(snapshot.to_string(), "storage/main/pvc-1@snapshot-2");
        for text in ["", "pvc-1", "main/pvc-1", "a/b/c/d", "../main/v", "a/b?watch=1/v", "a//v", "a/b/", "a/b/v@t"] {
            assert_eq!(VolumeRef::parse(text), None, "{text}");
        }
        assert_eq!(SnapshotRef::parse("a/b/v@7"), None);
    }

    #[test]
    fn any_name_becomes_a_valid_one_of_its_own() {
        assert_eq!(name_for("pvc-1").unwrap(), "pvc-1");
        let names = ["a/b", "a@b", "naïve", "42"].map(|name| name_for(name).unwrap());
        assert!(names.iter().all(|name| check_tag(name).is_ok()));
        assert_eq!(std::collections::BTreeSet::from(names).len(), 4);
        assert!(name_for("").is_err());
    }
}
