//! Removals in the pipeline. A mount that removes many files takes the write delegation, as one that creates many does.

use std::time::Instant;

use blobweave_client::InodeId;
use bytes::Bytes;
use jiff::Timestamp;

use super::item::Item;
use super::listed::ListedFiles;
use super::{BURST_FILES, BURST_GAP, DelegationId, Pipeline, State};
use crate::backend::{Attributes, DirEntry, Lease, Target};
use crate::base::CallId;

/// A listing costs about as much as this many removals. One that serves fewer is followed by as many without a listing.
const REMOVALS_PER_LISTING: u32 = 16;

/// Taken before a request, to show that its reply still holds when it arrives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Unchanged {
    delegation: DelegationId,
    generation: u64,
}

/// The files that were removed in a row.
#[derive(Default)]
pub(super) struct Removals {
    count: u32,
    last: Option<Instant>,
    /// `count` when a directory was last listed for their sake.
    listed_at: u32,
}

impl Removals {
    fn is_ongoing(&self) -> bool {
        self.last.is_some_and(|last| last.elapsed() < BURST_GAP)
    }

    fn is_burst(&self) -> bool {
        self.is_ongoing() && self.count >= BURST_FILES
    }

    fn add_one(&mut self) {
        if !self.is_ongoing() {
            *self = Self::default();
        }
        self.count = self.count.saturating_add(1);
        self.last = Some(Instant::now());
    }
}

impl State {
    fn unchanged(&mut self) -> Option<Unchanged> {
        let delegation = self.valid_delegation()?;
        Some(Unchanged { delegation: delegation.id(), generation: delegation.listed.generation })
    }

    fn listed_if(&mut self, unchanged: Unchanged) -> Option<&mut ListedFiles> {
        self.unchanged().filter(|now| *now == unchanged)?;
        Some(&mut self.valid_delegation()?.listed)
    }
}

impl Pipeline {
    /// Counts a removal that had a commit of its own, and acquires the delegation if that makes a burst. Returns whether
    /// the names after the removed one are worth listing.
    pub(crate) async fn count_removal(&self, lease: Option<Lease>) -> bool {
        let needs_delegation = {
            let state = &mut *self.state.lock();
            state.removals.add_one();
            state.delegation.is_none() && state.removals.is_burst() && state.may_acquire() && self.is_enabled()
        };
        if needs_delegation && let Some(lease) = lease {
            Box::pin(self.acquire_delegation(lease)).await;
        }
        let State { delegation, removals, .. } = &mut *self.state.lock();
        let Some(delegation) = delegation.as_mut().filter(|held| held.is_valid() && removals.is_burst()) else {
            return false;
        };
        delegation.last_used = Instant::now();
        let is_worth_listing = removals.count - removals.listed_at >= REMOVALS_PER_LISTING;
        if is_worth_listing {
            removals.listed_at = removals.count;
        }
        is_worth_listing
    }

    /// `None` unless files are being removed under the delegation, so that what a request finds is worth keeping.
    pub(crate) fn before_request(&self) -> Option<Unchanged> {
        let state = &mut *self.state.lock();
        state.unchanged().filter(|_| state.removals.is_burst())
    }

    pub(crate) fn add_listed(&self, unchanged: Unchanged, directory: InodeId, entries: &[DirEntry]) {
        if let Some(listed) = self.state.lock().listed_if(unchanged) {
            listed.add(directory, entries);
        }
    }

    pub(crate) fn add_checked_path(&self, unchanged: Unchanged, directory: InodeId, path: Target) {
        if let Some(listed) = self.state.lock().listed_if(unchanged) {
            listed.add_checked_path(directory, path);
        }
    }

    pub(crate) fn is_checked_path(&self, directory: InodeId, path: &Target) -> bool {
        self.state.lock().valid_delegation().is_some_and(|held| held.listed.is_checked_path(directory, path))
    }

    /// The attributes of a file that is known to have this name, and no other.
    pub(crate) fn listed_file(&self, directory: InodeId, name: &Bytes) -> Option<Attributes> {
        self.state.lock().valid_delegation()?.listed.get(directory, name).cloned()
    }

    /// Returns whether it has queued the removal of a listed file.
    pub(crate) fn try_remove(&self, inode: InodeId, name: &Target, time: Timestamp, call: CallId) -> bool {
        let State { queue, delegation, removals, .. } = &mut *self.state.lock();
        let has_name =
            |listed: &ListedFiles| listed.get(name.inode, &name.path).is_some_and(|file| file.inode == inode);
        let Some(delegation) = delegation.as_mut().filter(|held| held.is_valid() && has_name(&held.listed)) else {
            return false;
        };
        self.journal.records.set_pipelined_inode(call, inode);
        if !queue.try_push(Item::remove(inode, name, time)) {
            return false;
        }
        delegation.listed.remove(name.inode, &name.path);
        delegation.last_used = Instant::now();
        removals.add_one();
        true
    }
}
