//! Certificates and CAs change under a mount that lives through it all.

use std::time::Duration;

use blobweave_rpc::tls::{Authority, Certificate};
use serde_json::json;

use super::cluster::{Cluster, smallest};
use super::load::Load;
use super::process;
use crate::harness::{Kubectl, Test, wait_for_text, wait_until};

fn file(kubectl: Kubectl, name: &str) -> String {
    let template = format!(r#"go-template={{{{index .data "{name}" | base64decode}}}}"#);
    kubectl.run_with_input(&["get", "secret/own-blobweave-member", "-o", &template], b"")
}

fn trusted(kubectl: Kubectl) -> Vec<Certificate> {
    Certificate::parse_all(&file(kubectl, "ca.crt")).unwrap()
}

#[test]
#[ignore = "needs Kubernetes"]
fn certificates_and_the_ca_rotate_with_no_restart_and_recover_from_expiry() {
    let test = Test::start("certificates");
    let mut spec = smallest();
    spec["tls"] = json!({"certificateLifetime": "30s", "authorityLifetime": "2m"});
    let steady = process::undisturbed();
    let (kubectl, cluster) = (test.kubectl, Cluster::start(test.kubectl, spec));
    let load = Load::start(kubectl, json!({"replicas": "1"}));
    let (pods, first) = (cluster.field_of_each("pods", ".metadata.uid"), trusted(kubectl).remove(0));

    // Each call makes new connections, from one pod's files to another's.
    let until_trusted = |is_done: &dyn Fn(&[Certificate]) -> bool| {
        wait_until(|| {
            kubectl.blobweave("own-provider-a-0", "volume ls --timeout=25s", b"").unwrap();
            std::thread::sleep(Duration::from_secs(1));
            is_done(&trusted(kubectl))
        });
    };
    until_trusted(&|trusted| !trusted.contains(&first));
    assert_eq!(cluster.field_of_each("pods", ".metadata.uid"), pods);
    assert_eq!(cluster.field_of_each("pods", ".status.containerStatuses[0].restartCount"), ["0"; 3]);
    assert!(cluster.events("TrustChanged").contains("2 CAs are trusted"));
    // The mounts' connections to it date from the first CA.
    kubectl.run("delete pod/own-provider-a-0");
    load.assert_progress();

    let give = || {
        let authority = Authority::generate("given.example", Duration::from_secs(3600)).unwrap();
        let files = json!({"tls.crt": authority.cert_pem(), "tls.key": authority.key_pem()});
        kubectl
            .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "given"}, "stringData": files}));
        Certificate::parse(authority.cert_pem()).unwrap()
    };
    let given = give();
    cluster.edit(json!({"tls": {"authoritySecret": "given"}}));
    until_trusted(&|trusted| trusted == std::slice::from_ref(&given));
    let series = format!(r#"{{blobcluster="{}/own",certificate="authority""#, kubectl.0);
    let metrics = process::metrics();
    let expiry = metrics
        .lines()
        .find(|line| line.starts_with(&format!("blobweave_certificate_expiry_timestamp_seconds{series}")));
    assert!(expiry.is_some_and(|line| line.ends_with(&format!(" {}", given.expires().as_second()))), "{metrics}");
    drop(steady);

    // With no CA nothing is renewed. Every pod then starts on certificates that have expired.
    kubectl.run("delete secret/given");
    cluster.wait_for("Stalled", "BadAuthority");
    let leaf = Certificate::parse(&file(kubectl, "tls.crt")).unwrap();
    wait_until(|| leaf.expires().as_second() + 1 < jiff::Timestamp::now().as_second());
    kubectl.run("delete pods -l blobweave.io/cluster=own");
    wait_for_text("expired", || kubectl.blobweave("own-provider-a-0", "volume ls --timeout=3s", b"").unwrap_err());
    give();
    cluster.wait_until_ready();
    load.finish(cluster);
}
