//! The chart's alerts and dashboard, against a real Prometheus that scrapes the real pods.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::harness::{STORAGE, SYSTEM, Test, claim, run, try_run, wait_for_text};

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/blobweave/monitoring");

/// A process that is killed when this is dropped.
struct Background(Child);

impl Drop for Background {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}

/// Starts a command, and gives the loopback address that follows `before` in its output.
fn listening(command: &str, before: &str) -> (Background, String) {
    let mut shell = Command::new("sh");
    let mut child = shell.args(["-c", &format!("exec {command} >&2")]).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    let process = Background(child);
    let before = format!("{before}127.0.0.1:");
    let rest = lines.find_map(|line| Some(line.unwrap().split_once(&before)?.1.to_owned()));
    let port: String =
        rest.unwrap_or_else(|| panic!("`{command}` ended")).chars().take_while(char::is_ascii_digit).collect();
    std::thread::spawn(move || lines.count());
    (process, format!("127.0.0.1:{port}"))
}

#[test]
#[ignore = "needs Kubernetes"]
fn every_alert_and_panel_has_data_to_go_by() {
    run(&["promtool", "check", "rules", &format!("{MONITORING}/alerts.yaml")]);
    run(&["promtool", "test", "rules", "e2e/tests/kubernetes/alerts.yaml"]);
    let all = "monitoring.podMonitor=true,monitoring.rules=true,monitoring.dashboard=true";
    let rendered = run(&["helm", "template", "charts/blobweave", "--set", all, "-s", "templates/monitoring.yaml"]);
    assert!(String::from_utf8(rendered).unwrap().contains("BlobweaveNoLeader"));

    let (test, dir) = (Test::start("monitoring"), tempfile::tempdir().unwrap());
    test.kubectl.apply(&claim("data", "blobweave", "1Gi"));
    test.kubectl.start_pod("writer", &["data"], None);
    let host = test.kubectl.get("pod/writer", ".spec.nodeName");
    let (mut processes, mut targets) = (Vec::new(), Vec::new());
    for (namespace, selector) in [
        (STORAGE, "-l blobweave.io/cluster=main".to_owned()),
        (SYSTEM, "-l app.kubernetes.io/component=operator".to_owned()),
        (SYSTEM, format!("-l app.kubernetes.io/component=csi-node --field-selector spec.nodeName={host}")),
    ] {
        for pod in namespace.get(&format!("pods {selector}"), ".items[*].metadata.name").split(' ') {
            let port =
                namespace.get(&format!("pod/{pod}"), ".spec.containers[*].ports[?(@.name=='metrics')].containerPort");
            let forward = format!("kubectl -n {} port-forward --address 127.0.0.1 {pod} :{port}", namespace.0);
            let (process, address) = listening(&forward, "from ");
            let cluster = if namespace.0 == STORAGE.0 { "default/main" } else { "" };
            targets.push(json!({"targets": [address], "labels": {"pod": pod, "blobcluster": cluster}}));
            processes.push(process);
        }
    }
    // The quick start's cluster has no archive.
    let (program, dir) = (blobweave_e2e::built("blobweave"), dir.path().display());
    let dev = "dev --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --archive-interval 1s";
    let (process, address) = listening(&format!("{program:?} {dev} --data-dir {dir}/dev --archive {dir}"), "http://");
    targets.push(json!({"targets": [address], "labels": {"pod": "dev", "blobcluster": "local/dev"}}));
    processes.push(process);

    let scrape = json!({"job_name": "blobweave", "scrape_interval": "2s", "static_configs": targets});
    std::fs::write(format!("{dir}/config.yaml"), json!({"scrape_configs": [scrape]}).to_string()).unwrap();
    let flags =
        format!("--config.file={dir}/config.yaml --storage.tsdb.path={dir}/data --web.listen-address=127.0.0.1:0");
    let (_prometheus, address) = listening(&format!("prometheus {flags}"), "msg=\"Listening on\" address=");
    let has_data = |query: &str| {
        wait_for_text("=>", || {
            let answer = try_run(&["promtool", "query", "instant", &format!("http://{address}"), query], b"");
            format!("{query}: {}", answer.map_or_else(|output| output, |found| String::from_utf8_lossy(&found).into()))
        });
    };
    test.kubectl.shell("writer", "head -c 3000000 /dev/urandom >/data/file");

    let (dashboard, alerts) = ["dashboard.json", "alerts.yaml"]
        .map(|name| std::fs::read_to_string(format!("{MONITORING}/{name}")).unwrap())
        .into();
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    for target in panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        has_data(&target["expr"].as_str().unwrap().replace("$cluster", ".*").replace("$__rate_interval", "1m"));
    }
    // An alert's query is empty while all is well, so what it reads is checked instead.
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("blobweave_")).for_each(has_data);
}
