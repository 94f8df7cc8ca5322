//! A `BlobAccess`, as an application uses it.

use serde_json::{Value, json};

use super::cluster::{resource, wait_for_condition};
use super::process::{Control, leader};
use crate::harness::{Kubectl, SYSTEM, Test, blobweave, claim, run, wait_for_text, wait_until};

/// A pod of Blobweave's image with a copy of the Secret, which outlives its `BlobAccess` as a stolen one would.
fn start_client(kubectl: Kubectl, access: &str) {
    let secret: Value = serde_json::from_str(&kubectl.run(&format!("get secret/{access} -o json"))).unwrap();
    let copy = format!("{access}-copy");
    kubectl.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": copy}, "data": secret["data"]}));
    let container = json!({
        "name": "client",
        "image": image(),
        // The image has no program that only waits.
        "args": ["dev", "--insecure", "--data-dir=/scratch/dev"],
        "env": [
            {"name": "BLOBWEAVE_CREDENTIALS", "value": "/credentials"},
            {"name": "BLOBWEAVE_ENDPOINT", "valueFrom": {"secretKeyRef": {"name": copy, "key": "endpoints"}}},
        ],
        "volumeMounts": [{"name": "credentials", "mountPath": "/credentials"}, {"name": "scratch", "mountPath": "/scratch"}],
    });
    let volumes = json!([{"name": "credentials", "secret": {"secretName": copy}}, {"name": "scratch", "emptyDir": {}}]);
    let spec = json!({"containers": [container], "volumes": volumes});
    kubectl.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "client"}, "spec": spec}));
    kubectl.wait("pod/client", "condition=Ready");
}

fn image() -> String {
    SYSTEM.get("deployment/blobweave-operator", ".spec.template.spec.containers[0].image")
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_access_opens_its_claims_in_its_mode_until_it_is_deleted() {
    let test = Test::start("access");
    let kubectl = test.kubectl;
    let set = |name: &str, claims: &[&str], mode: &str| {
        kubectl.apply(&resource("BlobAccess", name, json!({"claims": claims, "mode": mode})));
    };
    let until = |name: &str, wanted: &str| wait_for_condition(kubectl, &format!("blobaccess/{name}"), "Ready", wanted);
    let client = |arguments: String, input: &[u8]| kubectl.blobweave("client", &arguments, input);
    let is_denied = |outcome: Result<String, String>| outcome.is_err_and(|output| output.contains("grant"));

    set("app", &["data"], "ReadWrite");
    until("app", "False ClaimMissing");
    ["data", "other"].iter().for_each(|name| kubectl.apply(&claim(name, "blobweave", "1Gi")));
    kubectl.wait("pvc/other", "jsonpath={.status.phase}=Bound");
    until("app", "True Granted");
    let [data, other] = ["data", "other"].map(|name| kubectl.get(&format!("pvc/{name}"), ".spec.volumeName"));
    start_client(kubectl, "app");
    let pages = "a page of text\n".repeat(10_000);
    client(format!("put - {data}/file"), pages.as_bytes()).unwrap();
    assert_eq!(client(format!("get {data}/file -"), b"").unwrap(), pages.trim_end());
    assert!(is_denied(client(format!("ls {other}"), b"")));

    let example = String::from_utf8(run(&["cat", "examples/access/report.yaml"])).unwrap();
    kubectl.run_with_input(
        &["apply", "-f", "-"],
        example.replace(concat!("blobweave:", env!("CARGO_PKG_VERSION")), &image()).as_bytes(),
    );
    kubectl.wait("pod/report", "jsonpath={.status.phase}=Succeeded");
    assert!(kubectl.run("logs report").contains("file"));

    // A claim that cannot be granted does not keep the rest of an edit from taking effect.
    set("app", &["data", "other", "unmade"], "ReadOnly");
    until("app", "False ClaimMissing there is no claim unmade");
    wait_for_text(&other, || kubectl.get("blobaccess/app", ".status.volumes"));
    client(format!("ls {other}"), b"").unwrap();
    assert!(is_denied(client(format!("put - {data}/file"), b"changed")));

    // Neither another claim's volume nor someone else's Secret can be had by naming it.
    let mut thief = claim("thief", "blobweave", "1Gi");
    thief["spec"]["volumeName"] = json!(data);
    kubectl.apply(&thief);
    set("thief", &["thief"], "ReadOnly");
    until("thief", "False ClaimUnbound");
    kubectl.run("create secret generic taken --from-literal=key=kept");
    set("taken", &["data"], "ReadOnly");
    until("taken", "False NameTaken");
    assert_eq!(kubectl.get("secret/taken", ".data"), r#"{"key":"a2VwdA=="}"#);

    blobweave(&format!("grant add {} {data}", kubectl.0)).unwrap();
    let control = Control::take();
    control.scale(0);
    kubectl.run("delete blobaccess/app");
    kubectl.wait("secret/app", "delete");
    client(format!("ls {data}"), b"").unwrap();
    control.scale(2);
    wait_until(|| is_denied(client(format!("ls {data}"), b"")));

    // Only one of the two works, and the other takes over.
    let output = SYSTEM.run("logs -l app.kubernetes.io/component=operator --prefix --tail=-1");
    let leaders: Vec<_> = output.lines().filter(|line| line.contains("this operator leads")).collect();
    assert!(leaders.len() == 1 && leaders[0].contains(&leader()), "{leaders:?}");
    control.replace_leader();
    let report = kubectl.get("blobaccess/report", ".metadata.uid");
    assert!(blobweave("grant ls").unwrap().contains(&report));
    kubectl.run("delete blobaccess/report");
    wait_until(|| !blobweave("grant ls").unwrap().contains(&report));
    drop(control);
    assert!(blobweave("grant ls").unwrap().lines().any(|line| line.starts_with(kubectl.0)), "a person's grant stays");
    blobweave(&format!("grant rm {}", kubectl.0)).unwrap();
}
