//! What the API server fills in, and what it refuses.

use serde_json::{Value, json};

use super::cluster::resource;
use crate::harness::{STORAGE, Test};

#[test]
#[ignore = "needs Kubernetes"]
fn the_schema_fills_in_defaults_and_refuses_nonsense() {
    let test = Test::start("schema");
    let create = |kind: &str, name: &str, spec: Value| {
        let object = resource(kind, name, spec).to_string();
        test.kubectl.try_run(&["create", "--dry-run=server", "-o", "json", "-f", "-"], object.as_bytes())
    };
    for empty in [json!({}), Value::Null] {
        let created: Value = serde_json::from_str(&create("BlobCluster", "empty", empty).unwrap()).unwrap();
        assert_eq!(created["spec"]["versionManagers"], json!({"replicas": 3, "storage": {"size": "10Gi"}}));
        assert_eq!(created["spec"]["providerPools"][0]["replicas"], 3);
        assert_eq!(created["spec"]["tls"]["enabled"], true);
    }
    assert!(test.kubectl.run("explain blobcluster.spec.tls.certificateLifetime").contains("a certificate is valid"));
    for size in ["10G", "10Gi", "10GiB", "1.5Ti", "10737418240"] {
        create("BlobCluster", "sized", json!({"metadataShards": {"storage": {"size": size}}})).unwrap();
    }
    let archive = json!({"url": "s3://a", "interval": "90s"});
    let tls = json!({"certificateLifetime": "7d", "authorityLifetime": "672h"});
    create("BlobCluster", "timed", json!({"archive": archive, "tls": tls})).unwrap();
    for image in ["blobweave:1".into(), "Example.com:5000/a/b_c:v1.2-RC".into(), format!("a/b@sha256:{:064}", 7)] {
        create("BlobCluster", "pinned", json!({"image": image})).unwrap();
    }

    let spread = |field: &str, value: Value| {
        let mut constraint = json!({"topologyKey": "rack", "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway"});
        constraint[field] = value;
        json!({"providerPools": [{"name": "a", "pods": {"topologySpreadConstraints": [constraint]}}]})
    };
    assert!(create("BlobCluster", "a.b", json!({})).unwrap_err().contains("the name must begin with a letter"));
    let nonsense = [
        ("BlobCluster", json!({"versionManagers": {"replicas": 2}}), "1, 3, 5 or 7"),
        ("BlobCluster", json!({"metadataShards": {"storage": {"size": "lots"}}}), "written like 512Mi"),
        ("BlobCluster", json!({"metadataShards": {"storage": {"size": "10"}}}), "at least 256Mi"),
        ("BlobCluster", json!({"providerPools": [{"name": "a"}, {"name": "a"}]}), "Duplicate value"),
        ("BlobCluster", json!({"providerPools": []}), "at least 1"),
        ("BlobCluster", json!({"tls": {"certificateLifetime": "1y"}}), "written like 90s"),
        ("BlobCluster", json!({"archive": {"url": "s3://a", "interval": "0d"}}), "at least 1s"),
        ("BlobCluster", json!({"tls": {"authorityLifetime": "359d"}}), "at least four times"),
        ("BlobCluster", json!({"tls": {"authorityLifetime": "2160h"}}), "at least four times"),
        ("BlobCluster", json!({"tls": {"enabled": false, "authoritySecret": "ca"}}), "needs TLS enabled"),
        ("BlobCluster", json!({"providerPools": [{"name": "a", "medium": "Memory"}]}), "must have the medium Disk"),
        ("BlobCluster", json!({"archive": {"url": "http://bucket"}}), "must begin with s3://"),
        ("BlobCluster", json!({"restoreFrom": {"url": "bucket"}}), "must begin with s3://"),
        ("BlobCluster", json!({"providerPools": [{"name": "Fast_Pool"}]}), "must be lowercase letters"),
        ("BlobCluster", json!({"topology": {"hostLabel": "not a label"}}), "the key of a label"),
        ("BlobCluster", json!({"archive": {"url": "file:///archive"}}), "needs claimName"),
        ("BlobCluster", json!({"archive": {"url": "s3://a"}, "restoreFrom": {"url": "s3://a"}}), "must differ"),
        ("BlobCluster", json!({"image": "blobweave"}), "with a tag or a digest"),
        ("BlobCluster", json!({"image": "example.com:5000/blobweave"}), "with a tag or a digest"),
        ("BlobCluster", json!({"image": "https://example.com/blobweave:1"}), "with a tag or a digest"),
        ("BlobCluster", json!({"pods": {"serviceAccountName": "Archive"}}), "the name of a ServiceAccount"),
        ("BlobCluster", json!({"pods": {"securityContext": {"runAsUser": 0}}}), "needs runAsNonRoot: false"),
        ("BlobCluster", json!({"pods": {"securityContext": {"fsGroup": -1}}}), "greater than or equal to 0"),
        ("BlobCluster", json!({"pods": {"securityContext": {"runAsUsr": 1}}}), "unknown field"),
        (
            "BlobCluster",
            json!({"pods": {"securityContext": {"seccompProfile": {"type": "Localhost"}}}}),
            "needs a local",
        ),
        (
            "BlobCluster",
            json!({"pods": {"securityContext": {"sysctls": [{"name": "a b", "value": "1"}]}}}),
            "of a sysctl",
        ),
        ("BlobCluster", spread("maxSkew", json!(0)), "greater than or equal to 1"),
        ("BlobCluster", spread("topologyKey", json!("a b")), "the key of a label"),
        ("BlobCluster", spread("whenUnsatisfiable", json!("Never")), "DoNotSchedule"),
        ("BlobCluster", spread("minDomains", json!(2)), "minDomains needs"),
        ("BlobAccess", json!({"claims": []}), "at least 1"),
        ("BlobAccess", json!({"claims": ["../other/data"]}), "spec.claims[0]"),
        ("BlobAccess", json!({"claims": ["data"], "mode": "rw"}), r#""ReadOnly", "ReadWrite""#),
        ("BlobShare", json!({"claim": "other/data", "namespaces": ["a"]}), "the name of a claim"),
        ("BlobShare", json!({"claim": "data", "namespaces": ["team-*"]}), "the name of a namespace"),
        ("BlobShare", json!({"claim": "data", "namespaces": []}), "at least 1"),
        ("BlobShare", json!({"claim": "data", "namespaces": ["a"], "tag": "v 1"}), "the name of a tag"),
        ("BlobShare", json!({"claim": "data", "namespaces": ["a"], "tag": "42"}), "tag that version first"),
    ];
    for (kind, spec, cause) in nonsense {
        let output = create(kind, "nonsense", spec).unwrap_err();
        assert!(output.contains(cause), "{output}");
    }

    let unsafe_edits = [
        ("providerPools/0/storage/storageClassName", json!("other"), "the StorageClass cannot change"),
        ("providerPools/0/medium", json!("Memory"), "medium cannot change"),
        ("restoreFrom", json!({"url": "s3://bucket"}), "only a new cluster can be restored"),
        ("tls/enabled", json!(false), "TLS cannot be switched"),
    ];
    for (path, value, cause) in unsafe_edits {
        let patch = json!([{"op": "add", "path": format!("/spec/{path}"), "value": value}]).to_string();
        let output =
            STORAGE.try_run(&["patch", "blobcluster/main", "--dry-run=server", "--type=json", "-p", &patch], b"");
        assert!(output.as_ref().is_err_and(|output| output.contains(cause)), "{output:?}");
    }
}
