//! The CRDs as YAML, for `kubectl apply` and for the chart, and as a page of the manual.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{CustomResourceDefinition, JSON};
use kube::{CustomResourceExt, ResourceExt};
use serde_json::json;

use crate::reference::reference;
use crate::{BlobAccess, BlobCluster};

const NOTICE: &str = "# Generated from crds/src by `make generate`. Do not edit.\n";

/// Removing a definition removes all its resources, so no tool may do that along with the rest of an installation.
const KEEP: [(&str, &str); 3] = [
    ("helm.sh/resource-policy", "keep"),
    ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
    ("kustomize.toolkit.fluxcd.io/prune", "disabled"),
];

/// Each generated file's path from the repository's root, and its contents.
pub fn generated_files() -> Result<[(&'static str, String); 4], serde_yaml::Error> {
    let definitions = [complete(BlobCluster::crd(), true), complete(BlobAccess::crd(), false)];
    let (clusters, accesses) = (serde_yaml::to_string(&definitions[0])?, serde_yaml::to_string(&definitions[1])?);
    let template = ["{{- if .Values.crds.install }}\n", NOTICE, &clusters, "---\n", &accesses, "{{- end }}\n"];
    Ok([
        ("charts/blobweave/templates/crds.yaml", template.concat()),
        ("crds/blobclusters.yaml", [NOTICE, &clusters].concat()),
        ("crds/blobaccesses.yaml", [NOTICE, &accesses].concat()),
        ("docs/reference/resources.md", reference(&definitions)),
    ])
}

/// Adds what cannot be derived.
fn complete(mut definition: CustomResourceDefinition, spec_is_optional: bool) -> CustomResourceDefinition {
    definition.annotations_mut().extend(KEEP.map(|(key, value)| (key.into(), value.into())));
    let schemas = definition.spec.versions.iter_mut().filter_map(|version| version.schema.as_mut());
    for schema in schemas.filter_map(|schema| schema.open_api_v3_schema.as_mut()) {
        schema.required.take_if(|_| spec_is_optional);
        for (name, property) in schema.properties.iter_mut().flatten() {
            match name.as_str() {
                "spec" if spec_is_optional => property.default = Some(JSON(json!({}))),
                // To kstatus, a resource with no status at all is ready.
                "status" => property.default = Some(JSON(json!({"observedGeneration": -1}))),
                _ => {}
            }
        }
    }
    definition
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    #[test]
    fn the_generated_files_are_current() {
        for (path, contents) in super::generated_files().unwrap() {
            let found = std::fs::read_to_string(Path::new("..").join(path)).unwrap();
            assert!(found == contents, "{path} is out of date: run `make generate`");
        }
    }
}
