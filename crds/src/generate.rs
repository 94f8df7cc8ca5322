//! The CRD as YAML, for `kubectl apply` and for the chart.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{CustomResourceDefinition, JSON};
use kube::CustomResourceExt;

use crate::BlobCluster;

const NOTICE: &str = "# Generated from crds/src by `make generate`. Do not edit.\n";

/// Each generated file's path from the repository's root, and its contents.
pub fn generated_files() -> Result<[(&'static str, String); 2], serde_yaml::Error> {
    let plain = format!("{NOTICE}{}", serde_yaml::to_string(&definition())?);
    let template = ["{{- if .Values.crds.install }}\n", &plain, "{{- end }}\n"].concat();
    Ok([("crds/blobclusters.yaml", plain), ("charts/blobweave/templates/crds.yaml", template)])
}

/// The derived definition, changed so that a resource with no spec at all gets the defaults too.
fn definition() -> CustomResourceDefinition {
    let mut definition = BlobCluster::crd();
    let schemas = definition.spec.versions.iter_mut().filter_map(|version| version.schema.as_mut());
    for schema in schemas.filter_map(|schema| schema.open_api_v3_schema.as_mut()) {
        schema.required = None;
        if let Some(spec) = schema.properties.as_mut().and_then(|properties| properties.get_mut("spec")) {
            spec.default = Some(JSON(serde_json::json!({})));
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
