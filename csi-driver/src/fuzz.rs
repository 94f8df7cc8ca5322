//! Ids and names from Kubernetes, given what is nearly valid.

#[path = "../../core/tests/fuzz/mutator.rs"]
mod mutator;

use blobweave_core::place::check_tag;

use crate::id::{ClusterRef, SnapshotRef, VolumeRef, name_for};

#[test]
fn an_id_is_of_one_kind_and_prints_as_it_was_given() {
    for mut mutator in mutator::cases(50_000) {
        let text = mutator.text(&["storage/main", "storage/main/pvc-1", "storage/main/pvc-1@snapshot-2", "pvc-1"]);
        let parsed = [
            ClusterRef::parse(&text).map(|id| (id.to_string(), id)),
            VolumeRef::parse(&text).map(|id| (id.to_string(), id.cluster)),
            SnapshotRef::parse(&text).map(|id| (id.to_string(), id.volume.cluster)),
        ];
        assert!(parsed.iter().flatten().count() <= 1, "{text:?}");
        for (printed, ClusterRef { namespace, name }) in parsed.into_iter().flatten() {
            assert_eq!(printed, text);
            // They go into the paths of API requests.
            assert!((namespace + &name).chars().all(|c| c.is_ascii_alphanumeric() || c == '-'), "{text:?}");
        }
        assert!(name_for(&text).map_or(text.trim().is_empty(), |name| check_tag(&name).is_ok()), "{text:?}");
    }
}
