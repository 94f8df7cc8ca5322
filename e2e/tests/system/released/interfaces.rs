//! Holds the protobuf definitions, the CRDs and the chart's values to their records: each may only grow.

use std::fs;

use blobweave_e2e::protobuf;
use serde_json::{Value, json};

use super::record::{Facts, LIMITS, assert_kept, breaks, in_repository};

/// Adds the facts of a JSON schema, and of every schema inside it. `path` is the subject of those facts.
fn add_schema(facts: &mut Facts, path: &str, schema: &Value) {
    facts.insert(format!("{path} exists"));
    for (key, value) in schema.as_object().into_iter().flatten() {
        let items = || value.as_array().into_iter().flatten();
        match key.as_str() {
            "description" | "title" | "$schema" | "definitions" => {}
            "properties" => {
                for (name, field) in value.as_object().unwrap() {
                    add_schema(facts, &format!("{path}.{name}"), field);
                }
            }
            "items" | "additionalProperties" if *value != false => add_schema(facts, &format!("{path}[]"), value),
            "enum" => {
                facts.insert(format!("{path}{LIMITS}values"));
                facts.extend(items().map(|choice| format!("{path} allows {choice}")));
            }
            "required" => facts.extend(items().map(|name| format!("{path}{LIMITS}required {name}"))),
            "x-kubernetes-validations" => {
                facts.extend(items().map(|validation| format!("{path}{LIMITS}rule {}", validation["rule"])));
            }
            // An object's default gains a key with each new field that has one.
            "default" if value.is_object() => drop(facts.insert(format!("{path} has a default"))),
            "type" | "default" | "nullable" | "x-kubernetes-int-or-string" | "x-kubernetes-preserve-unknown-fields" => {
                facts.insert(format!("{path} has {key} {value}"));
            }
            _ => drop(facts.insert(format!("{path}{LIMITS}{key} {value}"))),
        }
    }
}

fn crd_facts(definition: &Value) -> Facts {
    let spec = &definition["spec"];
    let mut facts = Facts::new();
    for version in spec["versions"].as_array().unwrap().iter().filter(|version| version["served"] == true) {
        let [kind, version_name] = [&spec["names"]["kind"], &version["name"]].map(|name| name.as_str().unwrap());
        let root = format!("{version_name}/{kind}");
        facts.insert(format!("{root} is {} and {}", definition["metadata"]["name"], spec["scope"]));
        add_schema(&mut facts, &root, &version["schema"]["openAPIV3Schema"]);
    }
    facts
}

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

fn crd(plural: &str) -> Value {
    serde_yaml::from_str(&read(&format!("crds/{plural}.yaml"))).unwrap()
}

/// The schema, with each `$ref` replaced by its target in `root`.
fn without_refs(schema: &Value, root: &Value) -> Value {
    if let Some(target) = schema["$ref"].as_str() {
        return without_refs(root.pointer(target.trim_start_matches('#')).unwrap(), root);
    }
    let Some(fields) = schema.as_object() else { return schema.clone() };
    Value::Object(fields.iter().map(|(key, value)| (key.clone(), without_refs(value, root))).collect())
}

fn add_defaults(facts: &mut Facts, path: &str, value: &Value) {
    // Each release chooses its own images and their resources, so those defaults are not promised.
    let may_change = [".image", ".image.tag"].iter().any(|end| path.ends_with(*end)) || path.contains(".resources.");
    if let Some(fields) = value.as_object() {
        for (name, field) in fields {
            add_defaults(facts, &format!("{path}.{name}"), field);
        }
    } else if !may_change {
        facts.insert(format!("{path} has default {value}"));
    }
}

/// An object with the chart's `schema` and its `defaults`.
fn chart() -> Value {
    let schema: Value = serde_json::from_str(&read("charts/blobweave/values.schema.json")).unwrap();
    let defaults: Value = serde_yaml::from_str(&read("charts/blobweave/values.yaml")).unwrap();
    json!({"schema": schema, "defaults": defaults})
}

fn chart_facts(chart: &Value) -> Facts {
    let mut facts = Facts::new();
    add_schema(&mut facts, "values", &without_refs(&chart["schema"], &chart["schema"]));
    add_defaults(&mut facts, "values", &chart["defaults"]);
    facts
}

#[test]
fn the_protobuf_definitions_have_all_that_was_released() {
    let sets = [blobweave_proto::v1::DESCRIPTORS, blobweave_server::seams::DESCRIPTORS];
    assert_kept("e2e/released/protobuf.txt", sets.iter().flat_map(|set| protobuf::facts(set).unwrap()).collect());
}

#[test]
fn the_crds_take_all_that_was_released() {
    let facts = ["blobclusters", "blobaccesses", "blobshares"].iter().flat_map(|plural| crd_facts(&crd(plural)));
    assert_kept("e2e/released/crds.txt", facts.collect());
}

#[test]
fn the_chart_takes_all_that_was_released() {
    assert_kept("e2e/released/values.txt", chart_facts(&chart()));
}

#[test]
fn the_chart_breaks_when_it_loses_or_refuses_something_and_not_with_new_images() {
    let old = chart();
    let is_broken_by = |pointer: &str, key: &str, value: Value| {
        let mut new = old.clone();
        new.pointer_mut(pointer).unwrap()[key] = value;
        !breaks(&chart_facts(&old), &chart_facts(&new)).is_empty()
    };
    assert!(is_broken_by("/schema/properties/node", "properties", json!({})));
    assert!(is_broken_by("/schema/properties/global", "additionalProperties", json!(false)));
    assert!(is_broken_by("/schema/definitions/name", "maxLength", json!(9)));
    assert!(is_broken_by("/defaults/crds", "install", json!(false)));
    assert!(!is_broken_by("/schema/properties", "more", json!({"$ref": "#/definitions/name"})));
    assert!(!is_broken_by("/defaults/image", "tag", json!("next")));
    assert!(!is_broken_by("/defaults/sidecars/resizer", "image", json!("resizer:next")));
}

#[test]
fn a_crd_breaks_when_it_loses_or_refuses_something_and_not_when_it_grows() {
    let old = crd("blobaccesses");
    let is_broken_by = |pointer: &str, key: &str, value: Value| {
        let mut new = old.clone();
        let pointer = format!("/spec/versions/0/schema/openAPIV3Schema/properties/spec{pointer}");
        new.pointer_mut(&pointer).unwrap()[key] = value;
        !breaks(&crd_facts(&old), &crd_facts(&new)).is_empty()
    };
    assert!(is_broken_by("", "properties", json!({})));
    assert!(is_broken_by("", "required", json!(["claims", "mode"])));
    assert!(is_broken_by("/properties/mode", "enum", json!(["ReadOnly"])));
    assert!(is_broken_by("/properties/mode", "default", json!("ReadWrite")));
    assert!(is_broken_by("/properties/claims", "maxItems", json!(1)));
    assert!(is_broken_by("/properties/claims/items", "type", json!("integer")));
    assert!(!is_broken_by("/properties", "more", json!({"type": "string", "maxLength": 3})));
    assert!(!is_broken_by("/properties/mode", "enum", json!(["ReadOnly", "ReadWrite", "Append"])));
}

#[test]
fn a_message_breaks_when_a_field_changes_and_not_when_one_is_added() {
    use prost::Message;
    use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorSet};

    let old = blobweave_proto::v1::DESCRIPTORS;
    let is_broken_by = |change: fn(&mut DescriptorProto)| {
        let mut set = FileDescriptorSet::decode(old).unwrap();
        let mut messages = set.file.iter_mut().flat_map(|file| &mut file.message_type);
        change(messages.find(|message| message.name() == "PutRequest").unwrap());
        !breaks(&protobuf::facts(old).unwrap(), &protobuf::facts(&set.encode_to_vec()).unwrap()).is_empty()
    };
    assert!(is_broken_by(|message| message.field.truncate(1)));
    assert!(is_broken_by(|message| message.field[0].number = Some(99)));
    assert!(is_broken_by(|message| message.field[0].r#type = Some(1)));
    assert!(is_broken_by(|message| message.field[0].name = Some("renamed".into())));
    assert!(!is_broken_by(|message| message.field.push(FieldDescriptorProto::default())));
}
