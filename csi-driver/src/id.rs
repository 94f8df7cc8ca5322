//! The ids that Kubernetes keeps for us. They are plain enough to write by hand, for a static PersistentVolume.

use std::fmt;

use blobweave_core::id::ValueName;
use blobweave_core::place::check_tag;
use blobweave_crds::{VolumeHandle, is_dns_label};

use crate::error::{Error, Result, required};
use crate::size::STRING_BYTES;

/// Two names of this length fit beside the longest namespace and the longest name of a `BlobCluster`.
const HASHED_BYTES: usize = 18;
/// Only the tags of group snapshots begin so.
const GROUP_PREFIX: &str = "grp-";

/// `NAMESPACE/NAME` of a `BlobCluster`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClusterRef {
    pub namespace: String,
    pub name: String,
}

/// `NAMESPACE/NAME/VOLUME`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct VolumeRef {
    pub cluster: ClusterRef,
    pub name: String,
}

/// `NAMESPACE/NAME/VOLUME@TAG`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SnapshotRef {
    pub volume: VolumeRef,
    pub tag: String,
}

/// `NAMESPACE/NAME@TAG`: the volumes of that cluster which have this tag.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct GroupRef {
    pub cluster: ClusterRef,
    pub tag: String,
}

impl ClusterRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (namespace, name) = text.split_once('/')?;
        (is_dns_label(namespace) && is_dns_label(name)).then(|| Self { namespace: namespace.into(), name: name.into() })
    }

    pub fn volume(&self, name: impl Into<String>) -> VolumeRef {
        VolumeRef { cluster: self.clone(), name: name.into() }
    }
}

impl VolumeRef {
    pub fn parse(text: &str) -> Option<Self> {
        let VolumeHandle { namespace, cluster, volume } = text.parse().ok()?;
        Some(Self { cluster: ClusterRef { namespace, name: cluster }, name: volume })
    }

    /// The id in a request about a volume that must exist. One that we cannot have made names no volume.
    pub fn of_existing(text: &str) -> Result<Self> {
        Self::parse(required("volume id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no volume {text:?}: an id reads NAMESPACE/CLUSTER/VOLUME"))
        })
    }

    /// It leaves room for the ids of the volume's snapshots.
    pub fn for_name(cluster: &ClusterRef, requested: &str) -> Self {
        cluster.volume(fitting(requested, cluster.to_string().len() + "/@".len() + HASHED_BYTES))
    }

    pub fn snapshot(&self, tag: impl Into<String>) -> SnapshotRef {
        SnapshotRef { volume: self.clone(), tag: tag.into() }
    }
}

impl SnapshotRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (volume, tag) = text.split_once('@')?;
        check_tag(tag).ok()?;
        Some(VolumeRef::parse(volume)?.snapshot(tag))
    }

    pub fn of_existing(text: &str) -> Result<Self> {
        Self::parse(required("snapshot id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no snapshot {text:?}: an id reads NAMESPACE/CLUSTER/VOLUME@TAG"))
        })
    }

    pub fn for_name(volume: &VolumeRef, requested: &str) -> Self {
        volume.snapshot(fitting(requested, volume.to_string().len() + "@".len()))
    }

    pub fn group(&self) -> Option<GroupRef> {
        is_of_group(&self.tag).then(|| GroupRef { cluster: self.volume.cluster.clone(), tag: self.tag.clone() })
    }
}

impl GroupRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (cluster, tag) = text.split_once('@').filter(|(_, tag)| is_of_group(tag))?;
        check_tag(tag).ok()?;
        Some(Self { cluster: ClusterRef::parse(cluster)?, tag: tag.into() })
    }

    pub fn of_existing(text: &str) -> Result<Self> {
        Self::parse(required("group snapshot id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no group snapshot {text:?}: an id reads NAMESPACE/CLUSTER@TAG"))
        })
    }

    pub fn for_name(cluster: &ClusterRef, requested: &str) -> Self {
        Self { cluster: cluster.clone(), tag: hashed(GROUP_PREFIX, requested.as_bytes()) }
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

impl fmt::Display for GroupRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}@{}", self.cluster, self.tag)
    }
}

fn is_of_group(tag: &str) -> bool {
    tag.len() == HASHED_BYTES && tag.starts_with(GROUP_PREFIX)
}

/// The name of the volume or tag for a CSI name, which may be any text, in an id whose other parts take `taken` bytes.
fn fitting(requested: &str, taken: usize) -> String {
    let fits = taken + requested.len() <= STRING_BYTES && check_tag(requested).is_ok() && !is_of_group(requested);
    if fits { requested.into() } else { hashed("csi-", requested.as_bytes()) }
}

/// After a prefix of four bytes, the letters and digits stand for 72 bits.
pub(crate) fn hashed(prefix: &str, text: &[u8]) -> String {
    let hash = format!("{:.32}", ValueName::of_content(text).to_string());
    let digits = std::iter::successors(u128::from_str_radix(&hash, 16).ok(), |rest| Some(rest / 36));
    prefix
        .chars()
        .chain(digits.filter_map(|rest| char::from_digit((rest % 36) as u32, 36)))
        .take(HASHED_BYTES)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "0b9c3c1e-5d0f-4a43-9c59-1f6f1f0c2a77";

    #[test]
    fn an_id_is_read_back_as_it_was_written_or_not_at_all() {
        let snapshot = SnapshotRef::parse("storage/main/pvc-1@snapshot-2").unwrap();
        assert_eq!((&*snapshot.volume.cluster.name, &*snapshot.volume.name), ("main", "pvc-1"));
        assert_eq!((snapshot.to_string().as_str(), snapshot.group()), ("storage/main/pvc-1@snapshot-2", None));
        assert_eq!(SnapshotRef::parse("a/b/v@7"), None);
        // Deleting such a group would remove every tag of that name.
        assert_eq!(GroupRef::parse("a/b@nightly"), None);
    }

    #[test]
    fn any_name_becomes_a_valid_one_of_its_own() {
        let cluster = ClusterRef::parse("storage/main").unwrap();
        let (volume, group) = (VolumeRef::for_name(&cluster, "pvc-1"), GroupRef::for_name(&cluster, "a"));
        assert_eq!((&*volume.name, volume.snapshot(&group.tag).group()), ("pvc-1", Some(group.clone())));
        let ids = ["a/b", "a@b", "naïve", "42", &group.tag].map(|name| SnapshotRef::for_name(&volume, name));
        assert!(ids.iter().all(|id| check_tag(&id.tag).is_ok() && id.group().is_none()));
        assert_eq!(std::collections::BTreeSet::from(ids).len(), 5);
    }

    #[test]
    fn no_id_is_over_the_limit_and_usual_ones_keep_their_names() {
        let (volume_name, tag) = (format!("pvc-{UUID}"), format!("snapshot-{UUID}"));
        for length in 1..=63 {
            let cluster = ClusterRef { namespace: "n".repeat(length), name: "c".repeat(26) };
            let volume = VolumeRef::for_name(&cluster, &volume_name);
            let (alone, group) = (SnapshotRef::for_name(&volume, &tag), GroupRef::for_name(&cluster, &tag));
            assert!(
                alone.to_string().len() <= STRING_BYTES && volume.snapshot(group.tag).to_string().len() <= STRING_BYTES
            );
            assert_eq!((volume.name == volume_name, alone.tag == tag), (length <= 41, length <= 14), "{length}");
        }
    }
}
