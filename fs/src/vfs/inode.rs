//! An inode of the file system: its write-back state, and the version that it belongs to.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use super::PastVersion;
use crate::backend::Attributes;
use crate::base::InodeNumber;
use crate::writeback::InodeState;

pub(crate) struct Inode {
    state: InodeState,
    /// Set below `.versions`.
    pub(super) past: Option<Arc<PastVersion>>,
}

impl Inode {
    pub(super) fn new(
        number: InodeNumber,
        past: Option<Arc<PastVersion>>,
        attributes: Attributes,
        requested_at: Instant,
    ) -> Self {
        Self { state: InodeState::new(number, attributes, requested_at), past }
    }
}

impl Deref for Inode {
    type Target = InodeState;

    fn deref(&self) -> &InodeState {
        &self.state
    }
}
