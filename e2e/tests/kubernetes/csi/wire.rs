//! The driver's own `.proto` files against the descriptors in the upstream Go modules.

use blobweave_e2e::protobuf::facts;

use crate::harness::run;

#[test]
#[ignore = "needs the programs of `make tools`"]
fn the_drivers_definitions_are_a_subset_of_the_upstream_ones() {
    let (ours, upstream) = (facts(blobweave_csi_driver::DESCRIPTORS).unwrap(), facts(&run(&["descriptors"])).unwrap());
    for known in [
        "csi.v1.Node/NodeStageVolume",
        "csi.v1.SnapshotMetadata/GetMetadataDelta",
        "csi.v1.Snapshot.creation_time = 4",
        "pluginregistration.PluginInfo.name",
    ] {
        assert!(ours.iter().any(|fact| fact.starts_with(known)), "{known} is missing");
    }
    let invented: Vec<_> = ours.difference(&upstream).collect();
    assert!(invented.is_empty(), "upstream has no {invented:#?}");
}
