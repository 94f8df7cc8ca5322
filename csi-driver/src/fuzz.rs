//! Fuzzes the parsers of ids and CSI names with mutations of valid ones.

#[path = "../../core/tests/fuzz/mutator.rs"]
mod mutator;

use blobweave_core::place::check_tag;

use crate::id::{ClusterRef, GroupSnapshotRef, SnapshotRef, VolumeRef};

#[test]
fn an_id_is_of_one_kind_and_prints_as_it_was_given() {
    let samples =
        ["storage/main", "storage/main/pvc-1", "storage/main/pvc-1@snapshot-2", "a/b@grp-0123456789abcd", "pvc-1"];
    let cluster = ClusterRef::parse(samples[0]).unwrap();
    for mut mutator in mutator::cases(50_000) {
        let text = mutator.text(&samples);
        let parsed = [
            ClusterRef::parse(&text).map(|id| (id.to_string(), id)),
            VolumeRef::parse(&text).map(|id| (id.to_string(), id.cluster)),
            SnapshotRef::parse(&text).map(|id| (id.to_string(), id.volume.cluster)),
            GroupSnapshotRef::parse(&text).map(|id| (id.to_string(), id.cluster)),
        ];
        assert!(parsed.iter().flatten().count() <= 1, "{text:?}");
        for (printed, ClusterRef { namespace, name }) in parsed.into_iter().flatten() {
            assert_eq!(printed, text);
            // The namespace and the name go into the URLs of Kubernetes requests.
            assert!((namespace + &name).chars().all(|c| c.is_ascii_alphanumeric() || c == '-'), "{text:?}");
        }
        assert!(check_tag(&VolumeRef::from_csi_name(&cluster, &text).name).is_ok(), "{text:?}");
    }
}
