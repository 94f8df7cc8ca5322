//! The operator's own pod, which all tests share.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::harness::{SYSTEM, wait_for_text};

const PODS: &str = "pods -l app.kubernetes.io/component=operator";

static RUNNING: RwLock<()> = RwLock::new(());

/// No test stops the operator while this is held.
pub fn undisturbed() -> RwLockReadGuard<'static, ()> {
    RUNNING.read().unwrap_or_else(PoisonError::into_inner)
}

pub fn leader() -> String {
    SYSTEM.get("lease/blobweave-operator", ".spec.holderIdentity")
}

pub fn metrics() -> String {
    SYSTEM.run(&format!("get --raw /api/v1/namespaces/{}/pods/{}:9400/proxy/metrics", SYSTEM.0, leader()))
}

/// The exclusive right to stop the operator. Dropping it brings one operator back.
pub struct Control {
    _turn: RwLockWriteGuard<'static, ()>,
}

impl Control {
    pub fn take() -> Self {
        Self { _turn: RUNNING.write().unwrap_or_else(PoisonError::into_inner) }
    }

    /// Scales the operator, and waits until exactly that many pods run.
    pub fn scale(&self, replicas: usize) {
        SYSTEM.run(&format!("scale deployment/blobweave-operator --replicas={replicas}"));
        let wanted = format!("[{}]", vec!["Running"; replicas].join(" "));
        wait_for_text(&wanted, || format!("[{}]", SYSTEM.get(PODS, ".items[*].status.phase")));
    }

    /// Stops the leader wherever it is, and waits until another leads.
    pub fn replace_leader(&self) {
        let old = leader();
        SYSTEM.run(&format!("delete pod/{old}"));
        wait_for_text("blobweave-operator", || leader().replace(&old, ""));
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        if std::thread::panicking() {
            SYSTEM.try_run(&["scale", "deployment/blobweave-operator", "--replicas=1"], b"").ok();
        } else {
            self.scale(1);
            wait_for_text("blobweave-operator", leader);
        }
    }
}
