//! Generates the CRDs as YAML, for `kubectl apply` and for the chart, and as a page of the manual. `make generate`
//! writes the files.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON, JSONSchemaProps,
};
use kube::{CustomResourceExt, ResourceExt};
use serde_json::{Value, json};

use crate::reference::reference_page;
use crate::{BlobAccess, BlobCluster, BlobShare};

const NOTICE: &str = "# Generated from crds/src by `make generate`. Do not edit.\n";

/// Removing a definition removes all its resources, so no tool may do that along with the rest of an installation.
const NEVER_PRUNE: [(&str, &str); 3] = [
    ("helm.sh/resource-policy", "keep"),
    ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
    ("kustomize.toolkit.fluxcd.io/prune", "disabled"),
];

pub struct GeneratedFile {
    /// Relative to the repository's root.
    pub path: &'static str,
    pub contents: String,
}

pub fn generated_files() -> Result<[GeneratedFile; 5], serde_yaml::Error> {
    let mut cluster_crd = with_common_settings(BlobCluster::crd());
    make_spec_optional(&mut cluster_crd);
    let access_crd = with_common_settings(BlobAccess::crd());
    let share_crd = with_common_settings(BlobShare::crd());

    let clusters = serde_yaml::to_string(&cluster_crd)?;
    let accesses = serde_yaml::to_string(&access_crd)?;
    let shares = serde_yaml::to_string(&share_crd)?;
    let template =
        ["{{- if .Values.crds.install }}\n", NOTICE, &clusters, "---\n", &accesses, "---\n", &shares, "{{- end }}\n"];
    Ok([
        GeneratedFile { path: "charts/blobweave/templates/crds.yaml", contents: template.concat() },
        GeneratedFile { path: "crds/blobclusters.yaml", contents: [NOTICE, &clusters].concat() },
        GeneratedFile { path: "crds/blobaccesses.yaml", contents: [NOTICE, &accesses].concat() },
        GeneratedFile { path: "crds/blobshares.yaml", contents: [NOTICE, &shares].concat() },
        GeneratedFile {
            path: "docs/reference/resources.md",
            contents: reference_page(&[cluster_crd, access_crd, share_crd]),
        },
    ])
}

/// Adds what every CRD needs and the derive macro cannot express.
fn with_common_settings(mut definition: CustomResourceDefinition) -> CustomResourceDefinition {
    definition.annotations_mut().extend(NEVER_PRUNE.map(|(key, value)| (key.into(), value.into())));
    for schema in schemas(&mut definition) {
        // kstatus takes a resource with no status at all to be ready.
        set_default(schema, "status", json!({"observedGeneration": -1}));
    }
    definition
}

/// Lets a resource leave out its whole spec, and so take every default.
fn make_spec_optional(definition: &mut CustomResourceDefinition) {
    for schema in schemas(definition) {
        schema.required = None;
        set_default(schema, "spec", json!({}));
    }
}

/// The schema of each version.
fn schemas(definition: &mut CustomResourceDefinition) -> impl Iterator<Item = &mut JSONSchemaProps> {
    definition.spec.versions.iter_mut().filter_map(|version| version.schema.as_mut()?.open_api_v3_schema.as_mut())
}

fn set_default(schema: &mut JSONSchemaProps, field: &str, default: Value) {
    if let Some(property) = schema.properties.as_mut().and_then(|properties| properties.get_mut(field)) {
        property.default = Some(JSON(default));
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn the_generated_files_are_current() {
        for GeneratedFile { path, contents } in generated_files().unwrap() {
            let found = std::fs::read_to_string(Path::new("..").join(path)).unwrap();
            assert!(found == contents, "{path} is out of date: run `make generate`");
        }
    }
}
