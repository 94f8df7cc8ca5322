//! What Flux and Argo CD need of the operator.

use std::time::Duration;

use serde_json::{Value, json};

use super::cluster::{Cluster, resource, smallest, wait_for_condition};
use super::process;
use crate::harness::{Kubectl, SYSTEM, Test, run, try_run, wait_for_text, wait_until};

const OWNED: &str = "blobclusters,statefulsets,services,configmaps,secrets,pdb,roles,rolebindings,pvc,pods";
/// Long enough for two reconciles of an idle cluster. The test waits for nothing to happen, so no condition can end it.
const IDLE: Duration = Duration::from_secs(22);

fn lua(value: &Value) -> String {
    let table = |fields: Vec<String>| format!("{{{}}}", fields.join(", "));
    match value {
        Value::Null => "nil".into(),
        Value::String(text) => format!("[==[{text}]==]"),
        Value::Array(items) => table(items.iter().map(lua).collect()),
        Value::Object(fields) => {
            table(fields.iter().map(|(key, value)| format!("[{key:?}] = {}", lua(value))).collect())
        }
        other => other.to_string(),
    }
}

/// What the shipped health check says of an object, in the version of Lua that Argo CD has.
fn argo_health(kubectl: Kubectl, object: &str) -> String {
    let object: Value = serde_json::from_str(object).unwrap();
    let checks = kubectl.run("create -f examples/gitops/argocd-health.yaml --dry-run=client -o json");
    let key = format!("resource.customizations.health.blobweave.io_{}", object["kind"].as_str().unwrap());
    let check = serde_json::from_str::<Value>(&checks).unwrap()["data"][key].as_str().unwrap().to_owned();
    let script = format!("obj = {}\nio.write((function() {check} end)().status)", lua(&object));
    String::from_utf8(try_run(&["lua5.1", "-"], script.as_bytes()).unwrap()).unwrap()
}

/// Mutates as a webhook would. It changes a field of the operator's, and counts the operator's every write to an object,
/// so that even one which would have changed nothing shows.
fn mutate(kubectl: Kubectl) -> Value {
    let count = "Object{metadata: Object.metadata{annotations: {'writes': \
                 oldObject == null ? '' : oldObject.metadata.?annotations.?writes.orValue('') + '+'}}}";
    let grace = "object.kind != 'StatefulSet' ? [] : \
                 [JSONPatch{op: 'replace', path: '/spec/template/spec/containers/0/readinessProbe/timeoutSeconds', value: 7}]";
    let rule = json!({"apiGroups": ["*"], "apiVersions": ["*"], "operations": ["CREATE", "UPDATE"], "resources": [
        "statefulsets", "services", "configmaps", "secrets", "poddisruptionbudgets", "roles", "rolebindings",
        "persistentvolumeclaims", "pods",
    ]});
    let here = json!({"matchLabels": {"kubernetes.io/metadata.name": kubectl.0}});
    let object = |kind: &str, spec: Value| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": kubectl.0}, "spec": spec});
    let policy = json!({
        "matchConstraints": {"namespaceSelector": here, "resourceRules": [rule]},
        "matchConditions": [{"name": "operator", "expression": "request.userInfo.username.endsWith(':blobweave-operator')"}],
        "reinvocationPolicy": "Never",
        "mutations": [
            {"patchType": "ApplyConfiguration", "applyConfiguration": {"expression": count}},
            {"patchType": "JSONPatch", "jsonPatch": {"expression": grace}},
        ],
    });
    let binding = object("MutatingAdmissionPolicyBinding", json!({"policyName": kubectl.0}));
    json!({"apiVersion": "v1", "kind": "List", "items": [object("MutatingAdmissionPolicy", policy), binding]})
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_idle_cluster_is_not_written_to_edits_are_reverted_and_the_status_is_never_stale() {
    let test = Test::start("gitops");
    let (kubectl, cluster) = (test.kubectl, Cluster(test.kubectl));
    let health = |name: &str| argo_health(kubectl, &kubectl.run(&format!("get blobcluster/{name} -o json")));
    let policy = mutate(kubectl);
    kubectl.apply(&policy);
    // If it took effect only after the first apply, it would restart every pod.
    let operator = format!("system:serviceaccount:{}:blobweave-operator", SYSTEM.0);
    wait_for_text("writes", || {
        kubectl.run(&format!("create configmap trial --dry-run=server --as={operator} -o json"))
    });

    // A resource that the API server will not run, beside one that is as it should be.
    let mut bad = smallest();
    bad["pods"] = json!({"affinity": {"nodeAffinity": {"misspelt": true}}});
    kubectl.apply(&resource("BlobCluster", "bad", bad));
    let own = resource("BlobCluster", "own", smallest()).to_string();
    let created = kubectl.run_with_input(&["create", "-f", "-", "-o", "json"], own.as_bytes());
    assert_eq!(serde_json::from_str::<Value>(&created).unwrap()["status"]["observedGeneration"], -1);
    assert_eq!(argo_health(kubectl, &created), "Progressing");
    cluster.wait_until_ready();
    wait_for_condition(kubectl, "blobcluster/bad", "Stalled", "misspelt");
    wait_for_text("Healthy", || health("own"));
    assert_eq!(health("bad"), "Degraded");
    kubectl.run("delete blobcluster/bad --cascade=foreground");
    let pruning = cluster.field_of_each("pvc", r".metadata.annotations.argocd\.argoproj\.io/sync-options");
    assert_eq!(pruning, ["Prune=false,Delete=false"; 3]);

    let pods = cluster.field_of_each("pods", ".metadata.uid");
    kubectl.run("set image statefulset/own-provider-a provider=other");
    kubectl.run("delete service/own-metadata-shard role/own-blobweave-admin");
    kubectl.run_with_input(&["patch", "pdb/own-version-manager", "-p", r#"{"spec": {"minAvailable": 0}}"#], b"");
    wait_for_text("blobweave:", || {
        kubectl.get("statefulset/own-provider-a", ".spec.template.spec.containers[0].image")
    });
    kubectl.wait("pdb/own-version-manager", "jsonpath={.spec.minAvailable}=1");
    ["service/own-metadata-shard", "role/own-blobweave-admin"].iter().for_each(|object| kubectl.wait(object, "create"));
    assert_eq!(cluster.field_of_each("pods", ".metadata.uid"), pods);

    // Helm waits by the rules of kstatus, as Flux does.
    let chart = tempfile::tempdir().unwrap();
    let mut changed = smallest();
    changed["providerPools"][0]["pods"] = json!({"labels": {"changed": "yes"}});
    std::fs::create_dir(chart.path().join("templates")).unwrap();
    std::fs::write(chart.path().join("Chart.yaml"), "{apiVersion: v2, name: own, version: 1.0.0}").unwrap();
    std::fs::write(chart.path().join("templates/own.yaml"), resource("BlobCluster", "own", changed).to_string())
        .unwrap();
    let chart = chart.path().to_str().unwrap();
    run(&["helm", "install", "own", chart, "-n", kubectl.0, "--wait", "--take-ownership", "--force-conflicts"]);
    assert_eq!(kubectl.get("pods -l changed=yes", ".items[*].status.containerStatuses[0].ready"), "true");

    let _steady = process::undisturbed();
    let timeout = ".spec.template.spec.containers[0].readinessProbe.timeoutSeconds";
    assert_eq!(cluster.field_of_each("statefulsets", timeout), ["7"; 3]);
    let passes = || {
        let metrics = process::metrics();
        let series =
            metrics.lines().find(|line| line.starts_with(r#"blobweave_operator_reconciles_total{kind="BlobCluster""#));
        series.and_then(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).unwrap_or_default()
    };
    // A new operator applies everything once.
    wait_for_text(&format!(r#"{}/own",condition="Ready""#, kubectl.0), process::metrics);
    // The mutation makes that a change to the members' Secret, of which the pods are told in the pass after.
    wait_until(|| {
        let version = kubectl.get("secret/own-blobweave-member", ".metadata.resourceVersion");
        cluster.field_of_each("pods", r".metadata.annotations.blobweave\.io/credentials") == [version.as_str(); 3]
    });
    let versions = || {
        let columns = "custom-columns=:.kind,:.metadata.name,:.metadata.resourceVersion";
        kubectl.run(&format!("get {OWNED} -o {columns}"))
            + &kubectl.run("get events --field-selector=involvedObject.kind=BlobCluster -o name")
    };
    let (before, passes_before) = (versions(), passes());
    std::thread::sleep(IDLE);
    assert_eq!(versions(), before);
    assert!(passes() > passes_before);
    kubectl.run_with_input(&["delete", "-f", "-"], policy.to_string().as_bytes());
}
