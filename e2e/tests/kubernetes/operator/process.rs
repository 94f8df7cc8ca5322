//! The operator's own pod, which all tests share.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::harness::{SYSTEM, until_contains};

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

/// The right to stop the operator. One runs again when it is dropped.
pub struct Control {
    _turn: RwLockWriteGuard<'static, ()>,
}

impl Control {
    pub fn take() -> Self {
        Self { _turn: RUNNING.write().unwrap_or_else(PoisonError::into_inner) }
    }

    /// Waits until just so many run.
    pub fn scale(&self, replicas: usize) {
        SYSTEM.run(&format!("scale deployment/blobweave-operator --replicas={replicas}"));
        let wanted = format!("[{}]", vec!["Running"; replicas].join(" "));
        until_contains(&wanted, || format!("[{}]", SYSTEM.get(PODS, ".items[*].status.phase")));
    }

    /// Stops the leader wherever it is, and waits until another leads.
    pub fn replace_leader(&self) {
        let old = leader();
        SYSTEM.run(&format!("delete pod/{old}"));
        until_contains("blobweave-operator", || leader().replace(&old, ""));
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        if std::thread::panicking() {
            SYSTEM.attempt(&["scale", "deployment/blobweave-operator", "--replicas=1"], b"").ok();
        } else {
            self.scale(1);
            until_contains("blobweave-operator", leader);
        }
    }
}
