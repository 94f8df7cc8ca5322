//! Turns protobuf definitions into lines of text, so that two sets of them can be compared.

use std::collections::BTreeSet;

use prost::{DecodeError, Message};
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

/// One line for each RPC, field and enum value of an encoded `FileDescriptorSet`, with all that shows on the wire.
///
/// `e2e/released/protobuf.txt` holds such lines, so their form must not change.
pub fn facts(encoded: &[u8]) -> Result<BTreeSet<String>, DecodeError> {
    let mut facts = BTreeSet::new();
    for file in FileDescriptorSet::decode(encoded)?.file.iter().filter(|file| file.package() != "google.protobuf") {
        for service in &file.service {
            facts.extend(service.method.iter().map(|call| {
                let streams = (call.client_streaming(), call.server_streaming());
                let types = (call.input_type(), call.output_type());
                format!("{}.{}/{} {types:?} {streams:?}", file.package(), service.name(), call.name())
            }));
        }
        add_types(&mut facts, file.package(), &file.message_type, &file.enum_type);
    }
    Ok(facts)
}

fn add_types(facts: &mut BTreeSet<String>, scope: &str, messages: &[DescriptorProto], enums: &[EnumDescriptorProto]) {
    for enum_type in enums {
        for value in &enum_type.value {
            facts.insert(format!("{scope}.{}.{} = {}", enum_type.name(), value.name(), value.number()));
        }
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
