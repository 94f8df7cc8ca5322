//! Numbers for what is open.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// The number of the call that opened it, so a call that comes again finds its handle.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct HandleId(pub(crate) u64);

pub(super) struct Handles<T> {
    open: Mutex<HashMap<HandleId, Arc<T>>>,
}

impl<T> Default for Handles<T> {
    fn default() -> Self {
        Self { open: Mutex::default() }
    }
}

impl<T> Handles<T> {
    pub(super) fn insert(&self, id: HandleId, handle: T) {
        self.open.lock().insert(id, Arc::new(handle));
    }

    pub(super) fn get(&self, id: HandleId) -> Result<Arc<T>> {
        self.open.lock().get(&id).cloned().ok_or(Error::NotOpen)
    }

    pub(super) fn remove(&self, id: HandleId) {
        self.open.lock().remove(&id);
    }

    pub(super) fn all(&self) -> Vec<Arc<T>> {
        self.open.lock().values().cloned().collect()
    }
}
