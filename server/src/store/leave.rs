//! Dropping the values of groups that have moved to other stores.

use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::GroupId;
use blobweave_proto::Result;

use super::compact::Effort;
use super::record::Key;
use super::{Store, index};

/// Values that are dropped before others may have the lock.
const STEP: usize = 1024;
/// Between two looks, since a put that was fenced off or a late repair can leave values behind under the same map.
const PAUSE: Duration = Duration::from_secs(2);

impl Store {
    pub(super) async fn leave_in_background(self: Arc<Self>) -> Result<()> {
        let (mut map, mut owes_space) = (self.membership.watch(), false);
        loop {
            // A timeout is no failure: it is just time to look again.
            let _ = tokio::time::timeout(PAUSE, map.changed()).await;
            if let Err(error) = self.leave(&mut owes_space).await {
                self.check_sound()?;
                tracing::debug!("the space of groups that have moved away is not free yet: {error:#}");
            }
        }
    }

    async fn leave(self: &Arc<Self>, owes_space: &mut bool) -> Result<()> {
        let held = self.blocking(|store| Ok(store.state.lock().index.groups())).await?;
        for group in held.into_keys().filter(|group| self.has_left(*group)) {
            let mut after = None;
            while let Some(last) = self.blocking(move |store| store.drop_step(group, after)).await? {
                (after, *owes_space) = (Some(last), true);
            }
            self.compactions.wake();
        }
        // Groups share segments, so it pays to rewrite them only after the last group that is to go.
        let map = self.membership.map();
        if *owes_space && map.groups.values().filter_map(|group| group.r#move).all(|next| next.leaving != self.id.0) {
            self.compact(Effort::Thorough).await?;
            *owes_space = false;
        }
        Ok(())
    }

    /// A caller with a newer map may have put values for a move that brings the group back.
    fn has_left(&self, group: GroupId) -> bool {
        self.membership.undisputed_map().is_some_and(|map| map.involves(group, self.id) == Some(false))
    }

    /// Drops some values after `after`, and gives the last of them.
    pub(super) fn drop_step(&self, group: GroupId, after: Option<Key>) -> Result<Option<Key>> {
        self.database.admit()?;
        let values = self.view(|rows| index::list(rows, group, 0..=u8::MAX, after, STEP))?;
        let mut state = self.state.lock();
        // Only what is read under the lock counts: maps change, and puts look for their values, under it.
        if !self.has_left(group) {
            return Ok(None);
        }
        self.edit(&mut state.index, |edit| {
            for (key, _) in &values {
                edit.replace(*key, edit.get(key)?, None);
                self.reads.evict(key);
            }
            Ok(values.last().map(|(key, _)| *key))
        })
    }
}
