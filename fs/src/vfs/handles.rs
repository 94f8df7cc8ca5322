//! The table of a mount's open files, or of its open directories.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::{Error, HandleId, Result};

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
