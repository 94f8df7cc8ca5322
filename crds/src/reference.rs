//! The manual's reference page, which is made from the CRDs' schemas.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use serde_json::{Value, json};

const INTRODUCTION: &str = "\
# Custom resources

<!-- Generated from crds/src by `make generate`. Do not edit. -->

[Blobweave on Kubernetes](../kubernetes.md) says how they are used. `kubectl explain` has the same text.
";

pub fn reference(definitions: &[CustomResourceDefinition]) -> String {
    let mut page = INTRODUCTION.to_owned();
    for spec in definitions.iter().map(|definition| &definition.spec) {
        for version in &spec.versions {
            let schema = &json!(version.schema)["openAPIV3Schema"];
            let (kind, about) = (&spec.names.kind, text(&schema["description"]));
            page += &format!("\n## {kind}\n\n`{}/{}`. {about}\n\n", spec.group, version.name);
            page += "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";
            add_fields(&mut page, "", schema, &mut Vec::new());
        }
    }
    page
}

/// `told` has the objects whose fields are on the page already, with their paths.
fn add_fields<'a>(page: &mut String, prefix: &str, object: &'a Value, told: &mut Vec<(&'a Value, String)>) {
    for (name, field) in object["properties"].as_object().into_iter().flatten() {
        let (element, suffix) = field.get("items").map_or((field, ""), |item| (item, "[]"));
        let (path, fields) = (format!("{prefix}{name}{suffix}"), &element["properties"]);
        let same = told.iter().find(|(other, _)| *other == fields).map(|(_, path)| format!("as `{path}`"));
        let is_required = object["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
        let default = match &field["default"] {
            _ if is_required => "required".to_owned(),
            Value::Null | Value::Object(_) => String::new(),
            value => format!("`{}`", text(value)),
        };
        let kind = same.clone().unwrap_or_else(|| kind(element));
        *page += &format!("| `{path}` | {kind} | {default} | {} |\n", text(&field["description"]));
        if fields.is_object() && same.is_none() && !is_of_kubernetes(name) {
            told.push((fields, path.clone()));
            add_fields(page, &format!("{path}."), element, told);
        }
    }
}

/// Kubernetes documents the fields of these.
fn is_of_kubernetes(name: &str) -> bool {
    ["affinity", "conditions", "imagePullSecrets", "resources", "tolerations"].contains(&name)
}

fn kind(schema: &Value) -> String {
    match (schema["enum"].as_array(), schema["type"].as_str()) {
        (Some(choices), _) => choices.iter().map(|choice| format!("`{}`", text(choice))).collect::<Vec<_>>().join(", "),
        (_, Some("object")) if schema["additionalProperties"].is_object() => "map".to_owned(),
        (_, name) => name.unwrap_or("integer or string").to_owned(),
    }
}

/// As one cell of a table.
fn text(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    text.split_whitespace().collect::<Vec<_>>().join(" ").replace('|', r"\|")
}
