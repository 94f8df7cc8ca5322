//! Giving the space of removed values back.
//!
//! A segment's live values are appended anew like any put, the index is synced, and only then is the file removed. A
//! crash on the way leaves at worst two records of a value.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::GroupId;
use blobweave_proto::{ErrorKind, Result};
use tokio::sync::{Mutex, Notify};

use super::Store;
use super::index::{self, Entry, Usage};
use super::record::{Key, SegmentId};
use super::scan::Scan;
use super::write::{Checked, Value};

/// What one step moves, so that puts never queue behind much.
const STEP_BYTES: u64 = 4 << 20;
const STEP_VALUES: usize = 2048;
/// The active segment is not ended early for less.
const WORTH_SEALING_BYTES: u64 = 1 << 20;
/// Between two looks at the segments: at least the first, and at most the second more.
const PAUSE: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(10));

#[derive(Default)]
pub struct Compactions {
    /// One at a time, since there is only space kept back for one.
    turn: Mutex<()>,
    wanted: Notify,
}

impl Compactions {
    pub fn wake(&self) {
        self.wanted.notify_one();
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Segments that are at least half dead, or an eighth when space is short.
    Routine,
    /// Any segments, until at most 2% as many bytes are dead as live.
    Thorough,
}

impl Store {
    pub(super) async fn compact_in_background(self: Arc<Self>) -> Result<()> {
        loop {
            if let Err(error) = self.compact(Effort::Routine).await {
                self.check_sound()?;
                tracing::warn!("compaction failed, and will be tried again: {error:#}");
            }
            tokio::time::sleep(PAUSE.0).await;
            // A timeout is no failure: it is just time to look again.
            let _ = tokio::time::timeout(PAUSE.1, self.compactions.wanted.notified()).await;
        }
    }

    /// The segments are chosen once, so that it ends even while others put and sweep.
    pub(super) async fn compact(self: &Arc<Self>, effort: Effort) -> Result<()> {
        let _turn = self.compactions.turn.lock().await;
        if self.cold.evicts() {
            self.blocking(Self::evict).await?;
        }
        let (empty, others) = self.blocking(move |store| store.choose_segments(effort)).await?;
        // These need no space to go, and make some for the rest.
        self.blocking(move |store| store.remove_segments(&empty)).await?;
        for segment in others {
            self.empty_segment(segment).await?;
            self.blocking(move |store| store.remove_segments(&[segment])).await?;
        }
        Ok(())
    }

    /// Those without live values, and the others with the deadest first. All are sealed.
    fn choose_segments(&self, effort: Effort) -> Result<(Vec<SegmentId>, Vec<SegmentId>)> {
        let share = if self.space.room()?.is_short() { 8 } else { 2 };
        let (mut segments, unsealed) = {
            let state = self.state.lock();
            (Vec::from_iter(state.index.segments().clone()), state.unsealed.clone())
        };
        segments.sort_by_key(|(_, usage)| usage.live_bytes.saturating_mul(1024) / usage.bytes.max(1));
        let live_bytes: u64 = segments.iter().map(|(_, usage)| usage.live_bytes).sum();
        let mut dead_bytes: u64 = segments.iter().map(|(_, usage)| usage.dead_bytes()).sum();
        segments.retain(|(segment, usage)| {
            let chosen = match effort {
                Effort::Routine if unsealed.contains(segment) && usage.dead_bytes() < WORTH_SEALING_BYTES => false,
                Effort::Routine => usage.dead_bytes() >= usage.bytes / share,
                Effort::Thorough => usage.live_bytes == 0 || (usage.dead_bytes() > 0 && dead_bytes > live_bytes / 50),
            };
            dead_bytes -= if chosen { usage.dead_bytes() } else { 0 };
            chosen
        });
        if segments.iter().any(|(segment, _)| unsealed.contains(segment)) {
            self.seal()?;
        }
        Ok(segments.into_iter().map(|(segment, _)| segment).partition(|segment| self.usage(*segment).live_bytes == 0))
    }

    fn usage(&self, segment: SegmentId) -> Usage {
        self.state.lock().index.segments().get(&segment).copied().unwrap_or_default()
    }

    async fn empty_segment(self: &Arc<Self>, segment: SegmentId) -> Result<()> {
        let begin = move |store: &Self| Ok(store.segments.scan(segment, 0, store.usage(segment).bytes).ok());
        let mut scan = self.blocking(begin).await?;
        while let Some(mut rest) = scan {
            scan = self.blocking(move |store| Ok(store.move_scanned(&mut rest)?.then_some(rest))).await?;
        }
        // Where the segment is too damaged to say what it holds, the index still knows, at the cost of reading it all.
        let stranded = move |store: &Self| {
            Ok(if store.usage(segment).live_bytes > 0 { store.state.lock().index.groups() } else { BTreeMap::new() })
        };
        for group in self.blocking(stranded).await?.into_keys() {
            let mut after = None;
            while let Some(next) = self.blocking(move |store| store.move_listed(segment, group, after)).await? {
                after = Some(next);
            }
        }
        Ok(())
    }

    /// Moves the live values among the next few records. Says whether there may be more.
    fn move_scanned(&self, scan: &mut Scan) -> Result<bool> {
        let (mut live, mut bytes, mut more) = (Vec::new(), 0, true);
        self.view(|rows| {
            for _ in 0..STEP_VALUES {
                let Ok(Some((position, header))) = scan.next_record() else {
                    more = false;
                    break;
                };
                if let Some(entry) = index::get(rows, &header.key)?.filter(|entry| entry.position == position) {
                    live.push((header.key, entry));
                    bytes += u64::from(entry.stored_bytes);
                }
                if bytes >= STEP_BYTES {
                    break;
                }
            }
            Ok(())
        })?;
        self.move_values(live).map(|()| more)
    }

    /// Moves those of a group's next few values that are in the segment. Gives where to go on.
    fn move_listed(&self, segment: SegmentId, group: GroupId, after: Option<Key>) -> Result<Option<Key>> {
        let values = self.view(|rows| index::list(rows, group, 0..=u8::MAX, after, STEP_VALUES))?;
        let next = values.get(STEP_VALUES - 1).map(|(key, _)| *key);
        self.move_values(values.into_iter().filter(|(_, entry)| entry.position.segment == segment).collect())?;
        Ok(next)
    }

    pub(super) fn move_values(&self, values: Vec<(Key, Entry)>) -> Result<()> {
        let mut copies = Vec::with_capacity(values.len());
        for (key, entry) in values {
            match self.read_page(&key, &entry) {
                Ok(page) => {
                    let value = Value { key, page, stamp: entry.stamp, reserved: entry.reserved };
                    copies.push(Checked {
                        value,
                        raw_bytes: entry.raw_bytes,
                        moved_from: Some(entry.position),
                        is_hot: false,
                    });
                }
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    self.drop_unreadable(&key, &entry, &error)?;
                }
                Err(error) => return Err(error),
            }
        }
        if copies.is_empty() { Ok(()) } else { self.rewrite(copies) }
    }

    /// Removes those of these sealed segments that have no live values.
    fn remove_segments(&self, segments: &[SegmentId]) -> Result<()> {
        let empty: Vec<_> = segments.iter().copied().filter(|segment| self.usage(*segment).live_bytes == 0).collect();
        if empty.is_empty() {
            return Ok(());
        }
        // An index that a power loss left pointing into a file that is gone would have its values counted as damaged.
        self.sync_index()?;
        empty.iter().try_for_each(|segment| self.segments.remove(*segment))?;
        self.segments.sync_names().map_err(|error| self.fail(error))?;
        let forgotten = self.edit(&mut self.state.lock().index, |edit| {
            Ok(empty.iter().filter_map(|segment| edit.forget_segment(*segment)).map(|usage| usage.bytes).sum())
        })?;
        self.space.release(forgotten);
        // On a full disk, only now may there be room for the changes that were held back.
        self.sync_index()
    }
}
