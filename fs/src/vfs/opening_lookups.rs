//! Lookups that open their file, for a mount on which most lookups are followed by an open, as a data loader's are.
//!
//! An open must see all that was closed before it began, so it needs one request that is sent after then. If the kernel
//! may not cache a name, each open by that name brings a lookup of its own. That lookup's request then does for both.
//!
//! An open through `/proc` or a file handle brings no lookup, and must not take that of an earlier `stat`. So a lookup
//! serves only its own thread, and only if that is seen to be in `open`.

use std::collections::VecDeque;
use std::time::Instant;

use blobweave_client::InodeId;

use crate::backend::Blob;
use crate::base::Thread;
use crate::writeback::CACHE_TTL;

/// A name that is not cached costs a request at each `stat` too. So the score rises only while more than two in three
/// lookups of files have an open for reading.
const OPEN_SCORE: u32 = 3;
const LOOKUP_SCORE: u32 = 2;
/// A lookup that has opened its file in vain, as it always does for a caller that cannot be traced.
const WASTE_SCORE: u32 = 16;
const ACTIVE_SCORE: u32 = 32;
const MAX_SCORE: u32 = 64;
const MAX_BLOBS: usize = 256;

#[derive(Default)]
pub(super) struct OpeningLookups {
    score: u32,
    /// The latest first.
    looked_up: VecDeque<LookedUp>,
}

pub(super) struct LookedUp {
    pub(super) blob: Blob,
    pub(super) thread: Thread,
    pub(super) requested_at: Instant,
}

impl OpeningLookups {
    pub(super) fn is_active(&self) -> bool {
        self.score >= ACTIVE_SCORE
    }

    pub(super) fn count_lookup_of_file(&mut self) {
        self.score = self.score.saturating_sub(LOOKUP_SCORE);
    }

    pub(super) fn count_open_for_reading(&mut self) {
        self.score = MAX_SCORE.min(self.score + OPEN_SCORE);
    }

    pub(super) fn count_waste(&mut self) {
        self.score = self.score.saturating_sub(WASTE_SCORE);
    }

    pub(super) fn keep(&mut self, looked_up: LookedUp) {
        self.looked_up.retain(|earlier| earlier.thread != looked_up.thread);
        self.looked_up.truncate(MAX_BLOBS - 1);
        self.looked_up.push_front(looked_up);
    }

    pub(super) fn take(&mut self, inode: InodeId, thread: Thread) -> Option<LookedUp> {
        let latest = self.looked_up.remove(self.looked_up.iter().position(|kept| kept.thread == thread)?)?;
        (latest.blob.attributes().inode == inode && latest.requested_at.elapsed() < CACHE_TTL).then_some(latest)
    }

    /// Lets go of the versions that no open has come for.
    pub(super) fn release_expired(&mut self) {
        self.looked_up.retain(|kept| kept.requested_at.elapsed() < CACHE_TTL);
    }
}
