//! The installation that the tests share, and a namespace for each test.

mod commands;
mod kubectl;
mod objects;

use std::collections::BTreeSet;
use std::sync::LazyLock;

pub use commands::{follow, run, try_run, wait_for_text, wait_until};
pub use kubectl::Kubectl;
pub use objects::{claim, idle_pod, storage_class};
use parking_lot::{Condvar, Mutex};
use serde_json::json;

/// Where the chart goes.
pub const SYSTEM: Kubectl = Kubectl("blobweave-system");
/// Where the quick start's BlobCluster goes.
pub const STORAGE: Kubectl = Kubectl("default");

/// Runs Blobweave's command line against the quick start's cluster.
#[track_caller]
pub fn blobweave(arguments: &str) -> Result<String, String> {
    STORAGE.blobweave("main-version-manager-0", arguments, b"")
}

/// Call this before anything is installed. The result describes the installation if the test fails.
pub fn begin_installation() -> ReportOnPanic {
    // An empty KUBECONFIG leads kubectl to the user's own cluster.
    assert!(
        std::env::var_os("KUBECONFIG").is_some_and(|file| !file.is_empty()),
        "set KUBECONFIG, or run `make test-kubernetes`"
    );
    ReportOnPanic(vec![SYSTEM, STORAGE])
}

/// The first half of the README's quick start.
pub fn install() {
    let _report = begin_installation();
    // Install the packaged chart, which is what users get.
    let dir = tempfile::tempdir().unwrap();
    run(&["helm", "package", "charts/blobweave", "--destination", dir.path().to_str().unwrap()]);
    let chart = dir.path().join(concat!("blobweave-", env!("CARGO_PKG_VERSION"), ".tgz"));
    run(&["helm", "upgrade", "--install", "blobweave", chart.to_str().unwrap(), "-n", SYSTEM.0, "--create-namespace"]);
    STORAGE.wait(
        "crd/blobclusters.blobweave.io crd/blobaccesses.blobweave.io crd/blobshares.blobweave.io",
        "condition=Established",
    );
    STORAGE.run("apply -f examples/quick-start/cluster.yaml -f examples/quick-start/classes.yaml");
    STORAGE.wait("blobcluster/main", "condition=Ready");
}

static INSTALLED: LazyLock<()> = LazyLock::new(install);

/// What a test does to the shared installation. Such tests run alone, in this order, because each kind ends mounts that
/// the kinds before it have made and still need.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disruption {
    Restarts,
    LostMounts,
    Uninstall,
}

/// Who uses the installation. A test that shares it never waits behind one that wants it alone, so that all the sharing
/// tests overlap.
struct Users {
    sharing: usize,
    is_disrupted: bool,
    waiting: BTreeSet<Disruption>,
}

static USERS: Mutex<Users> = Mutex::new(Users { sharing: 0, is_disrupted: false, waiting: BTreeSet::new() });
static USERS_CHANGED: Condvar = Condvar::new();

/// One test's right to use the installation.
enum Access {
    Shared,
    Exclusive,
}

impl Access {
    fn shared() -> Self {
        let mut users = USERS.lock();
        USERS_CHANGED.wait_while(&mut users, |users| users.is_disrupted);
        users.sharing += 1;
        Self::Shared
    }

    fn upgrade(&mut self, disruption: Disruption) {
        assert!(matches!(self, Self::Shared), "a test takes one turn");
        let mut users = USERS.lock();
        assert!(users.waiting.insert(disruption), "two tests claim one turn");
        users.sharing -= 1;
        USERS_CHANGED.notify_all();
        USERS_CHANGED.wait_while(&mut users, |users| {
            users.sharing > 0 || users.is_disrupted || users.waiting.first() != Some(&disruption)
        });
        users.waiting.remove(&disruption);
        users.is_disrupted = true;
        // The share has been given back already.
        std::mem::forget(std::mem::replace(self, Self::Exclusive));
    }
}

impl Drop for Access {
    fn drop(&mut self) {
        let mut users = USERS.lock();
        match self {
            Self::Shared => users.sharing -= 1,
            Self::Exclusive => users.is_disrupted = false,
        }
        USERS_CHANGED.notify_all();
    }
}

/// Describes these namespaces if the test fails.
pub struct ReportOnPanic(Vec<Kubectl>);

impl Drop for ReportOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.iter().for_each(|namespace| namespace.describe());
        }
    }
}

/// One test's namespace, and its access to the installation.
pub struct Test {
    pub kubectl: Kubectl,
    _report: ReportOnPanic,
    access: Access,
}

impl Test {
    pub fn start(name: &str) -> Self {
        let access = Access::shared();
        LazyLock::force(&INSTALLED);

        let namespace =
            json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"generateName": format!("{name}-")}});
        let created = STORAGE.run_with_input(
            &["create", "-f", "-", "-o", "jsonpath={.metadata.name}"],
            namespace.to_string().as_bytes(),
        );
        let kubectl = Kubectl(created.leak());
        // A pod is refused until its namespace has this.
        kubectl.wait("serviceaccount/default", "create");
        Self { kubectl, _report: ReportOnPanic(vec![SYSTEM, STORAGE, kubectl]), access }
    }

    /// Waits until no other test uses the installation, so that this one can disrupt it.
    pub fn exclude_others(&mut self, disruption: Disruption) {
        self.access.upgrade(disruption);
    }
}

impl Drop for Test {
    /// A failed test keeps its namespace, for debugging.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.kubectl.run(&format!("delete namespace {} --wait=false --ignore-not-found", self.kubectl.0));
        }
    }
}
