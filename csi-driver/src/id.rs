//! The CSI ids of volumes, snapshots and group snapshots, which Kubernetes stores for the driver.
//!
//! An id is readable text, so that a user can write one for a static PersistentVolume.

use std::fmt;

use blobweave_core::id::ValueName;
use blobweave_core::place::check_tag;
use blobweave_crds::{ReaderHandle, VolumeHandle, is_dns_label};

use crate::error::{Error, Result, required};
use crate::size::MAX_STRING_BYTES;

/// The length of a name made by [`hashed_name`]. A volume's name and a tag of this length fit in one id, beside the
/// longest namespace and the longest name of a `BlobCluster`.
const HASHED_NAME_BYTES: usize = 18;
/// Begins the tag of a group snapshot. No other tag that the driver makes has both this prefix and the hashed length.
const GROUP_PREFIX: &str = "grp-";
/// Begins the name that replaces a CSI name which is too long or not valid.
const REPLACEMENT_PREFIX: &str = "csi-";
const READER_PREFIX: &str = "ro-";
/// Hashed names use digits and lower-case letters.
const HASH_RADIX: u32 = 36;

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
pub(crate) struct GroupSnapshotRef {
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
        text.parse().ok().map(Self::of_handle)
    }

    fn of_handle(VolumeHandle { namespace, cluster, volume }: VolumeHandle) -> Self {
        Self { cluster: ClusterRef { namespace, name: cluster }, name: volume }
    }

    /// The owner's volume, if `text` is the id of a claim on a `BlobShare`.
    pub fn behind_share(text: &str) -> Option<Self> {
        ReaderHandle::parse(text).map(|handle| Self::of_handle(handle.volume))
    }

    /// Like [`Self::from_request`], for a request that changes nothing, and so may come through a `BlobShare`.
    pub fn to_read(text: &str) -> Result<Self> {
        Self::behind_share(text).map_or_else(|| Self::from_request(text), Ok)
    }

    /// The id by which the claim with this CSI name reads the volume through a `BlobShare`.
    pub fn reader_handle(&self, requested: &str) -> Result<String> {
        let ClusterRef { namespace, name: cluster } = self.cluster.clone();
        let volume = VolumeHandle { namespace, cluster, volume: self.name.clone() };
        let id = ReaderHandle { volume, reader: hashed_name(READER_PREFIX, requested.as_bytes()) }.to_string();
        if id.len() > MAX_STRING_BYTES {
            return Err(Error::Invalid(format!("the name of volume {self} is too long for a reader: share a tag")));
        }
        Ok(id)
    }

    /// Parses the id of a volume that a request expects to exist. A malformed id is `NotFound`, because the driver
    /// cannot have made such a volume.
    pub fn from_request(text: &str) -> Result<Self> {
        if Self::behind_share(text).is_some() {
            return Err(Error::Invalid(
                "the claim shows a BlobShare, and cannot grow or have snapshots: clone it".into(),
            ));
        }
        Self::parse(required("volume id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no volume {text:?}: an id reads NAMESPACE/CLUSTER/VOLUME"))
        })
    }

    /// The id for the name in a `CreateVolume` request. It is short enough for a snapshot's id to add a hashed tag.
    pub fn from_csi_name(cluster: &ClusterRef, requested: &str) -> Self {
        let other_bytes = cluster.to_string().len() + "/@".len() + HASHED_NAME_BYTES;
        cluster.volume(name_that_fits(requested, other_bytes))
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

    /// See [`VolumeRef::from_request`].
    pub fn from_request(text: &str) -> Result<Self> {
        Self::parse(required("snapshot id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no snapshot {text:?}: an id reads NAMESPACE/CLUSTER/VOLUME@TAG"))
        })
    }

    pub fn from_csi_name(volume: &VolumeRef, requested: &str) -> Self {
        volume.snapshot(name_that_fits(requested, volume.to_string().len() + "@".len()))
    }

    /// The group snapshot that this snapshot is a member of, if any.
    pub fn group(&self) -> Option<GroupSnapshotRef> {
        is_group_tag(&self.tag)
            .then(|| GroupSnapshotRef { cluster: self.volume.cluster.clone(), tag: self.tag.clone() })
    }
}

impl GroupSnapshotRef {
    pub fn parse(text: &str) -> Option<Self> {
        let (cluster, tag) = text.split_once('@').filter(|(_, tag)| is_group_tag(tag))?;
        check_tag(tag).ok()?;
        Some(Self { cluster: ClusterRef::parse(cluster)?, tag: tag.into() })
    }

    /// See [`VolumeRef::from_request`].
    pub fn from_request(text: &str) -> Result<Self> {
        Self::parse(required("group snapshot id", text)?).ok_or_else(|| {
            Error::NotFound(format!("there is no group snapshot {text:?}: an id reads NAMESPACE/CLUSTER@TAG"))
        })
    }

    pub fn from_csi_name(cluster: &ClusterRef, requested: &str) -> Self {
        Self { cluster: cluster.clone(), tag: hashed_name(GROUP_PREFIX, requested.as_bytes()) }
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

impl fmt::Display for GroupSnapshotRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}@{}", self.cluster, self.tag)
    }
}

fn is_group_tag(tag: &str) -> bool {
    tag.len() == HASHED_NAME_BYTES && tag.starts_with(GROUP_PREFIX)
}

/// The name of the volume or tag for a CSI name, which may be any text. `other_bytes` is the length of the rest of the
/// id. The CSI name is kept if it is valid and fits, and is hashed otherwise.
fn name_that_fits(requested: &str, other_bytes: usize) -> String {
    let fits = other_bytes + requested.len() <= MAX_STRING_BYTES;
    if fits && check_tag(requested).is_ok() && !is_group_tag(requested) {
        requested.into()
    } else {
        hashed_name(REPLACEMENT_PREFIX, requested.as_bytes())
    }
}

/// `prefix`, and then a hash of `text` in base 36. After a prefix of four bytes, the digits hold 72 bits.
///
/// Volumes, tags and files on hosts have these names, so the result must never change.
pub(crate) fn hashed_name(prefix: &str, text: &[u8]) -> String {
    let first_128_bits = format!("{:.32}", ValueName::of_content(text).to_string());
    let radix = u128::from(HASH_RADIX);
    let quotients = std::iter::successors(u128::from_str_radix(&first_128_bits, 16).ok(), |rest| Some(rest / radix));
    let digits = quotients.filter_map(|rest| char::from_digit((rest % radix) as u32, HASH_RADIX));
    prefix.chars().chain(digits).take(HASHED_NAME_BYTES).collect()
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
        assert_eq!(GroupSnapshotRef::parse("a/b@nightly"), None);
    }

    #[test]
    fn any_csi_name_becomes_a_valid_and_distinct_tag() {
        let cluster = ClusterRef::parse("storage/main").unwrap();
        let volume = VolumeRef::from_csi_name(&cluster, "pvc-1");
        let group = GroupSnapshotRef::from_csi_name(&cluster, "a");
        assert_eq!((&*volume.name, volume.snapshot(&group.tag).group()), ("pvc-1", Some(group.clone())));
        let ids = ["a/b", "a@b", "naïve", "42", &group.tag].map(|name| SnapshotRef::from_csi_name(&volume, name));
        assert!(ids.iter().all(|id| check_tag(&id.tag).is_ok() && id.group().is_none()));
        assert_eq!(std::collections::BTreeSet::from(ids).len(), 5);
    }

    #[test]
    fn no_id_is_over_the_limit_and_usual_ones_keep_their_names() {
        let volume_name = format!("pvc-{UUID}");
        let tag = format!("snapshot-{UUID}");
        for length in 1..=63 {
            let cluster = ClusterRef { namespace: "n".repeat(length), name: "c".repeat(26) };
            let volume = VolumeRef::from_csi_name(&cluster, &volume_name);
            let snapshot = SnapshotRef::from_csi_name(&volume, &tag);
            let group_member = volume.snapshot(GroupSnapshotRef::from_csi_name(&cluster, &tag).tag);
            assert!(snapshot.to_string().len() <= MAX_STRING_BYTES);
            assert!(group_member.to_string().len() <= MAX_STRING_BYTES);
            assert_eq!(volume.name == volume_name, length <= 41, "{length}");
            assert_eq!(snapshot.tag == tag, length <= 14, "{length}");
        }
    }
}
