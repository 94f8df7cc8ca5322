//! The installation that the tests share, and a namespace for each.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use serde_json::{Value, json};

/// Where the chart goes.
pub const SYSTEM: Kubectl = Kubectl("blobweave-system");
/// Where the quick start's BlobCluster goes.
pub const STORAGE: Kubectl = Kubectl("default");

/// Only there to turn a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(300);

/// Runs a program in the repository's root, and gives its output, or all that it said if it fails.
pub fn try_run(command: &[&str], input: &[u8]) -> Result<Vec<u8>, String> {
    let mut child = Command::new("timeout")
        .args(["--verbose", &(PATIENCE.as_secs() + 10).to_string()])
        .args(command)
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        // A program that stops reading says why in its own output.
        scope.spawn(move || stdin.write_all(input).ok());
        child.wait_with_output().unwrap()
    });
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

#[track_caller]
pub fn run(command: &[&str]) -> Vec<u8> {
    try_run(command, b"").unwrap_or_else(|said| panic!("{command:?} failed:\n{said}"))
}

/// Asks until `look` gives something that contains `wanted`.
#[track_caller]
pub fn until_contains(wanted: &str, look: impl Fn() -> String) {
    let start = Instant::now();
    loop {
        let seen = look();
        if seen.contains(wanted) {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "never saw {wanted:?}; last saw:\n{seen}");
        // Looking costs the cluster's own cores, so a long wait looks less often.
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(500), Duration::from_secs(3)));
    }
}

/// kubectl within one namespace. Arguments given as one string are split at spaces.
#[derive(Clone, Copy)]
pub struct Kubectl(pub &'static str);

impl Kubectl {
    pub fn attempt(self, arguments: &[&str], input: &[u8]) -> Result<String, String> {
        let command = [&["kubectl", "--namespace", self.0], arguments].concat();
        try_run(&command, input).map(|output| String::from_utf8_lossy(&output).trim_end().into())
    }

    #[track_caller]
    pub fn feed(self, arguments: &[&str], input: &[u8]) -> String {
        self.attempt(arguments, input)
            .unwrap_or_else(|said| panic!("kubectl -n {} {arguments:?} failed:\n{said}", self.0))
    }

    #[track_caller]
    pub fn run(self, arguments: &str) -> String {
        self.feed(&arguments.split(' ').collect::<Vec<_>>(), b"")
    }

    #[track_caller]
    pub fn apply(self, object: &Value) {
        self.feed(&["apply", "-f", "-"], object.to_string().as_bytes());
    }

    #[track_caller]
    pub fn get(self, what: &str, json_path: &str) -> String {
        self.run(&format!("get {what} -o jsonpath={{{json_path}}}"))
    }

    #[track_caller]
    pub fn wait(self, what: &str, until: &str) {
        self.run(&format!("wait {what} --for={until} --timeout={}s", PATIENCE.as_secs()));
    }

    #[track_caller]
    pub fn roll_out(self, what: &str) {
        self.run(&format!("rollout status {what} --timeout={}s", PATIENCE.as_secs()));
    }

    pub fn try_shell(self, pod: &str, script: &str) -> Result<String, String> {
        self.attempt(&["exec", pod, "--", "sh", "-euo", "pipefail", "-c", script], b"")
    }

    #[track_caller]
    pub fn shell(self, pod: &str, script: &str) -> String {
        self.try_shell(pod, script).unwrap_or_else(|said| panic!("in {pod}, `{script}` failed:\n{said}"))
    }

    /// Runs the command line in a pod of Blobweave's image, with that pod's endpoint and credentials. Unless told
    /// otherwise it waits long for the cluster, since three seconds are soon over on a busy machine.
    pub fn blobweave(self, pod: &str, arguments: &str, input: &[u8]) -> Result<String, String> {
        let patience = Some("--timeout=2m").filter(|_| !arguments.contains("--timeout"));
        let command = ["exec", "-i", pod, "--", "blobweave"].into_iter().chain(patience).chain(arguments.split(' '));
        self.attempt(&command.collect::<Vec<_>>(), input)
    }

    /// Writes an executable file in a pod.
    #[track_caller]
    pub fn upload(self, pod: &str, path: &str, contents: &[u8]) {
        // Were `cat` the last command, it would replace the shell and close stdout, which cuts stdin short.
        let script = format!("cat >{path} && chmod +x {path} && stat -c %s {path}");
        assert_eq!(self.feed(&["exec", "-i", pod, "--", "sh", "-c", &script], contents), contents.len().to_string());
    }

    /// Starts a pod that idles as a user other than root, with each claim mounted at its own name.
    #[track_caller]
    pub fn start_pod(self, name: &str, claims: &[&str], host: Option<&str>) {
        let mounts = claims.iter().map(|claim| json!({"name": claim, "mountPath": format!("/{claim}")}));
        let volumes = claims.iter().map(|claim| json!({"name": claim, "persistentVolumeClaim": {"claimName": claim}}));
        let mut pod = idle_pod(name, mounts.collect(), volumes.collect());
        pod["spec"]["securityContext"] = json!({"runAsUser": 1000, "runAsGroup": 1000});
        pod["spec"]["nodeName"] = json!(host);
        self.apply(&pod);
        self.wait(&format!("pod/{name}"), "condition=Ready");
    }

    fn describe(self) {
        let logs = "logs --selector=app.kubernetes.io/name=blobweave --all-containers --prefix --tail=12";
        for arguments in ["get blobclusters,pods,pvc -o wide", "events --types=Warning", logs] {
            let said = self.attempt(&arguments.split(' ').collect::<Vec<_>>(), b"").unwrap_or_else(|said| said);
            eprintln!("--- kubectl -n {} {arguments}\n{said}", self.0);
        }
    }
}

pub fn idle_pod(name: &str, mounts: Value, volumes: Value) -> Value {
    let command = ["sh", "-c", "trap exit TERM; sleep 1d & wait"];
    let container = json!({
        "name": "shell", "image": "busybox", "imagePullPolicy": "IfNotPresent", "command": command, "volumeMounts": mounts,
    });
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": {"containers": [container], "volumes": volumes}})
}

pub fn storage_class(name: &str, parameters: &Value) -> Value {
    json!({
        "apiVersion": "storage.k8s.io/v1",
        "kind": "StorageClass",
        "metadata": {"name": name},
        "provisioner": "csi.blobweave.io",
        "parameters": parameters,
    })
}

pub fn claim(name: &str, class: &str, size: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "metadata": {"name": name},
        "spec": {"storageClassName": class, "accessModes": ["ReadWriteMany"], "resources": {"requests": {"storage": size}}},
    })
}

/// Runs Blobweave's command line against the quick start's cluster.
pub fn blobweave(arguments: &str) -> Result<String, String> {
    STORAGE.blobweave("main-version-manager-0", arguments, b"")
}

/// The first half of the README's quick start.
pub fn install() {
    // An empty one leads kubectl to the user's own cluster.
    assert!(
        std::env::var_os("KUBECONFIG").is_some_and(|file| !file.is_empty()),
        "set KUBECONFIG, or run `make test-kubernetes`"
    );
    let _report = ReportOnPanic(vec![SYSTEM, STORAGE]);
    // As users get it.
    let folder = tempfile::tempdir().unwrap();
    run(&["helm", "package", "charts/blobweave", "--destination", folder.path().to_str().unwrap()]);
    let chart = folder.path().join(concat!("blobweave-", env!("CARGO_PKG_VERSION"), ".tgz"));
    run(&["helm", "upgrade", "--install", "blobweave", chart.to_str().unwrap(), "-n", SYSTEM.0, "--create-namespace"]);
    STORAGE.wait("crd/blobclusters.blobweave.io crd/blobaccesses.blobweave.io", "condition=Established");
    STORAGE.run("apply -f examples/quick-start/cluster.yaml -f examples/quick-start/classes.yaml");
    STORAGE.wait("blobcluster/main", "condition=Ready");
}

static INSTALLATION: LazyLock<RwLock<()>> = LazyLock::new(|| {
    install();
    RwLock::new(())
});

/// What a test does to the installation. They take turns in this order, since each ends mounts that those before it
/// have made and still need.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disruption {
    Restarts,
    LostMounts,
    Uninstall,
}

static WAITING: Mutex<BTreeSet<Disruption>> = Mutex::new(BTreeSet::new());

struct ReportOnPanic(Vec<Kubectl>);

impl Drop for ReportOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.iter().for_each(|namespace| namespace.describe());
        }
    }
}

/// One test's namespace, and its hold on the installation.
pub struct Test {
    pub kubectl: Kubectl,
    _report: ReportOnPanic,
    shared: Option<RwLockReadGuard<'static, ()>>,
    alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Test {
    pub fn start(name: &str) -> Self {
        // It goes ahead of those that wait to be alone, so that the tests which share all overlap.
        let shared = Some(INSTALLATION.read_recursive());

        let namespace =
            json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"generateName": format!("{name}-")}});
        let created =
            STORAGE.feed(&["create", "-f", "-", "-o", "jsonpath={.metadata.name}"], namespace.to_string().as_bytes());
        let kubectl = Kubectl(created.leak());
        // A pod is refused until its namespace has this.
        kubectl.wait("serviceaccount/default", "create");
        Self { kubectl, _report: ReportOnPanic(vec![SYSTEM, STORAGE, kubectl]), shared, alone: None }
    }

    /// Waits until no other test uses the installation, so that this one can disrupt it.
    pub fn exclude_others(&mut self, disruption: Disruption) {
        assert!(WAITING.lock().insert(disruption), "two tests claim one turn");
        self.shared = None;
        while self.alone.is_none() {
            std::thread::sleep(Duration::from_millis(100));
            self.alone = Some(INSTALLATION.write()).filter(|_| WAITING.lock().first() == Some(&disruption));
        }
        WAITING.lock().remove(&disruption);
    }
}

impl Drop for Test {
    /// What a failed test leaves stays, to be looked at.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.kubectl.run(&format!("delete namespace {} --wait=false --ignore-not-found", self.kubectl.0));
        }
    }
}
