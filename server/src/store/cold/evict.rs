//! Making room by leaving values to the archive.
//!
//! The oldest segments go first, and a value that comes back is written to the newest. One that was read since the last
//! look is spared once. So eviction is nearly by last use, and frees whole segments, which need no rewriting.

use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use tokio::time::Instant;

use crate::store::Store;
use crate::store::record::{Key, SegmentId, record_bytes};
use crate::store::space::Room;
use crate::store::write::Value;

/// Eviction begins when less than one part in the first is free, and goes on until one in the second is.
const FREE_SHARE: (u64, u64) = (4, 3);
const REMEMBERED_READS: usize = 1 << 16;
const ROOM_WAIT: Duration = Duration::from_secs(5);
const ROOM_POLL: Duration = Duration::from_millis(50);
const STEP: usize = 1024;

pub struct Recent(Mutex<Option<Cache<Key, ()>>>);

impl Recent {
    pub fn new() -> Self {
        Self(Mutex::default())
    }
}

impl Store {
    pub(in crate::store) fn note_read(&self, key: Key) {
        if self.cold.evicts() {
            self.cold.recent.0.lock().get_or_insert_with(|| Cache::new(REMEMBERED_READS)).insert(key, ());
        }
    }

    pub(in crate::store) fn should_evict(&self, room: &Room) -> bool {
        self.cold.evicts() && room.unreserved_bytes() < room.load().capacity_bytes / FREE_SHARE.0
    }

    /// Puts values, into the buffer unless `within` is 0. With an archive, a full store is only behind: the writer waits
    /// for room, here and then by trying again.
    pub(in crate::store) async fn put_making_room(
        self: &Arc<Self>,
        values: Vec<Value>,
        within: Duration,
    ) -> Result<()> {
        let (mut lots, began) = (vec![values], Instant::now());
        while let Some(mut lot) = lots.pop() {
            let put = lot.clone();
            let full = match if within.is_zero() { self.put(put).await } else { self.put_behind(put, within).await } {
                Err(error) if error.kind() == ErrorKind::NoSpace && self.cold.evicts() => error,
                outcome => {
                    outcome?;
                    continue;
                }
            };
            let bytes: u64 = lot.iter().map(|value| record_bytes(value.page.len() as u32)).sum();
            let room = self.blocking(|store| store.space.room()).await?;
            // Eviction would never make room for so much at once.
            if bytes > room.load().capacity_bytes / FREE_SHARE.0 {
                if lot.len() == 1 {
                    return Err(full);
                }
                lots.push(lot.split_off(lot.len() / 2));
            } else if began.elapsed() > ROOM_WAIT {
                let message = "the store is full until more is archived (see `blobweave status`)";
                return Err(Error::new(ErrorKind::Busy, message).caused_by(full));
            } else {
                self.buffer.hurry();
                self.membership.hurry.notify_one();
                tokio::time::sleep(ROOM_POLL).await;
            }
            lots.push(lot);
        }
        Ok(())
    }

    /// Compaction then gives the space back.
    pub(in crate::store) fn evict(&self) -> Result<()> {
        let room = self.space.room()?;
        if !self.should_evict(&room) || !self.cold.tables.lock().may_evict {
            return Ok(());
        }
        let segments = self.state.lock().index.segments().clone();
        // The second time round, nothing is spared.
        for (segment, usage) in segments.iter().chain(&segments) {
            let (dead_bytes, any_packed) = {
                let index = &self.state.lock().index;
                let dead_bytes: u64 = index.segments().values().map(|usage| usage.dead_bytes()).sum();
                (dead_bytes, index.all_packs().any(|(_, usage)| usage.live_bytes > usage.cold_bytes))
            };
            if !any_packed || room.unreserved_bytes() + dead_bytes >= room.load().capacity_bytes / FREE_SHARE.1 {
                break;
            }
            self.evict_from(*segment, usage.bytes)?;
        }
        Ok(())
    }

    fn evict_from(&self, segment: SegmentId, bytes: u64) -> Result<()> {
        // A segment that cannot be read is the scrub's to deal with.
        let Ok(mut scan) = self.segments.scan(segment, 0, bytes) else { return Ok(()) };
        loop {
            let records: Vec<_> = std::iter::from_fn(|| scan.next_record().ok()?).take(STEP).collect();
            if records.is_empty() {
                return Ok(());
            }
            self.edit(&mut self.state.lock().index, |edit| {
                for (position, header) in records {
                    let key = header.key;
                    let Some(old) = edit.get(&key)?.filter(|entry| entry.position == position) else { continue };
                    let is_spared = || self.cold.recent.0.lock().as_mut().and_then(|it| it.remove(&key)).is_some();
                    if self.cold.is_archived(key.group, &old) && !is_spared() {
                        edit.replace(key, Some(old), old.cooled());
                    }
                }
                Ok(())
            })?;
        }
    }
}
