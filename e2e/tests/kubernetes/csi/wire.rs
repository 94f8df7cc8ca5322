//! The driver's own `.proto` files against the descriptors in the upstream Go modules.

use std::collections::BTreeSet;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

use crate::harness::run;

/// Everything about the definitions that shows on the wire, one fact a line.
fn facts(encoded: &[u8]) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for file in
        FileDescriptorSet::decode(encoded).unwrap().file.iter().filter(|file| file.package() != "google.protobuf")
    {
        for service in &file.service {
            facts.extend(service.method.iter().map(|call| {
                let streams = (call.client_streaming(), call.server_streaming());
                let types = (call.input_type(), call.output_type());
                format!("{}.{}/{} {types:?} {streams:?}", file.package(), service.name(), call.name())
            }));
        }
        add_types(&mut facts, file.package(), &file.message_type, &file.enum_type);
    }
    facts
}

fn add_types(facts: &mut BTreeSet<String>, scope: &str, messages: &[DescriptorProto], enums: &[EnumDescriptorProto]) {
    for kind in enums {
        facts.extend(
            kind.value.iter().map(|value| format!("{scope}.{}.{} = {}", kind.name(), value.name(), value.number())),
        );
    }
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        facts.extend(message.field.iter().map(|field| {
            let oneof = field.oneof_index.map(|index| message.oneof_decl[index as usize].name());
            let shape = (field.label(), field.r#type(), field.type_name(), oneof);
            format!("{scope}.{} = {} {shape:?}", field.name(), field.number())
        }));
        add_types(facts, &scope, &message.nested_type, &message.enum_type);
    }
}

#[test]
#[ignore = "needs the programs of `make tools`"]
fn the_drivers_definitions_are_a_subset_of_the_upstream_ones() {
    let (ours, upstream) = (facts(blobweave_csi_driver::DESCRIPTORS), facts(&run(&["descriptors"])));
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
