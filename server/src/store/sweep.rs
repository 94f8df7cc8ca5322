//! Removing the values that garbage collection did not mark.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId};
use blobweave_proto::v1::{SweepPart, SweepReply};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use futures::{Stream, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::record::Key;
use super::{Store, index};

/// The marks of all sweeps in progress, at 8 bytes each.
const MARKS: usize = 1 << 26;
/// Values that a sweep looks at before it lets others have the lock.
const STEP: usize = 1024;
/// How long after one member of a group a sweep may take to reach another.
const SKEW: Duration = Duration::from_secs(10);
const REMEMBERED: Duration = Duration::from_secs(600);

pub struct Sweeps {
    marks: Semaphore,
    last: Mutex<BTreeMap<GroupId, LastSweep>>,
}

struct LastSweep {
    salt: u64,
    horizon: Epoch,
    finished: bool,
    at: Instant,
}

pub struct Sweep {
    pub group: GroupId,
    horizon: Epoch,
    pub salt: u64,
    /// Sorted, once they are all there.
    pub marks: Vec<u64>,
}

impl Sweeps {
    pub fn new() -> Self {
        Self { marks: Semaphore::new(MARKS), last: Mutex::default() }
    }

    /// The salt of the group's last sweep, if that has finished.
    pub fn finished(&self, group: GroupId) -> Option<u64> {
        self.last.lock().get(&group).filter(|last| last.finished).map(|last| last.salt)
    }

    /// Whether a peer's value may be garbage that was just swept here, by a sweep that has yet to reach the peer.
    ///
    /// The doubt ends with time, as the value may as well be live and the peer may have missed the sweep. Garbage that
    /// repair then brings back keeps its old stamp, so the next sweep takes it from all members.
    pub fn doubts(&self, group: GroupId, stamp: Epoch, peer_swept: Option<u64>) -> bool {
        let last = self.last.lock();
        last.get(&group)
            .is_some_and(|last| stamp < last.horizon && peer_swept != Some(last.salt) && last.at.elapsed() < SKEW)
    }

    fn note(&self, sweep: &Sweep, finished: bool) {
        let mut last = self.last.lock();
        last.insert(sweep.group, LastSweep { salt: sweep.salt, horizon: sweep.horizon, finished, at: Instant::now() });
        if finished {
            last.retain(|_, last| last.at.elapsed() < REMEMBERED);
        }
    }
}

impl Store {
    pub(super) async fn sweep(self: &Arc<Self>, parts: impl Stream<Item = Result<SweepPart>>) -> Result<SweepReply> {
        let (mut sweep, _memory) = self.receive_marks(parts).await?;
        let sweep = runtime::compute(move || {
            sweep.marks.sort_unstable();
            Ok(Arc::new(sweep))
        })
        .await?;
        let (mut removed, mut after) = (SweepReply::default(), None);
        loop {
            self.sweeps.note(&sweep, false);
            let sweep = sweep.clone();
            (removed, after) = self.blocking(move |store| store.sweep_step(&sweep, removed, after)).await?;
            if after.is_none() {
                break;
            }
        }
        self.sweeps.note(&sweep, true);
        if removed.removed_values > 0 {
            self.compactions.wake();
        }
        Ok(removed)
    }

    pub(super) async fn receive_marks(
        &self,
        parts: impl Stream<Item = Result<SweepPart>>,
    ) -> Result<(Sweep, Option<SemaphorePermit<'_>>)> {
        let refusal = |kind, cause: &str| Error::new(kind, format!("a sweep removed nothing, because {cause}"));
        let mut parts = std::pin::pin!(parts);
        let (mut sweep, mut memory, mut complete) = (None, None::<SemaphorePermit<'_>>, false);
        while let Some(SweepPart { store, group, horizon, marks, salt, last }) = parts.try_next().await? {
            self.check_id(store)?;
            let group = GroupId(group);
            let sweep = sweep.get_or_insert(Sweep { group, horizon, salt, marks: Vec::new() });
            if complete || (sweep.group, sweep.horizon, sweep.salt) != (group, horizon, salt) {
                return Err(refusal(ErrorKind::Invalid, "its parts do not belong together"));
            }
            let more = self.sweeps.marks.try_acquire_many(marks.len().min(MARKS + 1) as u32).map_err(|_| {
                let cause = format!("a store holds at most {MARKS} marks at once: sweep fewer groups at a time");
                refusal(ErrorKind::TooLarge, &cause)
            })?;
            match &mut memory {
                Some(memory) => memory.merge(more),
                None => memory = Some(more),
            }
            sweep.marks.extend(marks);
            complete = last;
        }
        let sweep =
            sweep.filter(|_| complete).ok_or_else(|| refusal(ErrorKind::Invalid, "its last part never came"))?;
        Ok((sweep, memory))
    }

    /// Sweeps some values after `after`. Gives the new totals, and where to go on unless that was all.
    fn sweep_step(
        &self,
        sweep: &Sweep,
        mut removed: SweepReply,
        after: Option<Key>,
    ) -> Result<(SweepReply, Option<Key>)> {
        if self.stamps.floor().is_none_or(|floor| floor >= sweep.horizon) {
            return Ok((removed, None));
        }
        self.database.admit()?;
        let mut values = self.view(|rows| index::list(rows, sweep.group, 0..=u8::MAX, after, STEP))?;
        let next = values.get(STEP - 1).map(|(key, _)| *key);
        values.retain(|(key, entry)| {
            entry.stamp < sweep.horizon
                && sweep.marks.binary_search(&key.name.fingerprint(key.tenant, sweep.salt)).is_err()
        });
        self.edit(&mut self.state.lock().index, |edit| {
            for (key, _) in values {
                // It may have been stamped since it was listed. Only what is read under the lock counts.
                if let Some(entry) = edit.get(&key)?.filter(|entry| entry.stamp < sweep.horizon) {
                    edit.replace(key, Some(entry), None);
                    self.reads.evict(&key);
                    removed.removed_values += 1;
                    removed.removed_bytes += u64::from(entry.stored_bytes);
                }
            }
            Ok(())
        })?;
        Ok((removed, next))
    }
}
